"""Stage 3: blending and calibration, fitted on series that the learners did not see.

Little is known early in a series and much at its end, so every coefficient here is a piecewise
linear function of progress, with a penalty on its changes.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.outcomes.features import NO_ROWS
from acssm_jax.forecasting.outcomes.linear import minimise
from acssm_jax.forecasting.outcomes.targets import base_prediction, expected, losses
from acssm_jax.stats.conformal import conformal_level, score_quantile

KNOTS = np.array([NO_ROWS, 0, 0.25, 0.5, 0.75, 0.9, 1])
# Precisions of the Gaussian priors, in units of log likelihood: on a member's weight around an
# equal share, on an offset around zero, and on the change of either from one knot to the next.
WEIGHT_PRIOR, OFFSET_PRIOR, CHANGE_PRIOR = 1.0, 0.5, 6.0
SPREAD_CHANGE_PRIOR, SPREAD_SLOPE_PRIOR = 1.0, 20.0
# Candidates are weighted by their held-out likelihood to this power, which hedges among near ties.
TEMPER = 0.5
# In standard deviations of the outcome. Keeps an exact fit's logarithm finite.
SMALLEST_ERROR = 1e-6
# The width is fitted to errors capped at a multiple of this quantile of them, since one wild
# outcome would otherwise widen every interval. A Laplace error passes the cap once in 1,000.
CAP_LEVEL, CAP_MULTIPLE = 0.9, 3
# In standard deviations. The width follows the prediction this far, so that it cannot explode.
LARGEST_CENTRE = 3.0
ITERATIONS = 60


def _knot_shares(
    knots: Float[np.ndarray, " knot"], progress: Float[np.ndarray, " example"]
) -> Float[np.ndarray, "example knot"]:
    """The weights that interpolate linearly between the knots."""
    return np.stack([np.interp(progress, knots, row) for row in np.eye(len(knots))], axis=1)


def mix_candidates(
    loss: Float[np.ndarray, "example model"],
    weights: Float[np.ndarray, " example"],
    *,
    number: bool,
) -> Float[np.ndarray, " model"]:
    """Weights that add up to one, from each candidate's held-out losses."""
    total = weights @ loss
    if number:  # A Gaussian's negative log likelihood, at its best variance.
        total = 0.5 * weights.sum() * np.log(total + SMALLEST_ERROR**2)
    return expected(-TEMPER * total)


class Stack(NamedTuple):
    """The prediction `base + offset + sum of weight * (member - base)`, at each knot."""

    knots: Float[np.ndarray, " knot"]
    base: Float[np.ndarray, " output"]
    weight: Float[np.ndarray, "knot member"]
    offset: Float[np.ndarray, "knot output"]

    def apply(
        self,
        members: Float[np.ndarray, "example member output"],
        progress: Float[np.ndarray, " example"],
    ) -> Float[np.ndarray, "example output"]:
        """Blend the members' predictions."""
        return self._blend(members - self.base, _knot_shares(self.knots, progress))

    def _blend(self, departures: np.ndarray, shares: np.ndarray) -> np.ndarray:
        blended = np.einsum("em,emo->eo", shares @ self.weight, departures)
        return self.base + shares @ self.offset + blended

    @classmethod
    def fit(
        cls,
        members: Float[np.ndarray, "example member output"],
        progress: Float[np.ndarray, " example"],
        target: Float[np.ndarray, "example output"],
        weights: Float[np.ndarray, " example"],
    ) -> Self:
        """Stacking (Wolpert, 1992) with weights that are never negative."""
        count, outputs = members.shape[1:]
        base = base_prediction(target, weights)
        if outputs == 1:  # The priors are in log likelihood, so the errors need their variance.
            variance = np.average((members.mean(axis=1) - target)[:, 0] ** 2, weights=weights)
            weights = weights / (variance + SMALLEST_ERROR**2)
        start = np.tile(np.repeat([1 / count, 0], [count, outputs]), (len(KNOTS), 1))
        precision = np.repeat([WEIGHT_PRIOR, OFFSET_PRIOR], [count, outputs])
        departures, shares = members - base, _knot_shares(KNOTS, progress)

        def objective(table: np.ndarray) -> tuple[float, np.ndarray]:
            stack = cls(KNOTS, base, table[:, :count], table[:, count:])
            prediction = stack._blend(departures, shares)
            error = weights[:, None] * (expected(prediction) - target)
            gradient = shares.T @ np.hstack([np.einsum("eo,emo->em", error, departures), error])
            penalty, pull = _prior(table - start, precision, CHANGE_PRIOR)
            return weights @ losses(prediction, target) + penalty, gradient + pull

        table = minimise(objective, start, np.where(start > 0, 0, -np.inf), ITERATIONS)
        return cls(KNOTS, base, table[:, :count], table[:, count:])


