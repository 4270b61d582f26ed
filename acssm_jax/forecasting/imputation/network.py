"""Stage 5: one small network for all variables, which weighs the estimates and states quantiles.

Its outputs are a shift, the log of a factor on each step between quantiles, and a gate on each
term. At zero they give the regressions' own answer, so the network only learns a correction.
"""

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.imputation.regression import Estimates, rounded
from acssm_jax.forecasting.imputation.settings import ImputerSettings
from acssm_jax.series.perceptron import Perceptron, Schedule
from acssm_jax.stats.quantiles import Q50

# The median's loss counts more than another level's.
LEVEL_WEIGHTS = np.where(np.arange(len(LEVELS)) == Q50, 3.0, 1.0)
# In scales. A wilder value pulls no harder on a quantile, and might not fit a float32.
LARGEST_TARGET = 1e6
# A cell's weight in a loss stays within these bounds.
WEIGHT_RANGE = (0.3, 3.0)
WIDTHS = (64, 48)


def _steps(settings: ImputerSettings) -> Float[np.ndarray, "step level"]:
    """What each step between two levels adds to each quantile, counting out from the median."""
    above = np.triu(np.ones((len(LEVELS) - 1, len(LEVELS))), 1)
    return np.diff(settings.prior_quantiles)[:, None] * (above - above[:, Q50, None])


def _decoded(
    settings: ImputerSettings,
    outputs: Float[np.ndarray, "cell output"],
    terms: Float[np.ndarray, "cell term"],
) -> tuple[Float[np.ndarray, "cell level"], Float[np.ndarray, "cell step"]]:
    """The quantiles in scales from the base, and the factor on each step between them."""
    shift, log_factors, gates = np.split(outputs, [1, len(LEVELS)], axis=1)
    factors = np.exp(log_factors.clip(-settings.largest_log_factor, settings.largest_log_factor))
    median = shift + settings.gate * (gates * terms).sum(axis=1, keepdims=True)
    return median + factors @ _steps(settings), factors


def quantiles(
    settings: ImputerSettings, network: Perceptron | None, cells: Estimates
) -> Float[np.ndarray, "cell level"]:
    """The quantiles in the user's units, before calibration."""
    scaled = np.array(settings.prior_quantiles)
    if network:
        scaled = _decoded(settings, network(cells.features), cells.terms)[0]
    return cells.base[:, None] + cells.scale[:, None] * scaled


def loss_weights(cells: Estimates) -> Float[np.ndarray, " cell"]:
    """The weight of each cell's error over its scale.

    Hard cells make up most of a variable's error, and easy ones teach more. This is in between.
    """
    log, variable = np.log(cells.deviation), cells.variable
    usual = np.bincount(variable, log)[variable] / np.bincount(variable)[variable]
    return np.exp((log - usual) / 2).clip(*WEIGHT_RANGE)


def trained(
    settings: ImputerSettings,
    network: Perceptron | None,
    cells: Estimates,
    truth: Float[np.ndarray, " cell"],
    schedule: Schedule,
    rng: np.random.Generator,
) -> Perceptron:
    """Lower the pinball loss on cells that have a scale, starting from `network` or a new one."""
    target = ((truth - cells.base) / cells.scale).clip(-LARGEST_TARGET, LARGEST_TARGET)
    target, weights = rounded(settings, target), rounded(settings, loss_weights(cells))
    steps = _steps(settings)

    def loss_gradient(batch: Int[np.ndarray, " cell"], outputs: np.ndarray) -> np.ndarray:
        terms = cells.terms[batch]
        predicted, factors = _decoded(settings, outputs, terms)
        above = predicted > target[batch, None]
        slope = (above - LEVELS) * LEVEL_WEIGHTS * weights[batch, None]
        shift = slope.sum(axis=1, keepdims=True)
        return np.hstack([shift, slope @ steps.T * factors, settings.gate * shift * terms])

    if network is None:
        outputs = len(LEVELS) + cells.terms.shape[1]
        network = Perceptron.untrained(cells.features, WIDTHS, outputs, rng)
    return network.trained(cells.features, loss_gradient, schedule, rng)
