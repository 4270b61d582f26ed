"""How much a series' own evidence counts, and which experts a table favours to begin with.

Evidence is of errors one observation ahead, and a filter that is best there can be poor a day on.
So both are fitted to forecasts over the whole horizon, by stacking (Breiman, 1996).
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

# No filter is the true model, so evidence counts for less than Bayes' rule would have it.
USUAL_TEMPERING = 0.35
# The prior's standard deviations: of the tempering's log, and of an expert's bias.
TEMPERING_SPREAD, BIAS_SPREAD = 1.0, 1.0
LEAST_LOG_WEIGHT = -8.0
STEPS, LEARNING_RATE, MOMENTUM = 40, 0.4, 0.7

ByExpert = Float[np.ndarray, "case expert"]


class Weighting(NamedTuple):
    """An expert's log weight is `tempering * evidence + bias`, up to a constant."""

    tempering: float
    bias: Float[np.ndarray, " expert"]

    @classmethod
    def fit(cls, errors: ByExpert, evidence: ByExpert, independent: float) -> Self:
        """The most probable weighting, if the consensus' errors are Laplace's.

        Args:
            errors: each expert's error, in a unit that makes the cases comparable.
            evidence: each expert's log evidence at the origin.
            independent: how many independent forecasts the cases are worth.
        """
        evidence = (evidence - evidence.max(axis=1, keepdims=True)).astype(np.float32)
        errors = errors.astype(np.float32)
        spreads = np.append(TEMPERING_SPREAD, np.full(errors.shape[1], BIAS_SPREAD))
        parameters, velocity, squares = np.zeros((3, len(spreads)))
        for step in range(STEPS):
            weighting = cls(USUAL_TEMPERING * float(np.exp(parameters[0])), parameters[1:])
            weight = np.exp(weighting.log_weights(evidence))
            error = (weight * errors).sum(axis=1, keepdims=True)
            # The gradient of the log of the summed absolute error, with respect to the logits.
            slope = np.sign(error) * weight * (errors - error) / (abs(error).sum() + 1e-9)
            gradient = np.append(weighting.tempering * (slope * evidence).sum(), slope.sum(axis=0))
            gradient = independent * gradient + parameters / spreads**2
            # Adam's steps, at a rate that falls to zero.
            velocity = MOMENTUM * velocity + (1 - MOMENTUM) * gradient
            squares = np.maximum(MOMENTUM * squares, gradient**2)
            parameters = parameters - LEARNING_RATE * (1 - step / STEPS) * velocity / (
                np.sqrt(squares) + 1
            )
        return cls(USUAL_TEMPERING * float(np.exp(parameters[0])), parameters[1:])

    def log_weights(self, evidence: ByExpert) -> ByExpert:
        """Normalised, and never so low that the network could not raise one."""
        logits = self.tempering * evidence + self.bias.astype(evidence.dtype)
        logits = np.maximum(logits - logits.max(axis=1, keepdims=True), LEAST_LOG_WEIGHT)
        return logits - np.log(np.exp(logits).sum(axis=1, keepdims=True))
