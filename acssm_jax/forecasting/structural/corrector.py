"""The network that reweighs the experts, shifts their consensus, and shapes its quantiles.

Its outputs start at zero, where it changes nothing. All values here are in scales from the centre.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series.perceptron import Perceptron, Schedule

LEVELS = np.array([0.01, 0.05, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.95, 0.99])
MEDIAN = len(LEVELS) // 2
NORMAL_SCORES = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
# Close to Student's t with 5 degrees of freedom, and with a mean absolute value of 1.
USUAL_QUANTILES = 1.13 * (NORMAL_SCORES + 0.055 * NORMAL_SCORES**3)
LARGEST_SKEW, LARGEST_LOG_STRETCH = 0.3, 6.0
# The pinball loss is small in the tails, so each level is weighted to count alike.
LEVEL_WEIGHTS = 1 / np.sqrt(LEVELS * (1 - LEVELS)) / len(LEVELS)
LEVEL_WEIGHTS[MEDIAN] *= 4
# The loss is on asinh(value / SOFT_LIMIT), which has the same quantiles and tames wild values.
SOFT_LIMIT = 4.0

Quantiles = Float[np.ndarray, "example level"]


class Examples(NamedTuple):
    """What the network needs of each forecast."""

    features: Float[np.ndarray, "example feature"]
    dissent: Float[np.ndarray, "example expert"]
    log_weight: Float[np.ndarray, "example expert"]
    skew: Float[np.ndarray, " example"]


def usual_quantiles(skew: Float[np.ndarray, " example"]) -> Quantiles:
    """The quantiles without a network: heavy-tailed, and skewed where effects multiply."""
    skew = skew.clip(-LARGEST_SKEW, LARGEST_SKEW)[:, None]
    return USUAL_QUANTILES * np.exp(skew * USUAL_QUANTILES / 2).clip(0.5, None)


class _Head(NamedTuple):
    quantiles: Quantiles
    gaps: Float[np.ndarray, "example level-1"]
    # The median's gradient with respect to each expert's logit.
    pull: Float[np.ndarray, "example expert"]


def _head(
    outputs: np.ndarray, dissent: np.ndarray, log_weight: np.ndarray, skew: np.ndarray
) -> _Head:
    """The outputs are a shift, a stretch of all gaps, one of each gap, and the experts' logits."""
    shift, common, stretch, logits = np.split(outputs, [1, 2, len(LEVELS) + 1], axis=1)
    logits = logits + log_weight
    weight = np.exp(logits - logits.max(axis=1, keepdims=True))
    weight /= weight.sum(axis=1, keepdims=True)
    consensus = (weight * dissent).sum(axis=1, keepdims=True)
    stretch = (common + stretch).clip(-LARGEST_LOG_STRETCH, LARGEST_LOG_STRETCH)
    gaps = np.diff(usual_quantiles(skew), axis=1) * np.exp(stretch)
    rising = np.hstack([np.zeros_like(shift), gaps.cumsum(axis=1)])
    quantiles = consensus + shift + rising - rising[:, MEDIAN, None]
    return _Head(quantiles, gaps, weight * (dissent - consensus))


def corrected(networks: tuple[Perceptron, ...], examples: Examples) -> Quantiles:
    """The mean of the networks' quantiles."""
    each = [_head(network(examples.features), *examples[1:]).quantiles for network in networks]
    return np.mean(each, axis=0)


def pinball(quantiles: Quantiles, truth: Float[np.ndarray, " example"]) -> np.ndarray:
    """Each example's loss."""
    error = SOFT_LIMIT * (np.arcsinh(truth[:, None] / SOFT_LIMIT) - np.arcsinh(quantiles / SOFT_LIMIT))
    return np.maximum(LEVELS * error, (LEVELS - 1) * error) @ LEVEL_WEIGHTS


def output_gradient(head: _Head, truth: Float[np.ndarray, " example"]) -> np.ndarray:
    """The gradient of `pinball` with respect to the network's outputs."""
    slope = ((head.quantiles > truth[:, None]) - LEVELS) * LEVEL_WEIGHTS
    slope /= np.hypot(1, head.quantiles / SOFT_LIMIT)
    total, below = slope.sum(axis=1, keepdims=True), slope.cumsum(axis=1)[:, :-1]
    # A gap under the median lowers the quantiles below it, and one over it raises those above.
    stretch = head.gaps * np.where(np.arange(len(LEVELS) - 1) < MEDIAN, -below, total - below)
    return np.hstack([total, stretch.sum(axis=1, keepdims=True), stretch, total * head.pull])


def untrained(examples: Examples, width: int, rng: np.random.Generator) -> Perceptron:
    """A network that leaves the experts' consensus as it is."""
    outputs = len(LEVELS) + 1 + examples.dissent.shape[1]
    return Perceptron.untrained(examples.features, (width, width), outputs, rng)


def train(
    network: Perceptron,
    examples: Examples,
    truth: Float[np.ndarray, " example"],
    importance: Float[np.ndarray, " example"],
    chosen: Int[np.ndarray, " chosen"],
    schedule: Schedule,
    rng: np.random.Generator,
) -> Perceptron:
    """Take further steps on the pinball loss of the `chosen` examples."""

    def gradient(batch: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        head = _head(outputs, *(field[batch] for field in examples[1:]))
        return output_gradient(head, truth[batch]) * importance[batch, None]

    return network.trained(examples.features, gradient, schedule, rng, chosen)
