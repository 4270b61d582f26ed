"""Stage 1: a fixed number of features for a series of any length, free of units.

Training summarises prefixes. Cutting a series at a share of its own length would leak that length:
where death ends a record, the model would learn that short records mean death. So series are
cut at landmarks, as survival analysis does: times drawn without a look at the series.
The prefix ends at the first row at or after it, and a series that ends sooner gives no example.
Whether a prefix is taken then depends on its own rows alone, so the outcomes of the examples
follow P(outcome | rows so far).
"""

import itertools
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series.ragged import Observations, Panel, Ragged

# In typical durations: the recent means' time constants, and the edges of the early means' windows.
MEMORIES = (1 / 16, 1 / 4)
WINDOW_EDGES = (0, 1 / 4, 1 / 2, 3 / 4)
# A slope over less than this share of a typical duration is mostly noise, so it is shrunk.
SHORT_SPAN = 1 / 16
# Rounding removes the last bits, in which the same data in another unit would break ties.
DECIMALS: Final = 7
LARGEST: Final = 1e12  # Standardised values stop here, so that their squares fit in float32.
NO_ROWS: Final = -0.25  # The progress of an empty series, which is a stage of its own.
# The share of landmarks before the first row, and the share at a time when some series ends.
# The rest fall part way through.
EMPTY_SHARE, END_SHARE = 0.03, 0.5
TIME_TOLERANCE = 1e-9  # Relative. A row at the landmark reaches it, whatever the rounding.
BATCH_CELLS = 4_000_000  # Prefixes are copied this many cells at a time, to bound the memory.


