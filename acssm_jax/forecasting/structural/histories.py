"""Series as the forecaster reads them: some rows, and a summary of any that came before."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.core.filter_bank import BankState
from acssm_jax.forecasting.covariates import Signals
from acssm_jax.forecasting.guard import Extent
from acssm_jax.forecasting.lags import PastValues
from acssm_jax.forecasting.structural.events import Events
from acssm_jax.series import records
from acssm_jax.series.neighbours import Neighbours
from acssm_jax.series.ragged import Observations, Panel

ByCase = Float[np.ndarray, " case"]


class Cases(NamedTuple):
    """Forecasts of a panel's `row` from its series' rows before `stop`, in order of `stop`.

    The row before `stop` is the origin. It has a value, unless the series shows none. Later rows
    lend only their known covariates.
    """

    row: Int[np.ndarray, " case"]
    stop: Int[np.ndarray, " case"]

    def take(self, chosen: Bool[np.ndarray, " case"] | Int[np.ndarray, " some"]) -> "Cases":
        """Some of the cases."""
        return records.take(self, chosen)


class Absorbed(NamedTuple):
    """What a stream keeps of the rows that the filters have taken in, for each series."""

    # How many of the panel's first rows are among those, and are there only to be looked up.
    rows: Int[np.ndarray, " series"]
    # The time of the first value. Here and below, NaN stands for "none yet".
    start: Float[np.ndarray, " series"]
    seen: Int[np.ndarray, "series variable"]
    first_size: Float[np.ndarray, "series variable"]
    last_time: Float[np.ndarray, "series variable"]
    last_value: Float[np.ndarray, "series variable"]
    extent: Float[np.ndarray, "series variable figure"]
    filters: Float[np.ndarray, "series variable view number filter"]
    # The `SignalState` at each series' first row in the panel.
    held: Float[np.ndarray, "series known"]
    smoothed: Float[np.ndarray, "series 2 scale known"]

    def states(self, variable: int, view: int) -> list[BankState]:
        """Each series' filters for a variable in a view."""
        pairs = zip(self.filters[:, variable, view], self.seen[:, variable], strict=True)
        return [BankState.unpacked(numbers, started=count > 0) for numbers, count in pairs]


def look_up(values: Float[np.ndarray, " n"], index: Int[np.ndarray, "*shape"]) -> np.ndarray:
    """The values at some indices, and NaN where an index is -1."""
    if not len(values):
        return np.full(index.shape, np.nan)
    return np.where(index < 0, np.nan, values[index])


