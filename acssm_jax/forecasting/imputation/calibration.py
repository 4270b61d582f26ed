"""Blending the median with simpler guesses and scaling the bands, both on held-out cells.

Each variable has its own blend and factors for each range of distances to the nearest observation.
Where it has few cells they are drawn towards the variable's, and those towards the table's.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.imputation.network import MEDIAN, loss_weights
from acssm_jax.forecasting.imputation.variable import Guesses

# In steps, and off the whole numbers so that rounding cannot move a cell across one.
DISTANCE_EDGES = np.array([1.45, 4.45, 16.45])
# Cells with an observation on one side only have ranges of their own.
RANGES = 2 * (len(DISTANCE_EDGES) + 1)
# The candidates are the network, the regression, kriging and the line. These are all of their
# blends in quarters.
BLENDS = np.array([each for each in itertools.product(range(5), repeat=4) if sum(each) == 4]) / 4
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
# The share of cells inside each band, from the widest to the narrowest.
COVERAGES = (LEVELS[:MEDIAN:-1] - LEVELS[:MEDIAN]).astype(float)
# In scales. A band that ends a hair above zero would miss every dry day.
SNAP = 0.1
# A fit to n observations understates its error by about this share over the square root of n.
OPTIMISM = 1.6
FACTOR_RANGE = (0.05, 20.0)


class Calibration(NamedTuple):
    """The weight of each candidate in the median, and the factor on each band's width."""

    blend: Float[np.ndarray, "variable range candidate"]
    factors: Float[np.ndarray, "variable range band"]

    @classmethod
    def neutral(cls, variables: int, observations: float) -> Self:
        """What is used where no cell was held out, for so many `observations` of a variable."""
        blend = np.tile(_believed(BLEND_PRIOR), (variables, RANGES, 1))
        factor = 1 + OPTIMISM / np.sqrt(max(observations, 1))
        return cls(blend, np.full((variables, RANGES, MEDIAN), factor))

    def apply(
        self, cells: Guesses, quantiles: Float[np.ndarray, "cell level"]
    ) -> Float[np.ndarray, "cell level"]:
        """The calibrated quantiles. One that is next to a repeated value becomes that value."""
        quantiles, repeated = self.adjusted(cells, quantiles), cells.repeated[:, None]
        return np.where(
            abs(quantiles - repeated) < SNAP * cells.scale[:, None], repeated, quantiles
        )

    def adjusted(
        self, cells: Guesses, quantiles: Float[np.ndarray, "cell level"]
    ) -> Float[np.ndarray, "cell level"]:
        """The quantiles with the median blended and the bands scaled."""
        group = cells.variable, _range(cells)
        median = cells.line + (self.blend[group] * _candidates(cells, quantiles)).sum(axis=1)
        offsets = quantiles - quantiles[:, MEDIAN, None]
        offsets[:, :MEDIAN] *= self.factors[group]
        offsets[:, :MEDIAN:-1] *= self.factors[group]
        return median[:, None] + np.sort(offsets, axis=1)


def _range(cells: Guesses) -> Int[np.ndarray, " cell"]:
    return 2 * np.searchsorted(DISTANCE_EDGES, cells.distance) + ~cells.two_sided


def _candidates(cells: Guesses, quantiles: np.ndarray) -> Float[np.ndarray, "cell candidate"]:
    """Each candidate's distance from the line."""
    candidates = np.column_stack([quantiles[:, MEDIAN], cells.base, cells.kriged, cells.line])
    return candidates - cells.line[:, None]


def _believed(evidence: Float[np.ndarray, " blend"]) -> Float[np.ndarray, " candidate"]:
    """The mean of the blends, weighted by the exponential of their evidence."""
    belief = np.exp(evidence - evidence.max())
    return belief @ BLENDS / belief.sum()


