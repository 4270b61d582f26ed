"""A table's own step between rows, and notes on spans and rows that do not fit it."""

import re

import numpy as np
from jaxtyping import Float

from acssm_jax.errors import InputError
from acssm_jax.tables.table import Table
from acssm_jax.tables.times import parts, zones
from acssm_jax.tables.times.spans import DAY_SECONDS, MONTH_SECONDS, Span, is_multiple, span_length
from acssm_jax.tables.times.zones import DAY, SECOND, Microseconds, to_microseconds

_UNITS = {"d": DAY_SECONDS, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6}
# A gap that makes up this share of all gaps is the step, however many rows are absent.
_COMMON = 0.25
# How far from a whole number of months a monthly gap may be: bills come 28 to 33 days apart.
_MONTH_SLACK_DAYS = 3.5
# Fewer weekends than this may have been missed by chance.
_FEWEST_WEEKENDS = 2


def own_step(table: Table) -> Span:
    """Return the usual step between a series' rows, in terms of the calendar if it follows one.

    Args:
        table: a table with at least two different times.

    Returns:
        A number for times that are numbers. Otherwise text such as "15min", "7d", "1B" (business
        days), "3mo" or "1BME" (each month's last business day). If the rows are irregular, it is
        their median gap, rounded.

    Raises:
        InputError: if all rows have the same time.

    Example:
        >>> import pandas as pd
        >>> from acssm_jax.tables import Columns, read_table
        >>> frame = pd.DataFrame({"t": ["2024-01-31", "2024-02-29", "2024-03-31"], "x": 1})
        >>> own_step(read_table(frame, Columns(time="t")))
        '1mo'
    """
    time, form = table.time, table.schema.time
    within = np.diff(table.series) == 0
    if not within.any():
        time = np.unique(time)
        within = np.ones(len(time) - 1, bool)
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
    return _as_text(gap if is_common else _rounded(gap))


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


def _rounded(seconds: float) -> float:
    """Round to whole units of the largest kind that the gap (nearly) reaches."""
    unit = next((unit for unit in _UNITS.values() if seconds >= 0.9 * unit), _UNITS["us"])
    return max(round(seconds / unit), 1) * unit


def _as_text(seconds: float) -> str:
    microseconds = max(round(seconds * SECOND), 1)
    sizes = {name: round(unit * SECOND) for name, unit in _UNITS.items()}
    name = next(name for name, size in sizes.items() if microseconds % size == 0)
    return f"{microseconds // sizes[name]}{name}"
