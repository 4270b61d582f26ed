"""Scores of predictions, and the distribution that a prediction's quantiles stand for."""

import functools
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from acssm_jax.core.levels import LEVELS, NORMAL_SCORES

Quantiles = Float[np.ndarray, "*value level"]
Q05, Q50, Q95 = (int(np.argmin(abs(LEVELS - level))) for level in (0.05, 0.5, 0.95))


def value_at(
    quantiles: Quantiles, score: Float[np.ndarray, "*#value"]
) -> Float[np.ndarray, "*value"]:
    """The quantile at a normal score: linear between the known ones, and on beyond them."""
    bounds = [-np.inf, *NORMAL_SCORES[1:-1], np.inf]
    value = quantiles[..., Q50]
    for index, width in enumerate(np.diff(NORMAL_SCORES)):
        low, high = bounds[index], bounds[index + 1]
        slope = (quantiles[..., index + 1] - quantiles[..., index]) / width
        value = value + slope * (np.clip(score, low, high) - np.clip(0, low, high))
    return value


@functools.cache
def _grid(count: int) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, "level point"]]:
    """Evenly spaced levels, and the matrix that takes a prediction's quantiles to theirs."""
    levels = (np.arange(count) + 0.5) / count
    scores = np.array([NormalDist().inv_cdf(level) for level in levels.tolist()])
    return levels, value_at(np.eye(len(LEVELS))[:, None], scores[None])


def standard_deviation(quantiles: Quantiles) -> Float[np.ndarray, "*value"]:
    """The standard deviation of the distribution with these quantiles."""
    centred = quantiles - quantiles[..., Q50, None]
    covariance = np.cov(_grid(20_000)[1], bias=True)
    return np.sqrt(np.maximum(((centred @ covariance) * centred).sum(axis=-1), 0))


def crps(quantiles: Float[np.ndarray, "value level"], truth: Float[np.ndarray, " value"]) -> float:
    """The mean continuous ranked probability score: twice the pinball loss over all levels."""
    levels, matrix = _grid(100)
    total = 0.0
    for level, column in zip(levels, matrix.T, strict=True):
        error = truth - quantiles @ column
        total += np.maximum(level * error, (level - 1) * error).mean()
    return 2 * total / len(levels)


def point_scores(
    guess: Float[np.ndarray, " value"], truth: Float[np.ndarray, " value"]
) -> dict[str, float]:
    """The pooled squared and absolute errors."""
    error = guess.astype(np.float64) - truth
    return {"mse": float(np.mean(error**2)), "mae": float(np.mean(abs(error)))}


def coverage(
    quantiles: Float[np.ndarray, "value level"], truth: Float[np.ndarray, " value"]
) -> float:
    """The share of values inside the 90% band, ends included."""
    return float(np.mean((quantiles[:, Q05] <= truth) & (truth <= quantiles[:, Q95])))
