"""Forecasts and filled gaps of held-out rows, with the rules applied, beside naive baselines."""

import numpy as np
from jaxtyping import Float

from acssm_jax.forecasting.evaluation import Scored
from acssm_jax.forecasting.structural.corrector import LEVELS, Quantiles
from acssm_jax.forecasting.structural.drafts import Drafts
from acssm_jax.forecasting.structural.histories import Histories, Neighbours
from acssm_jax.forecasting.structural.rules import Rules
from acssm_jax.forecasting.structural.training import Validation

BAND_LEVELS = (0.05, 0.5, 0.95)


def cross_calibrated(validation: Validation, variables: int, *, shared: bool) -> Quantiles:
    """Each half of the held-out forecasts as the other half would calibrate it, in scales."""
    held_out = validation.held_out
    quantiles = np.zeros_like(held_out.candidates.consensus)
    if len(quantiles):
        by = held_out.time if shared else held_out.series
        first = by <= np.median(by)
        for half in (first, ~first):
            calibration = validation.calibration(variables, among=~half)
            quantiles[half] = calibration.apply(held_out.take(half).candidates)
    return quantiles


def scored_forecasts(
    histories: Histories, rules: Rules, drafts: Drafts, quantiles: Quantiles
) -> Scored:
    """Forecasts in scales, as the user would have got them. Each has seen a value."""
    panel = histories.panel
    last, mean = np.zeros((2, len(drafts.row)))
    for variable in np.unique(drafts.variable):
        own, track = drafts.variable == variable, histories.tracks[variable]
        stop = track.before(drafts.stop[own])
        start = track.offsets[panel.owner[drafts.row[own]]]
        sums = np.append(0, np.cumsum(track.value[:-1], dtype=np.longdouble))
        last[own], mean[own] = track.value[stop - 1], (sums[stop] - sums[start]) / (stop - start)
    none = np.full(len(last), np.nan)
    marginals = rules.constrain(
        drafts.in_units(quantiles),
        drafts.variable,
        Neighbours(none, last, none, none),
        rules.broken(panel)[panel.owner[drafts.row], drafts.variable],
    )
    truth = panel.values[drafts.row, drafts.variable]
    baselines = {"last_value": last} | _seasonal(drafts, truth) | {"series_mean": mean}
    low, median, high = marginals.at_levels(BAND_LEVELS).T
    return Scored(panel.owner[drafts.row], drafts.variable, truth, low, median, high, baselines)


def _seasonal(drafts: Drafts, truth: Float[np.ndarray, " draft"]) -> dict[str, np.ndarray]:
    """The value a season ago, for the period that suits this baseline best, if there is one."""
    if drafts.naive.shape[1] < 2 or not len(truth):
        return {}
    guesses = np.where(np.isnan(drafts.naive), drafts.naive[:, :1], drafts.naive)[:, 1:]
    errors = np.nansum(np.arcsinh(abs(guesses - drafts.in_scales(truth)[:, None])), axis=0)
    return {"seasonal": drafts.in_units(drafts.naive)[:, 1 + np.argmin(errors)]}


def ruled_gaps(scored: Scored, rules: Rules) -> Scored:
    """Filled gaps, cut off at zero and rounded where the rules say so."""
    none = np.full(len(scored.truth), np.nan)

    def ruled(values: np.ndarray) -> np.ndarray:
        same = np.broadcast_to(values[:, None], (len(values), len(LEVELS)))
        marginals = rules.constrain(same, scored.variable, Neighbours(none, none, none, none))
        return marginals.at_levels([0.5])[:, 0]

    return scored._replace(
        low=ruled(scored.low), median=ruled(scored.median), high=ruled(scored.high)
    )
