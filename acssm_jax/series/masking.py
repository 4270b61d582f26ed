"""Masking: which values a model is shown, and which it is asked for.

An `Episode` is the task that a Flax model reads. `random_gaps` and `random_outages` draw the cells
to mask, as values go missing in life.
"""

import dataclasses
import functools
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.series.ragged import Ragged, Series, ranges

# `random_gaps` masks up to these shares of a series: whole rows, single cells, and one outage.
MOST_ROW_SHARE, MOST_CELL_SHARE, MOST_OUTAGE_SHARE = 0.25, 0.1, 0.25
# Its outage strikes each variable with one of these chances.
OUTAGE_CHANCES = (0.3, 1.0)
# `random_outages` masks these shares of the rows: singly, and in outages.
SINGLE_SHARE, OUTAGE_SHARE = 0.07, 0.1
# The chance that it masks a short series' start, and that it masks its end.
EDGE_CHANCE = 0.1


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


def mask_nothing(series: Series) -> Episode:
    """Show every row, and ask for every row."""
    every = np.ones(len(series.time), bool)
    return split_rows(series, every, every)


def mask_from(series: Series, cut: Float[np.ndarray, " series"]) -> Episode:
    """Mask each series from its `cut` time on."""
    early = series.time < cut[series.owner]
    return split_rows(series, early, ~early)


def mask_half(series: Series, rng: np.random.Generator) -> Episode:
    """Mask a random half of each series' times, rounded down."""
    order = np.argsort(series.owner + rng.random(len(series.time)))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - series.offsets[series.owner]
    masked = rank < series.lengths[series.owner] // 2
    return split_rows(series, ~masked, masked)


def mask_cells(series: Series, masked: Bool[np.ndarray, "row variable"]) -> Episode:
    """Mask single values, and ask for those alone."""
    rows = np.flatnonzero(masked.any(axis=1))
    shown, weight = series.observed & ~masked, np.ones(len(rows))
    return Episode(series, shown, rows, weight, counted=masked[rows], room=series.lengths)


def mask_around(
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
    horizon = series.rows_before(series.owner[asked], origin)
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
    """Ask for the shown rows as well as the masked ones."""
    rows = len(episode.series.time)
    return Episode(episode.series, episode.shown, np.arange(rows), np.ones(rows))


def random_gaps(series: Series, rng: np.random.Generator) -> Bool[np.ndarray, "row variable"]:
    """Observed cells to mask in short windows, each of which loses its own share of them."""
    owner, (rows, variables) = series.owner, series.values.shape
    row_share, cell_share, length, place = rng.random((4, len(series)))
    masked = (rng.random(rows) < MOST_ROW_SHARE * row_share[owner])[:, None]
    single = rng.random((rows, variables), np.float32) < MOST_CELL_SHARE * cell_share[owner, None]
    masked = masked | single
    length = length**2 * series.lengths * MOST_OUTAGE_SHARE
    into = series.position - (place * (series.lengths - length))[owner]
    failed = rng.random((len(series), variables)) < rng.choice(OUTAGE_CHANCES, (len(series), 1))
    masked |= ((into >= 0) & (into < length[owner]))[:, None] & failed[owner]
    return masked & series.observed


def random_outages(
    series: Ragged, longest: Float[np.ndarray, " series"], share: float, rng: np.random.Generator
) -> Bool[np.ndarray, " row"]:
    """Rows to mask in series of any length: single ones, outages, and a series' start or end.

    The outages' lengths are log-uniform from 2 rows to `longest`. `share` scales every chance.
    """
    masked = rng.random(len(series.time)) < share * SINGLE_SHARE
    first, stop = series.offsets[:-1], series.offsets[1:]

    def lengths(owner: Int[np.ndarray, " n"], least: float) -> Int[np.ndarray, " n"]:
        drawn = least * (longest[owner] / least) ** rng.random(len(owner))
        return np.minimum(drawn.round().astype(int), series.lengths[owner])

    # The mean of a log-uniform length. Its lower end is a little below 2, as `longest` may be 2.
    mean_length = (longest - 1.99) / np.log(longest / 1.99)
    chance = share * OUTAGE_SHARE / mean_length[series.owner]
    starts = np.flatnonzero(rng.random(len(masked)) < chance)
    owner = series.owner[starts]
    masked[ranges(starts, np.minimum(starts + lengths(owner, 2), stop[owner]))] = True
    # Long series have few edges for their rows, so they lose them more often.
    chance = share * EDGE_CHANCE * np.sqrt(longest / 2)
    heads, tails = (np.flatnonzero(rng.random(len(series)) < chance) for _ in range(2))
    masked[ranges(first[heads], first[heads] + lengths(heads, 0.6))] = True
    masked[ranges(stop[tails] - lengths(tails, 0.6), stop[tails])] = True
    return masked
