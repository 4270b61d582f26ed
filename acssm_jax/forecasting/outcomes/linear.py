"""Additive models: elastic nets on a few smooth functions of each feature."""

from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.outcomes.targets import base_prediction, expected

KNOT_LEVELS = np.array([0.005, 0.02, 0.05, *np.linspace(0.1, 0.9, 9), 0.95, 0.98, 0.995])
KNOT_SCORES = np.array([NormalDist().inv_cdf(level) for level in KNOT_LEVELS])
TERMS = 3  # The feature itself, its normal score, and that score's size, for a U shape.
# The candidates, as (lasso, ridge). The lasso penalty is in standard errors of a correlation, and
# the ridge penalty in series. They run from a few strong features to many weak ones.
PENALTIES = np.array(
    [(2.5, 1), (1.5, 1), (0.8, 1), (0.3, 0.3), (0.08, 0.1), (0.8, 100), (0.3, 600), (0, 30)]
)
STEPS = 150
MAX_TERMS = 600  # The terms most correlated with the outcome are kept, to bound the cost.


class Basis(NamedTuple):
    """Each feature's quantiles at `KNOT_LEVELS`, and its mean when clipped to the outer two."""

    knots: Float[np.ndarray, "feature knot"]
    mean: Float[np.ndarray, " feature"]

    @classmethod
    def of(cls, features: Float[np.ndarray, "example feature"]) -> Self:
        """Take the knots from training examples."""
        knots = np.zeros((features.shape[1], len(KNOT_LEVELS)))
        mean = np.zeros(features.shape[1])
        for index, column in enumerate(features.T):
            seen = np.sort(column[~np.isnan(column)]).astype(np.float64)
            if seen.size:
                knots[index] = seen[(KNOT_LEVELS * len(seen)).astype(int)]
                if knots[index, 0] == knots[index, -1]:  # A rare flag.
                    knots[index, [0, -1]] = seen[[0, -1]]
                mean[index] = np.clip(seen, knots[index, 0], knots[index, -1]).mean()
        return cls(knots, mean)

    def terms(
        self, features: Float[np.ndarray, "example feature"], index: int | np.integer
    ) -> Float[np.ndarray, "term example"]:
        """The `TERMS` functions of one feature. A missing feature counts as a typical one."""
        column, knots = features[:, index].astype(np.float64), self.knots[index]
        width = knots[-1] - knots[0] or 1.0
        # A straight line goes on for half the range seen, and no further.
        line = (
            np.clip(column, knots[0] - width / 2, knots[-1] + width / 2) - self.mean[index]
        ) / width
        # Tied knots share the middle of their scores, as the mean of the two directions.
        upward = np.interp(column, knots, KNOT_SCORES)
        downward = np.interp(-column, -knots[::-1], KNOT_SCORES[::-1])
        score = (upward + downward) / 2
        size = abs(score) - np.sqrt(2 / np.pi)
        return np.where(np.isnan(column), 0, np.stack([line, score, size]))


class Linear(NamedTuple):
    """Several linear models on the terms of a `Basis`."""

    slopes: Float[np.ndarray, "feature term model output"]
    intercept: Float[np.ndarray, "model output"]

    def predict(
        self, basis: Basis, features: Float[np.ndarray, "example feature"]
    ) -> Float[np.ndarray, "example model output"]:
        """Each model's prediction."""
        total = np.tile(self.intercept.ravel(), (len(features), 1))
        for index in np.flatnonzero(self.slopes.any(axis=(1, 2, 3))):
            total += basis.terms(features, index).T @ self.slopes[index].reshape(TERMS, -1)
        return total.reshape(len(features), *self.intercept.shape)


def relevance(
    terms: Float[np.ndarray, "term example"],
    target: Float[np.ndarray, "example output"],
    weights: Float[np.ndarray, " example"],
) -> Float[np.ndarray, " term"]:
    """Each term's greatest absolute correlation with an output. A constant term has none."""
    share = (weights / weights.sum()).astype(terms.dtype)
    centred = terms - (terms @ share)[:, None]
    residual = (target - share @ target).astype(terms.dtype)
    covariance = centred @ (share[:, None] * residual)
    variances = np.outer(centred**2 @ share, share @ residual**2)
    correlation = abs(covariance) / np.sqrt(np.maximum(variances, np.finfo(np.float32).tiny))
    return np.where(np.ptp(terms, axis=1) > 0, correlation.max(axis=1), 0)


