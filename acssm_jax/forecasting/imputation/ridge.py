"""Robust ridge regression on hidden cells, whose penalty follows from cross-validation."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

# In cells of evidence for a coefficient of zero.
PENALTIES = np.array([0.1, 3.0, 30.0, 300.0, 1e4, 1e9])
# Each input is penalised as if it had at least this share of the inputs' mean power. One that
# kriging already accounts for has tiny innovations, which must not be blown up.
LEAST_POWER = 0.01
# Cells of one outage err together, so this many give the evidence of one.
DEPENDENT_CELLS = 2.0
FOLDS = 4
# Rows that lie this close together share a fold.
FOLD_ROWS = 64
# In mean errors. Beyond the first an error's pull stays level (Huber, 1964), and then it falls.
OUTLIER, WILD = 2.0, 20.0
TINY = 1e-12


class Evidence(NamedTuple):
    """How hidden cells count. A weight multiplies an error before it is squared."""

    weights: Float[np.ndarray, " cell"]
    fold: Int[np.ndarray, " cell"]
    # Below 1 where a cell of the table was hidden several times.
    distinct_share: float

    def times(self, factors: Float[np.ndarray, " cell"]) -> Self:
        """With a further factor on each weight."""
        return self._replace(weights=self.weights * factors)

    def robust_to(self, error: Float[np.ndarray, " cell"]) -> Self:
        """With lower weights on the outliers among these errors."""
        size = abs(error * self.weights)
        size /= np.minimum(size, np.quantile(size, 0.95)).mean() + TINY
        excess = np.maximum(size / OUTLIER, 1) * np.maximum(size / WILD, 1)
        return self.times(excess**-0.5)


def folds(rows: Int[np.ndarray, " cell"], count: int = FOLDS) -> Int[np.ndarray, " cell"]:
    """Deal runs of a table's rows to folds, so that an outage's cells mostly stay together."""
    distinct, rank = np.unique(rows, return_inverse=True)
    return rank // np.clip(len(distinct) // (2 * count), 1, FOLD_ROWS) % count


def ridge(
    inputs: Float[np.ndarray, "cell input"], target: Float[np.ndarray, " cell"], evidence: Evidence
) -> Float[np.ndarray, " input"]:
    """The coefficients, averaged over the penalties by their likelihood on folds left out."""
    weights, fold, distinct_share = evidence
    inputs, target = inputs * weights[:, None], target * weights
    power, rounding = (inputs**2).mean(axis=0), TINY * (weights**2).mean()
    if not power.sum() > rounding:
        return np.zeros(inputs.shape[1])
    penalty = np.diag(power + LEAST_POWER * power.mean()) / distinct_share
    penalties = PENALTIES[:, None, None] * penalty
    parts = [(inputs[fold == index], target[fold == index]) for index in range(FOLDS)]
    grams = np.array([part.T @ part for part, _ in parts])
    moments = np.array([part.T @ wanted for part, wanted in parts])[..., None]
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    tried = np.linalg.solve(gram - grams + penalties[:, None], moment - moments)
    # Each penalty's sum of squared errors, less that of the target.
    losses = (tried * (grams @ tried - 2 * moments)).sum(axis=(1, 2, 3))
    noise = max((target @ target + losses.min()) / len(target), rounding)
    belief = np.exp((losses.min() - losses) * distinct_share / (2 * DEPENDENT_CELLS * noise))
    return belief @ np.linalg.solve(gram + penalties, moment)[..., 0] / belief.sum()
