"""Opening a run from its work folder, and asking it about any records at any times."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

import acssm_datasets
from acssm_datasets import Dataset
from acssm_datasets.records import Record, conform_arrays
from acssm_jax.core.moments import Moments
from acssm_jax.errors import InputError
from acssm_jax.files import local_path
from acssm_jax.series.masking import split_rows
from acssm_jax.stats.quantiles import standard_deviation
from acssm_jax.training import checkpoints, loop, step
from acssm_jax.training.models import build_model
from experiments import experiment
from experiments.description import RunDescription
from experiments.workdir import DESCRIPTION, config_of_run, fingerprint

Times = Float[np.ndarray, " time"]


class TrainedRun:
    """A trained model, with the scaling of its data. `load_run` makes one.

    Attributes:
        config: the run's config.
        model: its Flax module.
        params: the parameters that the run scores: the last epoch's under the paper's protocol,
            and else the best on the valid part. Apply them as `{"params": params}`.
        epoch: the epoch that they come from.
        outputs: the names of the columns of `mean` and `std`.
        classes: the names of the columns of `probabilities`.
        scored_scale: the `offset` and `scale` by which `predictions.parquet` holds a value, as
            `(value - offset) / scale`.
    """

    def __init__(
        self, config: ConfigDict, description: RunDescription, trained: loop.Trained
    ) -> None:
        self.config, self.params, self.epoch = config, trained.params, trained.epoch
        self.model = build_model(config.model, description.network)
        self.outputs, self.classes = description.outputs, description.classes
        self.scored_scale = description.scored_scale
        self._description = description

    def predict(self, records: Sequence[Record], times: Sequence[ArrayLike]) -> list[Bunch]:
        """Predict at any times, in the data's own units.

        The model reads all of a record, or under the "history" scheme its rows up to each time. To
        forecast from an origin, give only the rows before it.

        Args:
            records: as a builder gives them. Only `time` and `values` are read.
            times: one array for each record, in any order.

        Returns:
            For each record, a dict whose keys are attributes too: `mean` and `std` of shape
            `(time, output)` if the run has outputs, and `probabilities` of shape `(time, class)`
            if it has classes.

        Raises:
            InputError: if a record is not like those of the run, or the times do not fit.
        """
        prediction, places = self._apply("__call__", records, times)
        columns = {}
        if self.outputs:
            scaling, scored = self._description.scaling, self.scored_scale
            on_scored_scale = prediction.mean * scaling.scale + scaling.offset
            columns["mean"] = on_scored_scale * scored.scale + scored.offset
            spread = standard_deviation(np.asarray(prediction.quantiles, np.float64))
            columns["std"] = spread * scaling.scale * scored.scale
        if self.classes:
            columns["probabilities"] = prediction.probabilities
        return [Bunch(**{name: x[rows] for name, x in columns.items()}) for rows in places]

    def latents(self, records: Sequence[Record], times: Sequence[ArrayLike]) -> list[Moments]:
        """Give the law of the latent state at any times, as the model's own `latents` does.

        Args:
            records: as for `predict`.
            times: as for `predict`.

        Returns:
            For each record, the mean and the variance, each of shape `(time, coordinate)`.

        Raises:
            InputError: as for `predict`.
        """
        moments, places = self._apply("latents", records, times)
        return [Moments(moments.mean[rows], moments.var[rows]) for rows in places]

    def _apply(
        self, method: str, records: Sequence[Record], times: Sequence[ArrayLike]
    ) -> tuple[Any, list[Int[np.ndarray, " time"]]]:
        """The method's result at all queries, and its rows that answer each record's times."""
        if isinstance(records, dict) or not len(records) or len(records) != len(times):
            raise InputError("give a list of records, and a list with one array of times for each")
        kind = experiment.protocol_class(self.config)
        checked, asked = zip(*map(self._checked, range(len(records)), records, times), strict=True)
        dataset = Dataset({"test": list(checked)}, self._description.variables, (), (), "")
        reshaped = kind.reshaped(self.config, dataset).splits["test"]
        asked = tuple(map(kind.query_times, asked))
        merged = list(map(_with_queries, reshaped, asked))

        is_query = np.concatenate([record["is_query"] for record in merged])
        series = self._description.encoding.series(merged, np.zeros((len(is_query), 0), np.float32))
        episode = split_rows(series, shown=~is_query, asked=is_query)
        result = step.predict(self.model, self.params, episode, method=method)
        ranks = (np.argsort(np.argsort(x, kind="stable")) for x in asked)
        return result, list(map(np.add, episode.query_offsets, ranks))

    def _checked(self, index: int, record: Record, times: ArrayLike) -> tuple[Record, Times]:
        """A record in the run's dtypes, and its times to ask at."""
        try:
            arrays = conform_arrays(record, self._description.fields)
            asked = np.asarray(times, np.float64)
            if asked.ndim != 1 or not np.isfinite(asked).all():
                raise ValueError("its times to ask at must be a flat array of finite numbers")
        except KeyError as error:
            raise InputError(f"record {index} has no {error}. It needs time and values.") from None
        except (TypeError, ValueError) as error:
            raise InputError(f"record {index}: {error}.") from None
        # A row at 24.1 is kept at 24.100000381, and a query at 24.1 must not fall just before it.
        rounded = asked.astype(arrays["time"].dtype)
        return arrays | {"id": index}, np.where(np.isin(rounded, arrays["time"]), rounded, asked)


