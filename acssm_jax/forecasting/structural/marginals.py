"""One distribution for each predicted value, from which its mean, quantiles and paths all come."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.structural.corrector import MEDIAN, NORMAL_SCORES

# Moments are sums over these normal scores.
NODES = np.linspace(-4.5, 4.5, 181)
NODE_WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
CELLS_AT_ONCE = 10_000
# Rounding hardly moves the moments of a count whose 1% and 99% quantiles are this far apart.
WIDE_COUNT = 50


def interpolate(
    quantiles: Float[np.ndarray, "cell level"],
    scores: Float[np.ndarray, "#cell n"],
    knots: Float[np.ndarray, " level"] = NORMAL_SCORES,
) -> Float[np.ndarray, "cell n"]:
    """The quantiles at some normal scores: linear between those at `knots`, and on beyond them."""
    segment = np.searchsorted(knots[1:-1], scores, side="right")
    share = (scores - knots[segment]) / np.diff(knots)[segment]
    low, high = (np.take_along_axis(quantiles, segment + end, axis=1) for end in (0, 1))
    return low + share * (high - low)


def normal_scores(
    quantiles: Float[np.ndarray, "cell level"], values: Float[np.ndarray, " cell"]
) -> Float[np.ndarray, " cell"]:
    """The inverse of `interpolate`, within the outermost levels."""
    shares = (values[:, None] - quantiles[:, :-1]) / np.maximum(np.diff(quantiles, axis=1), 1e-300)
    return NORMAL_SCORES[0] + shares.clip(0, 1) @ np.diff(NORMAL_SCORES)


class Marginals(NamedTuple):
    """A continuous quantile function, then cut off at its bounds, and rounded where it must be."""

    quantiles: Float[np.ndarray, "cell level"]
    low: Float[np.ndarray, " cell"]
    high: Float[np.ndarray, " cell"]
    whole: Bool[np.ndarray, " cell"]
    # The row of `levels` whose values a cell keeps to, or -1.
    listed: Int[np.ndarray, " cell"]
    levels: Float[np.ndarray, "variable n"]

    def take(self, cells: Int[np.ndarray, " some"]) -> Self:
        """Some of the cells."""
        return type(self)._make([*(field[cells] for field in self[:-1]), self.levels])

    def at_scores(self, scores: Float[np.ndarray, "#cell n"]) -> Float[np.ndarray, "cell n"]:
        """The values at some normal scores."""
        values = interpolate(self.quantiles, scores).clip(self.low[:, None], self.high[:, None])
        values[self.whole] = np.round(values[self.whole])
        for variable in np.unique(self.listed[self.listed >= 0]):
            levels, cells = self.levels[variable], self.listed == variable
            levels = levels[~np.isnan(levels)]
            values[cells] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values[cells])]
        return values

    def at_levels(self, levels: Sequence[float]) -> Float[np.ndarray, "cell level"]:
        """The quantiles."""
        return self.at_scores(np.array([[NormalDist().inv_cdf(level) for level in levels]]))

    def moments(self) -> tuple[Float[np.ndarray, " cell"], Float[np.ndarray, " cell"]]:
        """The means and standard deviations."""
        median = self.quantiles[:, MEDIAN]
        centred = self.quantiles - median[:, None]
        # With no bound in reach and no rounding, values are linear in the quantiles.
        linear = interpolate(np.eye(len(NORMAL_SCORES)), NODES[None])
        covariance = np.cov(linear, aweights=NODE_WEIGHTS, bias=True)
        mean = median + centred @ (linear @ NODE_WEIGHTS)
        variance = np.maximum(((centred @ covariance) * centred).sum(axis=1), 0)

        lowest, highest = median + (centred @ linear[:, [0, -1]]).T
        width = centred[:, -1] - centred[:, 0]
        shaped = (lowest < self.low) | (highest > self.high) | (self.listed >= 0)
        cells = np.flatnonzero((shaped | (self.whole & (width < WIDE_COUNT))) & (width > 0))
        for start in range(0, len(cells), CELLS_AT_ONCE):
            some = cells[start : start + CELLS_AT_ONCE]
            values = self.take(some).at_scores(NODES[None])
            least = values[:, 0]
            mean[some] = least + (values - least[:, None]) @ NODE_WEIGHTS
            variance[some] = (values - mean[some, None]) ** 2 @ NODE_WEIGHTS
        return mean, np.sqrt(variance)


class MarginalTable:
    """`Marginals` of each variable at each query, as a `Distribution`."""

    def __init__(self, marginals: Marginals) -> None:
        self.marginals = marginals
        self._shape = (-1, len(marginals.levels))
        self._mean, self._std = marginals.moments()

    def mean(self) -> Float[np.ndarray, "query variable"]:
        """The expected values."""
        return self._mean.reshape(self._shape)

    def std(self) -> Float[np.ndarray, "query variable"]:
        """The standard deviations."""
        return self._std.reshape(self._shape)

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "query variable level"]:
        """The quantiles at `levels`."""
        return self.marginals.at_levels(levels).reshape(*self._shape, len(levels))
