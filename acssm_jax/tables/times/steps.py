"""A table's own step between rows and its calendar, and notes on spans that do not fit them."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.options import Span
from acssm_jax.tables.schema import Schema, TimeFormat
from acssm_jax.tables.table import Calendar, Table
from acssm_jax.tables.times import opening_hours, parts, zones
from acssm_jax.tables.times.spans import (
    DAY_SECONDS,
    MONTH_SECONDS,
    UNITS,
    is_multiple,
    parse_step,
    seconds_text,
    span_length,
)
from acssm_jax.tables.times.zones import DAY, SECOND, Microseconds, to_microseconds

# A gap that makes up this share of all gaps is the step, however many rows are absent.
_COMMON = 0.25
# How far from a whole number of months a monthly gap may be: bills come 28 to 33 days apart.
_MONTH_SLACK_DAYS = 3.5
# Fewer weekends than this may have been missed by chance.
_FEWEST_WEEKENDS = 2
# Rows follow a timetable if this share of their gaps fit no usual step, and this share of its
# times have a row.
_FEWEST_OFF_STEP, _KEPT = 0.05, 0.9


def own_step(table: Table) -> Span:
    """Return the usual step between a series' rows, in terms of the calendar if it follows one.

    Args:
        table: a table with at least two different times.

    Returns:
        A number for times that are numbers. Otherwise text such as "15min", "7d", "1B" (business
        days), "3mo" or "1BME" (each month's last business day). If the rows are irregular, it is
        their median gap, rounded. For an aggregated table it is the step that was aggregated to.

    Raises:
        InputError: if all rows have the same time.

    Example:
        >>> import pandas as pd
        >>> from acssm_jax.tables import Columns, read_table
        >>> frame = pd.DataFrame({"t": ["2024-01-31", "2024-02-29", "2024-03-31"], "x": 1})
        >>> own_step(read_table(frame, Columns(time="t")))
        '1mo'
    """
    stated = table.schema.columns.every or (table.calendar and table.calendar.step)
    return stated or usual_step(table.schema.time, table.series, table.time)


def usual_step(
    form: TimeFormat, series: Int[np.ndarray, " rows"], time: Float[np.ndarray, " rows"]
) -> Span:
    """Return the step that some rows show, as `own_step` describes it."""
    within = np.diff(series) == 0
    if not within.any():
        time = np.unique(time)
        series, within = np.zeros(len(time), int), np.ones(len(time) - 1, bool)
    if not within.any():
        raise InputError("The table has only one time, and so no step of its own. Pass --every.")
    if form.kind == "number":
        gaps = np.diff(time)[within]
        # Rounding makes 0.3 - 0.2 and 0.2 - 0.1 the same gap.
        noise = max(np.abs(time).max() * 1e-14, np.median(gaps) * 1e-12)
        gaps = np.round(gaps, -int(np.ceil(np.log10(noise))))
        gap, is_common = _usual(gaps[gaps > 0] if gaps.any() else np.diff(time)[within])
        return gap if is_common else float(f"{gap:.2g}")
    instants = to_microseconds(time)
    gap, is_common = _usual(np.diff(instants)[within] / SECOND)
    if form.kind == "date" and gap > DAY_SECONDS / 2:
        wall = zones.to_wall(instants, form.zone)
        gaps = np.diff(wall)[within] / SECOND
        gap, is_common = _usual(gaps)
        if step := _monthly_step(wall, gaps, gap) or _business_step(wall, within, gap):
            return step
    if form.kind == "date" and (
        finer := _timetable_step(series, zones.to_wall(instants, form.zone), gap)
    ):
        return finer
    return seconds_text(gap if is_common else _rounded(gap))


def calendar_of(table: Table) -> Calendar:
    """Return what the times of a table show as a whole, to read its parts alike.

    Args:
        table: a table from `read_events`, whose last time is that of its last event.

    Returns:
        Its step, its last time with a value, and the times of the week that it has no rows for.

    Example:
        >>> import pandas as pd
        >>> from acssm_jax.tables import Columns, read_table
        >>> calendar_of(read_table(pd.DataFrame({"t": [0, 2, 4], "x": 1}), Columns(time="t")))
        Calendar(step=2.0, last=4.0, closed=())
    """
    if table.calendar:
        return table.calendar
    every = own_step(table) if table.schema.columns.every or np.ptp(table.time) else None
    if not (step := _step_within_a_day(table.schema, every)):
        return Calendar(every, table.last_time)
    wall = zones.to_local(table.schema.time.zone, np.unique(table.time))
    week = np.arange(0, opening_hours.WEEK, step)
    closed = opening_hours.is_closed(np.zeros_like(wall), wall, step, np.zeros_like(week), week)
    return Calendar(every, table.last_time, tuple(np.flatnonzero(closed).tolist()))


def closed_times(
    table: Table, series: Int[np.ndarray, " rows"], time: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Mark the times at hours or weekdays that their series, or the whole table, never has."""
    calendar, zone = calendar_of(table), table.schema.time.zone
    if not (step := _step_within_a_day(table.schema, calendar.step)):
        return np.zeros(len(time), bool)
    wall, asked_wall = zones.to_local(zone, table.time), zones.to_local(zone, time)
    closed = np.isin(asked_wall % opening_hours.WEEK // step, calendar.closed)
    return closed | opening_hours.is_closed(table.series, wall, step, series, asked_wall)


def _step_within_a_day(schema: Schema, every: Span | None) -> int | None:
    """Return the step in microseconds, if it is of dates, divides a day, and is whole seconds."""
    if every is None or schema.time.kind != "date":
        return None
    step = parse_step(every, schema, "every")
    length = DAY_SECONDS if isinstance(step.offset, pd.offsets.BusinessDay) else step.length
    return int(length) * SECOND if length % 1 == 0 and DAY_SECONDS % length == 0 else None


def span_notes(table: Table, **spans: Span | None) -> list[str]:
    """Warn of spans in minutes that were probably meant as months.

    Args:
        table: the history that the spans apply to.
        **spans: each span under its flag's name. None is skipped.

    Returns:
        A warning for each span such as "12m" on a table whose rows are a day or more apart.

    Example:
        >>> import pandas as pd
        >>> from acssm_jax.tables import Columns, read_table
        >>> frame = pd.DataFrame({"t": ["2024-01", "2024-02"], "x": 1})
        >>> span_notes(read_table(frame, Columns(time="t")), horizon="12m")
        ['Warning: --horizon 12m is 12 minutes, but the rows are 1mo apart. For months, pass 12mo.']
    """
    notes = []
    for name, span in spans.items():
        match = re.fullmatch(r"\s*([\d.]*)\s*m\s*", span) if isinstance(span, str) else None
        if match is None or table.schema.time.kind == "number" or np.ptp(table.time) == 0:
            continue
        step, count = own_step(table), match[1] or "1"
        if span_length(step, table.schema) >= DAY_SECONDS:
            notes.append(
                f"Warning: --{name} {count}m is {count} minute{'' if count == '1' else 's'}, but "
                f"the rows are {step} apart. For months, pass {count}mo."
            )
    return notes


def _usual(gaps: Float[np.ndarray, " gaps"]) -> tuple[float, bool]:
    """Return the commonest gap if it is common, or else the median; and which of the two."""
    distinct, counts = np.unique(gaps, return_counts=True)
    is_common = counts.max() >= max(2, _COMMON * len(gaps)) or len(distinct) == 1
    if is_common:
        return float(distinct[counts.argmax()]), True
    if all(is_multiple(gap, distinct[0]) for gap in distinct[:3]) and len(distinct) <= 3:
        return float(distinct[0]), True
    return float(np.quantile(gaps, 0.5, method="lower")), False


def _monthly_step(wall: Microseconds, gaps: np.ndarray, gap: float) -> str | None:
    months = round(gap / MONTH_SECONDS)
    if not months or abs(gap - months * MONTH_SECONDS) > _MONTH_SLACK_DAYS * DAY_SECONDS:
        return None
    month, day = parts.month_of(wall), (wall // DAY).view("M8[D]")
    first = parts.month_start(month).view("M8[us]").astype("M8[D]")
    last = parts.month_start(month + 1).view("M8[us]").astype("M8[D]") - 1
    if (day == last).all() or np.ptp((day - first).view(np.int64)) == 0:
        return f"{months}mo"
    if (day == np.busday_offset(last, 0, roll="backward")).all():
        return f"{months}BME"
    if (day == np.busday_offset(first, 0, roll="forward")).all():
        return f"{months}BMS"
    # Every 28 or 30 days exactly is not every month.
    return None if (gaps % gap == 0).all() else f"{months}mo"


def _business_step(wall: Microseconds, within: np.ndarray, gap: float) -> str | None:
    days = (wall // DAY).view("M8[D]")
    if gap != DAY_SECONDS or not np.is_busday(days).all():
        return None
    weeks = days.view(np.int64) + 3  # 1970 began on a Thursday
    weekends = (np.diff(weeks // 7)[within] > 0).sum()
    full_weeks = len(days) >= 6 and weekends
    return "1B" if weekends >= _FEWEST_WEEKENDS or full_weeks else None


def _timetable_step(series: np.ndarray, wall: Microseconds, gap: float) -> str | None:
    """Return a finer step that reaches all of a weekly timetable, such as Monday and Thursday."""
    step = int(np.gcd.reduce(np.diff(wall)[np.diff(series) == 0], initial=DAY))
    if not UNITS["min"] <= step / SECOND < gap < opening_hours.WEEK / SECOND:
        return None
    # A clock change, or a few rows out of turn, make no timetable.
    off_step = np.diff(wall)[np.diff(series) == 0] % round(gap * SECOND) != 0
    if (
        off_step.mean() < _FEWEST_OFF_STEP
        or opening_hours.weekly_attendance(series, wall, step) < _KEPT
    ):
        return None
    return seconds_text(step / SECOND)


def _rounded(seconds: float) -> float:
    """Round to whole units of the largest kind that the gap (nearly) reaches."""
    unit = next((unit for unit in UNITS.values() if seconds >= 0.9 * unit), UNITS["us"])
    return max(round(seconds / unit), 1) * unit
