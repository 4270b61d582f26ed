"""Flax's `Dense` and `LayerNorm`, with the same parameters and values, and quicker on a CPU.

There XLA multiplies wide matrices well. It is slow at narrow ones, and to sum over rows or within
a short row. A backward pass is full of such sums, so native kernels do them where they are built.
"""

import dataclasses
import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from acssm_jax.core.native.kernel import Arrays, Kernel, Shapes
from acssm_jax.core.native.primitives import run

# As in core/native/src/layers.h.
NORM_EPSILON, NORM_PARTS = 1e-6, 8

# Up to this many inputs and features, the kernel's product is quicker than XLA's.
NARROW = 80

_NARROW_DENSE = Kernel(
    "dense",
    lambda x: {"output": x["rows"] @ x["weights"] + x["bias"]},
    lambda shapes: {"output": (*shapes["rows"][:-1], shapes["weights"][-1])},
    companions=lambda result, other: other != "d_rows",
)
_WIDE_DENSE = dataclasses.replace(
    _NARROW_DENSE, has_gradient=lambda name: name != "rows", has_value=False
)


def _plain_norm(inputs: Arrays) -> Arrays:
    rows = inputs["rows"]
    mean = rows.mean(axis=-1, keepdims=True)
    var = jnp.maximum((rows**2).mean(axis=-1, keepdims=True) - mean**2, 0)
    gain = jax.lax.rsqrt(var + NORM_EPSILON) * inputs["scale"]
    return {"output": (rows - mean) * gain + inputs["bias"]}


def _norm_shapes(shapes: Shapes) -> Shapes:
    *leading, _, width = shapes["rows"]
    by_part = (*leading, NORM_PARTS, width)
    return {"output": shapes["rows"], "d_scale": by_part, "d_bias": by_part}


_NORM = Kernel("layer_norm", _plain_norm, _norm_shapes)


def _flat(rows: Float[Array, "*batch width"]) -> Float[Array, "row width"]:
    return rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])


def affine(
    rows: Float[Array, "*batch width"],
    weights: Float[Array, "width feature"],
    bias: Float[Array, " feature"] | None = None,
) -> Float[Array, "*batch feature"]:
    """Return `rows @ weights + bias`, for many rows and one matrix."""
    bias = jnp.zeros(weights.shape[1], weights.dtype) if bias is None else bias
    kernel = _NARROW_DENSE if weights.size and max(weights.shape) <= NARROW else _WIDE_DENSE
    output = run(kernel, rows=_flat(rows), weights=weights, bias=bias.reshape(1, -1))
    return output.reshape(*rows.shape[:-1], weights.shape[1])


def for_each_row(
    values: Float[Array, " width"], batch: tuple[int, ...]
) -> Float[Array, "*batch width"]:
    """Broadcast parameters to many rows. The gradient's sum over the rows is the kernel's."""
    nothing = jnp.zeros((*batch, 0), values.dtype)
    return affine(nothing, jnp.zeros((0, len(values)), values.dtype), values)


class Dense(nn.Module):
    """`flax.linen.Dense`."""

    features: int
    dtype: DTypeLike = jnp.float32
    kernel_init: nn.initializers.Initializer = nn.linear.default_kernel_init

    @nn.compact
    def __call__(self, rows: Float[Array, "*batch width"]) -> Float[Array, "*batch feature"]:
        shape = (rows.shape[-1], self.features)
        weights = self.param("kernel", self.kernel_init, shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)
        return affine(*(jnp.asarray(x, self.dtype) for x in (rows, weights, bias)))


class LayerNorm(nn.Module):
    """`flax.linen.LayerNorm`. Its sums are in float32 at least, whatever the `dtype`."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, rows: Float[Array, "*batch width"]) -> Float[Array, "*batch width"]:
        scale = self.param("scale", nn.initializers.ones, rows.shape[-1:], jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, rows.shape[-1:], jnp.float32)
        wide = jnp.promote_types(self.dtype, jnp.float32)
        flat, scale, bias = (_flat(jnp.asarray(x, wide)) for x in (rows, scale, bias))
        return run(_NORM, rows=flat, scale=scale, bias=bias).reshape(rows.shape).astype(self.dtype)
