"""Naive predictions of each variable from its own shown values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series.masking import Episode
from acssm_jax.series.ragged import cycle_encoding

Guess = Float[np.ndarray, " query"]


class History(NamedTuple):
    """One variable's shown values. Each query may read those from `start` to `stop`."""

    time: Float[np.ndarray, " value"]
    value: Float[np.ndarray, " value"]
    query_time: Float[np.ndarray, " query"]
    start: Int[np.ndarray, " query"]
    # Just past the last readable value that is not later than the query.
    split: Int[np.ndarray, " query"]
    stop: Int[np.ndarray, " query"]


def last_value(history: History) -> Guess:
    """The latest value up to the query."""
    return np.where(history.split > history.start, history.value[history.split - 1], np.nan)


def series_mean(history: History) -> Guess:
    """The mean of the series' values."""
    sums = np.concatenate([[0], np.cumsum(history.value)])
    count = history.stop - history.start
    return (sums[history.stop] - sums[history.start]) / np.where(count, count, np.nan)


def linear(history: History) -> Guess:
    """A straight line between the neighbouring values, and the nearest one outside them."""
    before = np.maximum(history.split - 1, history.start).clip(max=len(history.time) - 1)
    after = np.minimum(history.split, history.stop - 1)
    span = history.time[after] - history.time[before]
    share = (history.query_time - history.time[before]) / np.where(span > 0, span, np.inf)
    line = history.value[before] + share * (history.value[after] - history.value[before])
    return np.where(history.stop > history.start, line, np.nan)


def seasonal(period: float) -> Callable[[History], Guess]:
    """Least squares on a constant and the first two harmonics of `period`."""

    def design(time: Float[np.ndarray, " row"]) -> Float[np.ndarray, "row 5"]:
        return np.column_stack([np.ones(len(time)), cycle_encoding(time, (period, period / 2))])

    def fit(history: History) -> Guess:
        guess = np.full(len(history.start), np.nan)
        shown, asked = design(history.time), design(history.query_time)
        changes = np.diff(history.start, prepend=-1) | np.diff(history.stop, prepend=-1)
        for queries in np.split(np.arange(len(guess)), np.flatnonzero(changes))[1:]:
            rows = slice(history.start[queries[0]], history.stop[queries[0]])
            if rows.stop - rows.start >= shown.shape[1]:
                weights = np.linalg.lstsq(shown[rows], history.value[rows], rcond=None)[0]
                guess[queries] = asked[queries] @ weights
        return guess

    return fit


def naive(
    method: Callable[[History], Guess],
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
            guess[:, variable] = method(History(*shown, series.time[asked], *places))
    return np.where(np.isnan(guess), fallback, guess)
