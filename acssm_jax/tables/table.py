"""A table once it is read: series of ascending times, one after another."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from acssm_jax.tables.options import Span
from acssm_jax.tables.report import Report
from acssm_jax.tables.schema import Schema


class Places(NamedTuple):
    """Where a table's rows came from, for errors that are found after reading."""

    source: str
    first_rows: Int[np.ndarray, " rows"]  # of the source, for each row of the table
    locate: Callable[[int], str]  # the place of a row of the source, such as "line 12"


class Calendar(NamedTuple):
    """What the times of a whole table show. A part of the table can be given that of the whole.

    Attributes:
        step: the table's own, or None if it has only one time.
        last: the last time with a value, or -inf.
        closed: the steps of a week, counted from Thursday at 00:00, at which no series has rows.
    """

    step: Span | None
    last: float
    closed: tuple[int, ...] = ()


def _no_covariates() -> np.ndarray:
    return np.empty((0, 0))


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Series `s` owns the rows `offsets[s]:offsets[s + 1]`, and has at least one.

    Attributes:
        keys: each series' ids as text, sorted. They are equal across tables whatever the types.
        id_arrays: each id column in the user's own type, with one entry per series.
        time: ascending and unique within a series. `schema.time` says what it counts.
        values: the mean of a cell's values, or NaN, in the order of `schema.variables`.
        counts: how many values each cell is the mean of.
        target: a number or an index into `schema.classes`, NaN where a row has none. None if the
            table has no target.
        report: what was left out, merged or assumed.
        known: a number, or an index into its categories, in the order of `schema.known`.
            NaN is missing, and -1 is a category that training never saw.
        static: likewise for each series, in the order of `schema.static`.
        outcome: a number or an index into `schema.outcome_classes`, NaN where a series has none.
            None if the table has no outcome.
        places: where the rows are in their source. Only a table of queries keeps this.
        calendar: that of a larger table of which this is a part, if it is one.
    """

    schema: Schema
    keys: tuple[tuple[str, ...], ...]
    id_arrays: dict[str, Any]
    offsets: Int[np.ndarray, " series_and_end"]
    time: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows variables"]
    counts: Int[np.ndarray, "rows variables"]
    target: Float[np.ndarray, " rows"] | None
    report: Report
    known: Float[np.ndarray, "rows known"] = dataclasses.field(default_factory=_no_covariates)
    static: Float[np.ndarray, "series static"] = dataclasses.field(default_factory=_no_covariates)
    outcome: Float[np.ndarray, " series"] | None = None
    places: Places | None = None
    calendar: Calendar | None = None

    def __post_init__(self) -> None:
        for name in ("known", "static"):
            if not getattr(self, name).shape[1]:
                rows = len(self.keys if name == "static" else self.time)
                object.__setattr__(self, name, np.empty((rows, 0)))

    @property
    def num_series(self) -> int:
        """The number of series."""
        return len(self.keys)

    @functools.cached_property
    def ids(self) -> pd.DataFrame:
        """One row per series; no columns for a table without ids. Built on first use."""
        return pd.DataFrame(self.id_arrays, index=pd.RangeIndex(self.num_series))

    @property
    def series(self) -> Int[np.ndarray, " rows"]:
        """The series of each row."""
        return np.repeat(np.arange(self.num_series), np.diff(self.offsets))

    @property
    def last_time(self) -> float:
        """The last time with a value, in this table or the larger one. -inf if there is none."""
        if self.calendar:
            return self.calendar.last
        return float(self.time[self.counts.any(axis=1)].max(initial=-np.inf))

    def masked(self, rows: Bool[np.ndarray, " rows"]) -> "Table":
        """Return the table with nothing observed at `rows`. Known covariates stay."""
        if not rows.any():
            return self
        is_past = np.array([covariate.past for covariate in self.schema.known], bool)
        return dataclasses.replace(
            self,
            values=np.where(rows[:, None], np.nan, self.values),
            counts=self.counts * ~rows[:, None],
            target=None if self.target is None else np.where(rows, np.nan, self.target),
            known=np.where(rows[:, None] & is_past, np.nan, self.known),
        )

    def rows(self, series: int) -> slice:
        """Return the rows of one series."""
        return slice(int(self.offsets[series]), int(self.offsets[series + 1]))

    def select(self, keep: Bool[np.ndarray, " rows"]) -> "Table":
        """Return the rows to `keep`, without the series that then have none."""
        lengths = np.bincount(self.series[keep], minlength=self.num_series)
        series = np.flatnonzero(lengths)
        return dataclasses.replace(
            self,
            keys=tuple(self.keys[index] for index in series),
            id_arrays={name: ids[series] for name, ids in self.id_arrays.items()},
            offsets=np.append(0, np.cumsum(lengths[series])),
            time=self.time[keep],
            values=self.values[keep],
            counts=self.counts[keep],
            target=None if self.target is None else self.target[keep],
            known=self.known[keep],
            static=self.static[series],
            outcome=None if self.outcome is None else self.outcome[series],
            places=None,
        )

    def find_series(self, other: "Table") -> Int[np.ndarray, " other_series"]:
        """Return the index in this table of each of `other`'s series, or -1."""
        position = {key: index for index, key in enumerate(self.keys)}
        return np.array([position.get(key, -1) for key in other.keys])

    def find_rows(
        self,
        series: Int[np.ndarray, " asked"],
        time: Float[np.ndarray, " asked"],
        tolerance: float = 0.0,
    ) -> Int[np.ndarray, " asked"]:
        """Return the row of each series that is within `tolerance` of each time, or -1."""
        # Complex numbers sort by their real part and then their imaginary one.
        own = self.series + 1j * self.time
        rows = np.searchsorted(own, series + 1j * (time - tolerance)).clip(max=len(own) - 1)
        found = (own.real[rows] == series) & (np.abs(self.time[rows] - time) <= tolerance)
        return np.where(found, rows, -1)
