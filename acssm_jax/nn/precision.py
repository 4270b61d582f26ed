"""The one kind of product that asks an accelerator for full float32.

By default a TPU rounds the inputs of a product to bfloat16, and a recent GPU to TensorFloat-32.
A product over rows is left to that, since it is where the time goes. A product of two weight
matrices costs next to nothing, and its error is the same in every row, so it never averages out.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def weight_product(
    first: Float[Array, "*rows inner"], second: Float[Array, "inner column"]
) -> Float[Array, "*rows column"]:
    """Return `first @ second` with unrounded inputs, for arrays that do not depend on the data."""
    return jnp.matmul(first, second, precision=jax.lax.Precision.HIGHEST)
