"""Affine scalings of variables, measured on their observed values."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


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
