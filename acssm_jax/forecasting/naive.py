"""The seasonal baseline: the value one season earlier."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series.baselines import Guess, History

DAY = 86_400.0
CALENDAR = (DAY, 7 * DAY, 365.2425 * DAY)
# A season spans more steps than this, or its value is hardly other than the last one.
FEWEST_STEPS = 1.5
# A value stands for a time if it lies within this share of a season, or within half a step.
NEAR = 1 / 16


def season_of(cycles: Sequence[float], step: float, *, dates: bool) -> float | None:
    """The strongest of `cycles`, or else the shortest of day, week and year that spans steps."""
    for cycle in cycles:
        near = [period for period in CALENDAR if dates and abs(cycle / period - 1) < NEAR]
        if near or not dates:
            return near[0] if near else cycle
    seasons = [period for period in CALENDAR if dates and period > FEWEST_STEPS * step]
    return next(iter([*seasons, *cycles]), None)


def _first_from(history: History, wanted: Float[np.ndarray, " query"]) -> Int[np.ndarray, " query"]:
    """Each query's first readable value at or after `wanted`, by bisection; else its `split`."""
    low, high = history.start, history.split
    while (searching := low < high).any():
        middle = (low + high) // 2
        early = history.time.take(middle, mode="clip") < wanted
        low = np.where(searching & early, middle + 1, low)
        high = np.where(searching & ~early, middle, high)
    return low


def seasonal_naive(season: float, step: float) -> Callable[[History], Guess]:
    """The latest value that lies a whole number of seasons before the query, or NaN."""

    def guess(history: History) -> Guess:
        last = np.maximum(history.split - 1, 0)
        # Months and years vary in length, so a lead may pass a whole season by a little.
        seasons = np.ceil((history.query_time - history.time[last] - step / 4) / season)
        wanted = history.query_time - np.maximum(seasons, 1) * season
        after = np.minimum(_first_from(history, wanted), last)
        before = np.clip(after - 1, history.start, last)
        closer = abs(history.time[before] - wanted) < abs(history.time[after] - wanted)
        nearest = np.where(closer, before, after)
        near = abs(history.time[nearest] - wanted) <= max(NEAR * season, step / 2)
        return np.where(near & (history.split > history.start), history.value[nearest], np.nan)

    return guess