class Summariser(NamedTuple):
    """The units in which series are summarised.

    Attributes:
        duration: the median time from a series' first row to its last.
        centre, scale, lowest: of each variable, known covariate and static one, in that order.
        memories, window_edges, short_span: see the constants of these names.
    """

    duration: float
    centre: Float[np.ndarray, " column"]
    scale: Float[np.ndarray, " column"]
    lowest: Float[np.ndarray, " column"]
    memories: Float[np.ndarray, " memory"]
    window_edges: Float[np.ndarray, " edge"]
    short_span: float

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """Take the units from training series."""
        columns = (*panel.values.T, *panel.known.T, *panel.static.T)
        centre, scale, lowest = np.reshape([_units(column) for column in columns], (-1, 3)).T
        duration = np.median(durations(panel)[panel.lengths > 0]) if len(panel.time) else 0.0
        spans = np.array(MEMORIES), np.array(WINDOW_EDGES), SHORT_SPAN
        return cls(float(duration), centre, scale, lowest, *spans)

    def progress(self, panel: Panel) -> Float[np.ndarray, " series"]:
        """The share of a typical duration that each series has lasted, up to 1."""
        share = durations(panel) / self.duration if self.duration else np.ones(len(panel))
        return np.where(panel.lengths > 0, np.minimum(share.round(DECIMALS), 1), NO_ROWS)

    def features(self, panel: Panel) -> Float[np.ndarray, "series feature"]:
        """Summarise each series from its own rows alone. NaN stands for "never seen"."""
        unit = self.duration or 1.0
        time, now = (panel.elapsed / unit).round(2 * DECIMALS - 2), durations(panel) / unit
        features = [_tidy(np.stack([now, np.log1p(panel.lengths), panel.lengths > 0]))]
        changing = (*panel.values.T, *panel.known.T)
        for index, column in enumerate(changing):
            seen = Observations.of(panel, column)
            values, present = self._standardise(seen.values, index), seen.lengths > 0
            shape = self._shape_of(values, time[seen.rows], seen.lengths[present])
            of_values = np.full((len(shape), len(panel)), np.nan)
            of_values[:, present] = shape
            last_seen = np.zeros(len(panel))
            last_seen[present] = time[seen.rows[seen.offsets[1:][present] - 1]]
            lowest = self._standardise(self.lowest[index : index + 1], index)
            total = np.bincount(seen.owner, values - lowest, minlength=len(panel))
            features.append(
                _tidy(np.vstack([of_values, np.log1p(seen.lengths), now - last_seen, total]))
            )
        for index, column in enumerate(panel.static.T, len(changing)):
            features.append(_tidy(np.stack([self._standardise(column, index), np.isnan(column)])))
        return np.concatenate(features).T

    def _standardise(
        self, values: Float[np.ndarray, " value"], index: int
    ) -> Float[np.ndarray, " value"]:
        centred = values.astype(np.float64) - self.centre[index]
        return np.clip(centred / self.scale[index], -LARGEST, LARGEST)

    def _shape_of(
        self,
        values: Float[np.ndarray, " seen"],
        time: Float[np.ndarray, " seen"],
        counts: Int[np.ndarray, " present"],
    ) -> list[Float[np.ndarray, " present"]]:
        """Levels, extremes, trend and roughness of consecutive runs of `counts` values."""
        last = np.cumsum(counts) - 1
        first = last + 1 - counts
        run = np.repeat(np.arange(len(counts)), counts)

        def mean_of(terms: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
            if weights is None:
                return np.add.reduceat(terms, first) / counts
            with np.errstate(invalid="ignore"):  # No weight at all gives NaN.
                return np.add.reduceat(terms * weights, first) / np.add.reduceat(
                    1.0 * weights, first
                )

        mean, age = mean_of(values), time[last][run] - time
        centred, centred_time = values - mean[run], time - mean_of(time)[run]
        deviation = np.sqrt(mean_of(centred**2))
        slope = mean_of(centred * centred_time) / (mean_of(centred_time**2) + self.short_span**2)
        has_previous = np.arange(len(values)) > first[run]
        step = mean_of(abs(values - np.roll(values, 1)), has_previous)
        roughness = step / np.where(deviation.round(DECIMALS) > 0, deviation, np.nan)
        windows = itertools.pairwise(self.window_edges)
        return [
            values[last],
            values[first],
            values[last] - values[first],
            np.minimum.reduceat(values, first),
            np.maximum.reduceat(values, first),
            mean,
            *(mean_of(values, np.exp(-age / memory)) for memory in self.memories),
            *(mean_of(values, (start <= time) & (time < stop)) for start, stop in windows),
            deviation,
            slope,
            step,
            roughness,
        ]


def durations(panel: Panel) -> Float[np.ndarray, " series"]:
    """The time from each series' first row to its last, or zero if it has none."""
    filled = panel.lengths > 0
    first, last = panel.offsets[:-1][filled], panel.offsets[1:][filled] - 1
    result = np.zeros(len(panel))
    result[filled] = panel.time[last] - panel.time[first]
    return result


def _units(column: Float[np.ndarray, " row"]) -> tuple[float, float, float]:
    """The median, the median distance of other values from it, and the least value."""
    values = column[np.isfinite(column)].astype(np.float64)
    if not values.size:
        return 0.0, 1.0, 0.0
    centre = float(np.median(values))
    distances = abs(values[values != centre] - centre)
    return centre, float(np.median(distances)) if distances.size else 1.0, float(values.min())


def _tidy(features: Float[np.ndarray, "feature series"]) -> Float[np.ndarray, "feature series"]:
    return features.round(DECIMALS).astype(np.float32)


class Prefixes(NamedTuple):
    """The first `rows` rows of each of `series`."""

    series: Int[np.ndarray, " example"]
    rows: Int[np.ndarray, " example"]


def draw_prefixes(panel: Panel, draws: int, rng: np.random.Generator) -> Prefixes:
    """Cut each series at `draws` stratified landmarks. Those past its end are left out."""
    series = np.repeat(np.arange(len(panel)), draws)
    stratum = np.tile(np.arange(draws), len(panel))
    position = (stratum + rng.random(len(series))) / draws
    share = np.minimum((position - EMPTY_SHARE) / (1 - END_SHARE - EMPTY_SHARE), 1)
    other = (series + rng.integers(1, len(panel), len(series))) % len(panel)
    landmark = share * durations(panel)[other] * (1 - TIME_TOLERANCE)

    reached = Ragged(panel.offsets, panel.elapsed).rows_before(series, landmark)
    rows = np.where(share < 0, 0, reached + 1 - panel.offsets[series])
    within = rows <= panel.lengths[series]
    return Prefixes(series[within], rows[within])


def summarise_prefixes(
    summariser: Summariser, panel: Panel, prefixes: Prefixes
) -> tuple[Float[np.ndarray, "example feature"], Float[np.ndarray, " example"]]:
    """The features and the progress of each prefix, as if the series ended there."""
    width = 1 + panel.values.shape[1] + panel.known.shape[1]
    batch = np.cumsum(prefixes.rows * width) // BATCH_CELLS
    features, progress = [], []
    for chosen in np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch)) + 1):
        starts = panel.offsets[prefixes.series[chosen]]
        cut = panel.windows(starts, starts + prefixes.rows[chosen], prefixes.series[chosen])
        features.append(summariser.features(cut))
        progress.append(summariser.progress(cut))
    return np.concatenate(features), np.concatenate(progress)
