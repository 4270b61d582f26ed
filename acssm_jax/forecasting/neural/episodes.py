"""What a table's network trains on and is scored on: forecasts, imputations, and the target."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.series.masking import Episode, random_gaps
from acssm_jax.series.ragged import Series, offsets_of, ranges
from acssm_jax.series.splits import FEWEST_SERIES, shares_calendar

HELD_OUT_SHARE = 0.2
MOST_HELD_OUT_SERIES = 600
# A long series is forecast this many rows ahead, from up to this many starts in all.
STEPS_AHEAD, MOST_STARTS = 48, 96
# Bounds the time that an epoch takes on a large table.
MOST_ROWS_PER_EPOCH = 600_000
FEWEST_WINDOWS = 64
# Rows beyond a window's end that are asked for too, so that far horizons are trained.
FAR_ROWS = 16


class Split(NamedTuple):
    """The training rows, and the series that hold the other rows, each from its row `first` on."""

    training: Int[np.ndarray, "2 trained"]
    held_out: Int[np.ndarray, " held_out"]
    first: Int[np.ndarray, " held_out"]


def hold_out(
    series: Series, rng: np.random.Generator, *, dates: bool = False, horizon: float = 0
) -> Split:
    """Hold out the last fifth of the time if series share a calendar, and else a fifth of them.

    The time that is held out covers `horizon`, where that leaves half of the rows to train on.
    """
    starts, stops = series.offsets[:-1], series.offsets[1:]
    usable = np.flatnonzero(series.lengths > 1)
    if not shares_calendar(series.offsets, series.time, dates=dates):
        count = min(math.ceil(HELD_OUT_SHARE * len(usable)), MOST_HELD_OUT_SERIES)
        chosen = np.sort(rng.choice(usable, count, replace=False))
        return Split(np.delete([starts, stops], chosen, axis=1), chosen, np.zeros(count, int))

    if len(usable) >= FEWEST_SERIES:
        # One cut for all, or a series that ends late would show the others' future.
        cuts = np.full(len(series), _cut(series.time, horizon))
    else:
        cuts = np.full(len(series), np.inf)
        cuts[usable] = [_cut(series.time[starts[k] : stops[k]], horizon) for k in usable]
    everyone = np.arange(len(series))
    trained = np.bincount(series.owner[series.time < cuts[series.owner]], minlength=len(series))
    chosen = everyone[(trained < series.lengths) & (series.lengths > 1)]
    if len(chosen) > MOST_HELD_OUT_SERIES:
        chosen = np.sort(rng.choice(chosen, MOST_HELD_OUT_SERIES, replace=False))
    return Split(np.stack([starts, starts + trained])[:, trained > 0], chosen, trained[chosen])


def _cut(time: Float[np.ndarray, " row"], horizon: float) -> float:
    """The first of the times to hold out."""
    time = np.sort(time)
    kept = len(time) - math.ceil(HELD_OUT_SHARE * len(time))
    before_horizon = np.searchsorted(time, time[-1] - horizon, side="right")
    return float(time[min(kept, max(before_horizon, len(time) // 2))])


def _from_zero(series: Series) -> Series:
    return dataclasses.replace(series, time=series.elapsed)


def _asking(
    series: Series, shown: Bool[np.ndarray, "row variable"], wanted: Bool[np.ndarray, " row"]
) -> Episode:
    """Ask for what is masked in the `wanted` rows, and for their targets."""
    counted = ~np.isnan(series.targets)
    counted[:, : shown.shape[1]] &= ~shown
    asked = np.flatnonzero(wanted & (counted.any(axis=1) | (series.labels >= 0)))
    return Episode(series, shown, asked, np.ones(len(asked)), counted=counted[asked])


class WindowSampler:
    """Draws each epoch's windows, and what is masked and asked in them."""

    def __init__(self, series: Series, window: int, *, causal: bool) -> None:
        """If `causal`, the model can forecast from any row of what it is shown."""
        self._series, self._window, self._causal = series, window, causal
        # A long series gives enough windows to cover it twice.
        self._copies = np.where(series.lengths > window, -(-2 * series.lengths // window), 1)
        self._copies *= -(-FEWEST_WINDOWS // self._copies.sum())
        rows = (self._copies * np.minimum(series.lengths, window)).sum()
        self.windows = math.ceil(self._copies.sum() * min(MOST_ROWS_PER_EPOCH / rows, 1))
        self.rows = min(int(rows), MOST_ROWS_PER_EPOCH)
        self._queries = int(np.clip(rows / self._copies.sum() / 2, 16, 96))

    def _draw_windows(self, rng: np.random.Generator) -> tuple[Series, Int[np.ndarray, " window"]]:
        """The windows, each followed by its far rows, and their lengths without those."""
        series = self._series
        owner = rng.permutation(np.repeat(np.arange(len(series)), self._copies))[: self.windows]
        near = np.minimum(series.lengths[owner], self._window)
        start = series.offsets[owner] + rng.integers(series.lengths[owner] - near + 1)
        left = series.offsets[owner + 1] - start - near
        far = np.minimum(left, FAR_ROWS)
        stride = np.clip(left // FAR_ROWS, 1, 3 * self._window // FAR_ROWS)
        stride = rng.integers(1, stride + 1)
        rows, lengths = ranges(start, start + near + far), near + far
        rows += np.maximum(rows - np.repeat(start + near, lengths), 0) * np.repeat(
            stride - 1, lengths
        )
        return _from_zero(series.take(rows, lengths)), near

    def __call__(self, rng: np.random.Generator) -> Episode:
        """One epoch's episode."""
        series, near = self._draw_windows(rng)
        owner, position = series.owner, series.position
        cut = near
        if not self._causal:
            cut = np.where(rng.random(len(near)) < 0.6, rng.integers(1, near + 1), near)
        early = position < cut[owner]
        shown = series.observed & early[:, None] & ~random_gaps(series, rng)
        if not self._causal:
            episode = _asking(series, shown, np.ones(len(owner), bool))
            return dataclasses.replace(episode, room=near).thinned(self._queries * 3 // 2, rng)

        gaps = _asking(series, shown, early).thinned(self._queries // 2, rng)
        # A short series is forecast from several origins, which fills its place in the batch.
        repeats = np.clip(self._queries // series.lengths, 1, 4)[owner] * (position > 0)
        asked = np.repeat(np.arange(len(owner)), repeats)
        ahead = Episode(series, shown, asked, 1 / repeats[asked]).thinned(self._queries, rng)
        before = position[ahead.asked]
        # Half of the origins lie evenly over the past, and half favour its recent rows.
        share = rng.random(len(before))
        lead = np.where(rng.random(len(before)) < 0.5, 1 + share * before, (before + 1) ** share)
        horizon = ahead.asked + 1 - np.minimum(lead.astype(int), before)

        assert gaps.counted is not None
        order = np.argsort(np.concatenate([gaps.asked, ahead.asked]), kind="stable")
        asked, weight, horizon, counted = (
            np.concatenate(pair)[order]
            for pair in (
                (gaps.asked, ahead.asked),
                (2 * gaps.weight, ahead.weight),
                (series.offsets[owner[gaps.asked] + 1], horizon),
                (gaps.counted, ahead.scored),
            )
        )
        return Episode(series, shown, asked, weight, horizon, counted, room=near)


class EvaluationSet(NamedTuple):
    """A fixed episode to score. Each query is a forecast, or else lies among shown rows."""

    episode: Episode
    is_forecast: Bool[np.ndarray, " query"]
    # One of two halves of the scored rows, so that each can calibrate the other.
    fold: Bool[np.ndarray, " query"]
    # For each row of the episode, its row in the series that the evaluation set was made from.
    source: Int[np.ndarray, " row"]

    @property
    def origin(self) -> Int[np.ndarray, " query"]:
        """The row that each forecast is made from. It means nothing for other queries."""
        episode = self.episode
        return episode.asked[episode.query_offsets[episode.series.owner[episode.asked]]] - 1

    @property
    def lead(self) -> Float[np.ndarray, " query"]:
        """How far past its origin each forecast lies, in the episode's time."""
        time = self.episode.series.time
        return time[self.episode.asked] - time[self.origin]


def _pieces(
    length: int, first: int, window: int, starts: int, ahead: int
) -> list[tuple[int, int, int, bool]]:
    """One series' stretches: start, first scored row, stop, and whether it is forecast."""
    if not first and length <= window:
        return [(0, length // 2, length, True)] * (length > 1) + [(0, 0, length, False)]
    earliest = first or window // 2
    latest = max(length - ahead, earliest)
    cuts = np.linspace(earliest, latest, min(starts, 1 + (latest - earliest) // 7)).astype(int)
    pieces = [(max(cut - window, 0), cut, min(cut + ahead, length), True) for cut in cuts]
    stops = np.linspace(min(first + window, length), length, min(starts, 1 + 2 * length // window))
    for stop in stops.astype(int):
        start = max(stop - window, 0)
        pieces.append((start, max(start, first), stop, False))
    return pieces


def make_evaluation_set(
    series: Series, first: Int[np.ndarray, " series"], window: int, ahead: int = STEPS_AHEAD
) -> EvaluationSet:
    """Score each series from its row `first` on.

    A short series is forecast from its earlier half, and a long one `ahead` rows from several
    starts. A second copy of each has gaps cut into it.
    """
    starts = max(MOST_STARTS // len(series), 2)
    owner, start, cut, stop, forecast = np.array(
        [
            (index, *piece)
            for index, length in enumerate(series.lengths.tolist())
            for piece in _pieces(length, first[index], window, starts, ahead)
        ]
    ).T
    source = ranges(series.offsets[owner] + start, series.offsets[owner] + stop)
    pieces = _from_zero(series.take(source, stop - start))
    scored = pieces.position >= (cut - start)[pieces.owner]
    is_forecast = forecast[pieces.owner] == 1
    masked = np.where(is_forecast[:, None], True, random_gaps(pieces, np.random.default_rng(0)))
    episode = _asking(pieces, pieces.observed & ~(masked & scored[:, None]), scored)
    asked = source[episode.asked]
    order = asked
    if first.any():
        # Series on one calendar share their shocks, so the halves are earlier and later rows.
        start_of_scored = (series.offsets[:-1] + first)[series.owner[asked]]
        order = (asked - start_of_scored) / (series.lengths - first)[series.owner[asked]]
    middle = np.median(order) if len(asked) else 0
    return EvaluationSet(episode, is_forecast[episode.asked], order > middle, source)


def informative(series: Series) -> Series:
    """The series without rows that hold nothing, and without series that then have no row."""
    rows = np.flatnonzero(~np.isnan(series.targets).all(axis=1) | (series.labels >= 0))
    if len(rows) == len(series.time):
        return series
    lengths = np.diff(np.searchsorted(rows, series.offsets))
    return dataclasses.replace(series.take(rows, lengths), offsets=offsets_of(lengths[lengths > 0]))
