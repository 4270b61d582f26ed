"""From a network's output to a distribution in the user's units, within the constraints."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.constraints import (
    FIXED,
    LISTED,
    NEVER_NEGATIVE,
    Constraints,
    Violations,
    violation_warnings,
)
from acssm_jax.forecasting.guard import WATCHED_LEVELS, Extent, Limits, far_notes
from acssm_jax.forecasting.neural.preprocessing import Preprocessing
from acssm_jax.forecasting.neural.random_walk import WalkSummary
from acssm_jax.forecasting.predictor import QuerySet
from acssm_jax.forecasting.score_text import length_text
from acssm_jax.nn.batch import Prediction
from acssm_jax.series.masking import Episode
from acssm_jax.series.neighbours import Neighbours
from acssm_jax.stats import conformal
from acssm_jax.stats.quantiles import KNOTS, Q50, Distribution, nearest, standard_deviation
from acssm_jax.tables import Schema


class NeuralSettings(NamedTuple):
    """The tunable numbers that predictions depend on."""

    # Intervals are trusted up to this multiple of the longest lead that they were calibrated on.
    trusted_lead: float = 1.5
    # A random walk drifts if its whole change is this many deviations of one that does not.
    drift_score: float = 2.0
    # A subject of a study may go where the others have: this many deviations from their mean.
    study_range: float = 3.0


def as_outputs(
    values: Float[np.ndarray, "row variable"], constraints: Constraints
) -> Float[np.ndarray, "row output"]:
    """With a column of NaN for a numeric target, which is never read."""
    more = len(constraints.allowed) - values.shape[1]
    return np.pad(values, ((0, 0), (0, more)), constant_values=np.nan)


class Shown(NamedTuple):
    """What the histories show of each output, which may overrule the network."""

    series: Int[np.ndarray, " query"]
    time: Float[np.ndarray, " query"]
    neighbours: Neighbours
    # These three have a row for each series.
    walk: WalkSummary
    extent: Extent
    violations: Violations

    @classmethod
    def by(
        cls, episode: Episode, values: Float[np.ndarray, "row variable"], constraints: Constraints
    ) -> Self:
        """From those of `values`, in the user's units, that an episode shows."""
        series, rows = episode.series, episode.asked
        shown = as_outputs(np.where(episode.shown, values, np.nan), constraints)
        return cls(
            series.owner[rows],
            series.time[rows],
            Neighbours.of_rows(series.owner, series.time, shown, rows),
            WalkSummary.of(series.owner, series.time, shown),
            Extent.empty(len(series), shown.shape[1]).after(series.owner, series.time, shown),
            constraints.violations(shown, series.offsets),
        )


class Postprocessing(NamedTuple):
    """All that lies between a network and its user."""

    schema: Schema
    preprocessing: Preprocessing
    # Of each output.
    constraints: Constraints
    # The longest lead among the forecasts that set the intervals, in the unit of `Table.time`.
    calibrated_lead: float
    # Whether the series are the subjects of a study, and not on one calendar.
    is_study: bool
    settings: NeuralSettings = NeuralSettings()

    def in_user_units(
        self,
        raw: Prediction,
        factors: Float[np.ndarray, "#query output"],
        violated: Bool[np.ndarray, "query output constraint"] | bool = False,
    ) -> tuple[Float[np.ndarray, "query output"], Float[np.ndarray, "query output level"]]:
        """The means, and the quantiles stretched about a median that can occur."""
        offset, scale = self.preprocessing.offset, self.preprocessing.scale
        holding = self.constraints.learned & ~np.array(violated)
        quantiles = raw.quantiles * scale[:, None] + offset[:, None]
        median = quantiles[..., Q50]
        for output in np.flatnonzero(self.constraints.learned[:, LISTED]):
            allowed = nearest(median[:, output], self.constraints.allowed[output])
            median[:, output] = np.where(holding[..., output, LISTED], allowed, median[:, output])
        quantiles[..., :Q50] = np.minimum(quantiles[..., :Q50], median[..., None])
        quantiles[..., Q50:] = np.maximum(quantiles[..., Q50:], median[..., None])
        quantiles = conformal.stretch(quantiles, factors[..., None])
        floor = np.where(holding[..., NEVER_NEGATIVE], 0, -np.inf)
        return np.maximum(raw.mean * scale + offset, floor), np.maximum(quantiles, floor[..., None])

    def distribution(
        self, raw: Prediction, factors: Float[np.ndarray, "query output"], shown: Shown
    ) -> Distribution:
        """The distribution at each query, with these conformal `factors`."""
        violated, walk = shown.violations[shown.series], shown.walk.take(shown.series)
        mean, quantiles = self.in_user_units(raw, factors, violated)

        # A fixed variable that moves, or a positive one that lives below zero, takes a random walk.
        strange = violated[..., FIXED] | (self.constraints.never_negative & (walk.total < 0))
        cells = np.nonzero(strange & (shown.time[:, None] > walk.last_time))
        quantiles[cells] = walk.take(cells).forecast(
            shown.time[cells[0]], standard_deviation(quantiles[cells]), self.settings.drift_score
        )
        mean[cells] = quantiles[cells][:, Q50]

        marginals = self.constraints.apply(
            quantiles.reshape(mean.size, -1),
            KNOTS,
            np.tile(np.arange(mean.shape[1]), len(mean)),
            shown.neighbours.ravel(),
            violated.reshape(mean.size, -1),
            Limits._make(map(np.ravel, self._extent(shown).limits(shown.time[:, None]))),
        )
        stated = marginals.quantiles.reshape(quantiles.shape)
        mean = np.where((stated != quantiles).any(axis=-1), stated[..., Q50], mean)
        low, high = marginals.low.reshape(mean.shape), marginals.high.reshape(mean.shape)
        std = standard_deviation(stated.clip(low[..., None], high[..., None]))
        # Only the median and the paths keep to a variable's few values.
        marginals = marginals._replace(listed=np.full(mean.size, -1))
        return Distribution(marginals, mean.clip(low, high), std)

    def _extent(self, shown: Shown) -> Extent:
        """What gives each query and output reason to go so far."""
        extent = shown.extent.take(shown.series)
        if not self.is_study:
            return extent
        reach = self.settings.study_range * self.preprocessing.scale
        return extent.including(
            self.preprocessing.offset - reach, self.preprocessing.offset + reach
        )

    def notes(
        self,
        queries: QuerySet,
        distribution: Distribution,
        shown: Shown,
        lead: Float[np.ndarray, " query"],
    ) -> list[str]:
        """Warnings about a history, its forecast, and `lead`s in the unit of `Table.time`."""
        variables = self.schema.variables
        is_far = self._extent(shown).is_far(distribution.quantiles(WATCHED_LEVELS))
        notes = violation_warnings(variables, shown.violations)
        notes += far_notes(is_far, shown.series, queries.table.keys, variables)
        trusted = self.settings.trusted_lead * self.calibrated_lead
        if far := np.sum(np.isfinite(lead) & (lead > trusted)):
            notes.append(
                f"Warning: {far:,} of the times lie much further ahead than the prediction "
                f"intervals were calibrated, which is "
                f"{length_text(self.calibrated_lead, self.schema)}, so their intervals may be "
                "wrong. Fit with a longer --horizon."
            )
        return notes
