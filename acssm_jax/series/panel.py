"""Series with their inputs, on a clock whose unit is the typical step between rows."""

import dataclasses
import functools
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.series.ragged import offsets_of, ranges


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """Series `s` owns the rows `offsets[s]:offsets[s + 1]`, in order of time.

    Attributes:
        time: elapsed time in steps, which rises strictly within a series.
        calendar: the same time as a local clock shows it, from which a cycle's phase is read.
        values: the variables in the user's units, with NaN for missing.
        known: the known inputs as numbers, with a column of 0 or 1 for each category of text.
        static: the static inputs, coded likewise. In both, NaN is missing.
    """

    offsets: Int[np.ndarray, " series+1"]
    time: Float[np.ndarray, " row"]
    calendar: Float[np.ndarray, " row"]
    values: Float[np.ndarray, "row variable"]
    known: Float[np.ndarray, "row known"]
    static: Float[np.ndarray, "series static"]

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

    @functools.cached_property
    def valued(self) -> Int[np.ndarray, " valued"]:
        """The rows in which some variable has a value."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=1))

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        # Complex numbers sort by real part, then imaginary: by series, then by time.
        return self.owner + 1j * self.time

    def rows_through(
        self, series: Int[np.ndarray, " n"], time: Float[np.ndarray, " n"]
    ) -> Int[np.ndarray, " n"]:
        """For each series and time, the flat index just past that series' rows up to the time."""
        return np.searchsorted(self._keys, series + 1j * time, side="right")

    def keep(self, rows: Bool[np.ndarray, " row"]) -> Self:
        """Only these rows. A series may be left empty."""
        lengths = np.bincount(self.owner[rows], minlength=len(self))
        by_row = (self.time, self.calendar, self.values, self.known)
        time, calendar, values, known = (field[rows] for field in by_row)
        return type(self)(offsets_of(lengths), time, calendar, values, known, self.static)

    def stretches(
        self,
        series: Int[np.ndarray, " n"],
        starts: Int[np.ndarray, " n"],
        stops: Int[np.ndarray, " n"],
    ) -> Self:
        """Make a series of each range of flat rows, which lies within that one of `series`."""
        rows = ranges(starts, stops)
        by_row = (self.time, self.calendar, self.values, self.known)
        time, calendar, values, known = (field[rows] for field in by_row)
        offsets = offsets_of(stops - starts)
        return type(self)(offsets, time, calendar, values, known, self.static[series])

    def select(self, series: Int[np.ndarray, " n"]) -> Self:
        """The series at these indices."""
        return self.stretches(series, self.offsets[series], self.offsets[series + 1])
