"""The hours and weekdays at which a series has no rows, more surely than chance would explain.

Times here are local, in microseconds. A slot is a place in a recurring period, such as the hour
from 9:00 in a day, or Sunday in a week.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.tables.times.zones import DAY, Microseconds

WEEK = 7 * DAY
# A slot is closed if rows that are absent at random would leave it empty less often than this.
_CHANCE = 1e-6
# One absence is no habit.
_FEWEST_ABSENCES = 2


class _Attendance(NamedTuple):
    """Which slots of a period each series has rows in. Ticks count slots from 1970."""

    slots: int
    first: Int[np.ndarray, " series"]
    last: Int[np.ndarray, " series"]
    seen: Int[np.ndarray, " pairs"]  # series * slots + slot
    filled: Int[np.ndarray, " series"]  # the number of ticks that have a row

    @classmethod
    def of(
        cls, series: Int[np.ndarray, " rows"], wall: Microseconds, width: int, period: int
    ) -> "_Attendance":
        ticks, slots = wall // width, period // width
        starts = np.diff(series, prepend=-1) > 0
        first, last = (
            end.reduceat(ticks, np.flatnonzero(starts)) for end in (np.minimum, np.maximum)
        )
        filled = np.bincount(series[starts | (np.diff(ticks, prepend=0) != 0)])
        return cls(slots, first, last, np.unique(series * slots + ticks % slots), filled)

    def passes(self, series: np.ndarray, slot: np.ndarray) -> Int[np.ndarray, " asked"]:
        """Count the times that a slot came round between a series' first row and its last."""
        before, through = self.first[series] - 1 - slot, self.last[series] - slot
        return through // self.slots - before // self.slots

    def expected(self) -> Float[np.ndarray, " series"]:
        """Count the ticks that a series would fill if it never missed a slot that it has."""
        series, slot = np.divmod(self.seen, self.slots)
        return np.bincount(series, self.passes(series, slot))


def is_closed(
    series: Int[np.ndarray, " rows"],
    wall: Microseconds,
    step: int,
    asked_series: Int[np.ndarray, " asked"],
    asked_wall: Microseconds,
) -> Bool[np.ndarray, " asked"]:
    """Mark the asked times at which their series is closed. `step` must divide a day."""
    closed = np.zeros(len(asked_wall), bool)
    if (np.diff(wall)[np.diff(series) == 0] == step).all():  # no row is absent
        return closed
    # Hours and weekdays come round more often than an hour of one weekday, so they show sooner.
    for width, period in {(step, DAY), (DAY, WEEK), (step, WEEK)} - {(DAY, DAY)}:
        found = _Attendance.of(series, wall, width, period)
        slot = asked_wall // width % found.slots
        absences = found.passes(asked_series, slot)
        miss_rate = np.clip(1 - found.filled / found.expected(), 0, 1)[asked_series]
        never = ~np.isin(asked_series * found.slots + slot, found.seen)
        closed |= never & (absences >= _FEWEST_ABSENCES) & (miss_rate**absences < _CHANCE)
    return closed


def weekly_attendance(series: Int[np.ndarray, " rows"], wall: Microseconds, step: int) -> float:
    """Return the share of rows present, at those times of the week that a series ever has.

    It is 0 unless those times came round more than twice on average.
    """
    found = _Attendance.of(series, wall, step, WEEK)
    expected = found.expected().sum()
    return float(found.filled.sum() / expected) if expected > 2 * len(found.seen) else 0.0
