"""Series as the forecaster reads them: some rows, and a summary of any that came before."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.core.filter_bank import State
from acssm_jax.forecasting.structural.controls import Signals
from acssm_jax.series.panel import Panel

ByCase = Int[np.ndarray, " case"]


class Cases(NamedTuple):
    """Forecasts of a panel's `row` from its series' rows before `stop`, in order of `stop`.

    The row before `stop` has a value, unless the series shows none. Later rows lend only their
    known inputs.
    """

    row: ByCase
    stop: ByCase

    def take(self, chosen: Bool[np.ndarray, " case"] | Int[np.ndarray, " some"]) -> "Cases":
        """Some of the cases."""
        return Cases(self.row[chosen], self.stop[chosen])


class Past(NamedTuple):
    """What a stream keeps of the rows that the filters have taken in, for each series.

    The panel's first `absorbed` rows are among those, and are there only to be looked up.
    """

    absorbed: Int[np.ndarray, " series"]
    # The time of the first value. Here and below, NaN stands for "none yet".
    start: Float[np.ndarray, " series"]
    seen: Int[np.ndarray, "series variable"]
    first_size: Float[np.ndarray, "series variable"]
    last_time: Float[np.ndarray, "series variable"]
    last_value: Float[np.ndarray, "series variable"]
    filters: Float[np.ndarray, "series variable view number filter"]
    # The known inputs' `Signals` at each series' first row in the panel.
    held: Float[np.ndarray, "series known"]
    smoothed: Float[np.ndarray, "series 2 scale known"]

    def states(self, variable: int, view: int) -> list[State]:
        """Each series' filters for a variable in a view."""
        pairs = zip(self.filters[:, variable, view], self.seen[:, variable], strict=True)
        return [State.unpacked(numbers, started=count > 0) for numbers, count in pairs]


class Neighbours(NamedTuple):
    """The observations on either side of some cells, and how far off they are. NaN for none."""

    since: Float[np.ndarray, "*cell"]
    before: Float[np.ndarray, "*cell"]
    until: Float[np.ndarray, "*cell"]
    after: Float[np.ndarray, "*cell"]


@dataclasses.dataclass(frozen=True, eq=False)
class Track:
    """One variable's observations in a panel. Arrays end in a NaN, which the index -1 finds."""

    rows: Int[np.ndarray, " observation"]
    offsets: Int[np.ndarray, " series+1"]
    owner: Int[np.ndarray, " observation"]
    time: Float[np.ndarray, " observation+1"]
    value: Float[np.ndarray, " observation+1"]

    def before(self, row: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The number of observations before each flat row."""
        return np.searchsorted(self.rows, row)

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """Complex numbers that sort by series, then by time."""
        return self.owner + 1j * self.time[:-1]


@dataclasses.dataclass(frozen=True, eq=False)
class Histories:
    """A panel, with what is derived from it once for all variables."""

    panel: Panel
    signals: Signals
    # Standardised, with zero for missing.
    static: Float[np.ndarray, "series static"]
    seasonal: Float[np.ndarray, "row coefficient"]
    past: Past | None

    @functools.cached_property
    def basis(self) -> Float[np.ndarray, "row signal known"]:
        """`signals.basis()`."""
        return self.signals.basis()

    @functools.cached_property
    def tracks(self) -> list[Track]:
        """Each variable's observations."""
        tracks, panel = [], self.panel
        for column in panel.values.T:
            rows = np.flatnonzero(~np.isnan(column))
            offsets = np.searchsorted(rows, panel.offsets)
            time, value = np.append(panel.time[rows], np.nan), np.append(column[rows], np.nan)
            tracks.append(Track(rows, offsets, panel.owner[rows], time, value))
        return tracks

    @functools.cached_property
    def start(self) -> Float[np.ndarray, " series"]:
        """The time of each series' first value, or NaN."""
        panel = self.panel
        start = np.full(len(panel), np.nan)
        start[panel.owner[panel.valued[::-1]]] = panel.time[panel.valued[::-1]]
        return start if self.past is None else np.fmin(start, self.past.start)

    def first_size(self, variable: int) -> tuple[Float[np.ndarray, " series"], np.ndarray]:
        """The size of each series' first value that is not zero, or NaN; and the row it is in."""
        track = self.tracks[variable]
        size, row = np.full(len(self.panel), np.nan), self.panel.offsets[1:].copy()
        backwards = np.flatnonzero(track.value[:-1])[::-1]
        size[track.owner[backwards]] = abs(track.value[backwards])
        row[track.owner[backwards]] = track.rows[backwards]
        if self.past is not None:
            earlier = ~np.isnan(self.past.first_size[:, variable])
            size[earlier], row[earlier] = self.past.first_size[earlier, variable], -1
        return size, row

    def neighbours(
        self, variable: int, series: Int[np.ndarray, " n"], time: Float[np.ndarray, " n"]
    ) -> Neighbours:
        """A variable's last observation up to each time, and its first one after that."""
        track = self.tracks[variable]
        after = np.searchsorted(track.keys, series + 1j * time, side="right")
        before = np.where(after > track.offsets[series], after - 1, -1)
        after = np.where(after < track.offsets[series + 1], after, -1)
        earlier = np.array([track.time[before], track.value[before]])
        if (past := self.past) is not None:
            absorbed = [past.last_time[series, variable], past.last_value[series, variable]]
            earlier = np.where(before < 0, absorbed, earlier)
        return Neighbours(
            time - earlier[0], earlier[1], track.time[after] - time, track.value[after]
        )

    def window_start(self, cases: Cases, rows: int) -> ByCase:
        """The first flat row of the window that holds the last `rows` rows with a value."""
        panel = self.panel
        position = np.searchsorted(panel.valued, cases.stop) - rows
        first = np.append(panel.valued, 0)[np.maximum(position, -1)]
        return np.maximum(first, panel.offsets[panel.owner[cases.row]])

    def origin(self, cases: Cases) -> Float[np.ndarray, " case"]:
        """The time of each case's last value, or of the case itself if there is none."""
        panel = self.panel
        shows_some = cases.stop > panel.offsets[panel.owner[cases.row]]
        return panel.time[np.where(shows_some, cases.stop - 1, cases.row)]
