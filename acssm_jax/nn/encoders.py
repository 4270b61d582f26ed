"""Encoders: each context row, on its own, to a vector."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Shaped

from acssm_jax.nn.convolution import image_features
from acssm_jax.nn.layers import Dense, LayerNorm


class MLPEncoder(nn.Module):
    """Reads the observed values and the mask."""

    width: int
    depth: int = 3
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self,
        values: Float[Array, "batch row variable"],
        observed: Bool[Array, "batch row variable"],
    ) -> Float[Array, "batch row width"]:
        hidden = jnp.concatenate([jnp.where(observed, values, 0), observed.astype(self.dtype)], -1)
        for _ in range(self.depth):
            hidden = nn.relu(Dense(self.width, dtype=self.dtype)(hidden))
            hidden = LayerNorm(dtype=self.dtype)(hidden)
        return Dense(self.width, dtype=self.dtype)(hidden)


class ConvEncoder(nn.Module):
    """Reads grey images with pixels from 0 to 255, whose sides are multiples of 8."""

    width: int
    channels: int = 12
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self,
        values: Shaped[Array, "batch row height breadth"],
        observed: Bool[Array, "batch row 1"],
    ) -> Float[Array, "batch row width"]:
        batch, rows, height, breadth = values.shape
        if height % 8 or breadth % 8:
            raise ValueError(f"images are {height} x {breadth}; pad each side to a multiple of 8")
        pixels = jnp.where(observed[..., None], values, 0).astype(self.dtype) / 255
        layers = []
        for layer, (size, inputs) in enumerate([(5, 1), (3, self.channels)]):
            shape = (size, size, inputs, self.channels)
            kernel = self.param(f"kernel_{layer}", nn.initializers.he_normal(), shape)
            bias = self.param(f"bias_{layer}", nn.initializers.zeros, (self.channels, 1, 1, 1))
            layers.append((kernel.astype(self.dtype), bias.ravel().astype(self.dtype)))
        features = image_features(pixels.reshape(-1, height, breadth), layers)
        features = features.reshape(batch, rows, -1)
        return nn.relu(Dense(self.width, dtype=self.dtype)(features))
