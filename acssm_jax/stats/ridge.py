"""Robust ridge regression that chooses its own penalty.

`cross_validated_ridge` is for rows that err together, as the cells of one outage do.
`evidence_ridge` is for independent rows, and its score compares regressions of one target.
`grouped_ridge` is the same for rows that share a shock with the others of their group.
"""

from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

# In rows of evidence for a coefficient of zero.
CV_PENALTIES = np.array([0.1, 3.0, 30.0, 300.0, 1e4, 1e9])
# Each input is penalised as if it had at least this share of the inputs' mean power. A tiny
# input would otherwise be blown up.
LEAST_POWER = 0.01
# Neighbouring rows err together, so this many give the evidence of one.
DEPENDENT_ROWS = 2.0
FOLDS = 4
# Rows that lie this close together share a fold.
FOLD_ROWS = 64
# In mean errors. Beyond the first an error's pull stays level (Huber, 1964), and then it falls.
OUTLIER, WILD = 2.0, 20.0
TINY: Final = 1e-12
# The penalties that `evidence_ridge` tries, in rows of evidence for a coefficient of zero.
EVIDENCE_PENALTIES = np.geomspace(1e-3, 1e3, 13)
# In mean errors. Beyond this, a row counts less in its second round.
EVIDENCE_OUTLIER = 3.0
# The largest correlation between two rows of a group.
MOST_ALIKE = 0.95


class RowWeights(NamedTuple):
    """How the rows of a regression count. A weight multiplies an error before it is squared."""

    weights: Float[np.ndarray, " row"]
    fold: Int[np.ndarray, " row"]
    # Below 1 where rows repeat, as when a cell was masked several times.
    distinct_share: float

    def times(self, factors: Float[np.ndarray, " row"]) -> Self:
        """With a further factor on each weight."""
        return self._replace(weights=self.weights * factors)

    def robust_to(self, error: Float[np.ndarray, " row"]) -> Self:
        """With lower weights on the outliers among these errors."""
        size = abs(error * self.weights)
        size /= np.minimum(size, np.quantile(size, 0.95)).mean() + TINY
        excess = np.maximum(size / OUTLIER, 1) * np.maximum(size / WILD, 1)
        return self.times(excess**-0.5)


def folds(rows: Int[np.ndarray, " row"], count: int = FOLDS) -> Int[np.ndarray, " row"]:
    """Deal runs of a table's rows to folds, so that an outage's cells mostly stay together."""
    distinct, rank = np.unique(rows, return_inverse=True)
    return rank // np.clip(len(distinct) // (2 * count), 1, FOLD_ROWS) % count


def cross_validated_ridge(
    inputs: Float[np.ndarray, "row input"], target: Float[np.ndarray, " row"], rows: RowWeights
) -> Float[np.ndarray, " input"]:
    """The coefficients, averaged over the penalties by their likelihood on folds left out."""
    weights, fold, distinct_share = rows
    inputs, target = inputs * weights[:, None], target * weights
    power, rounding = (inputs**2).mean(axis=0), TINY * (weights**2).mean()
    if not power.sum() > rounding:
        return np.zeros(inputs.shape[1])
    penalty = np.diag(power + LEAST_POWER * power.mean()) / distinct_share
    penalties = CV_PENALTIES[:, None, None] * penalty
    parts = [(inputs[fold == index], target[fold == index]) for index in range(FOLDS)]
    grams = np.array([part.T @ part for part, _ in parts])
    moments = np.array([part.T @ wanted for part, wanted in parts])[..., None]
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    tried = np.linalg.solve(gram - grams + penalties[:, None], moment - moments)
    # Each penalty's sum of squared errors, less that of the target.
    losses = (tried * (grams @ tried - 2 * moments)).sum(axis=(1, 2, 3))
    noise = max((target @ target + losses.min()) / len(target), rounding)
    belief = np.exp((losses.min() - losses) * distinct_share / (2 * DEPENDENT_ROWS * noise))
    return belief @ np.linalg.solve(gram + penalties, moment)[..., 0] / belief.sum()


class RidgeFit(NamedTuple):
    """A regression with its mean absolute error. A lower `score` is a higher evidence per row."""

    score: float
    error: float
    coefficients: Float[np.ndarray, " input"]


def evidence_ridge(
    inputs: Float[np.ndarray, "row input"], target: Float[np.ndarray, " row"]
) -> RidgeFit:
    """Regress with the penalty of the best marginal likelihood, then again with outliers damped."""
    count = len(target)
    importance, penalties = np.ones(count), EVIDENCE_PENALTIES[:, None] / count
    for _ in range(2):
        # A matrix times its own transpose takes half the work of another product.
        weighted = inputs * np.sqrt(importance)[:, None]
        eigenvalues, vectors = np.linalg.eigh(weighted.T @ weighted / count)
        projected = vectors.T @ ((importance * target) @ inputs) / count
        penalised = np.maximum(eigenvalues, 0) + penalties
        left = np.mean(importance * target**2) - (projected**2 / penalised).sum(axis=1)
        complexity = np.log(penalised / penalties).sum(axis=1) / count
        best = np.argmin(np.log(np.maximum(left, 1e-300)) + complexity)
        coefficients = vectors @ (projected / penalised[best])
        errors = abs(target - inputs @ coefficients)
        error = max(float(errors.mean()), 1e-150)
        importance = 1 / np.maximum(errors / (EVIDENCE_OUTLIER * error), 1)
    return RidgeFit(2 * np.log(error) + complexity[best], error, coefficients)


def grouped_ridge(
    inputs: Float[np.ndarray, "row input"],
    target: Float[np.ndarray, " row"],
    group: Int[np.ndarray, " row"],
) -> RidgeFit:
    """`evidence_ridge` with a random effect for each group, numbered from 0 with none empty.

    Taking a share of each group's mean out of its rows leaves them independent (Fuller and Battese,
    1973). That share follows from how alike the target is within the groups.
    """
    size = np.bincount(group)
    pairs, tamed = (size * (size - 1)).sum(), np.tanh(target / (abs(target).mean() + TINY))
    if not pairs or not tamed.any():
        return evidence_ridge(inputs, target)
    products = (np.bincount(group, tamed) ** 2).sum() - tamed @ tamed
    alike = np.clip(products / pairs / np.mean(tamed**2), 0, MOST_ALIKE)
    left = (1 + (size - 1) * alike / (1 - alike)) ** -0.5
    columns = np.column_stack([inputs, target])
    sums = np.add.reduceat(columns[np.argsort(group, kind="stable")], size.cumsum() - size)
    columns -= (sums * ((1 - left) / size)[:, None])[group]
    fit = evidence_ridge(columns[:, :-1], columns[:, -1])
    error = max(float(abs(target - inputs @ fit.coefficients).mean()), fit.error)
    return fit._replace(score=fit.score - 2 * np.log(left).sum() / len(target), error=error)
