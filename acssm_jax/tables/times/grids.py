"""Evenly spaced times, after a series' last row or from its first row to its last."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.options import Span
from acssm_jax.tables.report import flag, plural
from acssm_jax.tables.schema import Schema, TimeFormat
from acssm_jax.tables.table import Table
from acssm_jax.tables.times import parts, zones
from acssm_jax.tables.times.spans import DAY_SECONDS, Step, is_multiple, parse_step
from acssm_jax.tables.times.steps import closed_times, own_step
from acssm_jax.tables.times.zones import DAY, Microseconds, to_microseconds

# As a day of the month, counted from 0, this is every month's last.
_LAST_DAY = 30
# Calendar steps vary in length, so this many more are made than fit on average, and then cut.
_SPARE_STEPS, _SPARE_SHARE = 4, 0.05
# A table is regular if this share of its rows lie on the grid of its own step.
_REGULAR = 0.9


class TimePoints(NamedTuple):
    """Times of a table's series, in order of series and then of time."""

    series: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]


def future_times(
    table: Table,
    horizon: Span,
    every: Span | None = None,
    tell: Callable[[Iterable[str]], None] | None = None,
) -> TimePoints:
    """Return the times `every` apart after each series' last row, up to and including `horizon`.

    Whole days, business days and months follow the calendar: they keep the time of day over a
    clock change, month starts lead to month starts, and month ends to month ends.

    Args:
        table: the history.
        horizon: how far past each series' last row to go.
        every: the step. By default it is the table's own, but for the hours and weekdays that a
            series never has rows for.
        tell: takes a note, if any such times were left out.

    Returns:
        Each row's series and time.

    Raises:
        InputError: if a span is not understood, no step fits, or there are too many steps.

    Example:
        >>> from acssm_jax.tables import Columns, read_table
        >>> table = read_table(pd.DataFrame({"t": [0, 2, 4], "x": 1}), Columns(time="t"))
        >>> future_times(table, 5).time.tolist()
        [6.0, 8.0]
    """
    keeps_hours, every = every is None, _checked_step(table, every)
    schema, form = table.schema, table.schema.time
    reach, step = parse_step(horizon, schema, "horizon"), parse_step(every, schema, "every")
    last, days = table.time[table.offsets[1:] - 1], _days_of_month(table, table.offsets[1:] - 1)
    count = _count(reach, step)
    # A month of days, or a week of business days, is as long as the calendar says.
    by_calendar = bool(reach.months) != bool(step.months) or (
        not step.months and bool(reach.offset or step.offset)
    )
    assured = int(count) if step.months else 0  # 365d holds 12 months, even in a leap year
    if by_calendar:
        count = (reach.length + _SPARE_STEPS * DAY_SECONDS) / step.length * (1 + _SPARE_SHARE) + 1
    _check_count(count, len(last), horizon, every)
    series, steps = _numbered(np.full(len(last), int(count)))
    time = _advance(form, last, series, steps + 1, step, days)
    if by_calendar:
        each = np.arange(len(last))
        end = _advance(form, last, each, np.ones_like(each), reach, days)
        within = (time <= end[series]) | (steps < assured)
        series, time = series[within], time[within]
        _check_count(len(time), 1, horizon, every)
    _check_rising(series, time, last, every)
    if keeps_hours and (closed := closed_times(table, series, time)).any():
        cure = f"For every step, pass {flag('every', str(every))}."
        if closed.all():
            raise InputError(
                f"--horizon {horizon} reaches only hours or weekdays that the table has no rows "
                f"for. Look further ahead. {cure}"
            )
        series, time = series[~closed], time[~closed]
        if tell:
            note = "The forecast keeps to the hours and weekdays that the table has rows for."
            tell([f"{note} {cure}"])
    return TimePoints(series, time)


