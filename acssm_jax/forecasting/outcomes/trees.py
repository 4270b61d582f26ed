"""Gradient-boosted trees: grown by scikit-learn, and kept and evaluated as plain arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

# The candidates are the ensemble after these shares of its rounds.
STAGES = np.array([0.125, 0.25, 0.5, 1.0])
LEARNING_RATE = 0.06
MANY_SERIES = 1000  # From here on, deeper trees and more of them pay.
MAX_TREES = 1500  # Each round grows a tree for each class, so many classes get fewer rounds.
BATCH_NODES = 500_000  # Examples times trees that are walked at once, to stay in the cache.
THREADED_CELLS = 1_000_000  # On fewer cells, threads wait for each other longer than they work.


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

    @classmethod
    def mean_of(cls, forests: Sequence[Self], mix: Float[np.ndarray, " model"]) -> Self:
        """One model: the mean over `forests` of their models, weighted by `mix`."""
        starts = np.cumsum([0, *(len(forest.feature) for forest in forests[:-1])], dtype=np.int32)
        moved = [
            forest._replace(
                children=forest.children + start,
                roots=forest.roots + start,
                gains=np.einsum("tmo,m->to", forest.gains, mix)[:, None] / len(forests),
            )
            for forest, start in zip(forests, starts, strict=True)
        ]
        *by_node_or_tree, intercepts = zip(*moved, strict=True)
        return cls._make([*map(np.concatenate, by_node_or_tree), np.mean(intercepts, axis=0)])


def fit_forest(
    features: Float[np.ndarray, "example feature"],
    columns: Int[np.ndarray, " chosen"],
    target: Float[np.ndarray, "example output"],
    *,
    series: int,
    seed: int,
) -> Forest:
    """Boost trees on `columns` of examples cut from this many `series`, with a model per stage."""
    # Imported late: it takes a second, and only training needs it.
    from sklearn import ensemble
    from threadpoolctl import threadpool_limits

    outputs, many = target.shape[1], series >= MANY_SERIES
    rounds = max(len(STAGES) * 4, min(300 if many else 100, MAX_TREES // outputs))
    # A leaf should hold several series, and not just the prefixes of one.
    series_in_leaf = np.clip(series / 30, 3, 25)
    settings = {
        "learning_rate": LEARNING_RATE,
        "max_iter": rounds,
        "max_depth": 5 if many else 3,
        "max_leaf_nodes": 12,
        "min_samples_leaf": max(2, round(series_in_leaf * len(features) / series)),
        "l2_regularization": 3 * len(features) / series,
        "max_features": 0.3,
        "max_bins": 63,
        "early_stopping": False,
        "random_state": seed,
    }
    inputs = features[:, columns]
    if outputs == 1:
        booster, answers = ensemble.HistGradientBoostingRegressor(**settings), target[:, 0]
    else:
        # One blank example of each class keeps a class that this fold lacks.
        inputs = np.vstack([inputs, np.full((outputs, len(columns)), np.nan)])
        answers = np.concatenate([target.argmax(axis=1), np.arange(outputs)])
        booster = ensemble.HistGradientBoostingClassifier(**settings)
    with threadpool_limits(1 if inputs.size < THREADED_CELLS else None, user_api="openmp"):
        booster.fit(inputs, answers)
    return export_forest(booster, columns, outputs)


def export_forest(booster: Any, columns: Int[np.ndarray, " chosen"], outputs: int) -> Forest:
    """Copy the trees of a histogram booster that was fitted on `columns`.

    scikit-learn has no public view of them, so a test compares the copy with the original.
    """
    rounds = booster._predictors
    trees = [tree.nodes for trees_of_round in rounds for tree in trees_of_round]
    sizes = [len(tree) for tree in trees]
    roots = np.cumsum([0, *sizes[:-1]], dtype=np.int32)
    nodes = np.concatenate(trees)
    children = np.stack([nodes["left"], nodes["right"]], axis=1) + np.repeat(roots, sizes)[:, None]
    leaves = np.flatnonzero(nodes["is_leaf"])
    children[leaves] = leaves[:, None]

    # Two classes share one tree in a round, which gives the second one's logit.
    fed = np.eye(outputs)[-len(rounds[0]) :]
    in_stage = np.arange(len(rounds))[:, None] < STAGES * len(rounds)
    gains = np.einsum("rm,to->rtmo", in_stage, fed).reshape(len(trees), len(STAGES), outputs)
    return Forest(
        feature=columns[nodes["feature_idx"]].astype(np.int32),
        threshold=nodes["num_threshold"].copy(),
        missing_goes_right=nodes["missing_go_to_left"] == 0,
        children=children.astype(np.int32),
        value=nodes["value"].copy(),
        roots=roots,
        gains=gains,
        intercept=np.ravel(booster._baseline_prediction) @ fed,
    )
