"""A fixed number of features for a series of any length, free of units."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series.panel import Panel

# Time constants of the recent means, and the windows of the early ones, in typical durations.
MEMORIES = (1 / 16, 1 / 4)
WINDOWS = ((0, 1 / 4), (1 / 4, 1 / 2), (1 / 2, 3 / 4))
# A slope over less than this share of a typical duration is mostly noise, so it is shrunk.
SHORT_SPAN = 1 / 16
# Rounding removes the last bits, in which the same data in another unit would break ties.
DECIMALS = 7
LARGEST = 1e12  # Standardised values stop here, so that their squares fit in float32.
NO_ROWS = -0.25  # The progress of an empty series, which is a stage of its own.


class Summariser(NamedTuple):
    """The units in which series are summarised.

    Attributes:
        duration: the median time from a series' first row to its last.
        centre, scale, lowest: of each variable, known input and static input, in that order.
    """

    duration: Float[np.ndarray, ""]
    centre: Float[np.ndarray, " column"]
    scale: Float[np.ndarray, " column"]
    lowest: Float[np.ndarray, " column"]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """Take the units from training series."""
        columns = (*panel.values.T, *panel.known.T, *panel.static.T)
        centre, scale, lowest = np.reshape([_units(column) for column in columns], (-1, 3)).T
        duration = np.median(durations(panel)[panel.lengths > 0]) if len(panel.time) else 0.0
        return cls(np.asarray(duration, np.float64), centre, scale, lowest)

    def progress(self, panel: Panel) -> Float[np.ndarray, " series"]:
        """The share of a typical duration that each series has lasted, up to 1."""
        share = durations(panel) / self.duration if self.duration else np.ones(len(panel))
        return np.where(panel.lengths > 0, np.minimum(share.round(DECIMALS), 1), NO_ROWS)

    def features(self, panel: Panel) -> Float[np.ndarray, "series feature"]:
        """Summarise each series from its own rows alone. NaN stands for "never seen"."""
        unit = float(self.duration) or 1.0
        time, now = (elapsed(panel) / unit).round(2 * DECIMALS - 2), durations(panel) / unit
        features = [_tidy(np.stack([now, np.log1p(panel.lengths), panel.lengths > 0]))]
        changing = (*panel.values.T, *panel.known.T)
        for index, column in enumerate(changing):
            seen = np.flatnonzero(np.isfinite(column))
            values = self._standardise(column[seen], index)
            lowest = self._standardise(self.lowest[index : index + 1], index)
            features.append(_tidy(_summarise(values, time[seen], panel.owner[seen], now, lowest)))
        for index, column in enumerate(panel.static.T, len(changing)):
            features.append(_tidy(np.stack([self._standardise(column, index), np.isnan(column)])))
        return np.concatenate(features).T

    def _standardise(
        self, values: Float[np.ndarray, " value"], index: int
    ) -> Float[np.ndarray, " value"]:
        centred = values.astype(np.float64) - self.centre[index]
        return np.clip(centred / self.scale[index], -LARGEST, LARGEST)


def elapsed(panel: Panel) -> Float[np.ndarray, " row"]:
    """Each row's time since the first row of its series."""
    return panel.time - panel.time[panel.offsets[panel.owner]]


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


def _summarise(
    values: Float[np.ndarray, " seen"],
    time: Float[np.ndarray, " seen"],
    owner: Int[np.ndarray, " seen"],
    now: Float[np.ndarray, " series"],
    lowest: Float[np.ndarray, " 1"],
) -> Float[np.ndarray, "feature series"]:
    """The features of one column, from the values seen, which are in order of series and time."""
    counts = np.bincount(owner, minlength=len(now))
    present = counts > 0
    summaries = _shape_of(values, time, counts[present])
    of_values = np.full((len(summaries), len(now)), np.nan)
    of_values[:, present] = summaries
    last_seen = np.zeros(len(now))
    last_seen[present] = time[np.cumsum(counts[present]) - 1]
    total = np.bincount(owner, values - lowest, minlength=len(now))
    return np.vstack([of_values, np.log1p(counts), now - last_seen, total])


def _shape_of(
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
            return np.add.reduceat(terms * weights, first) / np.add.reduceat(1.0 * weights, first)

    mean, age = mean_of(values), time[last][run] - time
    centred, centred_time = values - mean[run], time - mean_of(time)[run]
    deviation = np.sqrt(mean_of(centred**2))
    slope = mean_of(centred * centred_time) / (mean_of(centred_time**2) + SHORT_SPAN**2)
    has_previous = np.arange(len(values)) > first[run]
    step = mean_of(abs(values - np.roll(values, 1)), has_previous)
    roughness = step / np.where(deviation.round(DECIMALS) > 0, deviation, np.nan)
    return [
        values[last],
        values[first],
        values[last] - values[first],
        np.minimum.reduceat(values, first),
        np.maximum.reduceat(values, first),
        mean,
        *(mean_of(values, np.exp(-age / memory)) for memory in MEMORIES),
        *(mean_of(values, (start <= time) & (time < stop)) for start, stop in WINDOWS),
        deviation,
        slope,
        step,
        roughness,
    ]
