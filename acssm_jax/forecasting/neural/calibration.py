"""From a network's output to bands that held-out values bear out, in the user's units."""

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.neural.episodes import EvaluationSet
from acssm_jax.forecasting.neural.preprocessing import Preprocessing
from acssm_jax.forecasting.neural.rules import Rules
from acssm_jax.nn.batch import Prediction
from acssm_jax.series.metrics import Q05, Q50, Q95

# For filled gaps and then forecasts, how much each output's band is stretched.
BandFactors = Float[np.ndarray, "2 output"]

NARROWEST, WIDEST = 0.5, 4.0
# An output's own factor counts as much as all outputs' once this many stretches of series show it.
EVIDENCE = 20


def in_user_units(
    preprocessing: Preprocessing,
    raw: Prediction,
    factors: Float[np.ndarray, "#query output"],
    rules: Rules | None = None,
) -> Prediction:
    """Stretch the quantiles about the median, and keep them to the values that can occur."""
    rules = rules or Rules.learned(preprocessing)
    offset, scale = preprocessing.scaling
    mean = raw.mean * scale + offset
    quantiles = raw.quantiles * scale[:, None] + offset[:, None]
    median = rules.snapped(preprocessing, quantiles[..., Q50])[..., None]
    quantiles[..., Q50, None] = median
    quantiles[..., :Q50] = np.minimum(quantiles[..., :Q50], median)
    quantiles[..., Q50:] = np.maximum(quantiles[..., Q50:], median)
    quantiles = median + (quantiles - median) * factors[..., None]

    low = rules.floor
    mean, quantiles = np.maximum(mean, low), np.maximum(quantiles, low[..., None])
    return raw._replace(mean=mean, quantiles=quantiles)


def fit_band_factors(
    preprocessing: Preprocessing,
    raw: Prediction,
    evaluation_set: EvaluationSet,
    truth: Float[np.ndarray, "query output"],
    used: Bool[np.ndarray, " query"],
) -> BandFactors:
    """The band factors at which 90% of the `used` queries' values fall inside the band."""
    quantiles = in_user_units(preprocessing, raw, np.ones((1, 1))).quantiles
    error = truth - quantiles[..., Q50]
    room = np.where(error > 0, quantiles[..., Q95], quantiles[..., Q05]) - quantiles[..., Q50]
    needed = abs(error) / np.maximum(abs(room), 1e-9 * preprocessing.scaling.scale)
    episode = evaluation_set.episode
    owner = episode.series.owner[episode.asked]

    def enough(sample: Float[np.ndarray, " value"]) -> float:
        return float(np.log(np.clip(np.quantile(sample, 0.9), NARROWEST, WIDEST)))

    log_factor = np.zeros((2, truth.shape[1]))
    for task in (0, 1):
        scored = episode.scored & (used & (evaluation_set.is_forecast == task))[:, None]
        scored[:, preprocessing.fixed] = False
        outputs = np.flatnonzero(scored.any(axis=0))
        if not len(outputs):
            continue
        pieces = len(np.unique(owner[scored.any(axis=1)]))
        # A few series are a poor guide, so each estimate leans on the wider one before it.
        log_factor[task] = enough(needed[scored]) * pieces / (pieces + 2)
        for output in outputs:
            rows = scored[:, output]
            trust = 1 - EVIDENCE / (EVIDENCE + len(np.unique(owner[rows])))
            change = enough(needed[rows, output]) - log_factor[task, output]
            log_factor[task, output] += trust * change
    return np.exp(log_factor)


def cross_calibrated(
    preprocessing: Preprocessing,
    raw: Prediction,
    evaluation_set: EvaluationSet,
    truth: Float[np.ndarray, "query output"],
) -> Prediction:
    """Calibrate each half of the queries by the other, so that the coverage is not self-made."""
    by_fold = np.stack(
        [
            fit_band_factors(preprocessing, raw, evaluation_set, truth, evaluation_set.fold != k)
            for k in (0, 1)
        ]
    )
    return in_user_units(
        preprocessing,
        raw,
        by_fold[evaluation_set.fold.astype(int), evaluation_set.is_forecast.astype(int)],
    )
