"""The distribution that a few quantiles stand for.

Its quantile function is linear in the normal score between the stated levels, and goes on beyond
them. So the quantiles of a normal distribution stand for exactly that distribution.
"""

import functools
from collections.abc import Sequence
from statistics import NormalDist
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.core.levels import LEVELS

Quantiles = Float[np.ndarray, "*value level"]
# The normal scores of the levels at which quantiles are stated.
Knots = Float[np.ndarray, " level"]

# Where 5%, 50% and 95% lie among `LEVELS`.
Q05: Final = int(np.argmin(abs(LEVELS - 0.05)))
Q50: Final = int(np.argmin(abs(LEVELS - 0.5)))
Q95: Final = int(np.argmin(abs(LEVELS - 0.95)))
# Moments are sums over these normal scores.
NODES: Final = np.linspace(-4.5, 4.5, 181)
NODE_WEIGHTS: Final = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
CELLS_AT_ONCE: Final = 500
# Rounding hardly moves the moments of a count whose 1% and 99% quantiles are this far apart.
WIDE_COUNT: Final = 50


def scores_of(levels: Sequence[float] | np.ndarray) -> Knots:
    """The standard normal distribution's quantiles."""
    return np.array([NormalDist().inv_cdf(float(level)) for level in levels])


# Those of `LEVELS`, without their rounding to float32.
KNOTS: Final = scores_of(LEVELS.astype(float).round(6))


def interpolate(
    quantiles: Quantiles, scores: Float[np.ndarray, "*#value n"], knots: Knots = KNOTS
) -> Float[np.ndarray, "*value n"]:
    """The values at some normal scores."""
    segment = np.searchsorted(knots[1:-1], scores, side="right")
    share = (scores - knots[segment]) / np.diff(knots)[segment]
    segment = np.expand_dims(segment, tuple(range(quantiles.ndim - scores.ndim)))
    low, high = (np.take_along_axis(quantiles, segment + end, axis=-1) for end in (0, 1))
    return low + share * (high - low)


def quantiles_at(
    quantiles: Quantiles, levels: Sequence[float], knots: Knots = KNOTS
) -> Float[np.ndarray, "*value asked"]:
    """The quantiles at any `levels`."""
    return interpolate(quantiles, scores_of(levels), knots)


def normal_scores(
    quantiles: Quantiles, values: Float[np.ndarray, "*value"], knots: Knots = KNOTS
) -> Float[np.ndarray, "*value"]:
    """The inverse of `interpolate`, within the outermost levels."""
    gaps = np.diff(quantiles).astype(float)
    passed = (values[..., None] - quantiles[..., :-1]).clip(0, np.maximum(gaps, 1e-300))
    return knots[0] + passed / np.maximum(gaps, 1e-300) @ np.diff(knots)


@functools.cache
def level_grid(count: int) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, "level point"]]:
    """Evenly spaced levels, and the matrix that takes quantiles at `LEVELS` to theirs."""
    levels = (np.arange(count) + 0.5) / count
    return levels, quantiles_at(np.eye(len(LEVELS)), levels.tolist())


def standard_deviation(quantiles: Quantiles) -> Float[np.ndarray, "*value"]:
    """The standard deviation of the distribution with these quantiles at `LEVELS`."""
    centred = quantiles - quantiles[..., Q50, None]
    return np.sqrt(_variance(centred, np.cov(level_grid(20_000)[1], bias=True)))


def _variance(centred: Quantiles, covariance: Float[np.ndarray, "level level"]) -> np.ndarray:
    return np.maximum(((centred @ covariance) * centred).sum(axis=-1), 0)


def nearest(values: np.ndarray, allowed: Float[np.ndarray, " n"]) -> np.ndarray:
    """Move each value to the nearest of `allowed`, which ascend and are padded with NaN."""
    allowed = allowed[~np.isnan(allowed)]
    return allowed[np.searchsorted((allowed[1:] + allowed[:-1]) / 2, values)]


