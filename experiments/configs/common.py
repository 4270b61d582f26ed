"""The fields that every config has. docs/experiments.md describes them."""

import dataclasses
from typing import Any

from ml_collections import ConfigDict

from acssm_jax.errors import InputError
from acssm_jax.training.models import MODELS
from acssm_jax.training.optimizers import Settings

# Set from the data or at the top level, and so absent from the sections.
ELSEWHERE = {"outputs", "classes", "echo", "error_weights", "parent", "name", "seed"}


def _defaults(cls: type) -> dict[str, Any]:
    fields = (field for field in dataclasses.fields(cls) if field.name not in ELSEWHERE)
    return {
        field.name: field.default for field in fields if field.default is not dataclasses.MISSING
    }


def base_config(dataset: str, words: str, tasks: tuple[str, ...]) -> ConfigDict:
    """Start a config from the comma-separated `words`. The first of each kind is the default."""
    kinds = {"task": tasks, "model": tuple(MODELS), "protocol": ("paper", "strict")}
    given = {word.strip() for word in words.split(",")} - {""}
    known = [word for options in kinds.values() for word in options]
    if unknown := sorted(given - set(known)):
        raise InputError(f"{dataset} has no word {unknown[0]!r}. Choose from {', '.join(known)}.")
    config = ConfigDict(
        {"dataset": dataset, "epochs": 1, "seed": 0, "batch_size": 50, "tune": False}
    )
    for kind, options in kinds.items():
        chosen = [word for word in options if word in given] or options[:1]
        if len(chosen) > 1:
            raise InputError(f"{' and '.join(chosen)} are each a {kind}. Give one of them.")
        config[kind] = chosen[0]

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
    }
    config.network = _defaults(MODELS[config.model])
    config.network.scheme = "history" if config.task == "extrapolation" else "full"
    config.training = _defaults(Settings)
    if config.model == "amortized":
        # The paper's likelihood has a variance of 0.01 on the scale that is scored.
        config.network.noise_std = 0.1 / config.data.unit
    return config
