"""P12 (Zhang et al., "Raindrop", ICLR 2022): death in hospital, from a stay's first 48 hours."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float
from ml_collections import ConfigDict

from acssm_datasets import Dataset
from acssm_datasets.averaging import average_repeats
from acssm_datasets.physionet_benchmarks import HOURS
from acssm_jax.errors import InputError
from acssm_jax.series import masking
from acssm_jax.series.masking import Episode
from acssm_jax.series.ragged import Series
from acssm_jax.series.scaling import Scaling
from experiments.contests.base import Benchmark
from experiments.preprocessing import NormalScoreMap, RecordEncoding, joined
from experiments.protocol import ScaledPart
from experiments.scoring import PartPrediction, Scores


def _hourly(record: dict[str, Any]) -> dict[str, Any]:
    """A row for each hour, with its means: half the rows of a padded stay, and the same for all."""
    if ((record["time"] < 0) | (record["time"] >= HOURS)).any():
        raise InputError(f"stay {record['id']} has rows outside its first {HOURS} hours. Cut them.")
    row, column = np.nonzero(~np.isnan(record["values"]))
    width = record["values"].shape[1]
    hours, means = average_repeats(
        record["time"][row].astype(int), column, record["values"][row, column], width
    )
    values = np.full((HOURS, width), np.nan, np.float32)
    values[hours] = means
    labels = {"labels": np.full(HOURS, record["labels"][0])} if "labels" in record else {}
    return {"id": record["id"], "time": np.arange(HOURS), "values": values, **labels}


class Mortality(Benchmark):
    """Give each stay a probability of death, from all of its rows."""

    # With some 170 deaths in a part, a ranking's score is too noisy to choose by.
    chosen_by = "log_loss"

    @classmethod
    def reshaped(cls, config: ConfigDict, dataset: Dataset) -> Dataset:
        """The stays by the hour."""
        splits = {name: list(map(_hourly, records)) for name, records in dataset.splits.items()}
        return super().reshaped(config, dataset._replace(splits=splits))

    @staticmethod
    def query_times(times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        """A time is answered by the row of its hour, which holds all of that hour's readings."""
        return np.minimum(np.floor(times), HOURS - 1)

    @staticmethod
    def scores(rows: pd.DataFrame) -> Scores:
        """The areas under the ROC and the precision-recall curve, and the log loss."""
        from sklearn import metrics  # Imported late, so that it does not delay the first step.

        label, probability = rows["label"], rows["probability"]
        if label.nunique() < 2:
            raise InputError("all scored stays have one label. Raise data.most_series.")
        return {
            "auroc": float(metrics.roc_auc_score(label, probability)),
            "auprc": float(metrics.average_precision_score(label, probability)),
            "log_loss": float(metrics.log_loss(label, probability)),
        }

    def _encoding(self, scaling: Scaling | None) -> RecordEncoding:
        """Each variable is read as its normal score, since many are heavily skewed."""
        return super()._encoding(None)._replace(normal_scores=self._normal_scores)

    @functools.cached_property
    def _normal_scores(self) -> tuple[NormalScoreMap, ...]:
        return tuple(map(NormalScoreMap.fit, joined(self.records["train"], "values").T))

    def scored_episode(self, series: Series, rng: np.random.Generator | None = None) -> Episode:
        """Ask at each stay's last hour."""
        return self._asking(series, series.time == HOURS - 1)

    def training_episode(self, rng: np.random.Generator) -> Episode:
        """Ask at hours from `data.cut_time` on: a stay cut short is one more example."""
        data, series = self.config.data, self.train.series
        episode = self._asking(series, series.time >= min(data.cut_time, HOURS - 1))
        episode = self._perturbed(episode, rng)
        return episode.thinned(data.most_queries, rng) if data.most_queries else episode

    @staticmethod
    def _asking(series: Series, asked: np.ndarray) -> Episode:
        return masking.split_rows(series, np.ones_like(asked), asked)

    def table(self, predicted: PartPrediction) -> pa.Table:
        """One row for each stay: its label, which is 1 for death, and the probability of that."""
        probability = np.asarray(predicted.prediction.probabilities[:, 1], np.float64)
        return pa.table(
            {"id": predicted.part.ids, "label": predicted.labels, "probability": probability}
        )

    def baselines(self, part: ScaledPart) -> dict[str, Scores]:
        """The scores of giving every stay the train part's rate of death."""
        rows = pd.DataFrame({"label": part.series.labels[part.series.offsets[:-1]]})
        return {"base_rate": self.scores(rows.assign(probability=self.train.series.labels.mean()))}