def _with_queries(record: Record, asked: Times) -> Record:
    """Add a blank row at each time that is asked, after any row of the record at that time."""
    time = np.concatenate([record["time"], asked])
    order = np.argsort(time, kind="stable")
    blank = np.zeros((len(asked), *record["values"].shape[1:]), record["values"].dtype)
    values = np.concatenate([record["values"], blank])[order]
    return record | {
        "time": time[order],
        "values": values,
        "is_query": order >= len(record["time"]),
    }


def load_run(
    workdir: str | os.PathLike[str],
    *,
    data_dir: str | os.PathLike[str] | None = None,
    dataset: Dataset | None = None,
) -> TrainedRun:
    """Open a finished or interrupted run. Its folder is only read.

    A folder of release 0.1.0 lacks its scaling, which is then taken from the data again.

    Args:
        workdir: the run's work folder.
        data_dir: for such a folder, where the raw files are; by default ACSSM_DATA_DIR. A builder
            of your own must have been imported.
        dataset: for such a folder, the data itself, in place of its builder's.

    Returns:
        The run, with its `config`, `model` and `params`, and the methods `predict` and `latents`.

    Raises:
        InputError: if the folder holds no checkpoint of a run, or needs data that is not at hand.

    Example:
        >>> import tempfile
        >>> from experiments.configs.common import base_config
        >>> wells = [{"id": "w", "time": np.arange(3.0), "values": np.array([[7.1], [6.8], [6.9]])}]
        >>> data = Dataset({"train": wells, "valid": [], "test": wells}, ("depth",), (), (), "days")
        >>> config = base_config("wells", "exact", tasks=("interpolation",))
        >>> config.network.update(layers=0, decoder_width=4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     metrics = experiment.run(config, data, folder)
        ...     run = load_run(folder)
        >>> [answer] = run.predict(wells, [[0.5, 9.0]])
        >>> answer.mean.round().tolist()
        [[7.0], [7.0]]
    """
    folder = local_path(workdir)
    config = config_of_run(folder)
    trained = loop.read_trained(folder, keep_last=experiment.keeps_last_epoch(config))
    if (folder / DESCRIPTION).exists():
        return TrainedRun(config, RunDescription.read(folder / DESCRIPTION), trained)
    return TrainedRun(config, _described_anew(folder, config, data_dir, dataset), trained)


def _described_anew(
    folder: Path, config: ConfigDict, data_dir: str | os.PathLike[str] | None, data: Dataset | None
) -> RunDescription:
    lacking = f"{folder} has no {DESCRIPTION}, so its scaling must come from its data"
    if data is None:
        raw = local_path(data_dir) if data_dir else None
        try:
            data, _ = acssm_datasets.load_fold(config.data.builder, config.data.fold, raw)
        except InputError as error:
            raise InputError(f"{lacking}. {error}") from None
    protocol = experiment.protocol_of(config, data)
    progress = checkpoints.read_progress(folder) or {}
    if progress.get("fingerprint") not in (None, fingerprint(protocol.dataset)):
        raise InputError(f"{lacking}, and that has changed since. Put the earlier data back.")
    return RunDescription.of(data, protocol, protocol.part("test"))
