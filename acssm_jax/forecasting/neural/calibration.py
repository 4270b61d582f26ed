"""What held-out rows decide: the conformal factors of the prediction intervals, and the copula."""

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.neural.episodes import EvaluationSet
from acssm_jax.forecasting.neural.postprocessing import Postprocessing
from acssm_jax.nn.batch import Prediction
from acssm_jax.stats import conformal
from acssm_jax.stats.copula import Copula
from acssm_jax.stats.quantiles import Q05, Q50, Q95, normal_scores

# For imputations and then forecasts, how much each output's intervals are stretched.
Factors = Float[np.ndarray, "2 output"]

COVERAGE = 0.9
FACTOR_RANGE = (0.5, 4.0)
# In held-out stretches of series: what a factor of 1 is worth against the one that all outputs
# share, and what that one is worth against an output's own.
SHARED_PRIOR, OUTPUT_PRIOR = 2, 20


def calibrate(
    postprocessing: Postprocessing,
    raw: Prediction,
    evaluation_set: EvaluationSet,
    truth: Float[np.ndarray, "query output"],
) -> tuple[Factors, Float[np.ndarray, "query output"], Copula]:
    """Fit to a network's output for held-out values.

    Returns:
        The factors; those that the other half of the queries would give each query, with which
        its coverage is not self-made; and the copula.
    """
    episode, is_forecast = evaluation_set.episode, evaluation_set.is_forecast
    owner = episode.series.owner[episode.asked]
    quantiles = postprocessing.in_user_units(raw, np.ones((1, 1)))[1]
    below, median, above = (quantiles[..., level] for level in (Q05, Q50, Q95))
    scores = conformal.conformity_scores(
        truth - median, below - median, above - median, FACTOR_RANGE
    )
    scored = episode.scored & ~postprocessing.constraints.fixed

    def log_factors(cells: Bool[np.ndarray, "query output"]) -> list[float]:
        count = len(np.unique(owner[cells.any(axis=1)]))
        shared = conformal.log_factor(
            scores[cells], COVERAGE, count=count, prior_count=SHARED_PRIOR
        )
        return [
            conformal.log_factor(
                scores[rows, output],
                COVERAGE,
                count=len(np.unique(owner[rows])),
                prior=shared,
                prior_count=OUTPUT_PRIOR,
            )
            for output, rows in enumerate(cells.T)
        ]

    def factors(used: Bool[np.ndarray, " query"]) -> Factors:
        tasks = (used & ~is_forecast, used & is_forecast)
        return np.exp([log_factors(scored & queries[:, None]) for queries in tasks])

    fold = evaluation_set.fold
    crossed = np.stack([factors(fold), factors(~fold)])[fold.astype(int), is_forecast.astype(int)]

    output, query = np.nonzero((episode.scored & is_forecast[:, None]).T)
    calibrated = postprocessing.in_user_units(raw, crossed)[1]
    copula = Copula.fit(
        normal_scores(calibrated[query, output], truth[query, output]),
        variable=output,
        origin=evaluation_set.origin[query],
        row=episode.asked[query],
        lead=evaluation_set.lead[query],
        variables=truth.shape[1],
    )
    return factors(np.ones(len(truth), bool)), crossed, copula
