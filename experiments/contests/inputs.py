"""Inputs that need more than a scale: skewed variables, and those given once for each series."""

import numpy as np
from jaxtyping import Float
from scipy import special

# A static variable with no more values than this is taken for a category.
MOST_CATEGORIES = 5
# The quantiles between which a normal score is interpolated.
LEVELS = (np.arange(200) + 0.5) / 200


def normal_scores(
    values: Float[np.ndarray, " value"], training: Float[np.ndarray, " training"]
) -> Float[np.ndarray, " value"]:
    """Map values so that the `training` ones would be standard normal. NaN stays NaN."""
    known = training[~np.isnan(training)]
    knots, knot = np.unique(np.quantile(known, LEVELS) if known.size else 0, return_inverse=True)
    # Tied quantiles share their mean level.
    levels = np.bincount(knot, LEVELS) / np.bincount(knot) if known.size else np.array([0.5])
    present = ~np.isnan(values)
    scores = np.full(len(values), np.nan, np.float32)
    scores[present] = np.interp(values[present], knots, special.ndtri(levels))
    return scores


def static_covariates(
    values: Float[np.ndarray, "series static"], training: Float[np.ndarray, "training static"]
) -> Float[np.ndarray, "series covariate"]:
    """A flag for each category, or else a normal score and a flag for a missing one."""
    columns = [np.zeros((len(values), 0))]
    for column, seen in zip(values.T, training.T, strict=True):
        categories = np.unique(seen[~np.isnan(seen)])
        if len(categories) <= MOST_CATEGORIES:
            columns.append(column[:, None] == categories)
        else:
            columns += [np.nan_to_num(normal_scores(column, seen)), np.isnan(column)]
    return np.column_stack(columns).astype(np.float32)
