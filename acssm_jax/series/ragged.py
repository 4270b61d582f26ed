"""Series of different lengths, kept end to end in flat arrays."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped


def offsets_of(lengths: Int[np.ndarray, " series"]) -> Int[np.ndarray, " series+1"]:
    """Where each series starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def ranges(starts: Int[np.ndarray, " n"], stops: Int[np.ndarray, " n"]) -> Int[np.ndarray, " row"]:
    """The concatenation of `arange(start, stop)` for each pair."""
    offsets = offsets_of(stops - starts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], stops - starts)


@dataclasses.dataclass(frozen=True)
class Series:
    """Rows of many series. Time counts from each one's origin and rises strictly within it."""

    offsets: Int[np.ndarray, " series+1"]
    time: Float[np.ndarray, " row"]
    # Model inputs: variables with NaN for missing, or images.
    values: Shaped[np.ndarray, "row *value"]
    # What a model predicts: numbers with NaN for unknown, and classes with -1 for unknown.
    targets: Float[np.ndarray, "row output"]
    labels: Int[np.ndarray, " row"]
    # Known ahead of time, such as the season.
    covariates: Float[np.ndarray, "row covariate"]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Int[np.ndarray, " series"]:
        """The number of rows in each series."""
        return np.diff(self.offsets)

    @functools.cached_property
    def owner(self) -> Int[np.ndarray, " row"]:
        """The series of each row."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @functools.cached_property
    def observed(self) -> Bool[np.ndarray, "row flag"]:
        """Which values exist. An image has one flag."""
        if self.values.ndim > 2:
            return np.ones((len(self.time), 1), bool)
        return ~np.isnan(self.values)

    def stretches(self, starts: Int[np.ndarray, " n"], stops: Int[np.ndarray, " n"]) -> Self:
        """Make a series of each range of rows. A range stays within one series."""
        return self.take(ranges(starts, stops), stops - starts)

    def take(self, rows: Int[np.ndarray, " row"], lengths: Int[np.ndarray, " n"]) -> Self:
        """Make series of these `lengths` from the flat `rows`."""
        fields = (self.time, self.values, self.targets, self.labels, self.covariates)
        return type(self)(offsets_of(lengths), *(field[rows] for field in fields))

    def select(self, index: Int[np.ndarray, " n"]) -> Self:
        """The series at `index`."""
        return self.stretches(self.offsets[index], self.offsets[index + 1])

    def count_through(
        self, owner: Int[np.ndarray, " n"], time: Float[np.ndarray, " n"], *, inclusive: bool = True
    ) -> Int[np.ndarray, " n"]:
        """For each series and time, the flat index just past that series' rows up to the time."""
        # Complex numbers sort by real part, then imaginary: by series, then by time.
        keys = self.owner + 1j * self.time
        return np.searchsorted(keys, owner + 1j * time, side="right" if inclusive else "left")


class Scaling(NamedTuple):
    """The map `(value - offset) / scale`, for each variable."""

    offset: Float[np.ndarray, " variable"]
    scale: Float[np.ndarray, " variable"]

    def apply(self, values: Float[np.ndarray, "row variable"]) -> Float[np.ndarray, "row variable"]:
        """From original units to scaled float32 ones, subtracting in float64."""
        scaled = np.subtract(values, self.offset, out=np.empty(values.shape, np.float32))
        return np.divide(scaled, self.scale, out=scaled)


def _columns(values: Float[np.ndarray, "row variable"]) -> list[Float[np.ndarray, " value"]]:
    """Each variable's known values; a single zero for one that has none."""
    known = (column[~np.isnan(column)].astype(np.float64) for column in values.T)
    return [column if column.size else np.zeros(1) for column in known]


def means(values: Float[np.ndarray, "row variable"]) -> Float[np.ndarray, " variable"]:
    """Each variable's mean, or zero for one that has no value."""
    return np.array([column.mean() for column in _columns(values)])


def min_max_scaling(
    values: Float[np.ndarray, "row variable"], *, with_zero: bool = False
) -> Scaling:
    """Map each variable's extremes to 0 and 1. If `with_zero`, zero counts as a value."""
    columns = [np.append(column, 0) if with_zero else column for column in _columns(values)]
    low, high = np.array([[column.min(), column.max()] for column in columns]).reshape(-1, 2).T
    return Scaling(low, np.where(high > low, high - low, 1))


def robust_scaling(values: Float[np.ndarray, "row variable"]) -> Scaling:
    """Standardise each variable, with its outer half per cent on each side pulled in."""
    offsets, scales = [], []
    for column in _columns(values):
        pulled = np.clip(column, *np.quantile(column, [0.005, 0.995], method="nearest"))
        pulled = pulled if np.ptp(pulled) else column
        offsets.append(pulled.mean())
        scales.append(pulled.std() if np.ptp(pulled) else 1.0)
    return Scaling(np.array(offsets), np.array(scales))


def cycle_encoding(
    time: Float[np.ndarray, " row"], periods: tuple[float, ...]
) -> Float[np.ndarray, "row covariate"]:
    """The sine and cosine of time at each period."""
    angle = 2 * np.pi * time[:, None] / np.array(periods, np.float64)
    return np.concatenate([np.sin(angle), np.cos(angle)], axis=1).astype(np.float32)
