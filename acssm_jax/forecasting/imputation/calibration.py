"""Stage 6: blending the median with simpler estimates, and scaling the prediction intervals.

Both are learned on held-out cells. Each variable has its own blend and conformal factors for each
range of distances to the nearest observation. Where it has few cells they are drawn towards the
variable's, and those towards the table's.
"""

import itertools
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.imputation.network import loss_weights
from acssm_jax.forecasting.imputation.regression import CellEstimates
from acssm_jax.forecasting.imputation.settings import ImputerSettings
from acssm_jax.stats import conformal
from acssm_jax.stats.quantiles import Q50

# The candidates are the network, the regression, kriging and the line. These are all of their
# blends in quarters.
_QUARTERS: Final = [each for each in itertools.product(range(5), repeat=4) if sum(each) == 4]
BLENDS: Final = np.array(_QUARTERS) / 4
# The log of each blend's prior probability. It favours the network, whose final form has learned
# from more rows than the one that is validated.
BLEND_PRIOR = BLENDS @ np.array([6.0, 3.0, 2.0, 0.0])
# A wider group counts as this many cells of a narrower one.
POOLED_COUNT = 60.0
# Held-out rows differ from the others, so no group counts as more than this many.
MOST_COUNT = 1000.0
# The cells of one outage err together. One at this distance from an observation counts as half.
HALF_COUNT_DISTANCE = 3.0
# In mean errors. A blend's loss grows only with the log of a larger error.
HEAVY_TAIL = 4.0
# In scales. Errors below this are rounding.
LEAST_ERROR = 1e-6
# The share of cells inside each interval, from the widest to the narrowest.
COVERAGES = (LEVELS[:Q50:-1] - LEVELS[:Q50]).astype(float)
# A fit to n observations understates its error by about this share over the square root of n.
OPTIMISM = 1.6
FACTOR_RANGE = (0.05, 20.0)

Quantiles = Float[np.ndarray, "cell level"]
# For each variable the indices of its cells, and of those in each range of distances.
Groups = list[tuple[np.ndarray, list[np.ndarray]]]


class ImputerCalibration(NamedTuple):
    """The weight of each candidate in the median, and the conformal factor of each interval."""

    blend: Float[np.ndarray, "variable range candidate"]
    factors: Float[np.ndarray, "variable range interval"]

    @classmethod
    def prior(cls, settings: ImputerSettings, variables: int, observations: float) -> Self:
        """What is used where no cell was held out, for so many `observations` of a variable."""
        groups = (variables, 2 * (len(settings.distance_edges) + 1))
        factor = 1 + OPTIMISM / np.sqrt(max(observations, 1))
        return cls(np.tile(_mean_blend(BLEND_PRIOR), (*groups, 1)), np.full((*groups, Q50), factor))

    def apply(
        self, settings: ImputerSettings, cells: CellEstimates, quantiles: Quantiles
    ) -> Quantiles:
        """The calibrated quantiles. One that is next to a repeated value becomes that value."""
        quantiles, repeated = self._adjusted(settings, cells, quantiles), cells.repeated[:, None]
        is_near = abs(quantiles - repeated) < settings.snap * cells.scale[:, None]
        return np.where(is_near, repeated, quantiles)

    def fitted(
        self,
        settings: ImputerSettings,
        cells: CellEstimates,
        quantiles: Quantiles,
        truth: Float[np.ndarray, " cell"],
        counts: Float[np.ndarray, " cell"],
    ) -> Self:
        """Fit to held-out cells that have a scale, with this calibration as the prior.

        A cell of the table that was masked several times `counts` as less than one each time.
        """
        if not len(truth):
            return self
        counts = counts / (1 + cells.distance / HALF_COUNT_DISTANCE)
        ranges, groups = _range(settings, cells), []
        for variable, blends in enumerate(self.blend):
            own = np.flatnonzero(cells.variable == variable)
            groups.append((own, [own[ranges[own] == index] for index in range(len(blends))]))
        blended = self._replace(blend=_fit_blend(groups, cells, quantiles, truth, counts))
        factors = _fit_factors(groups, blended._adjusted(settings, cells, quantiles), truth, counts)
        return blended._replace(factors=self.factors * factors)

    def _adjusted(
        self, settings: ImputerSettings, cells: CellEstimates, quantiles: Quantiles
    ) -> Quantiles:
        group = cells.variable, _range(settings, cells)
        median = cells.line + (self.blend[group] * _candidates(cells, quantiles)).sum(axis=1)
        offsets = quantiles - quantiles[:, Q50, None]
        return median[:, None] + conformal.stretch(offsets, self.factors[group])