def times_around(
    form: TimeFormat, step: Step, origin: float, first: float, last: float
) -> Float[np.ndarray, " rows"]:
    """Return the times that are whole steps from `origin`, from before `first` to after `last`."""
    low, high = ((time - origin) // step.length for time in (first, last))
    spare = _SPARE_STEPS + (_SPARE_SHARE * max(abs(low), abs(high)) if step.offset else 0)
    steps = np.arange(int(low - spare), int(high + spare) + 1)
    return _advance(
        form, np.array([origin]), np.zeros_like(steps), steps, step, None, on_or_after=True
    )


def forecast_times(
    schema: Schema, last: Float[np.ndarray, " series"], horizon: Span, every: Span
) -> Float[np.ndarray, "series steps"]:
    """Return the same number of times after each of `last`: a month of days is always 30.

    Args:
        schema: that of the table whose times these are.
        last: each series' last time.
        horizon: how far to go.
        every: the step, which follows the calendar as in `future_times`.

    Returns:
        A row of times for each series.

    Raises:
        InputError: as `future_times` does.

    Example:
        >>> from acssm_jax.tables import Columns, read_table
        >>> table = read_table(pd.DataFrame({"t": [0], "x": [1]}), Columns(time="t"))
        >>> forecast_times(table.schema, np.array([4.0]), 0.3, 0.1).tolist()
        [[4.1, 4.2, 4.3]]
    """
    step = parse_step(every, schema, "every")
    count = _count(parse_step(horizon, schema, "horizon"), step)
    _check_count(count, len(last), horizon, every)
    series, steps = _numbered(np.full(len(last), int(count)))
    time = _advance(schema.time, last, series, steps + 1, step, None)
    _check_rising(series, time, last, every)
    return time.reshape(len(last), int(count))


def grid_times(table: Table, every: Span | None = None) -> TimePoints:
    """Return an even grid from each series' first row to its last.

    Args:
        table: the series.
        every: the step, which follows the calendar as in `future_times`. By default, the table's
            own. A step that lands on certain days, such as "MS", starts on the first of them.

    Returns:
        Each row's series and time. A time that the table has is exactly the table's.

    Raises:
        InputError: if the step is not understood, or makes too many rows.

    Example:
        >>> from acssm_jax.tables import Columns, read_table
        >>> table = read_table(pd.DataFrame({"t": [0, 1, 2, 5], "x": 1}), Columns(time="t"))
        >>> grid_times(table).time.tolist()
        [0.0, 1.0, 2.0, 3.0, 4.0, 5.0]
    """
    every = _checked_step(table, every)
    step = parse_step(every, table.schema, "every")
    first, last = table.time[table.offsets[:-1]], table.time[table.offsets[1:] - 1]
    counts = (last - first) / step.length
    if not counts.sum() <= limits.MAX_FORECAST_TIMES:
        raise _too_many(f"--every {every}", counts.sum())
    spare = _SPARE_STEPS + _SPARE_SHARE * counts if step.offset else 2
    series, steps = _numbered((counts + spare).astype(np.int64))
    days = _days_of_month(table, table.offsets[:-1])
    time = _advance(table.schema.time, first, series, steps, step, days, on_or_after=True)
    time = _snap(table, series, time, step.length * 1e-6)
    inside = time <= last[series]
    series, time = series[inside], time[inside]
    if not len(time):
        raise InputError(f"--every {every} has no time within the table's. Take shorter steps.")
    _check_rising(series, time, np.full(len(first), -np.inf), every)
    return TimePoints(series, time)


def absent_rows_note(table: Table) -> str | None:
    """Say how many rows a regular table lacks, since filling its own rows leaves those absent.

    Args:
        table: the table whose gaps are to be filled.

    Returns:
        A note that offers `--every`, or None if the table is irregular or lacks no row.

    Example:
        >>> from acssm_jax.tables import Columns, read_table
        >>> table = read_table(pd.DataFrame({"t": [0, 1, 2, 5], "x": 1}), Columns(time="t"))
        >>> absent_rows_note(table)
        'The table lacks 2 rows at its own step. To fill them too, pass --every 1.'
    """
    try:
        step = own_step(table)
        grid = grid_times(table, step)
    except InputError:  # one time only, or so sparse that no grid would hold it
        return None
    present = int((table.find_rows(*grid) >= 0).sum())
    if present < _REGULAR * len(table.time) or present == len(grid.time):
        return None
    return (
        f"The table lacks {plural(len(grid.time) - present, 'row')} at its own step. "
        f"To fill them too, pass --every {step if isinstance(step, str) else f'{step:.12g}'}."
    )


def _checked_step(table: Table, every: Span | None) -> Span:
    """Return the table's own step, or `every` unless the table was aggregated to another."""
    if every is None:
        return own_step(table)
    schema, own = table.schema, table.schema.columns.every
    if own and parse_step(every, schema, "every") != parse_step(own, schema, "every"):
        raise InputError(
            f"The rows are aggregated to steps of {own}, so there is no answer for "
            f"--every {every}. Leave that out, or fit again with it."
        )
    return every


def _count(reach: Step, step: Step) -> float:
    # The allowance keeps the last step of 0.3 / 0.1, and the twelfth month of 365 days.
    return reach.length / step.length + (0.02 / step.months if step.months else 1e-9)


def _check_count(count: float, series: int, horizon: Span, every: Span) -> None:
    if count < 1:
        raise InputError(f"--every {every} is longer than --horizon {horizon}.")
    if count * series > limits.MAX_FORECAST_TIMES + 1:
        raise _too_many(f"--horizon {horizon} with --every {every}", count * series)


def _too_many(asked: str, count: float) -> InputError:
    return InputError(
        f"{asked} makes {count:,.0f} time points, past the limit of "
        f"{limits.MAX_FORECAST_TIMES:,}. Take longer steps."
    )


def _check_rising(series: np.ndarray, time: np.ndarray, after: np.ndarray, every: Span) -> None:
    rising = (np.diff(time) > 0) | (np.diff(series) > 0)
    if not (np.isfinite(time).all() and rising.all() and (time > after[series]).all()):
        raise InputError(f"--every {every} is too small or too large a step for these times.")


def _numbered(counts: Int[np.ndarray, " series"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the series of each of `counts.sum()` rows, and its place in that series from 0."""
    series = np.repeat(np.arange(len(counts)), counts)
    return series, np.arange(len(series)) - (np.cumsum(counts) - counts)[series]


def _snap(table: Table, series: np.ndarray, time: np.ndarray, tolerance: float) -> np.ndarray:
    rows = table.find_rows(series, time, tolerance)
    return np.where(rows >= 0, table.time[rows], time)


def _advance(
    form: TimeFormat,
    start: Float[np.ndarray, " series"],
    series: Int[np.ndarray, " rows"],
    steps: Int[np.ndarray, " rows"],
    step: Step,
    days: Int[np.ndarray, " series"] | None,
    *,
    on_or_after: bool = False,
) -> Float[np.ndarray, " rows"]:
    """Return the times that lie `steps` steps after their series' `start`.

    With `on_or_after`, step 0 of a pandas offset is the first day from `start` that it lands on.
    """
    time = start[series] + steps * step.length
    if form.kind == "number":
        return _without_float_noise(time, step.length)
    instants = to_microseconds(time)
    if step.offset or step.months or (form.zone and is_multiple(step.length, DAY_SECONDS)):
        wall = zones.to_local(form.zone, start)
        if step.offset:
            wall = _by_offset(wall[series], steps, step.offset, on_or_after)
        elif step.months:
            days = _day_or_last(wall) if days is None else days
            wall = _by_months(wall[series], steps * step.months, days[series])
        else:
            wall = wall[series] + steps * round(step.length / DAY_SECONDS) * DAY
        return zones.from_local(form.zone, wall)
    return zones.to_seconds(instants)


def _without_float_noise(times: np.ndarray, step: float) -> np.ndarray:
    """Turn 0.30000000000000004 into 0.3, by keeping 15 significant digits."""
    digits = 14 - math.floor(math.log10(min(max(np.abs(times).max(initial=0), step), 1e300)))
    return np.round(times, digits) if 0 < digits < 23 and step > 10.0 ** (2 - digits) else times


def _by_months(wall: Microseconds, months: np.ndarray, days: np.ndarray) -> Microseconds:
    later = parts.month_of(wall) + months
    first, last = parts.month_start(later), parts.month_start(later + 1) - DAY
    return np.minimum(first + days * DAY, last) + wall % DAY


def _by_offset(
    wall: Microseconds, steps: np.ndarray, offset: pd.offsets.BaseOffset, on_or_after: bool
) -> np.ndarray:
    moved, least = np.empty_like(wall), int(steps.min())
    for start, rows in pd.Series(wall).groupby(wall).indices.items():
        stamp = pd.Timestamp(np.datetime64(int(start), "us"))
        stamp = (offset.rollforward(stamp) if on_or_after else stamp) + offset * least
        places = steps[rows] - least
        stamps = pd.date_range(stamp, periods=places.max() + 1, freq=offset, unit="us")
        moved[rows] = stamps.asi8[places]
    return moved


def _day_or_last(wall: Microseconds) -> np.ndarray:
    month = parts.month_of(wall)
    return np.where(
        parts.month_of(wall + DAY) > month, _LAST_DAY, (wall - parts.month_start(month)) // DAY
    )


def _days_of_month(table: Table, rows: Int[np.ndarray, " series"]) -> np.ndarray | None:
    """Return the day on which monthly steps from `rows` land.

    From 28 February that is each month's last, unless the series keeps to the 28th, 29th or 30th.
    """
    if table.schema.time.kind != "date":
        return None
    days = _day_or_last(zones.to_local(table.schema.time.zone, table.time))
    earliest = np.minimum.reduceat(days, table.offsets[:-1])
    return np.where((days[rows] == _LAST_DAY) & (earliest >= 27), earliest, days[rows])
