"""Lengths of time, as `--horizon` and `--every` give them."""

import datetime
import math
import numbers
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from acssm_jax.errors import InputError
from acssm_jax.tables.options import TICKS_PER_SECOND, Span
from acssm_jax.tables.report import quote
from acssm_jax.tables.schema import Schema
from acssm_jax.tables.times.zones import SECOND

DAY_SECONDS = 86400
MONTH_SECONDS = 365.2425 * DAY_SECONDS / 12
_BUSINESS_DAY_SECONDS = 7 / 5 * DAY_SECONDS
_SECONDS = {
    name: seconds
    for names, seconds in {
        "us microsecond microseconds": 1e-6,
        "ms millisecond milliseconds": 1e-3,
        "s sec secs second seconds": 1,
        "m t min mins minute minutes": 60,
        "h hr hrs hour hours hourly": 3600,
        "d day days daily": DAY_SECONDS,
        "w wk wks week weeks weekly": 7 * DAY_SECONDS,
        "mo mos mon month months monthly": MONTH_SECONDS,
        "q qtr quarter quarters quarterly": 3 * MONTH_SECONDS,
        "y a yr yrs year years yearly": 12 * MONTH_SECONDS,
    }.items()
    for name in names.split()
}
# What a bare number counts, where the times are themselves written as numbers.
_COUNTED = {"excel": "d", "yyyyww": "w", "yyyymm": "mo", "yyyyq": "q"}
_TERM = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([A-Za-z]+)\s*")
_BUSINESS_DAYS = re.compile(r"\s*(\d*)\s*(b|bd|bdays?|business ?days?|weekdays?)\s*", re.IGNORECASE)
# The names that pandas 3 no longer takes.
_OLD_ALIAS = re.compile(r"^(\d*)(BM|SM|BQ|BY|Q|Y)(?=$|-)")
# Twelve steps of any monthly, quarterly or weekly offset make whole years or weeks.
_STEPS_MEASURED = 120
UNITS = {"d": DAY_SECONDS, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6}


class Step(NamedTuple):
    """A span, and how the calendar bears on it.

    Attributes:
        length: in the unit of `Table.time`; the average, if it varies.
        months: the number of calendar months, or 0 if it is not a whole number of them.
        offset: a pandas offset, if the span lands on certain days, such as business days.
    """

    length: float
    months: int = 0
    offset: pd.offsets.BaseOffset | None = None


def span_length(span: Span, schema: Schema, name: str = "horizon") -> float:
    """Return a span's length in the unit of `Table.time`.

    Args:
        span: a number, a timedelta, a pandas offset, or text such as "36h", "12mo", "4q" or "MS".
            A month, or a business day, counts as an average one.
        schema: that of the table whose times the span is of.
        name: the flag that gave the span, for messages.

    Returns:
        A positive length: seconds for dates and durations, else the times' own unit.

    Raises:
        InputError: if the span is not understood, not positive, or does not suit the times.

    Example:
        >>> from acssm_jax.tables import Columns, read_table
        >>> table = read_table(pd.DataFrame({"t": ["2024-01-31"], "x": [1]}), Columns(time="t"))
        >>> span_length("1h 30min", table.schema)
        5400.0
    """
    return parse_step(span, schema, name).length


parse_span = span_length  # its released name


def parse_step(span: Span, schema: Schema, name: str) -> Step:
    """Return a span with its bearing on the calendar. Arguments are as for `span_length`."""
    form, shown = schema.time, f"--{name} {quote(str(span))}"
    length, has_unit, offset = _parse(span, shown)
    if not (math.isfinite(length) and length > 0):
        raise InputError(f"{shown} must be above zero, and finite.")
    if form.kind == "number":
        if has_unit:
            raise InputError(
                f"{shown} is a duration, but the times are plain numbers. Give a number in their "
                "unit, or fit with --time-unit if they are Unix times or a spreadsheet's dates."
            )
        return Step(length)
    if not has_unit:
        if form.unit in TICKS_PER_SECOND:
            length /= TICKS_PER_SECOND[form.unit]
        elif form.unit in _COUNTED:
            length *= _SECONDS[_COUNTED[form.unit]]
        else:
            raise InputError(
                f"{shown} needs a unit, since the times are {form.kind}s: "
                f"{length:g}h or {length:g}d, say, or {length:g}mo for months."
            )
    if length < 1e-6:
        raise InputError(f"{shown} is shorter than a microsecond, the finest step of a date.")
    if form.kind == "duration":
        if offset is not None:
            raise InputError(f"{shown} needs dates, but the times are durations. Give 7d, say.")
        return Step(length)
    months = round(length / MONTH_SECONDS) if is_multiple(length, MONTH_SECONDS) else 0
    return Step(length, months, offset)


