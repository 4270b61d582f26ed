"""Decoders: from latent features at a query to the parameters of a prediction."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float


class MLPDecoder(nn.Module):
    """A ReLU network that starts at zero, which is the mean of a centred target."""

    outputs: int
    width: int
    depth: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, hidden: Float[Array, "*query feature"]) -> Float[Array, "*query output"]:
        shape = hidden.shape[:-1]
        hidden = hidden.reshape(-1, hidden.shape[-1])
        for _ in range(self.depth):
            dense = nn.Dense(self.width, kernel_init=nn.initializers.he_normal(), dtype=self.dtype)
            hidden = nn.relu(dense(hidden))
        last = nn.Dense(self.outputs, kernel_init=nn.initializers.zeros, dtype=self.dtype)
        return last(hidden).astype(jnp.float32).reshape(*shape, self.outputs)
