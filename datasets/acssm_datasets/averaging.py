"""From single readings to one row for each time step."""

import numpy as np
from jaxtyping import Float, Float32, Int


def average_repeats(
    steps: Int[np.ndarray, " reading"],
    columns: Int[np.ndarray, " reading"],
    values: Float[np.ndarray, " reading"],
    width: int,
) -> tuple[Int[np.ndarray, " time"], Float32[np.ndarray, "time width"]]:
    """Return the distinct steps, ascending, and each column's mean at each; NaN if it has none."""
    distinct, rows = np.unique(steps, return_inverse=True)
    cells = rows * width + columns
    size = len(distinct) * width
    with np.errstate(invalid="ignore"):
        means = np.bincount(cells, values, size) / np.bincount(cells, minlength=size)
    return distinct, means.reshape(len(distinct), width).astype(np.float32)
