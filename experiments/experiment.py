"""One run, from a config and a data set to the files in its work folder."""

import statistics
from pathlib import Path
from typing import Any

import jax
import pyarrow as pa
from jaxtyping import PyTree
from ml_collections import ConfigDict

from acssm_datasets import Dataset
from acssm_jax.errors import InputError
from acssm_jax.files import local_path, replacing, save_picture, write_json
from acssm_jax.training import checkpoints
from acssm_jax.training.loop import Trained, train
from acssm_jax.training.optimizers import Settings
from experiments import scoring
from experiments.contests import BENCHMARKS, Benchmark
from experiments.description import RunDescription
from experiments.protocol import Protocol
from experiments.provenance import provenance
from experiments.workdir import DESCRIPTION, claimed, fingerprint


def settings_of(config: ConfigDict) -> Settings:
    """The config's training settings."""
    return Settings(config.epochs, config.batch_size, config.seed, **config.training.to_dict())


def protocol_class(config: ConfigDict) -> type[Protocol]:
    """The kind of the config's task: a later paper's benchmark, or one of the paper's own."""
    return BENCHMARKS[config.task] if config.protocol == "contest" else Protocol


def protocol_of(config: ConfigDict, dataset: Dataset) -> Protocol:
    """The config's task on the data set."""
    return protocol_class(config)(config, dataset)


def keeps_last_epoch(config: ConfigDict) -> bool:
    """Whether the last epoch is scored, and not the best on the valid part."""
    return config.protocol == "paper"


def fit(protocol: Protocol, workdir: Path) -> Trained:
    """Train, without learning from the test part."""
    model, settings = protocol.model(), settings_of(protocol.config)
    draw, data = protocol.training_episode, fingerprint(protocol.dataset)
    if not protocol.records["valid"]:
        return train(model, draw, settings, workdir, fingerprint=data)
    valid = protocol.part("valid")
    episode = protocol.scored_episode(valid.series)

    def validate(params: PyTree) -> float:
        predicted = scoring.run_model(model, params, valid, episode, protocol.scoring_buckets)
        return (
            protocol.error(predicted)
            if isinstance(protocol, Benchmark)
            else scoring.error(predicted)
        )

    keep_last = keeps_last_epoch(protocol.config)
    return train(model, draw, settings, workdir, validate, keep_last=keep_last, fingerprint=data)


def _scored(
    protocol: Protocol, predicted: scoring.PartPrediction
) -> tuple[dict[str, Any], pa.Table]:
    """The scores of the model and of the baselines, and the table of predictions."""
    if isinstance(protocol, Benchmark):
        table = protocol.table(predicted)
        test, baselines = protocol.scores(table.to_pandas()), protocol.baselines(predicted.part)
    else:
        table = scoring.prediction_table(protocol, predicted)
        test = scoring.model_scores(protocol, predicted)
        baselines = scoring.baseline_scores(protocol, predicted.part, predicted.episode)
    return {"test": test, "baselines": baselines}, table


def _write(
    workdir: Path,
    protocol: Protocol,
    trained: Trained,
    predicted: scoring.PartPrediction,
    table: pa.Table,
) -> None:
    # Imported late, so that they do not delay the first training step.
    import pyarrow.parquet

    from experiments import pictures

    with replacing(workdir / "predictions.parquet") as scratch:
        pyarrow.parquet.write_table(table, scratch)
    save_picture(pictures.learning_curve(trained.history), workdir / "learning_curve.png")
    save_picture(pictures.predictions(protocol, predicted), workdir / "predictions.png")


def run(
    config: ConfigDict, dataset: Dataset, workdir: str | Path, command: str = "", note: str = ""
) -> dict[str, Any]:
    """Train or resume, score the test part once, and write the work folder's files.

    Args:
        config: what a config file's `get_config` returns.
        dataset: the config's data set, in the config's fold.
        workdir: where checkpoints and results go. A run that it holds is resumed.
        command: the command line to record.
        note: what a reader of the scores must know, such as that the split is a stand-in.

    Returns:
        What `metrics.json` holds.

    Raises:
        InputError: if a setting is wrong, the work folder holds another run or other files, or
            the loss is not finite.

    Example:
        >>> import tempfile
        >>> import acssm_datasets
        >>> from experiments.configs import pendulum
        >>> config = pendulum.get_config("exact")
        >>> config.update_from_flattened_dict({"epochs": 1, "data.most_series": 5})
        >>> config.network.update(width=8, coordinates=2, layers=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     metrics = run(config, acssm_datasets.load("acssm_pendulum"), Path(folder))
        >>> sorted(metrics["test"])
        ['coverage_90', 'crps', 'mae', 'mse']
    """
    workdir = local_path(workdir)
    with claimed(workdir, config) as config:
        protocol = protocol_of(config, dataset)
        test = protocol.part("test")
        episode = protocol.scored_episode(test.series)
        if not len(episode.asked):
            raise InputError(
                "the task leaves no test value to score. Check data.cut_time or cut_step."
            )
        description, is_first = RunDescription.of(dataset, protocol, test), jax.process_index() == 0
        # An interrupted run opens too. A resumed one waits until training has accepted the data.
        if is_first and not checkpoints.saved_epochs(workdir):
            description.write(workdir / DESCRIPTION)
        trained = fit(protocol, workdir)
        predicted = scoring.run_model(
            protocol.model(), trained.params, test, episode, protocol.scoring_buckets
        )
        scores, table = _scored(protocol, predicted)
        seconds = [record["seconds"] for record in trained.history]
        metrics = {
            **{name: config[name] for name in ("dataset", "task", "model", "protocol", "seed")},
            "fold": config.data.get("fold", 0),
            "epochs": len(trained.history),
            "reported_epoch": trained.epoch,
            "scored_part": "valid" if config.tune else "test",
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(trained.params)),
            "train_seconds": sum(seconds),
            "seconds_per_epoch": statistics.median(seconds),
            "series": {name: len(records) for name, records in protocol.records.items()},
            **scores,
            **({"note": note} if note else {}),
            "command": command,
            **provenance(),
            "config": config.to_dict(),
        }
        if is_first:
            description.write(workdir / DESCRIPTION)
            _write(workdir, protocol, trained, predicted, table)
            write_json(workdir / "metrics.json", metrics)
    return metrics
