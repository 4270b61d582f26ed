"""Split conformal calibration of prediction intervals (Romano, Patterson and Candes, 2019).

Every model calibrates in the same three steps, and chooses only its groups and their priors:

1. `conformity_scores` says how far each held-out interval had to stretch to reach the truth.
2. `log_factor` takes a quantile of a group's scores, and shrinks it towards a wider group's.
3. `stretch` applies the factor to a new prediction.
"""

import numpy as np
from jaxtyping import Float

Numbers = Float[np.ndarray, "*#shape"] | float


def conformity_scores(
    error: Float[np.ndarray, "*#case"],
    below: Float[np.ndarray, "*case"],
    above: Float[np.ndarray, "*case"],
    limits: tuple[float, float],
) -> Float[np.ndarray, "*case"]:
    """The log of the factor, within `limits`, by which each interval would just hold the truth.

    The truth (`error`) and the interval's ends (`below`, `above`) are measured from the median.
    No factor moves an end that lies on the median, so such a case asks for a factor of 1.
    """
    end = np.where(error < 0, below, above)
    needed = np.divide(error, end, out=np.ones_like(end), where=end != 0)
    return np.log(needed.clip(*limits))


def conformal_level(coverage: Numbers, count: float) -> np.ndarray:
    """The level at which `count` scores are read, so that a new one is covered this often.

    A new score falls in one of `count + 1` places among the others, so the level moves outward.
    """
    return np.clip(coverage * (1 + 1 / count), -1, 1)


def score_quantile(
    scores: Float[np.ndarray, " case"],
    level: Numbers,
    weights: Float[np.ndarray, " case"] | None = None,
) -> np.ndarray:
    """The scores' quantile: interpolated, or with `weights` one of the scores themselves."""
    if weights is None:
        return np.quantile(scores, level)
    return np.quantile(scores, level, weights=weights, method="inverted_cdf")


def shrink(estimate: float, count: float, prior: float, prior_count: float) -> float:
    """The mean of an estimate from `count` cases and a prior that is worth `prior_count`."""
    return (count * estimate + prior_count * prior) / (count + prior_count)


def log_factor(
    scores: Float[np.ndarray, " case"],
    level: float,
    *,
    count: float,
    prior_count: float,
    prior: float = 0.0,
    weights: Float[np.ndarray, " case"] | None = None,
) -> float:
    """The log of one group's conformal factor.

    Args:
        scores: the group's `conformity_scores`.
        level: the quantile of them to take.
        count: how many independent cases they are worth.
        prior_count: how many the prior is worth.
        prior: the log factor of a wider group, and the answer if there are no cases.
        weights: how much each case counts.
    """
    if not len(scores) or not count:
        return prior
    estimate = float(score_quantile(scores, level, weights))
    return shrink(estimate, count, prior, prior_count)


def stretch(
    quantiles: Float[np.ndarray, "*case level"], factors: Float[np.ndarray, "*#case #interval"]
) -> Float[np.ndarray, "*case level"]:
    """Scale quantiles about their median, by one factor or one for each interval, widest first."""
    middle = quantiles.shape[-1] // 2
    median = quantiles[..., middle, None]
    offsets = quantiles - median
    offsets[..., :middle] *= factors
    offsets[..., :middle:-1] *= factors
    return median + np.sort(offsets, axis=-1)
