"""The linear response of a variable to its known inputs, pooled over the series.

The variable's level wanders, so the regression is on what a running mean did not foresee, in the
variable and in each signal alike (Cochrane and Orcutt, 1949).
"""

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.structural.controls import linear_recurrence

# The running mean's memory in observations, from plain differences to nearly the series' mean.
MEMORIES = (1e-3, 2.0, 10.0, 100.0)
RIDGES = np.geomspace(1e-5, 10, 13)
# A static input may change a response's size, while that keeps the regression this small.
MOST_COLUMNS = 300
# An effect that depends on a static input is expected to be this much smaller than a shared one.
INTERACTION_SIZE = 0.5
MOST_CELLS = 3_000_000
# Errors beyond this many mean errors count less in the second round.
OUTLIER = 3.0


def fit_response(
    owner: Int[np.ndarray, " observation"],
    value: Float[np.ndarray, " observation"],
    basis: Float[np.ndarray, "observation signal known"],
    static: Float[np.ndarray, "series static"],
    seasonal: Float[np.ndarray, "observation coefficient"],
) -> tuple[Float[np.ndarray, "static+1 signal known"], float]:
    """Regress a variable on the signals of its known inputs, and on its seasons beside them.

    Returns:
        The coefficients, first the shared ones and then their change with each static input, and
        the size of the errors that remain.
    """
    shape = (static.shape[1] + 1, *basis.shape[1:])
    coefficients = np.zeros(shape)
    factors = np.hstack([np.ones((len(static), 1)), INTERACTION_SIZE * static])
    if coefficients.size > MOST_COLUMNS:
        factors = factors[:, :1]
    size = factors.shape[1] * basis[:1].size
    rows = slice(-(MOST_CELLS // (size + seasonal.shape[1] + 1)), None)
    owner, value = owner[rows], value[rows]
    later = np.diff(owner, prepend=-1) == 0
    if not size or later.sum() < 2 or not np.ptp(value):
        return coefficients, 1.0
    signals = (factors[owner, :, None, None] * basis[rows, None]).reshape(len(owner), size)
    columns = np.column_stack([signals, seasonal[rows], value])
    fits = [_ridge(_unforeseen(columns, later, memory)) for memory in MEMORIES]
    _, error, weights = min(fits, key=lambda fit: fit[0])
    coefficients[: factors.shape[1]] = weights[:size].reshape(-1, *shape[1:])
    coefficients[1:] *= INTERACTION_SIZE
    # An exact fit would leave the filters nothing to measure a series' own gain by.
    return coefficients, max(error, 1e-3 * float(value.std()))


def _unforeseen(
    columns: Float[np.ndarray, "observation column"], later: np.ndarray, memory: float
) -> Float[np.ndarray, "later column"]:
    """Each observation after a series' first, less the running mean of those before it."""
    kept = np.where(later, np.exp(-1 / memory), 0)[:, None]
    means = linear_recurrence(kept, columns) / linear_recurrence(kept, np.ones_like(kept))
    return (columns - np.roll(means, 1, axis=0))[later]


def _ridge(columns: Float[np.ndarray, "row column"]) -> tuple[float, float, np.ndarray]:
    """Regress the last column on the others. Return a score to minimise, the error and weights."""
    inputs, target, count = columns[:, :-1], columns[:, -1], len(columns)
    importance = np.ones(count)
    for _ in range(2):
        weighted = inputs * importance[:, None]
        eigenvalues, vectors = np.linalg.eigh(weighted.T @ inputs / count)
        eigenvalues = np.maximum(eigenvalues, 0)
        projected = vectors.T @ (weighted.T @ target) / count
        # The penalty with the best marginal likelihood, which is per row here.
        penalised = eigenvalues + RIDGES[:, None] * 100 / count
        left = np.mean(importance * target**2) - (projected**2 / penalised).sum(axis=1)
        complexity = np.log(penalised / (penalised - eigenvalues)).sum(axis=1) / count
        best = np.argmin(np.log(np.maximum(left, 1e-300)) + complexity)
        weights = vectors @ (projected / penalised[best])
        errors = abs(target - inputs @ weights)
        error = max(float(errors.mean()), 1e-150)
        importance = 1 / np.maximum(errors / (OUTLIER * error), 1)
    return 2 * np.log(error) + complexity[best], error, weights
