"""The exact model's decoder: a mean and a quantile function for each output, and class logits.

Learned quantiles take whatever skew and tails the data has, and their loss grows only linearly
with an outlier.
"""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from acssm_jax.core.levels import NORMAL_SCORES
from acssm_jax.nn.layers import Dense, for_each_row

Outputs = Float[Array, "batch query output"]

# Where softening sets in, in standard units.
KNEE = 3.0
# Heads are scaled down, so that one optimiser step over all the hidden units is a small change.
HEAD_SCALE = 1 / 4
# Parameters of each output are scaled up, so that they settle before the network can overfit.
QUICK_SCALE = 10
# Keeps a gap between two quantiles finite.
LOG_GAP_LIMIT = 4
# The gaps between neighbouring quantiles of a normal law of half a standard unit.
FIRST_GAPS = np.diff(NORMAL_SCORES) / 2


def soften(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Leave usual values almost as they are, and take the logarithm of wild ones."""
    size = jnp.abs(values) / KNEE
    # This is arcsinh, which XLA computes several times more slowly.
    return KNEE * jnp.sign(values) * jnp.log(size + jnp.sqrt(jnp.minimum(size, 1e18) ** 2 + 1))


def unsoften(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The inverse of `soften`."""
    growth = jnp.exp(jnp.clip(values / KNEE, -40, 40))
    return KNEE / 2 * (growth - 1 / growth)


class Readout(NamedTuple):
    """A prediction on the softened scale, which keeps quantiles as quantiles."""

    mean: Outputs
    quantiles: list[Outputs]
    logits: Float[Array, "batch query label"]


class Estimates(NamedTuple):
    """What each variable's own coordinates say of it. The first of `means` is the held value."""

    means: list[Float[Array, "batch query variable"]]
    # The weight of each in an untrained model's prediction.
    first_weights: tuple[float, ...]
    # Grows with the logarithm of the time to the variable's nearest value.
    staleness: Float[Array, "batch query variable"]


class QuantileDecoder(nn.Module):
    """A residual network whose last layer starts at zero."""

    outputs: int
    classes: int
    width: int
    depth: int
    dropout: float = 0.0
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, features: Float[Array, "batch query feature"], estimates: Estimates | None = None
    ) -> Readout:
        """Decode `features`. The first outputs also mix the `estimates` of their variables."""
        hidden = self._hidden(features)
        shape = self._head(hidden, "shape", 3 + len(FIRST_GAPS), self.outputs)
        center, skew, log_spread, *log_gaps = (HEAD_SCALE * x for x in shape)
        median = center
        if estimates:
            held, staleness = estimates.means[0], estimates.staleness
            release, *changes = self._head(hidden, "mix", 1 + len(estimates.means), held.shape[-1])
            for weight, change, mean in zip(
                estimates.first_weights, changes, estimates.means, strict=True
            ):
                center += self._widened((weight + HEAD_SCALE * change) * mean)
            # A value that seldom changes has the held one as its median, which a gate copies.
            to_held = self._widened(held) - center
            gate = nn.sigmoid(self._trust("median", staleness) - release)
            median = center + self._widened(gate) * to_held
            skew += self._widened(nn.sigmoid(self._trust("mean", staleness))) * to_held
            log_spread += self._widened(0.5 * staleness)
        quantiles = self._around(median, [log_spread + x for x in log_gaps])
        return Readout(center + skew, quantiles, self._head(hidden, "labels", 1, self.classes)[0])

    def _hidden(
        self, features: Float[Array, "batch query feature"]
    ) -> Float[Array, "batch query width"]:
        drop = nn.Dropout(
            self.dropout, broadcast_dims=(0,), deterministic=not self.has_rng("dropout")
        )
        hidden = nn.silu(Dense(self.width, dtype=self.dtype)(features))
        for _ in range(self.depth - 1):
            hidden += nn.silu(Dense(self.width, dtype=self.dtype)(drop(hidden)))
        # The norm bounds what the network can add, however strange its input.
        return drop(nn.RMSNorm(use_scale=False, dtype=self.dtype)(hidden))

    def _head(self, hidden: Array, name: str, count: int, size: int) -> list[Array]:
        """`count` linear maps to `size` numbers each, which start at zero."""
        if not size:
            return [jnp.zeros((*hidden.shape[:-1], 0))] * count
        zeros = nn.initializers.zeros
        dense = Dense(count * size, kernel_init=zeros, dtype=self.dtype, name=name)
        return jnp.split(dense(hidden).astype(jnp.float32), count, axis=-1)

    def _widened(self, variables: Float[Array, "batch query variable"]) -> Outputs:
        """Add zeros for the outputs that are not input variables."""
        return jnp.pad(variables, ((0, 0), (0, 0), (0, self.outputs - variables.shape[-1])))

    def _quick(self, name: str, count: int, like: Outputs) -> list[Outputs]:
        """`count` parameters for each of the last axis of `like`, in its shape."""
        values = self.param(name, nn.initializers.zeros, (count, 1, 1, like.shape[-1]))
        return [for_each_row(QUICK_SCALE * row, like.shape[:-1]) for row in values[:, 0, 0]]

    def _trust(self, name: str, staleness: Float[Array, "batch query variable"]) -> Array:
        """Each variable's logit for the held value, which falls as that grows stale."""
        level, fall = self._quick(f"{name}_trust", 2, staleness)
        return level - 2 - (2 + fall) * staleness

    def _around(self, median: Outputs, log_gaps: list[Outputs]) -> list[Outputs]:
        """Step out from the median by positive gaps, so that quantiles never cross."""
        count = len(FIRST_GAPS)
        usual = self._quick("log_gaps", count, median) if self.outputs else 0 * FIRST_GAPS
        gaps = [
            first * jnp.exp(jnp.minimum(log_gap + shift, LOG_GAP_LIMIT))
            for first, log_gap, shift in zip(FIRST_GAPS, log_gaps, usual, strict=True)
        ]
        quantiles = [median]
        for below, above in zip(reversed(gaps[: count // 2]), gaps[count // 2 :], strict=True):
            quantiles = [quantiles[0] - below, *quantiles, quantiles[-1] + above]
        return quantiles
