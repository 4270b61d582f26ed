"""Episodes: which values a model is shown, and which it is asked for."""

import dataclasses
import functools
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.series.ragged import Series


@dataclasses.dataclass(frozen=True)
class Episode:
    """One task on some series. Batches read input values through `shown` alone."""

    series: Series
    shown: Bool[np.ndarray, "row flag"]
    # The rows to predict at, rising, and how much each counts in a loss.
    asked: Int[np.ndarray, " query"]
    weight: Float[np.ndarray, " query"]
    # For each query, the flat index past the last row that it may read; none for no limit.
    horizon: Int[np.ndarray, " query"] | None = None
    # Which of each query's targets count; none for all.
    counted: Bool[np.ndarray, "query output"] | None = None
    # The most context rows that any draw gives each series, so that all draws share their shapes.
    room: Int[np.ndarray, " series"] | None = None

    @functools.cached_property
    def context(self) -> Int[np.ndarray, " shown_row"]:
        """The rows that show a value."""
        return np.flatnonzero(self.shown.any(axis=1))

    @functools.cached_property
    def context_offsets(self) -> Int[np.ndarray, " series+1"]:
        """Where each series starts in `context`."""
        return np.searchsorted(self.context, self.series.offsets)

    @functools.cached_property
    def query_offsets(self) -> Int[np.ndarray, " series+1"]:
        """Where each series starts in `asked`."""
        return np.searchsorted(self.asked, self.series.offsets)

    @property
    def sizes(self) -> Int[np.ndarray, "series 2"]:
        """Each series' numbers of context rows and of queries."""
        rows = np.diff(self.context_offsets) if self.room is None else self.room
        return np.stack([rows, np.diff(self.query_offsets)], axis=1)

    @property
    def scored(self) -> Bool[np.ndarray, "query output"]:
        """The targets that are known and count."""
        known = ~np.isnan(self.series.targets[self.asked])
        return known if self.counted is None else known & self.counted

    def thinned(self, most: int, rng: np.random.Generator) -> Self:
        """Keep `most` queries of each series, evenly spread, weighted to stand for all of them."""
        owner = self.series.owner[self.asked]
        stride = np.maximum(np.diff(self.query_offsets) / most, 1)[owner]
        position = np.arange(len(owner)) - self.query_offsets[owner]
        start = rng.uniform(0.01, 0.99, len(self.series))[owner]
        keep = np.floor((position + 1) / stride + start) > np.floor(position / stride + start)
        return self._keeping(keep, stride)

    def thinned_by(
        self, importance: Float[np.ndarray, " query"], most: int, rng: np.random.Generator
    ) -> Self:
        """Like `thinned`, but keep up to `most` queries with chances that follow `importance`."""
        owner = self.series.owner[self.asked]
        totals = np.bincount(owner, importance, len(self.series))[owner]
        chance = np.minimum(most * importance / np.where(totals > 0, totals, 1), 1)
        through = np.cumsum(chance) + rng.random(len(self.series))[owner]
        keep = np.floor(through) > np.floor(through - chance)
        return self._keeping(keep, 1 / np.where(keep, chance, 1))

    def _keeping(
        self, keep: Bool[np.ndarray, " query"], stride: Float[np.ndarray, " query"]
    ) -> Self:
        """Keep some queries, each of which stands for `stride` of them."""
        return dataclasses.replace(
            self,
            asked=self.asked[keep],
            weight=(self.weight * stride)[keep],
            horizon=None if self.horizon is None else self.horizon[keep],
            counted=None if self.counted is None else self.counted[keep],
        )


def split_rows(
    series: Series, shown: Bool[np.ndarray, " row"], asked: Bool[np.ndarray, " row"]
) -> Episode:
    """Show some whole rows and ask for some."""
    rows = np.flatnonzero(asked)
    return Episode(series, series.observed & shown[:, None], rows, np.ones(len(rows)))


def hide_nothing(series: Series) -> Episode:
    """Show every row, and ask for every row."""
    every = np.ones(len(series.time), bool)
    return split_rows(series, every, every)


def hide_from(series: Series, cut: Float[np.ndarray, " series"]) -> Episode:
    """Hide each series from its `cut` time on."""
    early = series.time < cut[series.owner]
    return split_rows(series, early, ~early)


def hide_half(series: Series, rng: np.random.Generator) -> Episode:
    """Hide a random half of each series' times, rounded down."""
    order = np.argsort(series.owner + rng.random(len(series.time)))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - series.offsets[series.owner]
    hidden = rank < series.lengths[series.owner] // 2
    return split_rows(series, ~hidden, hidden)


def hide_cells(series: Series, hidden: Bool[np.ndarray, "row variable"]) -> Episode:
    """Hide single values, and ask for those alone."""
    rows = np.flatnonzero(hidden.any(axis=1))
    shown, weight = series.observed & ~hidden, np.ones(len(rows))
    return Episode(series, shown, rows, weight, counted=hidden[rows], room=series.lengths)


def hide_around(
    series: Series, cut: Float[np.ndarray, " series"], spread: float, rng: np.random.Generator
) -> Episode:
    """Forecast each row from an origin of its own, within `spread` of its series' `cut`.

    One pass of a filter then trains on many cuts. The model must use the history scheme.
    """
    earliest, latest = cut[series.owner] - spread, cut[series.owner] + spread
    episode = split_rows(series, series.time < latest, series.time >= earliest)
    asked = episode.asked
    latest = np.minimum(latest, series.time)[asked]
    origin = rng.uniform(earliest[asked], latest)
    # A row is after only some of the origins, and counts by their share.
    weight = (latest - earliest[asked]) / (2 * spread)
    horizon = series.count_through(series.owner[asked], origin, inclusive=False)
    return dataclasses.replace(episode, weight=weight, horizon=horizon)


def perturb(
    episode: Episode, noise: float, shift: float, drop: float, rng: np.random.Generator
) -> Episode:
    """Jitter numeric inputs, each by `noise` and each series by `shift`, and `drop` some rows."""
    series = episode.series
    if series.values.ndim == 2:
        offsets = rng.standard_normal((len(series), series.values.shape[1]), np.float32)
        values = series.values + noise * rng.standard_normal(series.values.shape, np.float32)
        values += shift * offsets[series.owner]
        series = dataclasses.replace(series, values=values)
    shown = episode.shown & (rng.random((len(series.time), 1)) >= drop)
    return dataclasses.replace(episode, series=series, shown=shown, room=episode.sizes[:, 0])


def ask_everywhere(episode: Episode) -> Episode:
    """Ask for the shown rows as well as the hidden ones."""
    rows = len(episode.series.time)
    return Episode(episode.series, episode.shown, np.arange(rows), np.ones(rows))