def calibrate(
    neutral: Calibration,
    cells: Guesses,
    quantiles: Float[np.ndarray, "cell level"],
    truth: Float[np.ndarray, " cell"],
    counts: Float[np.ndarray, " cell"],
) -> Calibration:
    """Fit to held-out cells that have a scale, with `neutral` as the prior.

    A cell of the table that was hidden several times `counts` as less than one each time.
    """
    variables = len(neutral.blend)
    if not len(truth):
        return neutral
    counts = counts / (1 + cells.distance / HALF_COUNT_DISTANCE)
    blended = neutral._replace(blend=_fit_blend(variables, cells, quantiles, truth, counts))
    quantiles = blended.adjusted(cells, quantiles)
    return blended._replace(
        factors=neutral.factors * _fit_factors(variables, cells, quantiles, truth, counts)
    )


def _groups(variables: int, cells: Guesses) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """For each variable the indices of its cells, and of those in each range."""
    ranges = _range(cells)
    for variable in range(variables):
        own = np.flatnonzero(cells.variable == variable)
        yield own, [own[ranges[own] == index] for index in range(RANGES)]


def _fit_blend(
    variables: int,
    cells: Guesses,
    quantiles: Float[np.ndarray, "cell level"],
    truth: Float[np.ndarray, " cell"],
    counts: Float[np.ndarray, " cell"],
) -> Float[np.ndarray, "variable range candidate"]:
    """Average the blends by their likelihood, under errors with heavy tails."""
    errors = abs(_candidates(cells, quantiles) @ BLENDS.T - (truth - cells.line)[:, None])
    errors *= (loss_weights(cells) / cells.scale)[:, None]
    groups = list(_groups(variables, cells))
    for own, _ in groups:
        if len(own):
            pulled = np.minimum(errors[own], np.quantile(errors[own], 0.98))
            errors[own] /= max(pulled.mean(axis=0).min(), LEAST_ERROR)
    log_likelihood = -counts[:, None] * HEAVY_TAIL * np.log1p(errors / HEAVY_TAIL)

    def evidence(chosen: np.ndarray, most: float) -> Float[np.ndarray, " blend"]:
        """From no more than `most` cells' worth."""
        return log_likelihood[chosen].sum(axis=0) * most / max(counts[chosen].sum(), most)

    table = evidence(np.arange(len(truth)), POOLED_COUNT) if variables > 1 else 0
    blend = []
    for own, ranges in groups:
        wider = BLEND_PRIOR + table + evidence(own, 2 * POOLED_COUNT)
        blend.append([_believed(wider + evidence(each, MOST_COUNT) / 2) for each in ranges])
    return np.array(blend)


def _fit_factors(
    variables: int,
    cells: Guesses,
    quantiles: Float[np.ndarray, "cell level"],
    truth: Float[np.ndarray, " cell"],
    counts: Float[np.ndarray, " cell"],
) -> Float[np.ndarray, "variable range band"]:
    """The conformal factor of each band, shrunk towards that of the wider group."""
    offsets = quantiles - quantiles[:, MEDIAN, None]
    error = (truth - quantiles[:, MEDIAN])[:, None]
    reach = np.where(error < 0, offsets[:, :MEDIAN], offsets[:, :MEDIAN:-1])
    needed = np.divide(error, reach, out=np.ones_like(reach), where=reach != 0)
    needed = np.log(needed.clip(*FACTOR_RANGE))

    def log_factors(chosen: np.ndarray, prior: np.ndarray, prior_count: float) -> np.ndarray:
        count = counts[chosen].sum()
        if not count:
            return prior
        levels = np.minimum(COVERAGES * (1 + 1 / len(chosen)), 1)
        weights = counts[chosen]
        found = np.quantile(needed[chosen], levels, axis=0, method="inverted_cdf", weights=weights)
        return prior + (found.diagonal() - prior) * count / (count + prior_count)

    table = log_factors(np.arange(len(truth)), np.zeros(MEDIAN), POOLED_COUNT / 2)
    factors = []
    for own, ranges in _groups(variables, cells):
        wider = log_factors(own, table, POOLED_COUNT) if variables > 1 else table
        factors.append([log_factors(each, wider, POOLED_COUNT) for each in ranges])
    return np.exp(factors)
