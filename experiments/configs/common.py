"""The fields that every config has. docs/reference/configs.md describes them."""

import dataclasses
from typing import Any

from ml_collections import ConfigDict

from acssm_jax.errors import InputError
from acssm_jax.training.models import MODELS
from acssm_jax.training.optimizers import Settings

# Set from the data or at the top level, and so absent from the sections.
ELSEWHERE = {
    *("outputs", "classes", "echo", "error_weights", "output_weights", "parent", "name", "seed")
}
# Tasks that later papers defined. Each has its own protocol, and runs the exact model.
BENCHMARKS = ("tpatchgnn", "csdi", "mortality")
CAUSAL = ("extrapolation", "tpatchgnn", "mortality")


def _defaults(cls: type) -> dict[str, Any]:
    fields = (field for field in dataclasses.fields(cls) if field.name not in ELSEWHERE)
    return {
        field.name: field.default for field in fields if field.default is not dataclasses.MISSING
    }


def _chosen(dataset: str, words: str, tasks: tuple[str, ...]) -> dict[str, str]:
    """The task, model, protocol and recipe that `words` name. The first of each is the default."""
    given = {word.strip() for word in words.split(",")} - {""}
    kinds = {"task": tasks, "model": tuple(MODELS), "protocol": ("paper", "strict")}
    kinds["recipe"] = ("quick", "paper_recipe")
    if benchmarks := sorted(given & set(tasks) & set(BENCHMARKS)):
        kinds |= {"model": ("exact",), "protocol": ("contest",), "recipe": ("quick",)}
    known = [word for options in kinds.values() for word in options]
    if unknown := sorted(given - set(known)):
        if benchmarks:
            raise InputError(
                f"the benchmark {benchmarks[0]} has its own protocol and runs the exact model. "
                f"Leave out {unknown[0]!r}."
            )
        raise InputError(f"{dataset} has no word {unknown[0]!r}. Choose from {', '.join(known)}.")
    chosen = {}
    for kind, options in kinds.items():
        named = [word for word in options if word in given] or options[:1]
        if len(named) > 1:
            raise InputError(f"{' and '.join(named)} are each a {kind}. Give one of them.")
        chosen[kind] = named[0]
    if chosen["recipe"] == "paper_recipe" and chosen["model"] != "amortized":
        raise InputError(f"paper_recipe trains the paper's model. Leave out {chosen['model']!r}.")
    return chosen


def use_paper_recipe(
    config: ConfigDict, *, epochs: int, batch_size: int, weight_decay: float = 0.0
) -> None:
    """If the config's words ask for it, train as the authors' code does: AdamW at 1e-3."""
    if config.recipe == "paper_recipe":
        config.update(epochs=epochs, batch_size=batch_size)
        config.training.update(optimizer="adam", learning_rate=1e-3, constant_rate=True)
        config.training.update(weight_decay=weight_decay, decoupled_decay=True)


def base_config(dataset: str, words: str, tasks: tuple[str, ...]) -> ConfigDict:
    """Start a config, with every field at its plainest value.

    Args:
        dataset: a short name, for work folders and tables.
        words: comma-separated words that pick the task, the model, the protocol and the recipe.
        tasks: the tasks that this data set offers, the default first.

    Returns:
        The config, whose `data.builder` is `acssm_` and the name.

    Raises:
        InputError: if a word is unknown, or two words exclude each other.

    Example:
        >>> config = base_config("wells", "exact", tasks=("extrapolation", "interpolation"))
        >>> config.task, config.model, config.protocol
        ('extrapolation', 'exact', 'paper')
    """
    config = ConfigDict(
        {"dataset": dataset, "epochs": 1, "seed": 0, "batch_size": 50, "tune": False}
    )
    config.update(_chosen(dataset, words, tasks))

    forecasts = config.task in ("extrapolation", "interpolation")
    config.data = {
        "builder": f"acssm_{dataset}",
        "train_on_valid": forecasts and config.protocol == "paper",
        "min_max": forecasts,
        "zero_counts": False,
        "unit": 0.2 if forecasts else 1.0,
        "cut_time": 0.0,
        "cut_step": 0,
        "cut_spread": 0.0,
        "most_queries": 0,
        "noise": 0.0,
        "shift": 0.0,
        "drop": 0.0,
        "periods": (),
        "find_cycles": False,
        "season": 0.0,
        "most_series": 0,
        "fold": 0,
    }
    if config.protocol == "contest":
        config.data.builder += f"_{config.task}"
        config.data.update(static=(), unknown=(), balance=0.0, error_weight=0.5, hidden=(0.1, 0.1))
    config.network = _defaults(MODELS[config.model])
    if "scheme" in config.network:
        config.network.scheme = "history" if config.task in CAUSAL else "full"
    config.training = _defaults(Settings)
    if config.model == "amortized":
        # The paper's likelihood has a variance of 0.01 on the scale that is scored.
        config.network.noise_std = 0.1 / config.data.unit
    return config
