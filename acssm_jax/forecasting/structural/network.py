"""How a network corrects a forecast: it reweighs the members, shifts, and shapes the quantiles.

The pretrained prior and a table's own network both have this head, and one corrects the other.
Outputs of zero change nothing. All values here are in scales from the centre of the
forecast that is corrected.
"""

from typing import Final, NamedTuple

import numpy as np
from jaxtyping import Float

from acssm_jax.stats.perceptron import AnyArray, Features, Perceptron
from acssm_jax.stats.quantiles import scores_of

# Close together in the tails, where a variable that is mostly zero has all its shape.
_LOWER_LEVELS: Final = np.array([0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.35])
LEVELS: Final = np.round([*_LOWER_LEVELS, 0.5, *(1 - _LOWER_LEVELS[::-1])], 3)
MEDIAN: Final = len(LEVELS) // 2
KNOTS: Final = scores_of(LEVELS)
# What each gap between two levels adds to each quantile, counting outwards from the median.
_IS_ABOVE: Final = np.arange(len(LEVELS)) > np.arange(len(LEVELS) - 1)[:, None]
OUTWARDS: Final = _IS_ABOVE.astype(np.float32) - _IS_ABOVE[:, MEDIAN, None]
# The outputs that come before the members' logits.
OWN_OUTPUTS: Final = len(LEVELS) + 2
# The pinball loss is small in the tails, so each level is weighted to count alike.
LEVEL_WEIGHTS = np.where(LEVELS == 0.5, 4, 1) / np.sqrt(LEVELS * (1 - LEVELS)) / len(LEVELS)
# The loss is on asinh(value / SOFT_LIMIT), which has the same quantiles and tames wild values.
SOFT_LIMIT = 4.0

Quantiles = Float[np.ndarray, "example level"]


class NetworkSettings(NamedTuple):
    """The tunable numbers between a network's outputs and its quantiles."""

    # The ensemble's quantiles are `width * (z + tails * z**3)` at the normal score `z`. That is
    # close to Student's t with 5 degrees of freedom, and has a mean absolute value of 1.
    base_width: float = 1.13
    base_tails: float = 0.055
    largest_skew: float = 0.3
    least_skew_factor: float = 0.5
    # Of the factor on a gap between two quantiles.
    largest_log_factor: float = 6.0
    # A network may also move weight to a naive forecast, or to the value usual in all series.
    # Each starts with this log weight, and lies at most this many scales from the centre.
    naive_log_weight: float = -4.0
    largest_naive_deviation: float = 12.0
    # The prior's scale is within this factor of the ensemble's.
    largest_rescaling: float = 20.0


class QuantileForecast(NamedTuple):
    """What one stage hands to the next."""

    quantiles: Quantiles
    # That the value is zero. NaN until a network has stated them.
    zero_log_odds: Float[np.ndarray, " example"]


class Choices(NamedTuple):
    """The forecasts that a network may give weight to."""

    deviation: Float[np.ndarray, "example member"]
    log_weight: Float[np.ndarray, "example member"]

    def with_naive(
        self, naive: Float[np.ndarray, "example baseline"], settings: NetworkSettings
    ) -> "Choices":
        """With further ones of little weight. One that is NaN stands at the centre."""
        limit = settings.largest_naive_deviation
        log_weight = np.full(naive.shape, settings.naive_log_weight)
        return Choices(
            np.hstack([self.deviation, np.nan_to_num(naive).clip(-limit, limit)], dtype=np.float32),
            np.hstack([self.log_weight, log_weight], dtype=np.float32),
        )

    def centred(self) -> "Choices":
        """With a weighted mean of zero, so that the weights as they are move nothing."""
        mean = np.average(self.deviation, axis=1, weights=np.exp(self.log_weight), keepdims=True)
        return self._replace(deviation=self.deviation - mean)


class NetworkTargets(NamedTuple):
    """What the loss reads of each example."""

    start: QuantileForecast
    choices: Choices
    value: Float[np.ndarray, " example"]
    # One or zero, and NaN where the chance of zero is not wanted.
    is_zero: Float[np.ndarray, " example"]
    importance: Float[np.ndarray, " example"]


def uncorrected(skew: Float[np.ndarray, " example"], settings: NetworkSettings) -> QuantileForecast:
    """The ensemble's own quantiles: heavy-tailed, and skewed where effects multiply."""
    even = settings.base_width * (KNOTS + settings.base_tails * KNOTS**3)
    skew = skew.clip(-settings.largest_skew, settings.largest_skew)[:, None]
    quantiles = even * np.exp(skew * even / 2).clip(settings.least_skew_factor, None)
    return QuantileForecast(quantiles, np.full(len(skew), np.nan))


def head(
    outputs: Float[AnyArray, "example output"],
    start: QuantileForecast,
    choices: Choices,
    settings: NetworkSettings,
) -> QuantileForecast:
    """Read a change in the odds of zero, a shift, log factors on all gaps and each, and logits."""
    xp = outputs.__array_namespace__()
    odds, shift, common, widening, logits = xp.split(outputs, [1, 2, 3, OWN_OUTPUTS], axis=1)
    logits = logits + choices.log_weight
    weight = xp.exp(logits - logits.max(axis=1, keepdims=True))
    mean = (weight * choices.deviation).sum(axis=1) / weight.sum(axis=1)
    median = start.quantiles[:, MEDIAN, None] + mean[:, None] + shift
    limit = settings.largest_log_factor
    gaps = xp.diff(start.quantiles, axis=1) * xp.exp((common + widening).clip(-limit, limit))
    zero_log_odds = xp.nan_to_num(start.zero_log_odds) + odds[:, 0]
    return QuantileForecast(median + gaps @ OUTWARDS, zero_log_odds)


def loss(
    outputs: Float[AnyArray, "example output"], targets: NetworkTargets
) -> Float[AnyArray, " example"]:
    """The weighted pinball loss, plus the log loss of the chance of zero."""
    xp = outputs.__array_namespace__()
    quantiles, odds = head(outputs, targets.start, targets.choices, NetworkSettings())
    value, quantiles = (
        SOFT_LIMIT * xp.asinh(each / SOFT_LIMIT) for each in (targets.value[:, None], quantiles)
    )
    pinball = (value - quantiles) * (LEVELS - (value < quantiles))
    log_loss = xp.logaddexp(0, odds) - xp.nan_to_num(targets.is_zero) * odds
    return targets.importance * (pinball @ LEVEL_WEIGHTS + log_loss * ~xp.isnan(targets.is_zero))


def untrained(
    features: Features, choices: Choices, widths: tuple[int, ...], rng: np.random.Generator
) -> Perceptron:
    """A network that leaves a forecast as it is."""
    return Perceptron.untrained(features, widths, OWN_OUTPUTS + choices.deviation.shape[1], rng)