def _range(settings: ImputerSettings, cells: CellEstimates) -> Int[np.ndarray, " cell"]:
    """Each cell's range of distances. Those with an observation on one side only have their own."""
    return 2 * np.searchsorted(settings.distance_edges, cells.distance) + ~cells.two_sided


def _candidates(cells: CellEstimates, quantiles: Quantiles) -> Float[np.ndarray, "cell candidate"]:
    """Each candidate's distance from the line."""
    candidates = np.column_stack([quantiles[:, Q50], cells.base, cells.kriged, cells.line])
    return candidates - cells.line[:, None]


def _mean_blend(evidence: Float[np.ndarray, " blend"]) -> Float[np.ndarray, " candidate"]:
    """The mean of the blends, weighted by the exponential of their evidence."""
    belief = np.exp(evidence - evidence.max())
    return belief @ BLENDS / belief.sum()


def _fit_blend(
    groups: Groups,
    cells: CellEstimates,
    quantiles: Quantiles,
    truth: Float[np.ndarray, " cell"],
    counts: Float[np.ndarray, " cell"],
) -> Float[np.ndarray, "variable range candidate"]:
    """Average the blends by their likelihood, under errors with heavy tails."""
    errors = abs(_candidates(cells, quantiles) @ BLENDS.T - (truth - cells.line)[:, None])
    errors *= (loss_weights(cells) / cells.scale)[:, None]
    for own, _ in groups:
        if len(own):
            pulled = np.minimum(errors[own], np.quantile(errors[own], 0.98))
            errors[own] /= max(pulled.mean(axis=0).min(), LEAST_ERROR)
    log_likelihood = -counts[:, None] * HEAVY_TAIL * np.log1p(errors / HEAVY_TAIL)

    def evidence(chosen: np.ndarray, most: float) -> Float[np.ndarray, " blend"]:
        """From no more than `most` cells' worth."""
        return log_likelihood[chosen].sum(axis=0) * most / max(counts[chosen].sum(), most)

    table = evidence(np.arange(len(truth)), POOLED_COUNT) if len(groups) > 1 else 0
    blend = []
    for own, ranges in groups:
        wider = BLEND_PRIOR + table + evidence(own, 2 * POOLED_COUNT)
        blend.append([_mean_blend(wider + evidence(each, MOST_COUNT) / 2) for each in ranges])
    return np.array(blend)


def _fit_factors(
    groups: Groups,
    quantiles: Quantiles,
    truth: Float[np.ndarray, " cell"],
    counts: Float[np.ndarray, " cell"],
) -> Float[np.ndarray, "variable range interval"]:
    """The conformal factor of each interval, shrunk towards that of the wider group."""
    median = quantiles[:, Q50, None]
    below, above = quantiles[:, :Q50] - median, quantiles[:, :Q50:-1] - median
    scores = conformal.conformity_scores(truth[:, None] - median, below, above, FACTOR_RANGE)

    def log_factors(chosen: np.ndarray, priors: list[float], prior_count: float) -> list[float]:
        levels, weights = conformal.conformal_level(COVERAGES, max(len(chosen), 1)), counts[chosen]
        shared = {"count": weights.sum(), "prior_count": prior_count, "weights": weights}
        return [
            conformal.log_factor(column, level, prior=prior, **shared)
            for column, level, prior in zip(scores[chosen].T, levels, priors, strict=True)
        ]

    table = log_factors(np.arange(len(truth)), [0.0] * Q50, POOLED_COUNT / 2)
    factors = []
    for own, ranges in groups:
        wider = log_factors(own, table, POOLED_COUNT) if len(groups) > 1 else table
        factors.append([log_factors(each, wider, POOLED_COUNT) for each in ranges])
    return np.exp(factors)
