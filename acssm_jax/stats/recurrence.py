"""First-order linear recurrences in NumPy, for code that must not load JAX."""

from typing import Final

import numpy as np
from jaxtyping import Float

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
