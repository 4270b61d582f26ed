"""What the user says about a table: which column is what, and how to settle ambiguity."""

import dataclasses
import datetime
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from acssm_jax.errors import InputError
from acssm_jax.tables.bounds import parse_bounds
from acssm_jax.tables.report import flag

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Dates as one number, such as 20240131, and the parts that they are made of.
PACKED_UNITS: dict[str, tuple[str, ...]] = {
    "yyyyh": ("year", "half"),
    "yyyyq": ("year", "quarter"),
    "yyyyww": ("year", "week"),
    "yyyyddd": ("year", "day of the year"),
    "yyyymm": ("year", "month"),
    "yyyymmdd": ("year", "month", "day"),
    "yyyymmddhh": ("year", "month", "day", "hour"),
    "yyyymmddhhmm": ("year", "month", "day", "hour", "minute"),
    "yyyymmddhhmmss": ("year", "month", "day", "hour", "minute", "second"),
}
# Every part that a date may be given in, from the year downwards.
DATE_PARTS = (
    *("year", "half", "quarter", "month", "week", "epiweek", "day of the year"),
    *("weekday", "day", "hour", "minute", "second"),
)
# The ways to aggregate under which a step with no row is 0.
ADDITIVE = ("sum", "count")
CHOICES = {
    "aggregate": (*ADDITIVE, "mean", "last"),
    "target_kind": ("label", "number"),
    "outcome_kind": ("label", "number"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "time_unit": ("number", *TICKS_PER_SECOND, "excel", *PACKED_UNITS),
}

Span: TypeAlias = float | str | datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset


@dataclasses.dataclass(frozen=True, kw_only=True)
class Columns:
    """Which column is what, and how to read what a file leaves open.

    `time`, `id`, `values`, the covariates, `missing` and `exclude` take one item or several. In a
    long table, the covariates, `target` and `outcome` may name variables as well as columns.

    Attributes:
        time: one column, a date and a time of day, or parts such as year and quarter.
        id: what tells series apart. Without it the table is one series.
        values: the variables to model. By default, all that hold numbers and have no other role.
        variable: a long table's column of variable names.
        value: a long table's column of values.
        missing: codes that mean missing, such as "-200".
        target: a label or number to predict at each time.
        target_kind: "label" or "number". By default it is judged from the cells.
        known: covariates that are given for the future too: numbers, truth values or text.
        past: covariates that are known only up to the origin: read, and never forecast.
        static: covariates with one value for each series: numbers or text.
        holidays: whose public holidays apply: a country, as in "DE", or a region, as in "DE-BY".
        outcome: one label or number for each series, to be predicted. It is never an input.
        outcome_kind: "label" or "number". By default it is judged from the cells.
        bounds: what variables cannot pass, as in {"share": (0, 100)}. Either end may be None.
        aggregate: "sum", "count", "mean" or "last", if rows are events to be merged into steps.
        every: the step to aggregate to. By default, the table's own.
        exclude: times, or ranges such as "2020-03-01..2021-05-31", whose values count as missing.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        time_zone: the zone of local times, such as "Europe/Paris".
        time_unit: what times that are numbers count, such as "s" (Unix time) or "excel".
        decimal: the decimal mark, "." or ",".
        encoding: a text file's encoding, such as "cp1251".
        sheet: a workbook's sheet.

    Raises:
        InputError: if there is no time column, or a choice is not one of those listed.

    Example:
        >>> Columns(id="shop", time="day", known=["price", "holiday"]).named
        ['day', 'shop', 'price', 'holiday']
    """

    time: Sequence[str]
    id: Sequence[str] = ()
    values: Sequence[str] = ()
    variable: str | None = None
    value: str | None = None
    missing: Sequence[str] = ()
    target: str | None = None
    target_kind: str | None = None
    known: Sequence[str] = ()
    past: Sequence[str] = ()
    static: Sequence[str] = ()
    holidays: str | None = None
    outcome: str | None = None
    outcome_kind: str | None = None
    bounds: Any = ()
    aggregate: str | None = None
    every: Span | None = None
    exclude: Sequence[str] = ()
    date_order: str | None = None
    time_zone: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for keyword in ("time", "id", "values", "known", "past", "static", "missing"):
            object.__setattr__(self, keyword, _as_tuple(getattr(self, keyword)))
        for keyword in ("variable", "value", "target", "outcome", "holidays", "time_zone", "sheet"):
            if getattr(self, keyword) is not None:
                object.__setattr__(self, keyword, str(getattr(self, keyword)))
        object.__setattr__(self, "bounds", parse_bounds(self.bounds))
        object.__setattr__(self, "exclude", as_ranges(self.exclude))
        if self.every is not None and self.aggregate is None:
            raise InputError(
                f"--every is the step to aggregate to, so add {flag('aggregate', 'sum')}, or "
                "count, mean or last. For the step of a forecast, pass it when forecasting."
            )
        if not self.time:
            raise InputError(f"Name the time column with {flag('time', 'COL')}.")
        if (self.variable is None) != (self.value is None):
            raise InputError("A long table needs both --variable and --value.")
        for keyword, allowed in CHOICES.items():
            choice = getattr(self, keyword)
            if choice is not None and choice not in allowed:
                listed = ", ".join(f'"{option}"' for option in allowed)
                raise InputError(f"Pass one of {listed}, not {flag(keyword, str(choice))}.")

    @property
    def named(self) -> list[str]:
        """Every column name that the user gave."""
        layout = filter(None, (self.variable, self.value))
        return [*self.time, *self.id, *self.values, *layout, *self.set_aside]

    @property
    def set_aside(self) -> list[str]:
        """The names that have a role of their own, and so are never variables."""
        return [*self.known, *self.past, *self.static, *filter(None, (self.target, self.outcome))]


def _as_tuple(items: Any) -> tuple[str, ...]:
    if items is None:
        return ()
    if isinstance(items, str) or not isinstance(items, Iterable):
        return (str(items),)
    return tuple(str(item) for item in items)


def as_ranges(items: Any) -> tuple[str, ...]:
    """Spell each pair of times, of which one may be None, as a range."""
    if isinstance(items, list | tuple):
        items = [
            "..".join("" if end is None else str(end) for end in item)
            if isinstance(item, list | tuple)
            else item
            for item in items
        ]
    return _as_tuple(items)
