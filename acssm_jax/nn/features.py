"""The moments of the exact model's coordinates, in the forms that its networks read."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from acssm_jax.core.moments import Moments
from acssm_jax.nn.exact_layers import SMOOTHER
from acssm_jax.nn.tracks import real_parts


def as_inputs(own: list[Moments], contrast: float) -> list[Array]:
    """The means of the variables' own coordinates.

    They differ little from each other. A `contrast` magnifies their distances from the held value.
    """
    parts = [part for moments in own for part in real_parts(moments.mean)]
    if not (contrast and parts):
        return parts
    held, *averages = jnp.split(parts[0], len(SMOOTHER), axis=-1)
    return [held, *(compressed(contrast * (x - held)) for x in averages), *parts[1:]]


def by_kind(parts: list[Array], variables: int) -> list[Float[Array, "batch query variable"]]:
    """Split arrays in which coordinates of several kinds lie side by side."""
    return [x for part in parts for x in jnp.split(part, part.shape[-1] // variables, axis=-1)]


def staleness_of(holding_var: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The holding coordinate's variance is a clock. This is its logarithm, of order one."""
    return 0.3 * jnp.log(holding_var + 1e-7) + 2


def spread_of(var: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A standard deviation, whose gradient stays finite at a variance of zero."""
    return jnp.sqrt(var + 1e-4)


def compressed(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Leave small values as they are, and take the root of large ones."""
    return values * jax.lax.rsqrt(1 + jnp.abs(values))
