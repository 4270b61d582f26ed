"""Forecasts for a series with no history, from the series that share its static covariates.

In the logarithmic view, a value is a level that the static covariates predict, a season that all
series share, the covariates' effects, and an error like those of the table's own series.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.structural.ensemble import Ensemble
from acssm_jax.forecasting.structural.histories import Histories
from acssm_jax.forecasting.structural.network import LEVELS
from acssm_jax.forecasting.structural.scales import LOGARITHMIC
from acssm_jax.stats.ridge import evidence_ridge

# A series' level is that of its last values, and the season is fitted to at most this many in all.
RECENT_VALUES, MOST_VALUES = 56, 50_000
# A level's error is measured on series that its regression has not seen, in this many folds.
FOLDS = 5


class ColdStart(NamedTuple):
    """For each variable, in the logarithmic view of the table's common unit."""

    static: Float[np.ndarray, "variable static"]
    seasonal: Float[np.ndarray, "variable coefficient"]
    # Of what those and the covariates' effects leave.
    quantiles: Float[np.ndarray, "variable level"]

    @classmethod
    def fit(cls, histories: Histories, ensemble: Ensemble) -> Self | None:
        """None unless several series have static covariates."""
        if not histories.static.any():
            return None
        fits = [_fit(histories, ensemble, k) for k in range(len(histories.observations))]
        return cls._make(map(np.array, zip(*fits, strict=True)))

    def forecast(
        self, histories: Histories, ensemble: Ensemble, variable: int, rows: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n level"]:
        """The quantiles at some rows, in the user's units."""
        scales = ensemble.scales
        centre = histories.static[histories.panel.owner[rows]] @ self.static[variable]
        centre += histories.seasonal[rows] @ self.seasonal[variable]
        first = histories.panel.offsets[histories.panel.owner[rows]]
        centre += ensemble.filters.effects.total(histories, variable, LOGARITHMIC, rows, first)
        seen = centre[:, None] + self.quantiles[variable]
        return scales.unit[variable] * scales.from_view(variable, LOGARITHMIC, seen)


def _fit(histories: Histories, ensemble: Ensemble, variable: int) -> tuple[np.ndarray, ...]:
    observed, scales = histories.observations[variable], ensemble.scales
    if not len(observed.rows):
        sizes = (histories.static.shape[1], histories.seasonal.shape[1], len(LEVELS))
        return tuple(map(np.zeros, sizes))
    age = observed.lengths[observed.owner] - observed.position
    used = age <= max(MOST_VALUES // len(observed), RECENT_VALUES)
    rows, recent = observed.rows[used], age[used] <= RECENT_VALUES
    series, owner = np.unique(observed.owner[used], return_inverse=True)
    values = scales.to_view(variable, LOGARITHMIC, observed.values[used] / scales.unit[variable])
    values = values - ensemble.filters.effects.total(histories, variable, LOGARITHMIC, rows)

    within = values - (np.bincount(owner, values) / np.bincount(owner))[owner]
    seasonal = _ridge(histories.seasonal[rows], within)[0]
    values, owner = (values - histories.seasonal[rows] @ seasonal)[recent], owner[recent]
    levels, static = np.bincount(owner, values) / np.bincount(owner), histories.static[series]
    coefficients, intercept = _ridge(static, levels)
    expected, fold = np.full(len(series), levels.mean()), np.arange(len(series)) % FOLDS
    # Shuffled, since series often come in an order that repeats their groups.
    fold = np.random.default_rng(0).permutation(fold)
    for own in (fold == k for k in np.unique(fold) if len(series) > 1):
        slopes, constant = _ridge(static[~own], levels[~own])
        expected[own] = static[own] @ slopes + constant
    errors = values - expected[owner]
    return coefficients, seasonal, intercept + np.quantile(errors - np.median(errors), LEVELS)


def _ridge(
    inputs: Float[np.ndarray, "row input"], target: Float[np.ndarray, " row"]
) -> tuple[Float[np.ndarray, " input"], float]:
    """The coefficients and the intercept."""
    mean, coefficients = inputs.mean(axis=0), np.zeros(inputs.shape[1])
    if inputs.size and np.ptp(target):
        coefficients = evidence_ridge(inputs - mean, target - target.mean()).coefficients
    return coefficients, float(target.mean() - mean @ coefficients)