class Marginals(NamedTuple):
    """Each cell's quantile function, cut off at its bounds, and rounded where it must be."""

    quantiles: Float[np.ndarray, "cell level"]
    low: Float[np.ndarray, " cell"]
    high: Float[np.ndarray, " cell"]
    integer: Bool[np.ndarray, " cell"]
    # The row of `allowed` whose values a cell keeps to, or -1.
    listed: Int[np.ndarray, " cell"]
    allowed: Float[np.ndarray, "variable n"]
    knots: Knots

    def take(self, cells: Int[np.ndarray, " some"]) -> Self:
        """Some of the cells."""
        return type(self)._make([*(field[cells] for field in self[:-2]), self.allowed, self.knots])

    def at_scores(self, scores: Float[np.ndarray, "#cell n"]) -> Float[np.ndarray, "cell n"]:
        """The values at some normal scores."""
        return self._constrained(interpolate(self.quantiles, scores, self.knots))

    def _constrained(self, values: Float[np.ndarray, "cell n"]) -> Float[np.ndarray, "cell n"]:
        values = values.clip(self.low[:, None], self.high[:, None])
        values[self.integer] = np.round(values[self.integer])
        for variable in np.unique(self.listed[self.listed >= 0]):
            cells = self.listed == variable
            values[cells] = nearest(values[cells], self.allowed[variable])
        return values

    def at_levels(self, levels: Sequence[float]) -> Float[np.ndarray, "cell level"]:
        """The quantiles."""
        return self.at_scores(scores_of(levels)[None])

    def moments(self) -> tuple[Float[np.ndarray, " cell"], Float[np.ndarray, " cell"]]:
        """The means and standard deviations."""
        median = self.quantiles[:, len(self.knots) // 2]
        centred = self.quantiles - median[:, None]
        # With no bound in reach and no rounding, values are linear in the quantiles.
        linear = interpolate(np.eye(len(self.knots)), NODES, self.knots)
        mean = median + centred @ (linear @ NODE_WEIGHTS)
        variance = _variance(centred, np.cov(linear, aweights=NODE_WEIGHTS, bias=True))

        lowest, highest = median + (centred @ linear[:, [0, -1]]).T
        width = centred[:, -1] - centred[:, 0]
        shaped = (lowest < self.low) | (highest > self.high) | (self.listed >= 0)
        cells = np.flatnonzero((shaped | (self.integer & (width < WIDE_COUNT))) & (width > 0))
        for start in range(0, len(cells), CELLS_AT_ONCE):
            some = cells[start : start + CELLS_AT_ONCE]
            values = self.take(some)._constrained(median[some, None] + centred[some] @ linear)
            mean[some], variance[some] = moments_at_nodes(values)
        return mean, np.sqrt(variance)


def moments_at_nodes(
    values: Float[np.ndarray, "cell node"],
) -> tuple[Float[np.ndarray, " cell"], Float[np.ndarray, " cell"]]:
    """The means and variances of quantile functions, from their values at `NODES`."""
    least = values[:, 0]
    mean = least + (values - least[:, None]) @ NODE_WEIGHTS
    return mean, (values - mean[:, None]) ** 2 @ NODE_WEIGHTS


class Distribution(NamedTuple):
    """The marginal distribution of each output at each query."""

    # A cell for each output of the first query, then for each of the second, and so on.
    marginals: Marginals
    mean: Float[np.ndarray, "query output"]
    std: Float[np.ndarray, "query output"]

    @classmethod
    def of(cls, marginals: Marginals) -> Self:
        """With the moments that the marginals have."""
        mean, std = (moment.reshape(-1, len(marginals.allowed)) for moment in marginals.moments())
        return cls(marginals, mean, std)

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "query output level"]:
        """The quantiles at `levels`, which lie strictly between 0 and 1."""
        return self.marginals.at_levels(levels).reshape(*self.mean.shape, len(levels))

    def at_scores(
        self, scores: Float[np.ndarray, "query output n"]
    ) -> Float[np.ndarray, "query output n"]:
        """The values at some normal scores, such as a copula draws."""
        return self.marginals.at_scores(scores.reshape(-1, scores.shape[2])).reshape(scores.shape)