@dataclasses.dataclass(frozen=True, eq=False)
class Histories:
    """A panel, with what is derived from it once for all variables."""

    panel: Panel
    signals: Signals
    # Standardised, with zero for missing.
    static: Float[np.ndarray, "series static"]
    # The seasons' sines and cosines.
    seasonal: Float[np.ndarray, "row coefficient"]
    absorbed: Absorbed | None
    events: Events | None = None
    past: PastValues | None = None

    @functools.cached_property
    def basis(self) -> Float[np.ndarray, "row signal known"]:
        """`signals.basis()`."""
        return self.signals.basis()

    @functools.cached_property
    def observations(self) -> list[Observations]:
        """Each variable's."""
        return [Observations.of(self.panel, column) for column in self.panel.values.T]

    @functools.cached_property
    def start(self) -> Float[np.ndarray, " series"]:
        """The time of each series' first value, or NaN."""
        panel = self.panel
        start = np.full(len(panel), np.nan)
        start[panel.owner[panel.valued[::-1]]] = panel.time[panel.valued[::-1]]
        return start if self.absorbed is None else np.fmin(start, self.absorbed.start)

    @property
    def first_new_row(self) -> Int[np.ndarray, " series"]:
        """Each series' first flat row that the filters have not taken in."""
        return self.panel.offsets[:-1] + (0 if self.absorbed is None else self.absorbed.rows)

    @functools.cached_property
    def _extents(self) -> list[Float[np.ndarray, "series+observation figure"]]:
        """For each variable: each series' extent before the panel, then that at each new value."""
        extents = []
        for variable, observed in enumerate(self.observations):
            earlier = Extent.empty(len(self.panel))
            if self.absorbed is not None:
                earlier = Extent.unpacked(self.absorbed.extent[:, variable])
            new = observed.rows >= self.first_new_row[observed.owner]
            running = earlier.packed()[observed.owner]
            shown = (observed.owner[new], observed.time[new], observed.values[new])
            running[new] = earlier.running(*shown).packed()
            extents.append(np.vstack([earlier.packed(), running]))
        return extents

    def extent(self, variable: int, cases: Cases) -> Extent:
        """What each case's series has done up to its origin."""
        return self.extent_before(variable, self.panel.owner[cases.row], cases.stop)

    def extent_before(
        self, variable: int, series: Int[np.ndarray, " n"], stop: Int[np.ndarray, " n"]
    ) -> Extent:
        """What some series have done before some flat rows."""
        observed = self.observations[variable]
        last = observed.count_before(stop) - 1
        index = np.where(last >= observed.offsets[series], len(self.panel) + last, series)
        return Extent.unpacked(self._extents[variable][index])

    def first_size(self, variable: int) -> tuple[Float[np.ndarray, " series"], np.ndarray]:
        """The size of each series' first value that is not zero, or NaN; and the row it is in."""
        observed = self.observations[variable]
        size, row = np.full(len(self.panel), np.nan), self.panel.offsets[1:].copy()
        backwards = np.flatnonzero(observed.values)[::-1]
        size[observed.owner[backwards]] = abs(observed.values[backwards])
        row[observed.owner[backwards]] = observed.rows[backwards]
        if self.absorbed is not None:
            earlier = ~np.isnan(self.absorbed.first_size[:, variable])
            size[earlier], row[earlier] = self.absorbed.first_size[earlier, variable], -1
        return size, row

    def seen(self, variable: int, cases: Cases) -> tuple[Int[np.ndarray, " case"], ByCase]:
        """How many values each case has seen, and the time from the last of them to its target."""
        observed, series = self.observations[variable], self.panel.owner[cases.row]
        stop = observed.count_before(cases.stop)
        count = stop - observed.count_before(self.first_new_row)[series]
        last = look_up(observed.time, np.where(count > 0, stop - 1, -1))
        if self.absorbed is not None:
            count = count + self.absorbed.seen[series, variable]
            last = np.fmax(last, self.absorbed.last_time[series, variable])
        return count, np.nan_to_num(self.panel.time[cases.row] - last)

    def neighbours(
        self, variable: int, series: Int[np.ndarray, " n"], time: Float[np.ndarray, " n"]
    ) -> Neighbours:
        """A variable's last observation up to each time, and its first one after that."""
        observed = self.observations[variable]
        after = observed.rows_through(series, time)
        before = np.where(after > observed.offsets[series], after - 1, -1)
        after = np.where(after < observed.offsets[series + 1], after, -1)
        last_time, last_value = look_up(observed.time, before), look_up(observed.values, before)
        if (absorbed := self.absorbed) is not None:
            last_time = np.where(before < 0, absorbed.last_time[series, variable], last_time)
            last_value = np.where(before < 0, absorbed.last_value[series, variable], last_value)
        until = look_up(observed.time, after) - time
        return Neighbours(time - last_time, last_value, until, look_up(observed.values, after))

    def window_start(self, cases: Cases, rows: int) -> Int[np.ndarray, " case"]:
        """The first flat row of the window that holds the last `rows` rows with a value."""
        panel = self.panel
        position = np.searchsorted(panel.valued, cases.stop) - rows
        first = np.append(panel.valued, 0)[np.maximum(position, -1)]
        return np.maximum(first, panel.offsets[panel.owner[cases.row]])

    def origin(self, cases: Cases) -> ByCase:
        """The time of each case's last value, or of the case itself if there is none."""
        panel = self.panel
        shows_some = cases.stop > panel.offsets[panel.owner[cases.row]]
        return panel.time[np.where(shows_some, cases.stop - 1, cases.row)]
