"""What the benchmarks share: static covariates, and scores from the table of predictions."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float
from ml_collections import ConfigDict

from acssm_datasets import Dataset
from acssm_jax.errors import InputError
from acssm_jax.series import baselines, masking
from acssm_jax.series.masking import Episode
from acssm_jax.series.scaling import Scaling, means
from acssm_jax.stats.quantiles import quantiles_at
from experiments import scoring
from experiments.preprocessing import RecordEncoding, StaticEncoding
from experiments.protocol import Protocol, ScaledPart
from experiments.scoring import PartPrediction, Scores


def quantile_column(level: float) -> str:
    """The name of a quantile's column in the predictions, such as "q05"."""
    return f"q{round(100 * level):02d}"


def _with_static_apart(dataset: Dataset, names: Sequence[str], unknown: Sequence[float]) -> Dataset:
    """Move the variables `names` from each record's first row to its "static" array."""
    if absent := [name for name in names if name not in dataset.variables]:
        raise InputError(f"data.static names {absent[0]!r}, which is not a variable of the data.")
    static = np.isin(dataset.variables, names)

    def moved(record: dict[str, Any]) -> dict[str, Any]:
        first = np.fmax.reduce(record["values"][:1, static], initial=np.nan)
        first[np.isin(first, unknown)] = np.nan
        return record | {"values": record["values"][:, ~static], "static": first}

    splits = {name: list(map(moved, records)) for name, records in dataset.splits.items()}
    variables = tuple(name for name in dataset.variables if name not in names)
    return dataset._replace(splits=splits, variables=variables)


class Benchmark(Protocol, abc.ABC):
    """A later paper's protocol. It trains on the train part, and chooses the epoch on valid."""

    # The levels of the quantiles in the table of predictions.
    levels: Sequence[float] = (0.05, 0.5, 0.95)
    # The score, of those that `scores` gives, whose lowest value chooses the epoch.
    chosen_by: str

    def __init__(self, config: ConfigDict, dataset: Dataset) -> None:
        if config.data.train_on_valid:
            raise InputError(
                "a benchmark trains on the train part alone. Unset data.train_on_valid."
            )
        super().__init__(config, dataset)

    @classmethod
    def reshaped(cls, config: ConfigDict, dataset: Dataset) -> Dataset:
        """The records with their static variables apart."""
        return _with_static_apart(dataset, config.data.static, config.data.unknown)

    @staticmethod
    @abc.abstractmethod
    def scores(rows: pd.DataFrame) -> Scores:
        """The benchmark's scores, from a table of predictions and nothing else."""

    def _encoding(self, scaling: Scaling | None) -> RecordEncoding:
        """Static variables are covariates. A value that stands for "unknown" is no input."""
        static = np.stack([record["static"] for record in self.records["train"]])
        data = self.config.data
        encodings = tuple(map(StaticEncoding.fit, static.T))
        return RecordEncoding(scaling, data.periods, data.unknown, encodings)

    def table(self, predicted: PartPrediction) -> pa.Table:
        """One row for each scored value, with the quantiles that the scores need."""
        table = scoring.prediction_table(self, predicted).drop_columns(["q05", "q95"])
        quantiles = np.asarray(predicted.prediction.quantiles[predicted.episode.scored], np.float64)
        for level, column in zip(self.levels, quantiles_at(quantiles, self.levels).T, strict=True):
            table = table.append_column(quantile_column(level), pa.array(column))
        return table

    def error(self, predicted: PartPrediction) -> float:
        """What the epoch is chosen by."""
        return self.scores(self.table(predicted).to_pandas())[self.chosen_by]

    def baselines(self, part: ScaledPart) -> dict[str, Scores]:
        """The benchmark's scores for each naive baseline, which is sure of its one guess."""
        episode = self._naive_episode(part)
        query, variable = np.nonzero(episode.scored)
        rows = pd.DataFrame({"variable": variable})
        rows["value"] = part.truth[episode.asked[query], variable].astype(np.float64)
        fallback, found = self._naive_fallback(), {}
        for method in (baselines.last_value, baselines.series_mean, baselines.linear):
            guess = baselines.naive(method, episode, part.truth, fallback)[query, variable]
            columns = dict.fromkeys(["mean", *map(quantile_column, self.levels)], guess)
            found[method.__name__] = self.scores(rows.assign(**columns))
            del found[method.__name__]["coverage_90"]
        return found

    def _naive_episode(self, part: ScaledPart) -> Episode:
        return self.scored_episode(part.series)

    def _naive_fallback(self) -> Float[np.ndarray, " output"]:
        """What a baseline guesses for a variable that a series has not shown."""
        return means(self.train.truth)

    def _perturbed(self, episode: Episode, rng: np.random.Generator) -> Episode:
        data = self.config.data
        jitter = (data.noise, data.shift, data.drop)
        return masking.perturb(episode, *jitter, rng) if any(jitter) else episode
