"""The distribution that a mean and a few quantiles stand for."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from acssm_jax.core.levels import LEVELS
from acssm_jax.series.metrics import Quantiles, standard_deviation, value_at


def quantiles_at(stated: Quantiles, levels: Sequence[float]) -> Float[np.ndarray, "*value asked"]:
    """From quantiles at `LEVELS` to those at any `levels`, linearly in the normal score."""

    def at(level: float) -> np.ndarray:
        if len(same := np.flatnonzero(np.float32(level) == LEVELS)):
            return stated[..., same[0]]
        return value_at(stated, np.array(NormalDist().inv_cdf(level)))

    return np.stack([at(level) for level in levels], axis=-1)


class StatedDistribution(NamedTuple):
    """A `Distribution` from its mean, its quantiles at `LEVELS`, and the least possible value."""

    expected: Float[np.ndarray, "query output"]
    stated: Float[np.ndarray, "query output level"]
    floor: Float[np.ndarray, "#query output"]

    def mean(self) -> Float[np.ndarray, "query output"]:
        """The expected values."""
        return self.expected

    def std(self) -> Float[np.ndarray, "query output"]:
        """The standard deviations."""
        return standard_deviation(self.stated)

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "query output asked"]:
        """The quantiles at `levels`."""
        return np.maximum(quantiles_at(self.stated, levels), self.floor[..., None])
