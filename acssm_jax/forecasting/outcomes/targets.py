"""Outcomes as the learners see them, and the losses that go with them.

A target has one output for a number, and one for each class (a row of the identity) otherwise.
A prediction is the standardised number, or the classes' logits.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.errors import InputError

# A positive outcome is modelled by its logarithm if it is more skewed than this, and the
# logarithm at least halves the skew.
SKEWED = 1.0
# A number further than this many 5%-to-95% ranges beyond that range cannot drag the fit along.
FENCE = 2.0
MIN_SERIES = 10  # Two for each fold.
MAX_CLASSES = 100  # The time grows with the classes, and the trees' memory with their square.


def check_outcome(outcome: Float[np.ndarray, " series"], classes: int) -> None:
    """Raise an `InputError` unless there is something to learn. `classes` is 0 for a number."""
    known = outcome[~np.isnan(outcome)]
    if len(known) < MIN_SERIES:
        raise InputError(
            f"the outcome is known for {len(known)} series, and learning it takes at least "
            f"{MIN_SERIES}. Add series, or fit without an outcome."
        )
    if np.isinf(known).any():
        raise InputError("an outcome is infinite. Correct it, or leave its cell empty.")
    if not np.ptp(known):
        raise InputError(
            "every series has the same outcome, so there is nothing to learn. "
            "Add series with another outcome, or fit without one."
        )
    if classes > MAX_CLASSES:
        raise InputError(
            f"the outcome has {classes:,} classes, and the limit is {MAX_CLASSES}. Merge the rare "
            "ones, or pass --outcome-kind number if they are numbers."
        )
    if classes and not np.isin(known, np.arange(classes)).all():
        raise InputError(
            f"the outcome must be a class from 0 to {classes - 1}, or NaN for unknown."
        )


class NumberScale(NamedTuple):
    """The map between a numeric outcome and its standardised form.

    Attributes:
        floor: zero if no outcome in training was negative, else minus infinity.
        fences: the least and the greatest standardised value that the learners are shown.
    """

    logarithmic: bool
    centre: float
    scale: float
    floor: float
    fences: Float[np.ndarray, " 2"]

    @classmethod
    def of(cls, outcome: Float[np.ndarray, " series"]) -> Self:
        """Choose the map from training outcomes, which are not all equal."""
        skew = _skew(outcome)
        logarithmic = outcome.min() > 0 and skew > max(SKEWED, 2 * abs(_skew(np.log(outcome))))
        values = np.log(outcome) if logarithmic else outcome
        # Rounded inward, so that among a few series one wild outcome cannot set its own fence.
        low = np.quantile(values, 0.05, method="higher")
        high = np.quantile(values, 0.95, method="lower")
        reach = FENCE * (high - low) if high > low else np.ptp(values)
        fences = np.array([low - reach, high + reach])
        fenced = np.clip(values, *fences)
        centre, scale = fenced.mean(), fenced.std()
        floor = 0.0 if outcome.min() >= 0 else -np.inf
        return cls(bool(logarithmic), centre, scale, floor, (fences - centre) / scale)

    def standardise(self, outcome: Float[np.ndarray, " series"]) -> Float[np.ndarray, " series"]:
        """From the user's units, rounded so that every unit gives the same numbers."""
        values = np.log(outcome) if self.logarithmic else outcome
        return ((values - self.centre) / self.scale).round(7)

    def restore(self, standard: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """Back to the user's units."""
        values = self.centre + self.scale * standard
        return np.exp(values) if self.logarithmic else np.maximum(values, self.floor)


def _skew(values: Float[np.ndarray, " series"]) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))


def expected(prediction: np.ndarray, axis: int = -1) -> np.ndarray:
    """The target that a prediction expects: the number itself, or the softmax of the logits."""
    if prediction.shape[axis] == 1:
        return prediction
    odds = np.exp(prediction - prediction.max(axis, keepdims=True))
    return odds / odds.sum(axis, keepdims=True)


def losses(
    prediction: Float[np.ndarray, "*example output"], target: Float[np.ndarray, "*#example output"]
) -> Float[np.ndarray, "*example"]:
    """Half the squared error, or the log loss. The gradient is `expected(prediction) - target`."""
    if prediction.shape[-1] == 1:
        return 0.5 * (prediction - target)[..., 0] ** 2
    shifted = prediction - prediction.max(-1, keepdims=True)
    return np.log(np.exp(shifted).sum(-1)) - (shifted * target).sum(-1)


def base_prediction(
    target: Float[np.ndarray, "example output"], weights: Float[np.ndarray, " example"]
) -> Float[np.ndarray, " output"]:
    """The best constant. Each class gains half a series, so that none is impossible."""
    total = weights @ target
    if target.shape[1] == 1:
        return total / weights.sum()
    return np.log((total + 0.5) / (total + 0.5).sum())
