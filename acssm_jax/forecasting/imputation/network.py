"""Stage 5: one small network for all variables, which weighs the estimates and states quantiles.

Its outputs are a shift, the log of a factor on each step between quantiles, and a gate on each
term. At zero they give the regressions' own answer, so the network only learns a correction.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.imputation.regression import CellEstimates, rounded
from acssm_jax.forecasting.imputation.settings import ImputerSettings
from acssm_jax.stats.metrics import pinball_loss
from acssm_jax.stats.perceptron import AnyArray, Perceptron, Schedule
from acssm_jax.stats.quantiles import Q50

# The median's loss counts more than another level's.
LEVEL_WEIGHTS = np.where(np.arange(len(LEVELS)) == Q50, 3.0, 1.0)
# In scales. A wilder value pulls no harder on a quantile, and might not fit a float32.
LARGEST_TARGET = 1e6
# A cell's weight in a loss stays within these bounds.
WEIGHT_RANGE = (0.3, 3.0)
WIDTHS = (64, 48)


def _head(
    settings: ImputerSettings,
    outputs: Float[AnyArray, "cell output"],
    terms: Float[AnyArray, "cell term"],
) -> Float[AnyArray, "cell level"]:
    """The quantiles in scales from the base."""
    xp, largest = outputs.__array_namespace__(), settings.largest_log_factor
    shift, log_factors, gates = xp.split(outputs, [1, len(LEVELS)], axis=1)
    median = shift + settings.gate * (gates * terms).sum(axis=1, keepdims=True)
    # What each step between two levels adds to each quantile, counting out from the median.
    above = np.triu(np.ones((len(LEVELS) - 1, len(LEVELS))), 1)
    steps = np.diff(settings.prior_quantiles)[:, None] * (above - above[:, Q50, None])
    return median + xp.exp(log_factors.clip(-largest, largest)) @ steps


def quantiles(
    settings: ImputerSettings, network: Perceptron | None, cells: CellEstimates
) -> Float[np.ndarray, "cell level"]:
    """The quantiles in the user's units, before calibration."""
    scaled = np.array(settings.prior_quantiles)
    if network:
        scaled = _head(settings, network(cells.features), cells.terms)
    return cells.base[:, None] + cells.scale[:, None] * scaled


def loss_weights(cells: CellEstimates) -> Float[np.ndarray, " cell"]:
    """The weight of each cell's error over its scale.

    Hard cells make up most of a variable's error, and easy ones teach more. This is in between.
    """
    log, variable = np.log(cells.deviation), cells.variable
    usual = np.bincount(variable, log)[variable] / np.bincount(variable)[variable]
    return np.exp((log - usual) / 2).clip(*WEIGHT_RANGE)


@functools.cache  # The trainer compiles once for each function that it is given.
def _loss(settings: ImputerSettings) -> Callable[[AnyArray, tuple], Float[AnyArray, " cell"]]:
    def loss(outputs: AnyArray, targets: tuple) -> Float[AnyArray, " cell"]:
        terms, truth, weights = targets
        errors = truth[:, None] - _head(settings, outputs, terms)
        return weights * (pinball_loss(errors, LEVELS) @ LEVEL_WEIGHTS)

    return loss


def trained(
    settings: ImputerSettings,
    network: Perceptron | None,
    cells: CellEstimates,
    truth: Float[np.ndarray, " cell"],
    schedule: Schedule,
    rng: np.random.Generator,
) -> Perceptron:
    """Lower the pinball loss on cells that have a scale, starting from `network` or a new one."""
    from acssm_jax.training.perceptron import train  # Imported late, since it loads JAX.

    scaled = ((truth - cells.base) / cells.scale).clip(-LARGEST_TARGET, LARGEST_TARGET)
    targets = cells.terms, rounded(settings, scaled), rounded(settings, loss_weights(cells))
    outputs = len(LEVELS) + cells.terms.shape[1]
    network = network or Perceptron.untrained(cells.features, WIDTHS, outputs, rng)
    return train(network, cells.features, targets, _loss(settings), schedule, rng)
