"""Blending and calibration, fitted to predictions for series that the learners did not see.

Little is known early in a series and much at its end, so every coefficient here is a piecewise
linear function of progress, with a penalty on its changes.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.outcomes.summaries import NO_ROWS
from acssm_jax.forecasting.outcomes.targets import expected, losses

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
# outcome would otherwise widen every band. A Laplace error passes the cap once in 1,000.
CAP_LEVEL, CAP_MULTIPLE = 0.9, 3

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def knot_shares(progress: Float[np.ndarray, " example"]) -> Float[np.ndarray, "example knot"]:
    """The weights that interpolate linearly between `KNOTS`."""
    return np.stack([np.interp(progress, KNOTS, row) for row in np.eye(len(KNOTS))], axis=1)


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


class Blend(NamedTuple):
    """The prediction `base + offset + sum of weight * (member - base)`, at each knot."""

    base: Float[np.ndarray, " output"]
    weight: Float[np.ndarray, "knot member"]
    offset: Float[np.ndarray, "knot output"]

    def apply(
        self,
        members: Float[np.ndarray, "example member output"],
        shares: Float[np.ndarray, "example knot"],
    ) -> Float[np.ndarray, "example output"]:
        """Blend the members' predictions."""
        blended = np.einsum("em,emo->eo", shares @ self.weight, members - self.base)
        return self.base + shares @ self.offset + blended

    @classmethod
    def fit(
        cls,
        members: Float[np.ndarray, "example member output"],
        shares: Float[np.ndarray, "example knot"],
        target: Float[np.ndarray, "example output"],
        weights: Float[np.ndarray, " example"],
        base: Float[np.ndarray, " output"],
    ) -> Self:
        """Stacking (Wolpert, 1992) with weights that are never negative."""
        count, outputs = members.shape[1:]
        if outputs == 1:  # The priors are in log likelihood, so the errors need their variance.
            variance = np.average((members.mean(axis=1) - target)[:, 0] ** 2, weights=weights)
            weights = weights / (variance + SMALLEST_ERROR**2)
        start = np.tile(np.repeat([1 / count, 0], [count, outputs]), (len(KNOTS), 1))
        precision = np.repeat([WEIGHT_PRIOR, OFFSET_PRIOR], [count, outputs])
        departures = members - base

        def objective(table: np.ndarray) -> tuple[float, np.ndarray]:
            prediction = cls(base, table[:, :count], table[:, count:]).apply(members, shares)
            error = weights[:, None] * (expected(prediction) - target)
            gradient = shares.T @ np.hstack([np.einsum("eo,emo->em", error, departures), error])
            penalty, pull = _prior(table - start, precision, CHANGE_PRIOR)
            return weights @ losses(prediction, target) + penalty, gradient + pull

        table = _minimise(objective, start, lowest=np.where(start > 0, 0, -np.inf))
        return cls(base, table[:, :count], table[:, count:])


class Spread(NamedTuple):
    """Quantiles of a number: its prediction, plus a width times the held-out errors' quantiles.

    Attributes:
        log_width: at each knot, the width's logarithm and its slope in the prediction.
        errors: quantiles of the error over the width, at `LEVELS`.
    """

    log_width: Float[np.ndarray, "knot 2"]
    errors: Float[np.ndarray, " level"]

    def quantiles(
        self, centre: Float[np.ndarray, " example"], shares: Float[np.ndarray, "example knot"]
    ) -> Float[np.ndarray, "example level"]:
        """The standardised outcome's quantiles."""
        width = np.exp(_log_width(self.log_width, centre, shares))
        return centre[:, None] + width[:, None] * self.errors

    @classmethod
    def fit(
        cls,
        centre: Float[np.ndarray, " example"],
        shares: Float[np.ndarray, "example knot"],
        truth: Float[np.ndarray, " example"],
        weights: Float[np.ndarray, " example"],
    ) -> Self:
        """Fit the width by a Laplace likelihood, and take conformal quantiles of what is left."""
        error = truth - centre
        cap = CAP_MULTIPLE * np.quantile(abs(error), CAP_LEVEL, method="lower")
        size = np.minimum(abs(error), cap) + SMALLEST_ERROR
        start = np.tile([np.log(np.average(size, weights=weights)), 0], (len(KNOTS), 1))
        precision = np.array([0.01, SPREAD_SLOPE_PRIOR])

        def objective(table: np.ndarray) -> tuple[float, np.ndarray]:
            log_width = _log_width(table, centre, shares)
            ratio = size * np.exp(-log_width)
            gradient = shares.T @ ((weights * (1 - ratio))[:, None] * _width_inputs(centre))
            penalty, pull = _prior(table - start, precision, SPREAD_CHANGE_PRIOR)
            return weights @ (log_width + ratio) + penalty, gradient + pull

        table = _minimise(objective, start, lowest=np.full(start.shape, 2 * np.log(SMALLEST_ERROR)))
        scaled = error * np.exp(-_log_width(table, centre, shares))
        # A new error falls among n others in one of n + 1 places, so the levels move outward.
        levels = np.clip(0.5 + (LEVELS - 0.5) * (1 + 1 / weights.sum()), 0, 1)
        return cls(table, np.quantile(scaled, levels, weights=weights, method="inverted_cdf"))


def _width_inputs(centre: Float[np.ndarray, " example"]) -> Float[np.ndarray, "example 2"]:
    """A constant, and the prediction, bounded so that no extrapolation explodes the width."""
    return np.stack([np.ones_like(centre), np.clip(centre, -3, 3)], axis=1)


def _log_width(
    table: Float[np.ndarray, "knot 2"],
    centre: Float[np.ndarray, " example"],
    shares: Float[np.ndarray, "example knot"],
) -> Float[np.ndarray, " example"]:
    return (shares @ table * _width_inputs(centre)).sum(axis=1)


def _prior(
    departure: Float[np.ndarray, "knot column"],
    precision: Float[np.ndarray, " column"],
    change_precision: float,
) -> tuple[float, Float[np.ndarray, "knot column"]]:
    """The penalty on a table's departures and on their changes between knots, and its gradient."""
    difference = np.diff(np.eye(len(KNOTS)), axis=0)
    gradient = precision * departure + change_precision * difference.T @ difference @ departure
    return 0.5 * float((departure * gradient).sum()), gradient


def _minimise(objective: Objective, start: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    from scipy import optimize  # Imported late: only training needs it.

    def flat(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(vector.reshape(start.shape))
        return value, gradient.ravel()

    bounds = optimize.Bounds(lowest.ravel(), np.inf)
    result = optimize.minimize(
        flat, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 60}
    )
    return result.x.reshape(start.shape)