class ErrorQuantiles(NamedTuple):
    """Quantiles of a number: its prediction, plus a width times the held-out errors' quantiles.

    Attributes:
        log_width: at each knot, the width's logarithm and its slope in the prediction.
        errors: quantiles of the error over the width, at `LEVELS`.
    """

    knots: Float[np.ndarray, " knot"]
    largest_centre: float
    log_width: Float[np.ndarray, "knot 2"]
    errors: Float[np.ndarray, " level"]

    def quantiles(
        self, centre: Float[np.ndarray, " example"], progress: Float[np.ndarray, " example"]
    ) -> Float[np.ndarray, "example level"]:
        """The standardised outcome's quantiles."""
        level, slope = (_knot_shares(self.knots, progress) @ self.log_width).T
        width = np.exp(level + slope * centre.clip(-self.largest_centre, self.largest_centre))
        return centre[:, None] + width[:, None] * self.errors

    @classmethod
    def fit(
        cls,
        centre: Float[np.ndarray, " example"],
        progress: Float[np.ndarray, " example"],
        truth: Float[np.ndarray, " example"],
        weights: Float[np.ndarray, " example"],
    ) -> Self:
        """Fit the width by a Laplace likelihood, and take conformal quantiles of what is left."""
        error = truth - centre
        cap = CAP_MULTIPLE * np.quantile(abs(error), CAP_LEVEL, method="lower")
        size = np.minimum(abs(error), cap) + SMALLEST_ERROR
        start = np.tile([np.log(np.average(size, weights=weights)), 0], (len(KNOTS), 1))
        precision = np.array([0.01, SPREAD_SLOPE_PRIOR])
        shares = _knot_shares(KNOTS, progress)
        inputs = np.column_stack(
            [np.ones_like(centre), centre.clip(-LARGEST_CENTRE, LARGEST_CENTRE)]
        )

        def objective(table: np.ndarray) -> tuple[float, np.ndarray]:
            log_width = (shares @ table * inputs).sum(axis=1)
            ratio = size * np.exp(-log_width)
            gradient = shares.T @ ((weights * (1 - ratio))[:, None] * inputs)
            penalty, pull = _prior(table - start, precision, SPREAD_CHANGE_PRIOR)
            return weights @ (log_width + ratio) + penalty, gradient + pull

        lowest = np.full(start.shape, 2 * np.log(SMALLEST_ERROR))
        table = minimise(objective, start, lowest, ITERATIONS)
        scaled = error * np.exp(-(shares @ table * inputs).sum(axis=1))
        levels = np.clip(0.5 + conformal_level(LEVELS - 0.5, weights.sum()), 0, 1)
        return cls(KNOTS, LARGEST_CENTRE, table, score_quantile(scaled, levels, weights))


def _prior(
    departure: Float[np.ndarray, "knot column"],
    precision: Float[np.ndarray, " column"],
    change_precision: float,
) -> tuple[float, Float[np.ndarray, "knot column"]]:
    """The penalty on a table's departures and on their changes between knots, and its gradient."""
    difference = np.diff(np.eye(len(KNOTS)), axis=0)
    gradient = precision * departure + change_precision * difference.T @ difference @ departure
    return 0.5 * float((departure * gradient).sum()), gradient