def fit_linear(
    basis: Basis,
    features: Float[np.ndarray, "example feature"],
    columns: Int[np.ndarray, " chosen"],
    target: Float[np.ndarray, "example output"],
    weights: Float[np.ndarray, " example"],
) -> Linear:
    """Fit a model for each of `PENALTIES`. The weights add up to the number of series."""
    slopes = np.zeros((features.shape[1], TERMS, len(PENALTIES), target.shape[1]))
    terms = np.zeros((len(columns), TERMS, len(features)), np.float32)
    for place, index in enumerate(columns):
        terms[place] = basis.terms(features, index)
    design = terms.reshape(-1, len(features))
    del terms  # So that its memory is freed once the design is cut down.
    strength = relevance(design, target, weights)
    kept = np.argsort(-strength, kind="stable")[: min(MAX_TERMS, np.count_nonzero(strength))]
    if not kept.size:
        return Linear(slopes, np.tile(base_prediction(target, weights), (len(PENALTIES), 1)))

    share = (weights / weights.sum()).astype(np.float32)
    mean = design[kept] @ share
    design = design[kept] - mean[:, None]
    deviation = np.sqrt(design**2 @ share)
    fitted, intercept = _elastic_nets(design / deviation[:, None], target, weights)
    fitted = fitted / deviation
    slopes[columns[kept // TERMS], kept % TERMS] = fitted.transpose(2, 0, 1)
    return Linear(slopes, intercept - fitted.astype(np.float64) @ mean)


def _elastic_nets(
    design: Float[np.ndarray, "term example"],
    target: Float[np.ndarray, "example output"],
    weights: Float[np.ndarray, " example"],
) -> tuple[Float[np.ndarray, "model output term"], Float[np.ndarray, "model output"]]:
    """Solve for all penalties at once by FISTA (Beck and Teboulle, 2009), on standardised terms.

    One pass over the design serves every candidate, which a library's solver cannot do.
    """
    count, outputs = float(weights.sum()), target.shape[1]
    share = (weights / count).astype(np.float32)
    base = base_prediction(target, weights)
    rate = expected(base)
    variance = np.ones(1) if outputs == 1 else rate * (1 - rate)
    lasso = PENALTIES[:, 0, None, None] * np.sqrt(variance / count)[:, None]
    ridge = PENALTIES[:, 1, None, None] * variance[:, None] / count
    curvature = 1.0 if outputs == 1 else 0.5  # The most that the loss can have.
    step = 1 / (curvature * _largest_eigenvalue(design, share))

    # The last row of the design carries the intercept, which has no penalty.
    design = np.vstack([design, np.ones_like(design[:1])])
    penalised = np.arange(len(design)) < len(design) - 1
    threshold = (step * lasso * penalised).astype(np.float32)
    shrink = (1 / (1 + step * ridge * penalised)).astype(np.float32)
    wanted = np.ascontiguousarray(target.T, np.float32)
    solution = np.zeros((len(PENALTIES), outputs, len(design)), np.float32)
    solution[..., -1] = base
    ahead = solution
    for iteration in range(STEPS):
        prediction = (ahead.reshape(-1, len(design)) @ design).reshape(-1, *wanted.shape)
        error = (expected(prediction, axis=1) - wanted) * share
        gradient = (design @ error.reshape(-1, len(share)).T).T.reshape(ahead.shape)
        moved = ahead - step * gradient
        previous, solution = solution, (moved - np.clip(moved, -threshold, threshold)) * shrink
        ahead = solution + iteration / (iteration + 3) * (solution - previous)
    return solution[..., :-1], solution[..., -1]


def _largest_eigenvalue(
    design: Float[np.ndarray, "term example"], share: Float[np.ndarray, " example"]
) -> float:
    """Of the terms' correlation matrix."""
    weighted = design * np.sqrt(share)
    gram = weighted @ weighted.T if len(design) < len(share) else weighted.T @ weighted
    return float(np.linalg.eigvalsh(gram)[-1])
