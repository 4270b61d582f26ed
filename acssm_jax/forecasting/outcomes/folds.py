"""Cross-fitting: learners trained without a fold of series, and their predictions for that fold."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.outcomes.linear import Basis, Linear, fit_linear, relevance
from acssm_jax.forecasting.outcomes.trees import Forest, fit_forest

MAX_FEATURES = 400  # A fold's learners read the features most related to its outcomes.
MAX_LINEAR_EXAMPLES = 30_000  # More would cost much, and move a few hundred slopes little.
# One additive model serves all stages. Another weights an example by its progress to this power,
# so that the doubt of the early stages does not blunt the answer for a whole series.
LATE_POWER = 8
NEGLIGIBLE = 0.02  # An example with less than this share of the greatest weight is skipped.


class Examples(NamedTuple):
    """Summarised prefixes. Whole series that are only there to be scored have no weight."""

    series: Int[np.ndarray, " example"]
    features: Float[np.ndarray, "example feature"]
    progress: Float[np.ndarray, " example"]
    target: Float[np.ndarray, "example output"]
    weights: Float[np.ndarray, " example"]

    def take(self, chosen: Bool[np.ndarray, " example"] | Int[np.ndarray, " n"]) -> "Examples":
        """The chosen examples."""
        return Examples._make(field[chosen] for field in self)

    def stage_weights(self) -> list[Float[np.ndarray, " example"]]:
        """Weights for all stages, and for late ones. Each adds up to its number of series."""
        lateness = np.maximum(self.progress, 0) ** LATE_POWER + np.finfo(np.float32).tiny
        result = []
        for weights in (self.weights, self.weights * lateness):
            used = weights > NEGLIGIBLE * weights.max()
            series = len(np.unique(self.series[used]))
            result.append(used * weights * series / weights[used].sum())
        return result


class Learners(NamedTuple):
    """The three members of the blend. Each holds several candidate models."""

    overall: Linear
    late: Linear
    forest: Forest

    def predict(
        self, basis: Basis, features: Float[np.ndarray, "example feature"]
    ) -> list[Float[np.ndarray, "example _model output"]]:
        """The predictions of each member's candidates."""
        by_column = np.asfortranarray(features)
        additive = [linear.predict(basis, by_column) for linear in (self.overall, self.late)]
        return [*additive, self.forest.predict(features)]


def fit_learners(basis: Basis, examples: Examples, rng: np.random.Generator) -> Learners:
    """Choose features and fit every member, from these examples alone."""
    some = examples.take(rng.permutation(len(examples.series))[:MAX_LINEAR_EXAMPLES])
    columns = _screen(basis, some)
    additive = []
    for weights in some.stage_weights():
        used = weights > 0
        features = np.asfortranarray(some.features[used])
        additive.append(fit_linear(basis, features, columns, some.target[used], weights[used]))
    series, seed = len(np.unique(examples.series)), int(rng.integers(2**31))
    forest = fit_forest(examples.features, columns, examples.target, series=series, seed=seed)
    return Learners(additive[0], additive[1], forest)


def _screen(basis: Basis, examples: Examples) -> Int[np.ndarray, " chosen"]:
    """The features that vary, or the `MAX_FEATURES` of them that say most about the outcome."""
    features = np.asfortranarray(examples.features)
    varies = np.fmax.reduce(features) > np.fmin.reduce(features)
    varies[0] = True  # The elapsed time, which is never missing: a learner needs one column.
    columns = np.flatnonzero(varies)
    if len(columns) <= MAX_FEATURES:
        return columns
    weights = np.mean(examples.stage_weights(), axis=0)
    strength = np.array(
        [relevance(basis.terms(features, i), examples.target, weights).max() for i in columns]
    )
    strength[0] = np.inf
    return np.sort(columns[np.argsort(-strength, kind="stable")[:MAX_FEATURES]])
