"""Dates as numbers for their parts, such as year, month and day, or year and week, both ways.

The last part carries any remainder as a fraction: half past six is hour 6.5.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from acssm_jax.tables.options import DATE_PARTS, PACKED_UNITS
from acssm_jax.tables.times.zones import DAY, HOUR, SECOND, Microseconds

NAMES = ("year", "month", "day", "hour", "minute", "second")
_MONTHS_IN = {"half": 6, "quarter": 3, "month": 1}
# ISO weeks start on Monday, and epidemiological ones on Sunday. 1970 began on a Thursday.
_DAYS_BEFORE_THURSDAY = {"week": 3, "epiweek": 4}
PERIODS = (*_MONTHS_IN, *_DAYS_BEFORE_THURSDAY, "day of the year")
_RANGES = dict.fromkeys(PERIODS, (1, 367)) | {
    "year": (1000, 10000),
    "weekday": (1, 8),
    "day": (1, 32),
    "hour": (0, 25),
    "minute": (0, 60),
    "second": (0, 61),
}
_LENGTHS = {"weekday": DAY, "day": DAY, "hour": HOUR, "minute": 60 * SECOND, "second": SECOND}


def join(
    parts: Sequence[np.ndarray], names: Sequence[str]
) -> tuple[Microseconds, Bool[np.ndarray, "parts rows"]]:
    """Return the times of a year, a period within it and any finer parts, and the wrong cells."""
    ranges = [_RANGES[name] for name in names]
    wrong = np.array(
        [(part < low) | (part >= high) for part, (low, high) in zip(parts, ranges, strict=True)]
    )
    for index, part in enumerate(parts[:-1]):
        wrong[index] |= part % 1 != 0
    year, number, *rest = (np.where(bad, 1, part) for part, bad in zip(parts, wrong, strict=True))
    year, whole = year.astype(np.int64), (number // 1).astype(np.int64)
    start = _period_start(year, whole, names[1])
    length = _period_start(year, whole + 1, names[1]) - start
    wrong[1] |= start >= _period_start(year + 1, 1, names[1])
    wall = start + np.rint(number % 1 * length).astype(np.int64)
    for index, (part, name) in enumerate(zip(rest, names[2:], strict=True), 2):
        elapsed = np.rint((part - _RANGES[name][0]) * _LENGTHS[name]).astype(np.int64)
        wrong[index] |= (elapsed >= length) & (name == "day")
        wall += elapsed
    return wall, wrong


def split(wall: Microseconds, names: Sequence[str]) -> list[np.ndarray]:
    """Return the parts that `join` would take, as integers if they are whole."""
    period, year = names[1], month_of(wall) // 12 + 1970
    # The days around New Year may lie in a week of the other year.
    year += wall >= _period_start(year + 1, 1, period)
    year -= wall < _period_start(year, 1, period)
    if period in _MONTHS_IN:
        number = month_of(wall) % 12 // _MONTHS_IN[period] + 1
    else:
        first = _period_start(year, 1, period)
        number = (wall - first) // (_period_start(year, 2, period) - first) + 1
    start = _period_start(year, number, period)
    parts, left, size = (
        [year, number],
        wall - start,
        _period_start(year, number + 1, period) - start,
    )
    for name in names[2:]:
        whole, left = np.divmod(left, _LENGTHS[name])
        parts.append(whole + _RANGES[name][0])
        size = np.full_like(left, _LENGTHS[name])
    if left.any():
        parts[-1] = parts[-1] + left / size
    return parts


def unpack(numbers: np.ndarray, unit: str) -> list[np.ndarray]:
    """Split numbers such as 20240131, whose `unit` is "yyyymmdd"."""
    parts: list[np.ndarray] = []
    for _ in PACKED_UNITS[unit][1:]:
        numbers, part = np.divmod(numbers, _base(unit))
        parts.insert(0, part)
    return [numbers, *parts]


def pack(wall: Microseconds, unit: str, names: Sequence[str] | None = None) -> np.ndarray:
    """Return numbers such as 20240131. `names` are the parts, if they are not the unit's usual."""
    numbers, *rest = split(wall, names or PACKED_UNITS[unit])
    for part in rest:
        numbers = numbers * _base(unit) + part
    return numbers


def month_of(wall: Microseconds) -> np.ndarray:
    """Return the number of months since January 1970."""
    return wall.view("M8[us]").astype("M8[M]").view(np.int64)


def weekday(wall: Microseconds) -> np.ndarray:
    """Return 0 for Monday to 6 for Sunday."""
    return (wall // DAY + _DAYS_BEFORE_THURSDAY["week"]) % 7


def month_start(months: np.ndarray) -> Microseconds:
    """Return the first instant of months that are counted from January 1970."""
    return months.view("M8[M]").astype("M8[us]").view(np.int64)


def _base(unit: str) -> int:
    digits = (len(unit) - len("yyyy")) // (len(PACKED_UNITS[unit]) - 1)
    return int(10**digits)


def _period_start(year: np.ndarray, number: np.ndarray | int, period: str) -> Microseconds:
    january = (year - 1970) * 12
    if period in _MONTHS_IN:
        return month_start(january + (number - 1) * _MONTHS_IN[period])
    if period in _DAYS_BEFORE_THURSDAY:
        fourth = month_start(january) // DAY + 3  # the first week is the one with 4 January
        first = fourth - (fourth + _DAYS_BEFORE_THURSDAY[period]) % 7
        return (first + 7 * (number - 1)) * DAY
    return month_start(january) + (number - 1) * DAY


def in_order(names: Sequence[str]) -> list[int]:
    """Return the positions of the parts, from the year downwards."""
    return sorted(range(len(names)), key=lambda index: DATE_PARTS.index(names[index]))
