"""The network that reweighs the ensemble's members, shifts their mean, and shapes its quantiles.

Its outputs start at zero, where it changes nothing. All values here are in scales from the centre.
"""

from typing import Final, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series.perceptron import Outputs, Perceptron, Schedule
from acssm_jax.stats.quantiles import scores_of

# Close together in the tails, where a variable that is mostly zero has all its shape.
_LOWER_LEVELS: Final = np.array([0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.35])
LEVELS: Final = np.round([*_LOWER_LEVELS, 0.5, *(1 - _LOWER_LEVELS[::-1])], 3)
MEDIAN: Final = len(LEVELS) // 2
KNOTS: Final = scores_of(LEVELS)
# The pinball loss is small in the tails, so each level is weighted to count alike.
LEVEL_WEIGHTS = 1 / np.sqrt(LEVELS * (1 - LEVELS)) / len(LEVELS)
LEVEL_WEIGHTS[MEDIAN] *= 8
# The loss is on asinh(value / SOFT_LIMIT), which has the same quantiles and tames wild values.
SOFT_LIMIT = 4.0
# The outputs that come before the members' logits.
OWN_OUTPUTS: Final = len(LEVELS) + 2

Quantiles = Float[np.ndarray, "example level"]


class NetworkSettings(NamedTuple):
    """The tunable numbers between the network's outputs and its quantiles."""

    # The base quantiles are `width * (z + tails * z**3)` at the normal score `z`. That is close to
    # Student's t with 5 degrees of freedom, and has a mean absolute value of 1.
    base_width: float = 1.13
    base_tails: float = 0.055
    largest_skew: float = 0.3
    least_skew_factor: float = 0.5
    # Of the factor on a gap between two quantiles.
    largest_log_factor: float = 6.0
    # The network may also move weight to a naive forecast, or to the value usual in all series.
    # Each starts with this log weight, and lies at most this many scales from the centre.
    naive_log_weight: float = -4.0
    largest_naive_deviation: float = 12.0


class NetworkInputs(NamedTuple):
    """What the network needs of each forecast."""

    features: Float[np.ndarray, "example feature"]
    deviation: Float[np.ndarray, "example member"]
    log_weight: Float[np.ndarray, "example member"]
    skew: Float[np.ndarray, " example"]


class NetworkTargets(NamedTuple):
    """What came true of each example, and how much it counts."""

    value: Float[np.ndarray, " example"]
    # One or zero, and NaN where the variable is not intermittent.
    is_zero: Float[np.ndarray, " example"]
    importance: Float[np.ndarray, " example"]


def base_quantiles(skew: Float[np.ndarray, " example"], settings: NetworkSettings) -> Quantiles:
    """The quantiles without a network: heavy-tailed, and skewed where effects multiply."""
    even = settings.base_width * (KNOTS + settings.base_tails * KNOTS**3)
    skew = skew.clip(-settings.largest_skew, settings.largest_skew)[:, None]
    return even * np.exp(skew * even / 2).clip(settings.least_skew_factor, None)


class NetworkOutput(NamedTuple):
    """A network's prediction, with what its gradient needs."""

    quantiles: Quantiles
    zero_chance: Float[np.ndarray, " example"]
    gaps: Float[np.ndarray, "example level-1"]
    # The median's gradient with respect to each member's logit.
    pull: Float[np.ndarray, "example member"]


def head(
    outputs: Outputs,
    deviation: np.ndarray,
    log_weight: np.ndarray,
    skew: np.ndarray,
    settings: NetworkSettings,
) -> NetworkOutput:
    """Read the log odds of zero, a shift, log factors on all gaps and on each, and logits."""
    odds, shift, common, widening, logits = np.split(outputs, [1, 2, 3, OWN_OUTPUTS], axis=1)
    logits = logits + log_weight
    weight = np.exp(logits - logits.max(axis=1, keepdims=True))
    weight /= weight.sum(axis=1, keepdims=True)
    mean = (weight * deviation).sum(axis=1, keepdims=True)
    limit = settings.largest_log_factor
    widening = (common + widening).clip(-limit, limit)
    gaps = np.diff(base_quantiles(skew, settings), axis=1) * np.exp(widening)
    rising = np.hstack([np.zeros_like(shift), gaps.cumsum(axis=1)])
    quantiles = mean + shift + rising - rising[:, MEDIAN, None]
    zero_chance = (1 + np.tanh(odds[:, 0] / 2)) / 2
    return NetworkOutput(quantiles, zero_chance, gaps, weight * (deviation - mean))


def corrected(
    networks: tuple[Perceptron, ...], inputs: NetworkInputs, settings: NetworkSettings
) -> tuple[Quantiles, Float[np.ndarray, " example"]]:
    """The means of the networks' quantiles, and of their chances of zero."""
    heads = [head(network(inputs.features), *inputs[1:], settings) for network in networks]
    quantiles, zero_chances, *_ = zip(*heads, strict=True)
    return np.mean(quantiles, axis=0), np.mean(zero_chances, axis=0)


def output_gradient(found: NetworkOutput, targets: NetworkTargets) -> Outputs:
    """The gradient of the weighted pinball loss, plus the log loss of the chance of zero."""
    slope = ((found.quantiles > targets.value[:, None]) - LEVELS) * LEVEL_WEIGHTS
    slope /= np.hypot(1, found.quantiles / SOFT_LIMIT)
    total, below = slope.sum(axis=1, keepdims=True), slope.cumsum(axis=1)[:, :-1]
    # A gap under the median lowers the quantiles below it, and one over it raises those above.
    widening = found.gaps * np.where(np.arange(len(LEVELS) - 1) < MEDIAN, -below, total - below)
    odds = np.nan_to_num(found.zero_chance - targets.is_zero)
    parts = [odds, total, widening.sum(axis=1), widening, total * found.pull]
    return np.column_stack(parts) * targets.importance[:, None]


def untrained(inputs: NetworkInputs, width: int, rng: np.random.Generator) -> Perceptron:
    """A network that leaves the ensemble's forecast as it is."""
    outputs = OWN_OUTPUTS + inputs.deviation.shape[1]
    return Perceptron.untrained(inputs.features, (width, width), outputs, rng)


def train_network(
    network: Perceptron,
    inputs: NetworkInputs,
    targets: NetworkTargets,
    settings: NetworkSettings,
    schedule: Schedule,
    rng: np.random.Generator,
) -> Perceptron:
    """Take further steps on a training set."""

    def gradient(batch: Int[np.ndarray, " batch"], outputs: Outputs) -> Outputs:
        found = head(outputs, *(field[batch] for field in inputs[1:]), settings)
        return output_gradient(found, NetworkTargets._make(field[batch] for field in targets))

    return network.trained(inputs.features, gradient, schedule, rng)
