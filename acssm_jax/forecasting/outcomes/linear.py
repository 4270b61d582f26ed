"""Stage 2: additive models, which are elastic nets on a few smooth functions of each feature."""

from collections.abc import Callable
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.outcomes.targets import base_prediction, expected, losses
from acssm_jax.stats.quantiles import scores_of

KNOT_LEVELS = np.array([0.005, 0.02, 0.05, *np.linspace(0.1, 0.9, 9), 0.95, 0.98, 0.995])
# A feature's straight line goes on for this share of the range seen, and no further.
REACH = 0.5
TERMS: Final = 3  # The feature itself, its normal score, and that score's size, for a U shape.
# The candidates, as (lasso, ridge). The lasso penalty is in standard errors of a correlation, and
# the ridge penalty in series. They run from a few strong features to many weak ones.
PENALTIES = np.array(
    [(2.5, 1), (1.5, 1), (0.8, 1), (0.3, 0.3), (0.08, 0.1), (0.8, 100), (0.3, 600), (0, 30)]
)
ITERATIONS = 50
MAX_TERMS = 600  # The terms most correlated with the outcome are kept, to bound the cost.


class AdditiveBasis(NamedTuple):
    """Each feature's quantiles at `KNOT_LEVELS`, and its mean when clipped to the outer two."""

    knots: Float[np.ndarray, "feature knot"]
    mean: Float[np.ndarray, " feature"]
    # The normal scores of those levels.
    scores: Float[np.ndarray, " knot"]
    reach: float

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
        return cls(knots, mean, scores_of(KNOT_LEVELS), REACH)

    def terms(
        self, features: Float[np.ndarray, "example feature"], index: int | np.integer
    ) -> Float[np.ndarray, "term example"]:
        """The `TERMS` functions of one feature. A missing feature counts as a typical one."""
        column, knots = features[:, index].astype(np.float64), self.knots[index]
        width = knots[-1] - knots[0] or 1.0
        reach = self.reach * width
        line = (np.clip(column, knots[0] - reach, knots[-1] + reach) - self.mean[index]) / width
        # Tied knots share the middle of their scores, as the mean of the two directions.
        upward = np.interp(column, knots, self.scores)
        downward = np.interp(-column, -knots[::-1], self.scores[::-1])
        score = (upward + downward) / 2
        size = abs(score) - np.sqrt(2 / np.pi)
        return np.where(np.isnan(column), 0, np.stack([line, score, size]))


class Linear(NamedTuple):
    """Several linear models on the terms of an `AdditiveBasis`."""

    slopes: Float[np.ndarray, "feature term model output"]
    intercept: Float[np.ndarray, "model output"]

    def predict(
        self, basis: AdditiveBasis, features: Float[np.ndarray, "example feature"]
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
    basis: AdditiveBasis,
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
    return Linear(slopes, intercept - fitted @ mean)


def _elastic_nets(
    design: Float[np.ndarray, "term example"],
    target: Float[np.ndarray, "example output"],
    weights: Float[np.ndarray, " example"],
) -> tuple[Float[np.ndarray, "model output term"], Float[np.ndarray, "model output"]]:
    """The slopes and intercepts for all penalties, on standardised terms.

    A slope is the difference of two parts that are never negative, which makes the lasso smooth.
    The candidates are solved as one problem, so that one pass over the design serves them all.
    """
    count, outputs = float(weights.sum()), target.shape[1]
    share, base = weights / count, base_prediction(target, weights)
    variance = np.ones(1) if outputs == 1 else expected(base) * (1 - expected(base))
    lasso = PENALTIES[:, 0, None, None] * np.sqrt(variance / count)[:, None]
    ridge = PENALTIES[:, 1, None, None] * variance[:, None] / count

    def objective(table: np.ndarray) -> tuple[float, np.ndarray]:
        intercept, up, down = np.split(table, [1, 1 + len(design)], axis=-1)
        slopes = (up - down).astype(design.dtype)
        prediction = np.moveaxis(np.tensordot(slopes, design, 1) + intercept, -1, 1)
        penalty = lasso * (up + down) + ridge / 2 * (up - down) ** 2
        error = np.moveaxis(expected(prediction) - target, 1, -1) * share
        pull = np.tensordot(error.astype(design.dtype), design.T, 1) + ridge * (up - down)
        gradient = np.concatenate([error.sum(-1, keepdims=True), lasso + pull, lasso - pull], -1)
        return (losses(prediction, target) @ share).sum() + penalty.sum(), gradient

    start = np.zeros((len(PENALTIES), outputs, 1 + 2 * len(design)))
    lowest = start.copy()
    start[..., 0], lowest[..., 0] = base, -np.inf
    table = minimise(objective, start, lowest, ITERATIONS)
    intercept, up, down = np.split(table, [1, 1 + len(design)], axis=-1)
    return up - down, intercept[..., 0]


def minimise(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    lowest: np.ndarray,
    iterations: int,
) -> np.ndarray:
    """SciPy's L-BFGS-B over an array of any shape. `objective` gives a value and its gradient."""
    from scipy import optimize  # Imported late: only training needs it.

    def flat(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(vector.reshape(start.shape))
        return value, gradient.ravel()

    bounds, options = optimize.Bounds(lowest.ravel(), np.inf), {"maxiter": iterations}
    found = optimize.minimize(
        flat, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return found.x.reshape(start.shape)
