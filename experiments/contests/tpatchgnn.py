"""t-PatchGNN's forecasts (Zhang et al., ICML 2024), in which every variable counts the same."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from acssm_jax.series import masking
from acssm_jax.series.masking import Episode
from acssm_jax.series.ragged import Series
from acssm_jax.series.scaling import Scaling, means, min_max_scaling
from experiments.contests.base import Benchmark
from experiments.preprocessing import joined
from experiments.protocol import ScaledPart
from experiments.scoring import Scores


class Tpatchgnn(Benchmark):
    """Forecast every value from `data.cut_time` on, on a scale of 0 to 1."""

    chosen_by = "mse"
    scoring_buckets = 3

    @staticmethod
    def scores(rows: pd.DataFrame) -> Scores:
        """Errors averaged for each variable, and then over the variables."""
        error = rows["mean"] - rows["value"]
        each = {"mse": error**2, "mae": error.abs()}
        each["mae_of_median"] = (rows["q50"] - rows["value"]).abs()
        each["coverage_90"] = rows["value"].between(rows["q05"], rows["q95"])
        averages = pd.DataFrame(each).groupby(rows["variable"]).mean().mean()
        return {name: float(averages[name]) for name in each}

    def _own_scale(self, targets: Float[np.ndarray, "row output"]) -> Scaling:
        splits = self.dataset.splits
        return min_max_scaling(joined(splits["train"] + splits["valid"], "values"))

    def part(self, name: str) -> ScaledPart:
        """Scale one part. A variable that never varied in training is forecast as that value."""
        part = super().part(name)
        return part._replace(scaling=part.scaling._replace(scale=part.scaling.scale * self._varies))

    @functools.cached_property
    def _varies(self) -> np.ndarray:
        values = joined(self.records["train"], "values")
        return np.fmax.reduce(values) > np.fmin.reduce(values)

    @functools.cached_property
    def _output_weights(self) -> Float[np.ndarray, " output"]:
        """Each variable's share in the MAE per standard unit, to the power of `data.balance`."""
        counts = np.maximum(self.scored_episode(self.train.series).scored.sum(axis=0), 1)
        weights = (self.train.scaling.scale / counts) ** self.config.data.balance
        return weights / np.average(weights, weights=counts)

    def _model_fields(self) -> dict[str, Any]:
        # A variable's share in the MSE is that in the MAE, times its scale.
        scale = self.train.scaling.scale
        error_weights = self.config.data.error_weight * np.sqrt(scale / scale.mean())
        return super()._model_fields() | {
            "output_weights": self._output_weights.round(3).tolist(),
            "error_weights": error_weights.round(3).tolist(),
        }

    def scored_episode(self, series: Series, rng: np.random.Generator | None = None) -> Episode:
        """Show the history, and ask for all that follows it."""
        return masking.mask_from(series, self._cut(series))

    def _naive_episode(self, part: ScaledPart) -> Episode:
        return self.scored_episode(dataclasses.replace(part.series, values=part.truth))

    def _naive_fallback(self) -> Float[np.ndarray, " output"]:
        return means(self.train.truth[self.scored_episode(self.train.series).asked])

    def training_episode(self, rng: np.random.Generator) -> Episode:
        """Forecast from origins around the cut, mostly at the rows that count most."""
        data, series = self.config.data, self.train.series
        episode = self.scored_episode(series)
        if data.cut_spread:
            episode = masking.mask_around(series, self._cut(series), data.cut_spread, rng)
        episode = self._perturbed(episode, rng)
        if not data.most_queries:
            return episode
        importance = episode.weight * (episode.scored @ self._output_weights)
        return episode.thinned_by(importance, data.most_queries, rng)
