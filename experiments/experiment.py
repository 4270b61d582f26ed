"""One run, from a config and a data set to the files in its work folder."""

import statistics
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PyTree
from ml_collections import ConfigDict

from acssm_datasets import Dataset
from acssm_jax.errors import InputError
from acssm_jax.files import local_path, replacing, save_picture, write_json
from acssm_jax.training.loop import Trained, train
from acssm_jax.training.optimizers import Settings
from experiments import scoring
from experiments.protocol import Protocol
from experiments.provenance import provenance
from experiments.workdir import claimed, fingerprint


def settings_of(config: ConfigDict) -> Settings:
    """The config's training settings."""
    return Settings(config.epochs, config.batch_size, config.seed, **config.training.to_dict())


def fit(protocol: Protocol, workdir: Path) -> Trained:
    """Train, without learning from the test part."""
    model, settings = protocol.model(), settings_of(protocol.config)
    draw, data = protocol.training_episode, fingerprint(protocol.dataset)
    if not protocol.records["valid"]:
        return train(model, draw, settings, workdir, fingerprint=data)
    valid = protocol.part("valid")
    episode = protocol.scored_episode(valid.series)

    def validate(params: PyTree) -> float:
        return scoring.error(scoring.run_model(model, params, valid, episode))

    keep_last = protocol.config.protocol == "paper"
    return train(model, draw, settings, workdir, validate, keep_last=keep_last, fingerprint=data)


def _write(workdir: Path, protocol: Protocol, trained: Trained, outcome: scoring.Outcome) -> None:
    # Imported late, so that they do not delay the first training step.
    import pyarrow.parquet

    from experiments import pictures

    with replacing(workdir / "predictions.parquet") as scratch:
        pyarrow.parquet.write_table(scoring.prediction_table(protocol, outcome), scratch)
    save_picture(pictures.learning_curve(trained.history), workdir / "learning_curve.png")
    save_picture(pictures.predictions(protocol, outcome), workdir / "predictions.png")


def run(config: ConfigDict, dataset: Dataset, workdir: Path, command: str = "") -> dict[str, Any]:
    """Train or resume, score the test part once, and return what `metrics.json` holds."""
    workdir = local_path(workdir)
    with claimed(workdir, config) as config:
        protocol = Protocol(config, dataset)
        trained = fit(protocol, workdir)
        test = protocol.part("test")
        episode = protocol.scored_episode(test.series)
        if not len(episode.asked):
            raise InputError(
                "the task leaves no test value to score. Check data.cut_time or cut_step."
            )
        outcome = scoring.run_model(protocol.model(), trained.params, test, episode)
        seconds = [record["seconds"] for record in trained.history]
        metrics = {
            **{name: config[name] for name in ("dataset", "task", "model", "protocol", "seed")},
            "epochs": len(trained.history),
            "reported_epoch": trained.epoch,
            "scored_part": "valid" if config.tune else "test",
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(trained.params)),
            "train_seconds": sum(seconds),
            "seconds_per_epoch": statistics.median(seconds),
            "series": {name: len(records) for name, records in protocol.records.items()},
            "test": scoring.model_scores(protocol, outcome),
            "baselines": scoring.baseline_scores(protocol, test, episode),
            "command": command,
            **provenance(),
            "config": config.to_dict(),
        }
        if jax.process_index() == 0:
            _write(workdir, protocol, trained, outcome)
            write_json(workdir / "metrics.json", metrics)
    return metrics
