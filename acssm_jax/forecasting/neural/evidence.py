"""A fixed-size summary of each series' values, and the naive forecast that it allows.

A network pulls a series that is unlike all its training data back towards that data, with a band
that is far too narrow. A random walk from the series' own values is the safer forecast there.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.core.levels import NORMAL_SCORES
from acssm_jax.forecasting.neural.preprocessing import Preprocessing
from acssm_jax.nn.batch import Prediction
from acssm_jax.series.masking import Episode
from acssm_jax.series.metrics import standard_deviation

# A series drifts if its whole change is this many standard deviations of a walk with no drift.
DRIFT_SCORE = 2.0

PerVariable = Float[np.ndarray, "series variable"]


class Evidence(NamedTuple):
    """Each variable of each series. Its first and last values and times are NaN if it has none."""

    first: PerVariable
    first_time: PerVariable
    last: PerVariable
    last_time: PerVariable
    total: PerVariable
    squared_changes: PerVariable
    negative: Bool[np.ndarray, "series variable"]
    off_levels: Bool[np.ndarray, "series variable"]

    @classmethod
    def of(
        cls,
        preprocessing: Preprocessing,
        owner: Int[np.ndarray, " row"],
        time: Float[np.ndarray, " row"],
        values: Float[np.ndarray, "row variable"],
    ) -> Self:
        """Summarise rows that are in order of series and time."""
        count = int(owner[-1]) + 1
        shape = count, values.shape[1]
        ends, sums = np.full((4, *shape), np.nan), np.zeros((4, *shape))
        for variable, column in enumerate(values.T):
            seen = ~np.isnan(column)
            series, when, value = owner[seen], time[seen], column[seen]
            starts, stops = np.diff(series, prepend=-1) != 0, np.diff(series, append=-1) != 0
            firsts, lasts = (value[starts], when[starts]), (value[stops], when[stops])
            ends[:, series[starts], variable] = *firsts, *lasts
            changes = np.where(starts, 0, np.diff(value, prepend=0))
            levels = preprocessing.levels[variable]
            off_levels = ~np.isin(value, levels) & bool(levels)
            terms = value, changes**2, value < 0, off_levels
            sums[..., variable] = [np.bincount(series, term, count) for term in terms]
        return cls._make([*ends, sums[0], sums[1], sums[2] > 0, sums[3] > 0])

    @classmethod
    def shown_by(
        cls,
        preprocessing: Preprocessing,
        episode: Episode,
        values: Float[np.ndarray, "row variable"],
    ) -> Self:
        """For each query of an episode, the evidence of the `values` that its series shows."""
        series, shown = episode.series, np.where(episode.shown, values, np.nan)
        evidence = cls.of(preprocessing, series.owner, series.time, shown)
        return evidence.select(series.owner[episode.asked])

    def select(self, series: Int[np.ndarray, " query"]) -> Self:
        """A row for each of `series`."""
        return type(self)(*(field[series] for field in self))

    def followed_by(self, later: Self) -> Self:
        """The evidence of these rows and of `later` ones."""
        between = np.nan_to_num(later.first - self.last) ** 2
        return type(self)(
            np.where(np.isnan(self.first), later.first, self.first),
            np.fmin(self.first_time, later.first_time),
            np.where(np.isnan(later.last), self.last, later.last),
            np.fmax(self.last_time, later.last_time),
            self.total + later.total,
            self.squared_changes + between + later.squared_changes,
            self.negative | later.negative,
            self.off_levels | later.off_levels,
        )


def walk_where_strange(
    preprocessing: Preprocessing,
    found: Prediction,
    evidence: Evidence,
    time: Float[np.ndarray, " query"],
) -> Prediction:
    """Forecast a random walk for a fixed variable that moves, or a positive one that lives below 0.

    `evidence` has a row for each query, and its times are in the unit of `time`.
    """
    variables = np.arange(evidence.total.shape[1])
    moves = np.isin(variables, preprocessing.fixed) & (evidence.squared_changes > 0)
    sunk = (np.array(preprocessing.lowest)[variables] >= 0) & (evidence.total < 0)
    cells = np.nonzero((moves | sunk) & (time[:, None] > evidence.last_time))
    own = Evidence._make(field[cells] for field in evidence)
    span = own.last_time - own.first_time
    spans_ahead = (time[cells[0]] - own.last_time) / np.where(span > 0, span, np.inf)
    change = own.last - own.first
    drifts = change**2 > DRIFT_SCORE**2 * own.squared_changes
    middle = own.last + np.where(drifts, change * spans_ahead, 0)
    # The second term is the doubt about the drift.
    spread = np.sqrt(own.squared_changes * (spans_ahead + spans_ahead**2))
    mean, quantiles = np.array(found.mean), np.array(found.quantiles)
    spread = np.maximum(spread, standard_deviation(quantiles[cells]))
    mean[cells], quantiles[cells] = middle, middle[:, None] + spread[:, None] * NORMAL_SCORES
    return found._replace(mean=mean, quantiles=quantiles)
