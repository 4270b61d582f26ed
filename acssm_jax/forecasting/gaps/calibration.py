"""Blending the median with simpler guesses and scaling the bands, both on held-out cells.

Each variable has its own blend and factors for each range of distances to the nearest observation.
Where it has few cells they are drawn towards the variable's, and those towards the table's.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.gaps.network import MEDIAN, Guesses

# In steps, and off the whole numbers so that rounding cannot move a cell across one.
DISTANCE_EDGES = np.array([1.45, 4.45, 16.45])
# Cells with an observation on one side only have ranges of their own.
RANGES = 2 * (len(DISTANCE_EDGES) + 1)
# The candidates are the network, the regression, kriging and the line. These are all of their
# blends in quarters.
BLENDS = np.array([each for each in itertools.product(range(5), repeat=4) if sum(each) == 4]) / 4
# The log of each blend's prior probability.
BLEND_PRIOR = BLENDS @ np.array([3.0, 1.5, 1.5, 0.0])
# A wider group counts as this many cells of a narrower one.
POOLED_COUNT = 60.0
# The share of cells inside each band, from the widest to the narrowest.
COVERAGES = (LEVELS[:MEDIAN:-1] - LEVELS[:MEDIAN]).astype(float)
FACTOR_RANGE = (0.05, 20.0)


class Calibration(NamedTuple):
    """The weight of each candidate in the median, and the factor on each band's width."""

    blend: Float[np.ndarray, "variable range candidate"]
    factors: Float[np.ndarray, "variable range band"]

    @classmethod
    def neutral(cls, variables: int) -> Self:
        """What is used where no cell was held out."""
        blend = np.tile(_believed(BLEND_PRIOR), (variables, RANGES, 1))
        return cls(blend, np.ones((variables, RANGES, MEDIAN)))

    def apply(
        self, cells: Guesses, quantiles: Float[np.ndarray, "cell level"]
    ) -> Float[np.ndarray, "cell level"]:
        """The calibrated quantiles."""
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
    variables: int,
    cells: Guesses,
    quantiles: Float[np.ndarray, "cell level"],
    truth: Float[np.ndarray, " cell"],
    counts: Float[np.ndarray, " cell"],
) -> Calibration:
    """Fit to held-out cells. Each `counts` as less than one if it was hidden several times."""
    result = Calibration.neutral(variables)
    ranges = _range(cells)
    groups = {
        variable: np.flatnonzero((cells.variable == variable) & (cells.weight > 0))
        for variable in range(variables)
    }
    usable = np.flatnonzero(cells.weight > 0)

    guessed = _candidates(cells, quantiles) @ BLENDS.T
    losses = abs(guessed - (truth - cells.line)[:, None]) * (cells.weight / cells.scale)[:, None]
    for own in groups.values():
        if len(own):
            losses[own] /= losses[own].mean(axis=0).min() + 1e-6

    def evidence(chosen: np.ndarray, most: float) -> Float[np.ndarray, " blend"]:
        """The Laplace log likelihood of each blend, from no more than `most` cells' worth."""
        return -counts[chosen] @ losses[chosen] * min(1, most / max(counts[chosen].sum(), 1))

    pooled = BLEND_PRIOR + evidence(usable, POOLED_COUNT)
    for variable, own in groups.items():
        wider = pooled * (1 if variables > 1 else 0) + evidence(own, 2 * POOLED_COUNT)
        wider += BLEND_PRIOR * (variables == 1)
        for index in range(RANGES):
            narrow = evidence(own[ranges[own] == index], np.inf)
            result.blend[variable, index] = _believed(wider + 0.5 * narrow)

    blended = result.apply(cells, quantiles)
    offsets = blended - blended[:, MEDIAN, None]
    error = (truth - blended[:, MEDIAN])[:, None]
    reach = np.where(error < 0, offsets[:, :MEDIAN], offsets[:, :MEDIAN:-1])
    needed = np.divide(error, reach, out=np.ones_like(reach), where=reach != 0)
    needed = np.log(needed.clip(*FACTOR_RANGE))

    def log_factors(chosen: np.ndarray, prior: np.ndarray, prior_count: float) -> np.ndarray:
        """The conformal factors of some cells, shrunk towards `prior`."""
        count = counts[chosen].sum()
        if not count:
            return prior
        levels = np.minimum(COVERAGES * (1 + 1 / count), 1)
        found = np.quantile(needed[chosen], levels, axis=0).diagonal()
        return prior + (found - prior) * count / (count + prior_count)

    pooled = log_factors(usable, np.zeros(MEDIAN), POOLED_COUNT / 4)
    for variable, own in groups.items():
        wider = log_factors(own, pooled, POOLED_COUNT)
        for index in range(RANGES):
            narrow = log_factors(own[ranges[own] == index], wider, 2 * POOLED_COUNT)
            result.factors[variable, index] = np.exp(narrow)
    return result
