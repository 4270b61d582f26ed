"""The recent observations that the networks' features look up, by their order or their time."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.structural.histories import ByCase, Cases, Histories, look_up
from acssm_jax.series.ragged import Observations

Block = Float[np.ndarray, "case column"]
# Of observations, with -1 for one that a case cannot see.
Indices = Int[np.ndarray, "case n"]


class Lookback(NamedTuple):
    """For each case, the observations `start:stop` of a variable that features may look at."""

    observed: Observations
    series: Int[np.ndarray, " case"]
    start: Int[np.ndarray, " case"]
    stop: Int[np.ndarray, " case"]
    # The time of each case's target.
    time: ByCase
    # How many steps an observation may be off a time that it stands in for.
    tolerance: float
    # How far the local clock is ahead of the elapsed time, at each target and each observation.
    clock_offset: ByCase
    clock_offsets: Float[np.ndarray, " observation"]

    @classmethod
    def of(
        cls,
        histories: Histories,
        variable: int,
        cases: Cases,
        rows: int,
        tolerance: float,
        *,
        local_clock: bool,
    ) -> Self:
        """A variable's observations in each case's last `rows` rows with a value."""
        panel, observed = histories.panel, histories.observations[variable]
        offsets = (panel.calendar - panel.time) * local_clock
        return cls(
            observed,
            panel.owner[cases.row],
            observed.count_before(histories.window_start(cases, rows)),
            observed.count_before(cases.stop),
            panel.time[cases.row],
            tolerance,
            offsets[cases.row],
            offsets[observed.rows],
        )

    def take(self, cases: Int[np.ndarray, " some"]) -> Self:
        """Some of the cases."""
        by_case = ("series", "start", "stop", "time", "clock_offset")
        return self._replace(**{name: getattr(self, name)[cases] for name in by_case})

    def origins(self) -> tuple[Int[np.ndarray, " origin"], Int[np.ndarray, " case"]]:
        """One case of each origin, and each case's origin. What they share is found only once."""
        return np.unique(self.start + 1j * self.stop, return_index=True, return_inverse=True)[1:]

    def values(self, index: Indices) -> Block:
        """The values of some observations, and NaN for an index of -1."""
        return look_up(self.observed.values, index)

    def times(self, index: Indices) -> Block:
        """Likewise their times."""
        return look_up(self.observed.time, index)

    def back(self, places: Int[np.ndarray, "#case n"]) -> Indices:
        """The observations that lie so many places before each case's last."""
        return self._visible(self.stop[:, None] - 1 - places)

    def latest(self, count: int) -> Indices:
        """The last observations, newest first."""
        return self.back(np.arange(count)[None])

    def before_target(self, steps: Block) -> Indices:
        """The observations at about so many steps before each target, by the local clock."""
        return self._local(self.time[:, None] - steps, self.clock_offset[:, None])

    def before_origin(self, steps: Block) -> Indices:
        """Likewise before each case's last observation."""
        last = self.latest(1)
        return self._local(self.times(last) - steps, look_up(self.clock_offsets, last))

    def seasons_ago(self, period: float, count: int) -> Block:
        """The latest `count` multiples of a period that lead from a target back into the window."""
        lead = self.time - self.times(self.latest(1))[:, 0]
        turns = np.ceil(np.nan_to_num(lead - self.tolerance) / period).clip(1, None)
        return period * (turns[:, None] + np.arange(count))

    def _visible(self, index: Indices) -> Indices:
        return np.where((self.start[:, None] <= index) & (index < self.stop[:, None]), index, -1)

    def _near(self, time: Block) -> Indices:
        after = self.observed.rows_before(self.series[:, None], time + self.tolerance)
        index = self._visible(after - 1)
        return np.where(self.times(index) >= time - self.tolerance, index, -1)

    def _local(self, time: Block, clock_offset: Block) -> Indices:
        """Look again where the clock was changed in between."""
        index = self._near(time)
        change = clock_offset - look_up(self.clock_offsets, index)
        changed = abs(change) > self.tolerance
        return np.where(changed, self._near(time + change), index) if changed.any() else index


def row_means(values: Block) -> ByCase:
    """The mean of what is not NaN in each row, or NaN."""
    count = (~np.isnan(values)).sum(axis=1)
    return np.nansum(values, axis=1) / np.where(count, count, np.nan)


def row_quantiles(values: Block, levels: Float[np.ndarray, " level"]) -> Block:
    """What `np.nanquantile` gives along each row, many times sooner."""
    ordered = np.sort(values, axis=1)
    place = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 0) * levels
    below = np.take_along_axis(ordered, np.floor(place).astype(int), axis=1)
    above = np.take_along_axis(ordered, np.ceil(place).astype(int), axis=1)
    return below + place % 1 * (above - below)
