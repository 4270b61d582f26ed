"""First-order linear recurrences in NumPy, for code that must not load JAX."""

from typing import Final

import numpy as np
from jaxtyping import Bool, Float

# The scan stops once no row keeps more than this share of any earlier one.
NEGLIGIBLE: Final = 1e-17


def linear_recurrence(
    kept: Float[np.ndarray, "row *#column"], added: Float[np.ndarray, "row *column"]
) -> Float[np.ndarray, "row *column"]:
    """Solve `x[i] = kept[i] * x[i - 1] + added[i]` by a parallel scan. `kept[0]` must be zero."""
    kept, total, shift = kept.copy(), added.copy(), 1
    while kept.max(initial=0) > NEGLIGIBLE:
        total[shift:] += kept[shift:] * total[:-shift]
        kept[shift:] = kept[shift:] * kept[:-shift]
        shift *= 2
    return total


def carried_forward(
    values: Float[np.ndarray, "row *column"], given: Bool[np.ndarray, "row *#column"]
) -> Float[np.ndarray, "row *column"]:
    """Each column's last value that was given. Each series' first row must count as given."""
    rows = np.arange(len(values)).reshape(-1, *(1,) * (values.ndim - 1))
    source = np.maximum.accumulate(np.where(given, rows, 0), axis=0)
    return np.take_along_axis(values, source, axis=0)


def unforeseen(
    columns: Float[np.ndarray, "row column"], later: Bool[np.ndarray, " row"], memory: float
) -> Float[np.ndarray, "later column"]:
    """Each row after its series' first, less the running mean of those before it.

    The mean's `memory` is in rows. With next to none, these are plain differences.
    """
    kept = np.where(later, np.exp(-1 / memory), 0)[:, None]
    means = linear_recurrence(kept, columns) / linear_recurrence(kept, np.ones_like(kept))
    return (columns - np.roll(means, 1, axis=0))[later]
