"""Both models' training steps and predictions, on made-up data of each benchmark's shape."""

import functools
import importlib
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from acssm_datasets import Dataset
from acssm_jax.series.batching import choose_shapes
from acssm_jax.training import runtime, step
from acssm_jax.training.compiling import compiler_options
from acssm_jax.training.optimizers import back_end_defaults, make_optimizer
from experiments.benchmarks.timing import Case, Rival
from experiments.experiment import settings_of
from experiments.protocol import Protocol

# Steps in a series, the time that they span, variables (0 for images), and the share observed.
SHAPES = {
    "physionet": (160, 48, 37, 0.16),
    "ushcn": (730, 1461, 5, 0.8),
    "activity": (50, 150, 12, 0.25),
    "pendulum": (50, 100, 0, 1.0),
}


def made_up(name: str, series: int, length: int) -> Dataset:
    """Noise in the shape of a benchmark's records. All three parts are the same."""
    rng, (steps, span, variables, share) = np.random.default_rng(0), SHAPES[name]
    records = []
    for index in range(series):
        record: dict[str, Any] = {"id": str(index), "time": np.arange(length) * span / steps}
        if variables:
            values = rng.standard_normal((length, variables), np.float32)
            record["values"] = np.where(rng.random(values.shape) < share, values, np.float32("nan"))
        else:
            record["values"] = rng.integers(256, size=(length, 24, 24), dtype=np.uint8)
            record["targets"] = rng.standard_normal((length, 2), np.float32)
        if name == "activity":
            record["labels"] = rng.integers(7, size=length, dtype=np.int32)
        records.append(record)
    names = tuple(f"x{index}" for index in range(37))
    return Dataset(
        splits=dict.fromkeys(("train", "valid", "test"), records),
        variables=names[:variables],
        targets=() if variables else names[:2],
        classes=names[:7] if name == "activity" else (),
        time_unit="steps",
    )


def _config(name: str, words: str, dtype: str) -> ConfigDict:
    config = importlib.import_module(f"experiments.configs.{name}").get_config(words)
    config.network.dtype = dtype
    config.training.update(back_end_defaults())
    return config


def _rivals(config: ConfigDict, batch: int, length: int) -> dict[str, Rival]:
    # As the training command does. The scans come first, and run as they would in any program.
    runtime.keep_freed_memory()
    config.data.train_on_valid = False
    protocol = Protocol(config, made_up(config.dataset, batch, length))
    model, settings = protocol.model(), settings_of(config)
    optimizer = make_optimizer(settings)
    places = step.spread(np.arange(batch), batch, settings.micro_batch)
    training = protocol.training_episode(np.random.default_rng(0))
    weights = step.first_weights(model, optimizer, training, 0)
    trained, asked = (
        step.local_batch(episode, places, *choose_shapes(episode.sizes, 1))
        for episode in (training, protocol.scored_episode(protocol.train.series))
    )
    weights, seed, rate = step.replicate((weights, np.zeros(2, np.int32), np.float32(1e-3)))
    # Placed once, so that no run pays for a copy from the host.
    weights, trained, asked = jax.pmap(lambda *args: args)(weights, trained, asked)
    update, options = step.pmapped_step(model, optimizer), compiler_options(settings.quick_compile)
    return {
        "train step": Rival(update, (weights, trained, seed, rate), options),
        "predict": Rival(step.pmapped_predict(model), (weights.params, asked), compiler_options()),
    }


def cases(quick: bool, dtype: str) -> list[Case]:
    """Each default config's batch, and then one ever longer series."""
    found = []

    def add(subject: str, sweep: str, config: ConfigDict, batch: int, length: int) -> None:
        rivals = functools.partial(_rivals, config, batch, length)
        found.append(Case(subject, sweep, batch, length, config.network.width, rivals))

    long = {"amortized": (1024, 4096, 16_384), "exact": (10_000, 100_000, 1_000_000)}
    for model, lengths in long.items():
        for name in ["physionet"] if quick else SHAPES:
            config = _config(name, model, dtype)
            add(f"{model} {name}", "", config, 8 if quick else config.batch_size, SHAPES[name][0])
        for length in () if quick else lengths:
            config = _config("ushcn", f"{model},interpolation", dtype)
            config.data.most_queries = 0
            add(model, "length", config, 1, length)
    return found
