"""Finding the observations around a cell: the nearest ones, and those at its phase of a cycle."""

import functools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.series.panel import Panel

# In steps. Times that differ by less are tied, so that rounding never picks a neighbour.
TIE = 1e-6
MOST_PERIODS = 2


class Layout(NamedTuple):
    """How many observations to take on each side of a gap."""

    nearest: int
    # For each period: at the cell's own phase, and at the phase of each end of the gap.
    own_phase: int
    end_phase: int


# By the number of periods. The cost of kriging is cubic in the total, which stays about level.
LAYOUTS = (Layout(8, 0, 0), Layout(5, 4, 2), Layout(4, 3, 1))


class Cells(NamedTuple):
    """Times at which to fill one variable. `row` is the series' first flat row at or after each."""

    series: Int[np.ndarray, " cell"]
    row: Int[np.ndarray, " cell"]
    time: Float[np.ndarray, " cell"]
    calendar: Float[np.ndarray, " cell"]
    known: Float[np.ndarray, "cell known"]

    @classmethod
    def at_rows(cls, panel: Panel, rows: Int[np.ndarray, " cell"]) -> Self:
        """The cells at some of a panel's own rows."""
        return cls(
            panel.owner[rows], rows, panel.time[rows], panel.calendar[rows], panel.known[rows]
        )


class Ends(NamedTuple):
    """The observation on each side of a time. A side that has none repeats the other's value.

    `before` and `after` are their distances in time, and infinite for a side that has none.
    """

    previous: Float[np.ndarray, " cell"]
    following: Float[np.ndarray, " cell"]
    before: Float[np.ndarray, " cell"]
    after: Float[np.ndarray, " cell"]

    @property
    def two_sided(self) -> Bool[np.ndarray, " cell"]:
        """Whether there is an observation on each side."""
        return np.isfinite(self.before + self.after)

    @property
    def distance(self) -> Float[np.ndarray, " cell"]:
        """The time to the nearest observation."""
        return np.minimum(self.before, self.after)

    @property
    def line(self) -> Float[np.ndarray, " cell"]:
        """The straight line between the two."""
        length = self.before + self.after
        share = np.divide(self.before, length, out=np.zeros(len(length)), where=self.two_sided)
        return self.previous + share * (self.following - self.previous)

    @property
    def bridge_variance(self) -> Float[np.ndarray, " cell"]:
        """The variance of the line's error, if the variable were a standard Brownian motion."""
        with np.errstate(divide="ignore"):
            return 1 / (1 / self.before + 1 / self.after)


class Neighbours(NamedTuple):
    """Flat rows in order of time. A slot that is not `valid` repeats one that is."""

    rows: Int[np.ndarray, "cell neighbour"]
    valid: Bool[np.ndarray, "cell neighbour"]


class Column:
    """The observations of one variable of a panel, indexed for look-up."""

    def __init__(self, panel: Panel, values: Float[np.ndarray, " row"]) -> None:
        self.panel, self.values = panel, values
        self.rows = np.flatnonzero(~np.isnan(values))
        # Series `s` owns the observations `offsets[s]:offsets[s + 1]`.
        self.offsets = np.searchsorted(self.rows, panel.offsets)

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        # Complex numbers sort by real part, then imaginary: by series, then by time.
        return self.panel.owner[self.rows] + 1j * self.panel.time[self.rows]

    @property
    def counts(self) -> Int[np.ndarray, " series"]:
        """The number of observations in each series."""
        return np.diff(self.offsets)

    def ends(
        self,
        series: Int[np.ndarray, " cell"],
        row: Int[np.ndarray, " cell"],
        time: Float[np.ndarray, " cell"],
    ) -> Ends:
        """The last observation before each `row` and the first from it on, or NaN for neither."""
        if not len(self.rows):
            return Ends(*np.full((2, len(row)), np.nan), *np.full((2, len(row)), np.inf))
        index = np.searchsorted(self.rows, row)
        has_left, has_right = index > self.offsets[series], index < self.offsets[series + 1]
        left = self.rows.take(index - has_left, mode="clip")
        right = self.rows.take(index - 1 + has_right, mode="clip")
        return Ends(
            np.where(has_left | has_right, self.values[left], np.nan),
            np.where(has_left | has_right, self.values[right], np.nan),
            np.where(has_left, time - self.panel.time[left], np.inf),
            np.where(has_right, self.panel.time[right] - time, np.inf),
        )

    def around(self, cells: Cells, periods: tuple[float, ...]) -> Neighbours:
        """The neighbours of cells whose series each have an observation."""
        layout = LAYOUTS[len(periods)]
        first, last = self.offsets[cells.series, None], self.offsets[cells.series + 1, None] - 1
        following = np.searchsorted(self.rows, cells.row)[:, None]
        chosen = [(following + np.arange(-layout.nearest, layout.nearest)).clip(first, last)]
        if periods:
            ends = chosen[0][:, layout.nearest - 1 : layout.nearest + 1]
            start, stop = self._keys[ends].imag.T
            times = [_in_phase(cells.time, start, stop, period, layout) for period in periods]
            chosen.append(self._nearest(cells.series, np.hstack(times), first, last))
        index = np.sort(np.hstack(chosen), axis=1)
        return Neighbours(self.rows[index], np.diff(index, axis=1, prepend=-1) > 0)

    def _nearest(
        self,
        series: Int[np.ndarray, " cell"],
        times: Float[np.ndarray, "cell time"],
        first: Int[np.ndarray, "cell 1"],
        last: Int[np.ndarray, "cell 1"],
    ) -> Int[np.ndarray, "cell time"]:
        index = np.searchsorted(self._keys, series[:, None] + 1j * times)
        left, right = (index - 1).clip(first, last), index.clip(first, last)
        observed = self._keys.imag
        return np.where(times - observed[left] <= observed[right] - times + TIE, left, right)


def _in_phase(
    time: Float[np.ndarray, " cell"],
    start: Float[np.ndarray, " cell"],
    stop: Float[np.ndarray, " cell"],
    period: float,
    layout: Layout,
) -> Float[np.ndarray, "cell time"]:
    """Times outside the gap from `start` to `stop`, in phase with `time` or with an end.

    The cell's own phase shows the cycle's shape, and the ends' phases show what to measure it from.
    """
    times = []
    origins = (time, layout.own_phase), (start, layout.end_phase), (stop, layout.end_phase)
    for origin, count in origins:
        back = np.maximum(np.ceil((origin - start - TIE) / period), 1)
        ahead = np.maximum(np.ceil((stop - origin - TIE) / period), 1)
        turns = np.hstack([-back[:, None] - np.arange(count), ahead[:, None] + np.arange(count)])
        times.append(origin[:, None] + period * turns)
    return np.hstack(times)


def rows_from(
    panel: Panel, series: Int[np.ndarray, " n"], time: Float[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    """Each series' first flat row at or after a time, or the end of its rows."""
    low, high = panel.offsets[series], panel.offsets[series + 1]
    while (searching := low < high).any():
        middle = (low + high) // 2
        earlier = searching & (panel.time.take(middle, mode="clip") < time)
        low, high = np.where(earlier, middle + 1, low), np.where(earlier, high, middle)
    return low
