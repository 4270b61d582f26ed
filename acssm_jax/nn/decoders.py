"""The amortized model's decoder: from sampled states to the parameters of a prediction."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from acssm_jax.nn.layers import Dense, affine
from acssm_jax.nn.precision import weight_product


class MLPDecoder(nn.Module):
    """A ReLU network that starts at zero, which is the mean of a centred target."""

    outputs: int
    width: int
    depth: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self,
        states: Float[Array, "sample batch query dim"],
        matrix: Float[Array, "dim dim"],
        shifts: list[Float[Array, "#sample #batch query dim"]],
        covariates: Float[Array, "batch query covariate"],
    ) -> Float[Array, "sample batch query output"]:
        """Decode `states @ matrix + sum(shifts)`, beside the covariates.

        The first layer meets each term apart, since only the states differ for every sample and
        series, and so that sum is never made.
        """
        dim, zeros, he = len(matrix), nn.initializers.zeros, nn.initializers.he_normal()
        layers = [(self.width, he)] * self.depth + [(self.outputs, zeros)]
        size, init = layers[0]
        kernel = self.param("kernel", init, (dim + covariates.shape[-1], size))
        terms = [(states, weight_product(matrix, kernel[:dim]))]
        terms += [(shift, kernel[:dim]) for shift in shifts]
        bias = self.param("bias", zeros, (1, 1, 1, size)).ravel()
        hidden = affine(*(x.astype(self.dtype) for x in (covariates[None], kernel[dim:], bias)))
        for rows, weights in terms:
            hidden = hidden + affine(rows.astype(self.dtype), weights.astype(self.dtype))
        hidden = hidden.reshape(-1, size)
        for size, init in layers[1:]:
            hidden = Dense(size, kernel_init=init, dtype=self.dtype)(nn.relu(hidden))
        return hidden.astype(jnp.float32).reshape(*states.shape[:-1], self.outputs)
