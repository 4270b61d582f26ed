"""Naive predictions of each variable from its own shown values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series.masking import Episode
from acssm_jax.series.seasonality import SEASON_TOLERANCE, fourier_features

Guess = Float[np.ndarray, " query"]


class ShownValues(NamedTuple):
    """One variable's shown values. Each query may read those from `start` to `stop`."""

    time: Float[np.ndarray, " value"]
    value: Float[np.ndarray, " value"]
    query_time: Float[np.ndarray, " query"]
    start: Int[np.ndarray, " query"]
    # Just past the last readable value that is not later than the query.
    split: Int[np.ndarray, " query"]
    stop: Int[np.ndarray, " query"]


def last_value(past: ShownValues) -> Guess:
    """The latest value up to the query."""
    return np.where(past.split > past.start, past.value[past.split - 1], np.nan)


def series_mean(past: ShownValues) -> Guess:
    """The mean of the series' values."""
    sums = np.concatenate([[0], np.cumsum(past.value)])
    count = past.stop - past.start
    return (sums[past.stop] - sums[past.start]) / np.where(count, count, np.nan)


def linear(past: ShownValues) -> Guess:
    """A straight line between the neighbouring values, and the nearest one outside them."""
    before = np.maximum(past.split - 1, past.start).clip(max=len(past.time) - 1)
    after = np.minimum(past.split, past.stop - 1)
    span = past.time[after] - past.time[before]
    share = (past.query_time - past.time[before]) / np.where(span > 0, span, np.inf)
    line = past.value[before] + share * (past.value[after] - past.value[before])
    return np.where(past.stop > past.start, line, np.nan)


def _first_from(
    past: ShownValues, wanted: Float[np.ndarray, " query"]
) -> Int[np.ndarray, " query"]:
    """Each query's first readable value at or after `wanted`, by bisection; else its `split`."""
    low, high = past.start, past.split
    while (searching := low < high).any():
        middle = (low + high) // 2
        early = past.time.take(middle, mode="clip") < wanted
        low = np.where(searching & early, middle + 1, low)
        high = np.where(searching & ~early, middle, high)
    return low


def seasonal_naive(season: float, step: float) -> Callable[[ShownValues], Guess]:
    """The latest value that lies a whole number of seasons before the query, or NaN."""

    def guess(past: ShownValues) -> Guess:
        last = np.maximum(past.split - 1, 0)
        # Months and years vary in length, so a lead may pass a whole season by a little.
        seasons = np.ceil((past.query_time - past.time[last] - step / 4) / season)
        wanted = past.query_time - np.maximum(seasons, 1) * season
        after = np.minimum(_first_from(past, wanted), last)
        before = np.clip(after - 1, past.start, last)
        closer = abs(past.time[before] - wanted) < abs(past.time[after] - wanted)
        nearest = np.where(closer, before, after)
        near = abs(past.time[nearest] - wanted) <= max(SEASON_TOLERANCE * season, step / 2)
        return np.where(near & (past.split > past.start), past.value[nearest], np.nan)

    return guess


def harmonic_regression(period: float) -> Callable[[ShownValues], Guess]:
    """Least squares on a constant and the first two harmonics of `period`."""

    def design(time: Float[np.ndarray, " row"]) -> Float[np.ndarray, "row 5"]:
        return np.column_stack([np.ones(len(time)), fourier_features(time, (period, period / 2))])

    def fit(past: ShownValues) -> Guess:
        guess = np.full(len(past.start), np.nan)
        shown, asked = design(past.time), design(past.query_time)
        changes = np.diff(past.start, prepend=-1) | np.diff(past.stop, prepend=-1)
        for queries in np.split(np.arange(len(guess)), np.flatnonzero(changes))[1:]:
            rows = slice(past.start[queries[0]], past.stop[queries[0]])
            if rows.stop - rows.start >= shown.shape[1]:
                weights = np.linalg.lstsq(shown[rows], past.value[rows], rcond=None)[0]
                guess[queries] = asked[queries] @ weights
        return guess

    return fit


def naive(
    method: Callable[[ShownValues], Guess],
    episode: Episode,
    values: Float[np.ndarray, "row variable"],
    fallback: Float[np.ndarray, " variable"],
) -> Float[np.ndarray, "query variable"]:
    """Apply a baseline to each variable of `values`, with `fallback` where it finds none."""
    series, asked = episode.series, episode.asked
    owner = series.owner[asked]
    reach = series.offsets[owner + 1] if episode.horizon is None else episode.horizon
    bounds = (series.offsets[owner], np.minimum(asked + 1, reach), reach)
    guess = np.full((len(asked), values.shape[1]), np.nan)
    for variable in range(values.shape[1]):
        rows = np.flatnonzero(episode.shown[:, variable])
        if len(rows):
            shown = series.time[rows], values[rows, variable].astype(np.float64)
            places = (np.searchsorted(rows, bound) for bound in bounds)
            guess[:, variable] = method(ShownValues(*shown, series.time[asked], *places))
    return np.where(np.isnan(guess), fallback, guess)
