"""A fixed-size summary of each series' values, and the naive forecast that it allows.

A network pulls a series that is unlike all its training data back towards that data, with an
interval that is far too narrow. A random walk from the series' own values is safer there.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.stats.quantiles import KNOTS, Quantiles

PerVariable = Float[np.ndarray, "series variable"]


class WalkSummary(NamedTuple):
    """Each variable of each series. Its first and last values and times are NaN if it has none."""

    first: PerVariable
    first_time: PerVariable
    last: PerVariable
    last_time: PerVariable
    total: PerVariable
    squared_changes: PerVariable

    @classmethod
    def of(
        cls,
        owner: Int[np.ndarray, " row"],
        time: Float[np.ndarray, " row"],
        values: Float[np.ndarray, "row variable"],
    ) -> Self:
        """Summarise rows that are in order of series and time."""
        count = int(owner[-1]) + 1
        shape = count, values.shape[1]
        ends, sums = np.full((4, *shape), np.nan), np.zeros((2, *shape))
        for variable, column in enumerate(values.T):
            seen = ~np.isnan(column)
            series, when, value = owner[seen], time[seen], column[seen]
            starts, stops = np.diff(series, prepend=-1) != 0, np.diff(series, append=-1) != 0
            firsts, lasts = (value[starts], when[starts]), (value[stops], when[stops])
            ends[:, series[starts], variable] = *firsts, *lasts
            changes = np.where(starts, 0, np.diff(value, prepend=0))
            sums[..., variable] = [np.bincount(series, x, count) for x in (value, changes**2)]
        return cls._make([*ends, *sums])

    def take(self, index: np.ndarray | tuple[np.ndarray, ...]) -> Self:
        """Some series, or some cells."""
        return type(self)._make(field[index] for field in self)

    def followed_by(self, later: Self) -> Self:
        """The summary of these rows and of `later` ones."""
        between = np.nan_to_num(later.first - self.last) ** 2
        return type(self)(
            np.where(np.isnan(self.first), later.first, self.first),
            np.fmin(self.first_time, later.first_time),
            np.where(np.isnan(later.last), self.last, later.last),
            np.fmax(self.last_time, later.last_time),
            self.total + later.total,
            self.squared_changes + between + later.squared_changes,
        )

    def forecast(
        self,
        time: Float[np.ndarray, " cell"],
        least_spread: Float[np.ndarray, " cell"],
        drift_score: float,
    ) -> Quantiles:
        """The quantiles at `KNOTS` of a walk from each cell's last value, up to a later `time`.

        It drifts if its whole change is `drift_score` deviations of a walk that does not.
        """
        span = self.last_time - self.first_time
        spans_ahead = (time - self.last_time) / np.where(span > 0, span, np.inf)
        change = self.last - self.first
        drifts = change**2 > drift_score**2 * self.squared_changes
        median = self.last + np.where(drifts, change * spans_ahead, 0)
        # The second term is the doubt about the drift.
        spread = np.sqrt(self.squared_changes * (spans_ahead + spans_ahead**2))
        return median[:, None] + np.maximum(spread, least_spread)[:, None] * KNOTS
