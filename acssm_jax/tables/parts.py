"""Dates as numbers for year, month, day, hour, minute and second, both ways.

The last part carries any remainder as a fraction: half past six is hour 6.5.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from acssm_jax.tables.zones import DAY, HOUR, SECOND, Microseconds

NAMES = ("year", "month", "day", "hour", "minute", "second")
_RANGES = ((1000, 10000), (1, 13), (1, 32), (0, 25), (0, 60), (0, 61))
_LENGTHS = (DAY, HOUR, 60 * SECOND, SECOND)


def join(parts: Sequence[np.ndarray]) -> tuple[Microseconds, Bool[np.ndarray, "parts rows"]]:
    """Return the times, and the cells that are impossible."""
    wrong = np.array(
        [(part < low) | (part >= high) for part, (low, high) in zip(parts, _RANGES, strict=False)]
    )
    for index, part in enumerate(parts[:-1]):
        wrong[index] |= part % 1 != 0
    year, month, *rest = (np.where(bad, 1, part) for part, bad in zip(parts, wrong, strict=True))
    months = ((year - 1970) * 12 + month // 1 - 1).astype(np.int64)
    start = month_start(months)
    length = month_start(months + 1) - start
    wall = start + np.rint(month % 1 * length).astype(np.int64)
    if rest:
        rest[0] = rest[0] - 1
        wrong[2] |= rest[0] * DAY >= length
    for part, size in zip(rest, _LENGTHS, strict=False):
        wall += np.rint(part * size).astype(np.int64)
    return wall, wrong


def split(wall: Microseconds, count: int) -> list[np.ndarray]:
    """Return the first `count` parts, as integers if they are whole."""
    months = month_of(wall)
    start = month_start(months)
    parts = [months // 12 + 1970, months % 12 + 1]
    left, size = wall - start, month_start(months + 1) - start
    for length in _LENGTHS[: count - 2]:
        whole, left = np.divmod(left, length)
        parts.append(whole + (length == DAY))
        size = np.full_like(left, length)
    if left.any():
        parts[-1] = parts[-1] + left / size
    return parts


def unpack(numbers: np.ndarray, unit: str) -> list[np.ndarray]:
    """Split numbers such as 20240131, whose `unit` is "yyyymmdd"."""
    parts: list[np.ndarray] = []
    for _ in range(len(unit) // 2 - 2):
        numbers, part = np.divmod(numbers, 100)
        parts.insert(0, part)
    return [numbers, *parts]


def pack(wall: Microseconds, unit: str) -> np.ndarray:
    numbers, *rest = split(wall, len(unit) // 2 - 1)
    for part in rest:
        numbers = numbers * 100 + part
    return numbers


def month_of(wall: Microseconds) -> np.ndarray:
    """Return the number of months since January 1970."""
    return wall.view("M8[us]").astype("M8[M]").view(np.int64)


def month_start(months: np.ndarray) -> Microseconds:
    return months.view("M8[M]").astype("M8[us]").view(np.int64)
