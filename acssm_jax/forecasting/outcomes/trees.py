"""Stage 2: gradient boosting (Friedman, 2002) of scikit-learn's trees, kept as plain arrays."""

from collections.abc import Sequence
from typing import Any, Final, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.outcomes.targets import base_prediction, expected

# The candidates are the ensemble after these shares of its rounds.
STAGES = np.array([0.125, 0.25, 0.5, 1.0])
LEARNING_RATE = 0.06
# The rounds and the depth of a tree: below `MANY_SERIES`, and from there on.
MANY_SERIES, ROUNDS, DEPTHS = 1000, (100, 300), (3, 5)
MAX_TREES = 1500  # Each round grows a tree for each class, so many classes get fewer rounds.
MAX_LEAVES = 12
# A tree's splits are chosen on a sample of the examples, since a series' prefixes are much alike.
SPLIT_EXAMPLES_PER_SERIES, MAX_SPLIT_EXAMPLES = 2, 2000
# Each split is chosen among a share of the features.
SPLIT_SHARE, MAX_SPLIT_FEATURES = 0.3, 30
# A leaf holds this share of the series, within bounds, and not just the prefixes of one.
LEAF_SHARE, LEAF_SERIES = 1 / 30, (3, 25)
LEAF_PRIOR = 3.0  # In series of evidence for a value of zero.
BATCH_NODES: Final = 500_000  # Examples times trees that are walked at once, to stay in the cache.


class Forest(NamedTuple):
    """Trees whose nodes lie end to end. A leaf is its own left and right child.

    Attributes:
        children: the left child, for a feature up to `threshold`, and the right one.
        gains: how much each tree's leaf value adds to each output of each model.
    """

    feature: Int[np.ndarray, " node"]
    threshold: Float[np.ndarray, " node"]
    missing_goes_right: Bool[np.ndarray, " node"]
    children: Int[np.ndarray, "node 2"]
    value: Float[np.ndarray, " node"]
    roots: Int[np.ndarray, " tree"]
    gains: Float[np.ndarray, "tree model output"]
    intercept: Float[np.ndarray, " output"]

    def predict(
        self, features: Float[np.ndarray, "example feature"]
    ) -> Float[np.ndarray, "example model output"]:
        """Each model's prediction."""
        result = np.zeros((len(features), *self.gains.shape[1:]))
        size = max(1, BATCH_NODES // max(1, len(self.roots)))
        for start in range(0, len(features), size):
            leaves = self._leaves(features[start : start + size])
            result[start : start + size] = np.tensordot(self.value[leaves], self.gains, 1)
        return result + self.intercept

    def _leaves(
        self, features: Float[np.ndarray, "example feature"]
    ) -> Int[np.ndarray, "example tree"]:
        nodes = np.tile(self.roots, (len(features), 1))
        for _ in range(len(self.feature)):  # No path is longer, even in a damaged file.
            seen = np.take_along_axis(features, self.feature[nodes], axis=1)
            right = np.where(
                np.isnan(seen), self.missing_goes_right[nodes], seen > self.threshold[nodes]
            )
            parents, nodes = nodes, self.children[nodes, right.astype(np.int8)]
            if np.array_equal(parents, nodes):
                break
        return nodes

    def mixed(self, mix: Float[np.ndarray, " model"]) -> Self:
        """One model: the sum of this forest's, weighted by `mix`."""
        gains = np.einsum("tmo,m->to", self.gains, mix)[:, None]
        return self._replace(gains=gains, intercept=self.intercept * mix.sum())

    @classmethod
    def sum_of(cls, forests: Sequence[Self]) -> Self:
        """The forest whose predictions are the sum of these forests'."""
        starts = np.cumsum([0, *(len(forest.feature) for forest in forests[:-1])], dtype=np.int32)
        moved = [
            forest._replace(children=forest.children + start, roots=forest.roots + start)
            for forest, start in zip(forests, starts, strict=True)
        ]
        *by_node_or_tree, intercepts = zip(*moved, strict=True)
        return cls._make([*map(np.concatenate, by_node_or_tree), np.sum(intercepts, axis=0)])

    @classmethod
    def of_tree(
        cls,
        tree: Any,
        columns: Int[np.ndarray, " chosen"],
        value: Float[np.ndarray, " node"],
        gains: Float[np.ndarray, "model output"],
    ) -> Self:
        """The splits of a decision tree's `tree_`, which was fitted on `columns`."""
        children = np.column_stack([tree.children_left, tree.children_right])
        is_leaf = tree.children_left < 0
        children[is_leaf] = np.flatnonzero(is_leaf)[:, None]
        return cls(
            feature=columns[np.where(is_leaf, 0, tree.feature)].astype(np.int32),
            threshold=tree.threshold,
            missing_goes_right=tree.missing_go_to_left == 0,
            children=children.astype(np.int32),
            value=value,
            roots=np.zeros(1, np.int32),
            gains=gains[None],
            intercept=np.zeros(gains.shape[1]),
        )


def fit_forest(
    features: Float[np.ndarray, "example feature"],
    columns: Int[np.ndarray, " chosen"],
    target: Float[np.ndarray, "example output"],
    series: int,
    rng: np.random.Generator,
) -> Forest:
    """Boost trees on `columns` of examples cut from this many `series`, with a model per stage.

    scikit-learn's own boosters either refuse missing values or keep their trees private.
    """
    from sklearn.tree import DecisionTreeRegressor  # Imported late, as that takes a second.

    (count, outputs), many = target.shape, series >= MANY_SERIES
    rounds = max(len(STAGES) * 4, min(ROUNDS[many], MAX_TREES // outputs))
    sample = min(count, SPLIT_EXAMPLES_PER_SERIES * series, MAX_SPLIT_EXAMPLES)
    leaf_share = np.clip(LEAF_SHARE * series, *LEAF_SERIES) / series
    learner = DecisionTreeRegressor(
        max_depth=DEPTHS[many],
        max_leaf_nodes=MAX_LEAVES,
        min_samples_leaf=max(2, round(leaf_share * sample)),
        max_features=int(np.clip(SPLIT_SHARE * len(columns), 1, MAX_SPLIT_FEATURES)),
        random_state=np.random.RandomState(rng.integers(2**31)),
    )
    inputs = np.ascontiguousarray(features[:, columns], np.float32)
    base = base_prediction(target, np.ones(count))
    prediction, trees = np.tile(base, (count, 1)), []
    for index in range(rounds):
        fitted, rows = expected(prediction), rng.choice(count, sample, replace=False)
        residual = target - fitted
        curvature = np.ones_like(fitted) if outputs == 1 else fitted * (1 - fitted)
        # Two classes share one tree in a round, which gives the second one's logit.
        for output in range(outputs) if outputs != 2 else [1]:
            learner.fit(inputs[rows], residual[rows, output])
            leaf = learner.apply(inputs, check_input=False)
            # Each leaf takes a Newton step on all of its examples.
            pull, weight = (
                np.bincount(leaf, each[:, output], learner.tree_.node_count)
                for each in (residual, curvature)
            )
            value = LEARNING_RATE * pull / (weight + LEAF_PRIOR * count / series)
            prediction[:, output] += value[leaf]
            gains = np.outer(index < STAGES * rounds, np.eye(outputs)[output])
            trees.append(Forest.of_tree(learner.tree_, columns, value, gains))
    return Forest.sum_of(trees)._replace(intercept=base)
