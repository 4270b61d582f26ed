"""The exact model's decoder: a mean and a quantile function for each output, and class logits.

Learned quantiles take whatever skew and tails the data has, and their loss grows only linearly
with an outlier.
"""

from collections.abc import Sequence
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from acssm_jax.core.levels import NORMAL_SCORES

Outputs = Float[Array, "batch query output"]

# Where softening sets in, in standard units.
KNEE = 3.0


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
        self,
        features: Float[Array, "batch query feature"],
        estimates: Sequence[Float[Array, "batch query variable"]] = (),
        staleness: Float[Array, "batch query variable"] | None = None,
    ) -> Readout:
        """Decode `features`. The first outputs also mix `estimates`, the first a held value."""
        drop = nn.Dropout(
            self.dropout, broadcast_dims=(0,), deterministic=not self.has_rng("dropout")
        )
        hidden = nn.silu(nn.Dense(self.width, dtype=self.dtype)(features))
        for _ in range(self.depth - 1):
            hidden += nn.silu(nn.Dense(self.width, dtype=self.dtype)(drop(hidden)))
        # The norm bounds what the network can add, however strange its input.
        hidden = drop(nn.RMSNorm(use_scale=False, dtype=self.dtype)(hidden))

        def head(name: str, count: int, size: int) -> list[Array]:
            if not size:
                return [jnp.zeros((*hidden.shape[:-1], 0))] * count
            zeros = nn.initializers.zeros
            dense = nn.Dense(count * size, kernel_init=zeros, dtype=self.dtype, name=name)
            return jnp.split(dense(hidden).astype(jnp.float32), count, axis=-1)

        def widen(variables: Array) -> Outputs:
            return jnp.pad(variables, ((0, 0), (0, 0), (0, self.outputs - variables.shape[-1])))

        def quick(name: str, count: int, size: int) -> Array:
            """Numbers for each output that settle before the network has had time to overfit."""
            return 10 * self.param(name, nn.initializers.zeros, (count, 1, 1, size))

        def trust(name: str) -> Array:
            """Each variable's logit for the held value, which falls as that grows stale."""
            assert staleness is not None
            level, fall = quick(f"{name}_trust", 2, staleness.shape[-1])
            return level - 2 - (2 + fall) * staleness

        # A quarter, so that one optimiser step over all the hidden units is a small change.
        center, skew, log_spread, *log_gaps = (x / 4 for x in head("shape", 9, self.outputs))
        median = center
        if estimates and staleness is not None:
            count = staleness.shape[-1]
            release, *changes = head("mix", 1 + len(estimates), count)
            # A smoother to start from. A rotating pair returns half of the cosine that it is fed.
            cycles = (len(estimates) - 4) // 2
            start = [0.1, 0.2, 0.3, 0.4] + [1.0] * cycles + [0.0] * cycles
            for weight, change, estimate in zip(start, changes, estimates, strict=True):
                center += widen((weight + change / 4) * estimate)
            # A value that seldom changes has the held one as its median, which a gate copies.
            held = widen(estimates[0]) - center
            median = center + widen(nn.sigmoid(trust("median") - release)) * held
            skew += widen(nn.sigmoid(trust("mean"))) * held
            log_spread += widen(0.5 * staleness)

        gaps = np.diff(NORMAL_SCORES) / 2
        usual = quick("log_gaps", len(gaps), self.outputs) if self.outputs else 0 * gaps
        steps = [
            gap * jnp.exp(jnp.minimum(log_spread + x + shift, 4))
            for gap, x, shift in zip(gaps, log_gaps, usual, strict=True)
        ]
        quantiles = [median]
        for below, above in zip(steps[2::-1], steps[3:], strict=True):
            quantiles = [quantiles[0] - below, *quantiles, quantiles[-1] + above]
        return Readout(center + skew, quantiles, head("labels", 1, self.classes)[0])
