"""The network that reweighs the experts, shifts their consensus, and shapes its quantiles.

Its outputs start at zero, where it changes nothing. All values here are in scales from the centre.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series.perceptron import Outputs, Perceptron, Schedule

# Close together in the tails, where a variable that is mostly zero has all its shape.
_LOWER_LEVELS = np.array([0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.35])
LEVELS = np.round([*_LOWER_LEVELS, 0.5, *(1 - _LOWER_LEVELS[::-1])], 3)
MEDIAN = len(LEVELS) // 2
NORMAL_SCORES = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
# Close to Student's t with 5 degrees of freedom, and with a mean absolute value of 1.
USUAL_QUANTILES = 1.13 * (NORMAL_SCORES + 0.055 * NORMAL_SCORES**3)
LARGEST_SKEW, LARGEST_LOG_STRETCH = 0.3, 6.0
# The pinball loss is small in the tails, so each level is weighted to count alike.
LEVEL_WEIGHTS = 1 / np.sqrt(LEVELS * (1 - LEVELS)) / len(LEVELS)
LEVEL_WEIGHTS[MEDIAN] *= 8
# The loss is on asinh(value / SOFT_LIMIT), which has the same quantiles and tames wild values.
SOFT_LIMIT = 4.0
# The outputs that come before the experts' logits.
OWN_OUTPUTS = len(LEVELS) + 2

Quantiles = Float[np.ndarray, "example level"]


class Examples(NamedTuple):
    """What the network needs of each forecast."""

    features: Float[np.ndarray, "example feature"]
    dissent: Float[np.ndarray, "example expert"]
    log_weight: Float[np.ndarray, "example expert"]
    skew: Float[np.ndarray, " example"]


class Targets(NamedTuple):
    """What came true of each example, and how much it counts."""

    value: Float[np.ndarray, " example"]
    # One or zero, and NaN where the variable is not intermittent.
    is_zero: Float[np.ndarray, " example"]
    importance: Float[np.ndarray, " example"]


def usual_quantiles(skew: Float[np.ndarray, " example"]) -> Quantiles:
    """The quantiles without a network: heavy-tailed, and skewed where effects multiply."""
    skew = skew.clip(-LARGEST_SKEW, LARGEST_SKEW)[:, None]
    return USUAL_QUANTILES * np.exp(skew * USUAL_QUANTILES / 2).clip(0.5, None)


class Head(NamedTuple):
    """A network's prediction, with what its gradient needs."""

    quantiles: Quantiles
    zero_chance: Float[np.ndarray, " example"]
    gaps: Float[np.ndarray, "example level-1"]
    # The median's gradient with respect to each expert's logit.
    pull: Float[np.ndarray, "example expert"]


def head(outputs: Outputs, dissent: np.ndarray, log_weight: np.ndarray, skew: np.ndarray) -> Head:
    """Read the log odds of zero, a shift, a stretch of all gaps and of each, and expert logits."""
    odds, shift, common, stretch, logits = np.split(outputs, [1, 2, 3, OWN_OUTPUTS], axis=1)
    logits = logits + log_weight
    weight = np.exp(logits - logits.max(axis=1, keepdims=True))
    weight /= weight.sum(axis=1, keepdims=True)
    consensus = (weight * dissent).sum(axis=1, keepdims=True)
    stretch = (common + stretch).clip(-LARGEST_LOG_STRETCH, LARGEST_LOG_STRETCH)
    gaps = np.diff(usual_quantiles(skew), axis=1) * np.exp(stretch)
    rising = np.hstack([np.zeros_like(shift), gaps.cumsum(axis=1)])
    quantiles = consensus + shift + rising - rising[:, MEDIAN, None]
    zero_chance = (1 + np.tanh(odds[:, 0] / 2)) / 2
    return Head(quantiles, zero_chance, gaps, weight * (dissent - consensus))


def corrected(
    networks: tuple[Perceptron, ...], examples: Examples
) -> tuple[Quantiles, Float[np.ndarray, " example"]]:
    """The means of the networks' quantiles, and of their chances of zero."""
    heads = [head(network(examples.features), *examples[1:]) for network in networks]
    quantiles, zero_chances, *_ = zip(*heads, strict=True)
    return np.mean(quantiles, axis=0), np.mean(zero_chances, axis=0)


def output_gradient(found: Head, targets: Targets) -> Outputs:
    """The gradient of the weighted pinball loss, plus the log loss of the chance of zero."""
    slope = ((found.quantiles > targets.value[:, None]) - LEVELS) * LEVEL_WEIGHTS
    slope /= np.hypot(1, found.quantiles / SOFT_LIMIT)
    total, below = slope.sum(axis=1, keepdims=True), slope.cumsum(axis=1)[:, :-1]
    # A gap under the median lowers the quantiles below it, and one over it raises those above.
    stretch = found.gaps * np.where(np.arange(len(LEVELS) - 1) < MEDIAN, -below, total - below)
    odds = np.nan_to_num(found.zero_chance - targets.is_zero)
    parts = [odds, total, stretch.sum(axis=1), stretch, total * found.pull]
    return np.column_stack(parts) * targets.importance[:, None]


def untrained(examples: Examples, width: int, rng: np.random.Generator) -> Perceptron:
    """A network that leaves the experts' consensus as it is."""
    outputs = OWN_OUTPUTS + examples.dissent.shape[1]
    return Perceptron.untrained(examples.features, (width, width), outputs, rng)


def train(
    network: Perceptron,
    examples: Examples,
    targets: Targets,
    schedule: Schedule,
    rng: np.random.Generator,
) -> Perceptron:
    """Take further steps on the examples."""

    def gradient(batch: Int[np.ndarray, " batch"], outputs: Outputs) -> Outputs:
        found = head(outputs, *(field[batch] for field in examples[1:]))
        return output_gradient(found, Targets._make(field[batch] for field in targets))

    return network.trained(examples.features, gradient, schedule, rng)
