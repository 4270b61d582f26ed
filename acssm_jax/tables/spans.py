"""Lengths of time, as `--horizon` and `--every` give them."""

import datetime
import math
import numbers
import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from acssm_jax.errors import InputError
from acssm_jax.tables import limits, parts, zones
from acssm_jax.tables.columns import TICKS_PER_SECOND
from acssm_jax.tables.report import quote
from acssm_jax.tables.restore import to_microseconds
from acssm_jax.tables.schema import Schema
from acssm_jax.tables.zones import DAY, SECOND

Span = float | str | datetime.timedelta | np.timedelta64

_MONTH = 365.2425 * 86400 / 12
_SECONDS = {
    name: seconds
    for names, seconds in {
        "us microsecond microseconds": 1e-6,
        "ms millisecond milliseconds": 1e-3,
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86400,
        "w wk week weeks": 7 * 86400,
        "mo month months": _MONTH,
        "y yr year years": 12 * _MONTH,
    }.items()
    for name in names.split()
}
_TERM = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([A-Za-z]+)\s*")


def parse_span(span: Span, schema: Schema, name: str = "horizon") -> float:
    """Return a positive length in the unit of `Table.time`. A month counts as an average one."""
    form = schema.time
    shown = f"--{name} {quote(str(span))}"
    length, has_unit = _parse(span, shown)
    if not (math.isfinite(length) and length > 0):
        raise InputError(f"{shown} must be above zero, and finite.")
    if form.kind == "number":
        if has_unit:
            raise InputError(
                f"{shown} is a duration, but the times are plain numbers. Give a number in their "
                "unit, or fit with --time-unit if they are Unix times."
            )
        return length
    if not has_unit:
        if form.unit in TICKS_PER_SECOND:
            length /= TICKS_PER_SECOND[form.unit]
        elif form.unit == "excel":
            length *= 86400
        else:
            raise InputError(
                f"{shown} needs a unit, since the times are {form.kind}s: "
                f"{length:g}h or {length:g}d, say."
            )
    if length < 1e-6:
        raise InputError(f"{shown} is shorter than a microsecond, the finest step of a date.")
    return length


def forecast_times(
    schema: Schema, last: Float[np.ndarray, " series"], horizon: Span, every: Span
) -> Float[np.ndarray, "series steps"]:
    """Return the times `every` apart after each of `last`, up to and including `horizon`.

    Whole days, months and years follow the calendar: they keep the time of day over a clock
    change, and a month's last day leads to the next month's.
    """
    reach, step = parse_span(horizon, schema, "horizon"), parse_span(every, schema, "every")
    is_date = schema.time.kind == "date"
    months = round(step / _MONTH) if is_date and _is_multiple(step, _MONTH) else 0
    # The allowance keeps the last step of 0.3 / 0.1, and the twelfth month of 365 days.
    count = reach / step + (0.02 / months if months else 1e-9)
    if count < 1:
        raise InputError(f"--every {every} is longer than --horizon {horizon}.")
    if count * len(last) > limits.MAX_FORECAST_TIMES + 1:
        raise InputError(
            f"--horizon {horizon} with --every {every} makes {count * len(last):,.0f} time points, "
            f"past the limit of {limits.MAX_FORECAST_TIMES:,}. Take longer steps."
        )
    steps = np.arange(1, int(count) + 1)
    times = last[:, None] + steps * step
    if schema.time.kind == "number":
        times = _without_float_noise(times, step)
    else:
        instants = to_microseconds(times.ravel()).reshape(times.shape)
        if months or (is_date and schema.time.zone and _is_multiple(step, 86400)):
            instants = _on_calendar(last, steps, step, months, schema.time.zone)
        seconds, fraction = np.divmod(instants, SECOND)
        times = seconds + fraction / SECOND
    if not (np.isfinite(times).all() and (np.diff(times, prepend=last[:, None]) > 0).all()):
        raise InputError(f"--every {every} is too small or too large a step for these times.")
    return times


def _parse(span: Span, shown: str) -> tuple[float, bool]:
    """Return the length, and whether it had a unit and so is in seconds."""
    try:
        if isinstance(span, datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
            return pd.Timedelta(span) / pd.Timedelta(seconds=1), True
        if isinstance(span, numbers.Real | str) and not isinstance(span, bool):
            return float(span), False
    except (ValueError, OverflowError):
        pass
    if isinstance(span, str) and span and not _TERM.sub("", span):
        terms = _TERM.findall(span)
        # "M" is months to some and minutes to others.
        if all(unit != "M" and unit.lower() in _SECONDS for _, unit in terms):
            return sum(float(count) * _SECONDS[unit.lower()] for count, unit in terms), True
    raise InputError(f"{shown} is not a number, nor a duration such as 90s, 15min, 36h, 7d or 3mo.")


def _is_multiple(length: float, unit: float) -> bool:
    return math.isclose(length, round(length / unit) * unit, rel_tol=1e-12)


def _without_float_noise(times: np.ndarray, step: float) -> np.ndarray:
    """Turn 0.30000000000000004 into 0.3, by keeping 15 significant digits."""
    digits = 14 - math.floor(math.log10(min(max(np.abs(times).max(initial=0), step), 1e300)))
    return np.round(times, digits) if 0 < digits < 23 and step > 10.0 ** (2 - digits) else times


def _on_calendar(
    last: np.ndarray, steps: np.ndarray, step: float, months: int, zone: str | None
) -> np.ndarray:
    wall = zones.to_wall(to_microseconds(last), zone)[:, None]
    if months:
        month = parts.month_of(wall)
        day, clock = np.divmod(wall - parts.month_start(month), DAY)
        at_end = parts.month_of(wall + DAY) > month
        later = month + steps * months
        start, end = parts.month_start(later), parts.month_start(later + 1) - DAY
        wall = np.where(at_end, end, np.minimum(start + day * DAY, end)) + clock
    else:
        wall = wall + steps * round(step / 86400) * DAY
    return wall if zone is None else zones.both_readings(wall.ravel(), zone)[0].reshape(wall.shape)
