"""One small network for all variables, which weighs the guesses and states the quantiles.

Its outputs are a shift, the log of a factor on each step between quantiles, and a gate on each
term. At zero they give the regressions' own answer, so the network only learns a correction.
"""

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.imputation.variable import Guesses, coarse
from acssm_jax.series.perceptron import Perceptron, Schedule

MEDIAN = len(LEVELS) // 2
# The quantiles at `LEVELS` of Student's t with five degrees of freedom, over its deviation.
PRIOR_QUANTILES = np.array([-2.606, -1.561, -0.563, 0.0, 0.563, 1.561, 2.606])
# What each step between two levels adds to each quantile, counting outwards from the median.
_ABOVE = np.arange(len(LEVELS)) > np.arange(len(LEVELS) - 1)[:, None]
STEPS = np.diff(PRIOR_QUANTILES)[:, None] * (_ABOVE.astype(float) - _ABOVE[:, MEDIAN, None])
LARGEST_LOG_FACTOR = 6.0
# The terms are many and alike, so their gates have to move more slowly than the shift.
GATE = 0.15
# The median's loss counts more than another level's.
LEVEL_WEIGHTS = np.where(np.arange(len(LEVELS)) == MEDIAN, 3.0, 1.0)
# In scales. A wilder value pulls no harder on a quantile, and might not fit a float32.
LARGEST_TARGET = 1e6
# A cell's weight in a loss stays within these bounds.
WEIGHT_RANGE = (0.3, 3.0)
WIDTHS = (64, 48)


def _decoded(
    outputs: Float[np.ndarray, "cell output"], terms: Float[np.ndarray, "cell term"]
) -> tuple[Float[np.ndarray, "cell level"], Float[np.ndarray, "cell step"]]:
    """The quantiles in scales from the base, and the factor on each step between them."""
    shift, log_factors, gates = (
        outputs[:, :1],
        outputs[:, 1 : len(LEVELS)],
        outputs[:, len(LEVELS) :],
    )
    factors = np.exp(log_factors.clip(-LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR))
    median = shift + GATE * (gates * terms).sum(axis=1, keepdims=True)
    return median + factors @ STEPS, factors


def quantiles(network: Perceptron | None, cells: Guesses) -> Float[np.ndarray, "cell level"]:
    """The quantiles in the user's units, before calibration."""
    scaled = _decoded(network(cells.features), cells.terms)[0] if network else PRIOR_QUANTILES
    return cells.base[:, None] + cells.scale[:, None] * scaled


def loss_weights(cells: Guesses) -> Float[np.ndarray, " cell"]:
    """The weight of each cell's error over its scale.

    Hard cells make up most of a variable's error, and easy ones teach more. This is in between.
    """
    log = np.log(cells.deviation)
    usual = (
        np.bincount(cells.variable, log)[cells.variable]
        / np.bincount(cells.variable)[cells.variable]
    )
    return np.exp((log - usual) / 2).clip(*WEIGHT_RANGE)


def trained(
    network: Perceptron | None,
    cells: Guesses,
    truth: Float[np.ndarray, " cell"],
    schedule: Schedule,
    rng: np.random.Generator,
) -> Perceptron:
    """Lower the pinball loss on cells that have a scale, starting from `network` or a new one."""
    target = coarse(((truth - cells.base) / cells.scale).clip(-LARGEST_TARGET, LARGEST_TARGET))
    weights = coarse(loss_weights(cells))

    def loss_gradient(batch: Int[np.ndarray, " cell"], outputs: np.ndarray) -> np.ndarray:
        terms = cells.terms[batch]
        predicted, factors = _decoded(outputs, terms)
        above = predicted > target[batch, None]
        slope = (above - LEVELS) * LEVEL_WEIGHTS * weights[batch, None]
        shift = slope.sum(axis=1, keepdims=True)
        return np.hstack([shift, slope @ STEPS.T * factors, GATE * shift * terms])

    if network is None:
        outputs = len(LEVELS) + cells.terms.shape[1]
        network = Perceptron.untrained(cells.features, WIDTHS, outputs, rng)
    return network.trained(cells.features, loss_gradient, schedule, rng)