def is_multiple(length: float, unit: float) -> bool:
    """Say whether `length` is a whole number of `unit`, but for rounding."""
    return math.isclose(length, round(length / unit) * unit, rel_tol=1e-12)


def _parse(span: Span, shown: str) -> tuple[float, bool, pd.offsets.BaseOffset | None]:
    """Return the length, whether it had a unit and so is in seconds, and any pandas offset."""
    try:
        if isinstance(span, np.timedelta64) and np.datetime_data(span.dtype)[0] in "MY":
            return int(span.astype("m8[M]").astype(int)) * MONTH_SECONDS, True, None
        if isinstance(span, datetime.timedelta | np.timedelta64):
            return pd.Timedelta(span) / pd.Timedelta(seconds=1), True, None
        if isinstance(span, pd.offsets.BaseOffset):
            return _from_offset(span)
        if isinstance(span, numbers.Real) and not isinstance(span, bool):
            return float(span), False, None
        if isinstance(span, str):
            return _from_text(span.strip())
    except (ValueError, OverflowError, NotImplementedError):
        pass
    raise InputError(
        f"{shown} is not a number, nor a duration such as 90s, 15min, 36h, 7d, 5B or 3mo."
    )


def _from_text(text: str) -> tuple[float, bool, pd.offsets.BaseOffset | None]:
    try:
        return float(text), False, None
    except ValueError:
        pass
    counted = f"1{text}" if text.isalpha() else text
    terms = [(float(count), _unit_seconds(unit)) for count, unit in _TERM.findall(counted)]
    if terms and not _TERM.sub("", counted) and all(seconds for _, seconds in terms):
        if len(terms) > 1 and re.search(r"\d\s*M\b", counted):
            raise ValueError("in 1H30M, M is not months")
        return sum(count * seconds for count, seconds in terms), True, None
    if match := _BUSINESS_DAYS.fullmatch(text):
        return _from_offset(pd.offsets.BusinessDay(int(match[1] or 1)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas 2 and 3 each frown on some of the other's names
        return _from_offset(pd.tseries.frequencies.to_offset(_OLD_ALIAS.sub(r"\1\2E", text)))


def _unit_seconds(unit: str) -> float:
    """Return 0 for no unit. As in pandas, M is a month, m a minute, and MS is no millisecond."""
    return {"M": MONTH_SECONDS, "MS": 0}.get(unit, _SECONDS.get(unit.lower(), 0))


def _from_offset(offset: pd.offsets.BaseOffset) -> tuple[float, bool, pd.offsets.BaseOffset | None]:
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        return offset.nanos / 1e9, True, None
    if type(offset) is pd.offsets.BusinessDay:
        return offset.n * _BUSINESS_DAY_SECONDS, True, offset
    start = pd.Timestamp("2001-01-01").as_unit("s") + offset
    length = (start + offset * _STEPS_MEASURED - start).total_seconds() / _STEPS_MEASURED
    months = round(length / MONTH_SECONDS)
    if months and abs(length / MONTH_SECONDS - months) < 0.005:
        length = months * MONTH_SECONDS
    lands_anywhere = type(offset) is pd.DateOffset and all(unit[-1] == "s" for unit in offset.kwds)
    return length, True, None if lands_anywhere else offset


def seconds_text(seconds: float) -> str:
    """Spell a length in the largest unit that it is a whole number of."""
    microseconds = max(round(seconds * SECOND), 1)
    sizes = {name: round(unit * SECOND) for name, unit in UNITS.items()}
    name = next(name for name, size in sizes.items() if microseconds % size == 0)
    return f"{microseconds // sizes[name]}{name}"


def step_text(step: Step, schema: Schema) -> str | float:
    """Spell a step so that it can be saved, and `parse_step` gives it back."""
    if schema.time.kind == "number":
        return step.length
    if step.offset is not None:
        return str(step.offset.freqstr)
    return f"{step.months}mo" if step.months else seconds_text(step.length)
