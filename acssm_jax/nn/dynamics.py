"""The paper's controlled linear SDE, in the eigenbasis that all its drift matrices share."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from acssm_jax.core.moments import Moments
from acssm_jax.nn.layers import affine
from acssm_jax.nn.precision import weight_product

# Keeps rates and variances away from zero.
FLOOR = 1e-6


class Steering(NamedTuple):
    """What each summary `z` sets, until the next observation replaces it."""

    decay: Float[Array, "batch row dim"]
    control: Float[Array, "batch row dim"]
    # The summary's own share of the potential's mean, `C E z`.
    offset: Float[Array, "batch row dim"]


class Emission(NamedTuple):
    """The potential `N(y | x @ matrix + offset, var)` of a state `x` in the eigenbasis."""

    matrix: Float[Array, "dim dim"]
    var: Float[Array, " dim"]


def cayley(free: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    """Map any square matrix to an orthogonal one."""
    skew, identity = free - free.T, jnp.eye(len(free), dtype=free.dtype)
    return jnp.linalg.solve(identity + skew, identity - skew)


class Dynamics(nn.Module):
    """A softmax mixture of base matrices `E diag(rates) E'`, a control `B z`, and potentials."""

    bases: int
    initial_var: float

    @nn.compact
    def __call__(self, memory: Float[Array, "batch row dim"]) -> tuple[Moments, Steering, Emission]:
        """The summary `z` is an affine function of `memory`, the GRU's state."""
        dim = memory.shape[-1]
        normal, square = nn.initializers.normal, (dim, dim)
        basis = cayley(self.param("basis", normal(0.5 * dim**-0.5), square))
        rates = jnp.exp(self.param("log_rates", normal(1.0), (self.bases, dim))) + FLOOR
        to_control = self.param("to_control", normal(dim**-0.5), square)
        to_offset = self.param("to_offset", normal(dim**-0.5), square)
        # Small, or the state's noise drowns the summary before anything is learned.
        from_state = self.param("from_state", normal(0.02 * dim**-0.5), square)
        potential_log_var = self.param("potential_log_var", nn.initializers.constant(-6), (dim,))
        initial_mean = self.param("initial_mean", normal(1.0), (dim,))
        initial_log_var = self.param("initial_log_var", normal(1.0), (dim,))

        to_summary = self.param("to_summary", normal(dim**-0.5), square)
        summary_bias = self.param("summary_bias", nn.initializers.zeros, (1, 1, dim))
        to_mixture = self.param("to_mixture", normal(dim**-0.5), (dim, self.bases))
        mixture_bias = self.param("mixture_bias", nn.initializers.zeros, (1, 1, self.bases))

        def summary_times(matrix: Array, bias: Array | float = 0.0) -> Array:
            # The matrices are multiplied first, so that no row pays for `z` or for a rotation.
            bias = weight_product(summary_bias, matrix) + bias
            return affine(memory, weight_product(to_summary, matrix), bias.ravel())

        steering = Steering(
            decay=affine(nn.softmax(summary_times(to_mixture, mixture_bias)), rates),
            control=summary_times(weight_product(to_control, basis)),
            offset=summary_times(weight_product(basis.T, to_offset)),
        )
        initial = Moments(initial_mean, self.initial_var * (jnp.exp(initial_log_var) + FLOOR))
        emission = Emission(weight_product(basis.T, from_state), jnp.exp(potential_log_var) + FLOOR)
        return initial, steering, emission
