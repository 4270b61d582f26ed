"""Series of different lengths, kept end to end in flat arrays.

`Ragged` holds the layout and every operation on it. Its subclasses only add columns: `Series` those
that a Flax model reads, `Panel` those of a table, and `Observations` one variable without its gaps.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped


def offsets_of(lengths: Int[np.ndarray, " series"]) -> Int[np.ndarray, " series+1"]:
    """Where each series starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def ranges(starts: Int[np.ndarray, " n"], stops: Int[np.ndarray, " n"]) -> Int[np.ndarray, " row"]:
    """The concatenation of `arange(start, stop)` for each pair."""
    offsets = offsets_of(stops - starts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], stops - starts)


@dataclasses.dataclass(frozen=True, eq=False)
class Ragged:
    """Series `s` owns the flat rows `offsets[s]:offsets[s + 1]`, in strictly rising `time`.

    A subclass's fields have an entry for each row, unless `PER_SERIES` names them.
    """

    offsets: Int[np.ndarray, " series+1"]
    time: Float[np.ndarray, " row"]

    PER_SERIES: ClassVar[tuple[str, ...]] = ()

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Int[np.ndarray, " series"]:
        """The number of rows in each series."""
        return np.diff(self.offsets)

    @functools.cached_property
    def owner(self) -> Int[np.ndarray, " row"]:
        """The series of each row."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def position(self) -> Int[np.ndarray, " row"]:
        """Each row's index within its series."""
        return np.arange(len(self.time)) - self.offsets[self.owner]

    @property
    def elapsed(self) -> Float[np.ndarray, " row"]:
        """Each row's time since the first row of its series."""
        return self.time - self.time[self.offsets[self.owner]]

    @property
    def steps(self) -> Float[np.ndarray, " step"]:
        """The times between neighbouring rows of a series."""
        return np.diff(self.time)[np.diff(self.owner) == 0]

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        # Complex numbers sort by real part, then imaginary: by series, then by time.
        return self.owner + 1j * self.time

    def rows_through(
        self, series: Int[np.ndarray, "*#n"], time: Float[np.ndarray, "*#n"]
    ) -> Int[np.ndarray, "*n"]:
        """The flat index of each series' first row after a time, or the end of its rows."""
        return np.searchsorted(self._keys, series + 1j * time, side="right")

    def rows_before(
        self, series: Int[np.ndarray, "*#n"], time: Float[np.ndarray, "*#n"]
    ) -> Int[np.ndarray, "*n"]:
        """The flat index of each series' first row at or after a time, or the end of its rows."""
        return np.searchsorted(self._keys, series + 1j * time, side="left")

    def take(
        self,
        rows: Int[np.ndarray, " taken"] | Bool[np.ndarray, " row"] | slice,
        lengths: Int[np.ndarray, " n"],
        series: Int[np.ndarray, " n"] | slice = slice(None),
    ) -> Self:
        """Make series of these `lengths` from the flat `rows`, which are those of `series`."""
        columns = {
            field.name: getattr(self, field.name)[series if field.name in self.PER_SERIES else rows]
            for field in dataclasses.fields(self)
            if field.name != "offsets"
        }
        return type(self)(offsets_of(lengths), **columns)

    def keep(self, rows: Bool[np.ndarray, " row"]) -> Self:
        """Only these rows. A series may be left empty."""
        return self.take(rows, np.bincount(self.owner[rows], minlength=len(self)))

    def windows(
        self,
        starts: Int[np.ndarray, " n"],
        stops: Int[np.ndarray, " n"],
        series: Int[np.ndarray, " n"] | slice = slice(None),
    ) -> Self:
        """Make a series of each range of flat rows, which lies within that one of `series`."""
        return self.take(ranges(starts, stops), stops - starts, series)

    def select(self, series: Int[np.ndarray, " n"]) -> Self:
        """The series at these indices."""
        return self.windows(self.offsets[series], self.offsets[series + 1], series)


@dataclasses.dataclass(frozen=True, eq=False)
class Series(Ragged):
    """What a Flax model reads and predicts. Time counts from each series' own origin."""

    # Model inputs: variables with NaN for missing, or images.
    values: Shaped[np.ndarray, "row *value"]
    # What a model predicts: numbers with NaN for unknown, and classes with -1 for unknown.
    targets: Float[np.ndarray, "row output"]
    labels: Int[np.ndarray, " row"]
    # Known ahead of time, such as the season.
    covariates: Float[np.ndarray, "row covariate"]

    @functools.cached_property
    def observed(self) -> Bool[np.ndarray, "row flag"]:
        """Which values exist. An image has one flag."""
        if self.values.ndim > 2:
            return np.ones((len(self.time), 1), bool)
        return ~np.isnan(self.values)


@dataclasses.dataclass(frozen=True, eq=False)
class Panel(Ragged):
    """A table's series with their covariates. Time counts typical steps between rows.

    Attributes:
        calendar: the same time as a local clock shows it, from which a season's phase is read.
        values: the variables in the user's units, with NaN for missing.
        known: the known covariates as numbers, with a column of 0 or 1 for each category of text.
        static: the static covariates, coded likewise. In both, NaN is missing.
    """

    calendar: Float[np.ndarray, " row"]
    values: Float[np.ndarray, "row variable"]
    known: Float[np.ndarray, "row known"]
    static: Float[np.ndarray, "series static"]

    PER_SERIES = ("static",)

    @functools.cached_property
    def valued(self) -> Int[np.ndarray, " valued"]:
        """The rows in which some variable has a value."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=1))


class Gap(NamedTuple):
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


@dataclasses.dataclass(frozen=True, eq=False)
class Observations(Ragged):
    """The values of one column that are not missing, and the flat `rows` that they came from."""

    rows: Int[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]

    @classmethod
    def of(cls, series: Ragged, column: Float[np.ndarray, " source_row"]) -> Self:
        """Index a column that has NaN for missing."""
        rows = np.flatnonzero(~np.isnan(column))
        return cls(np.searchsorted(rows, series.offsets), series.time[rows], rows, column[rows])

    def count_before(self, row: Int[np.ndarray, "*n"]) -> Int[np.ndarray, "*n"]:
        """The number of observations before each flat row of the source."""
        return np.searchsorted(self.rows, row)

    def gap(
        self,
        series: Int[np.ndarray, " cell"],
        following: Int[np.ndarray, " cell"],
        time: Float[np.ndarray, " cell"],
    ) -> Gap:
        """The gap at each `time` that ends at the observation `following`, or at its series' end.

        `count_before` or `rows_through` gives `following`. An empty series gives NaN values.
        """
        if not len(self.rows):
            return Gap(*np.full((2, len(time)), np.nan), *np.full((2, len(time)), np.inf))
        has_left, has_right = following > self.offsets[series], following < self.offsets[series + 1]
        last = len(self.rows) - 1
        left, right = (following - has_left).clip(0, last), (following - ~has_right).clip(0, last)
        return Gap(
            np.where(has_left | has_right, self.values[left], np.nan),
            np.where(has_left | has_right, self.values[right], np.nan),
            np.where(has_left, time - self.time[left], np.inf),
            np.where(has_right, self.time[right] - time, np.inf),
        )
