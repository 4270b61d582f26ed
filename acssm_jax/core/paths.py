"""Draws from Gaussians, and paths of `X <- multiplier * X + a fresh draw`.

On a CPU most of a path's cost is its noise, so the kernel makes that as it goes. It makes the
numbers that `jax.random.normal` would: each is a hash of the key and of its own place in the array.
A device can therefore draw its block of an array alone.

References:
    Salmon, Moraes, Dror and Shaw (2011). Parallel random numbers: as easy as 1, 2, 3. SC11.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, UInt32

from acssm_jax.core.arguments import lift
from acssm_jax.core.meshes import explicit_mesh, on_blocks
from acssm_jax.core.moments import Moments, as_start, num_parts
from acssm_jax.core.native import parts, primitives
from acssm_jax.core.native.kernel import Arrays, Kernel, Shapes
from acssm_jax.core.native.parts import Named
from acssm_jax.core.recurrence import Method, chosen_kernel, linear_recurrence

# From a posterior's arrays by name: each step's multiplier, and the law of its fresh draw.
Steps = Callable[..., tuple[Array, Moments]]

# The kernel counts the draws in 32 bits.
MOST_DRAWS = 2**32


def draw(key: PRNGKeyArray, law: Moments, num_samples: int) -> Inexact[Array, "samples *shape"]:
    """Draw every entry on its own. The gradient stays finite where a variance is 0."""
    noise = jax.random.normal(key, (num_samples, *law.mean.shape), law.mean.dtype)
    return law.mean[None] + _scale(law)[None] * noise


def draw_paths(
    key: PRNGKeyArray, steps: Steps, arrays: Named, like: Array, num_samples: int, method: Method
) -> Inexact[Array, "samples *batch time dim"]:
    """Draw paths from zero by `steps(**arrays)`, each of the shape, dtype and split of `like`.

    The kernel has its own copy of `posterior._tilted_steps`, so `steps` must do the same.
    """
    shape = (num_samples, *like.shape)
    arrays = jax.tree.map(partial(lift, rank=len(shape)), arrays)
    if chosen_kernel(method, shape) == "native" and _kernel_can_draw(key, shape, like.dtype):
        return on_blocks(partial(_natively, steps), arrays, _places(key, shape, like.dtype))

    def in_jax(arrays: Named, noise: Array) -> Array:
        multiplier, fresh = steps(**arrays)
        return _accumulated(multiplier, fresh.mean + _scale(fresh) * noise, method)

    split = None
    if mesh := explicit_mesh([like]):
        split = jax.NamedSharding(mesh, jax.P(None, *jax.typeof(like).sharding.spec))
    return on_blocks(in_jax, arrays, jax.random.normal(key, shape, like.dtype, out_sharding=split))


def _scale(law: Moments) -> Array:
    """Return what to multiply JAX's normal by, whose complex parts share a variance of 1."""
    certain = law.var == 0
    return jnp.where(certain, 0, jnp.sqrt(num_parts(law.mean) * jnp.where(certain, 1, law.var)))


def _accumulated(multiplier: Array, offset: Array, method: Method) -> Array:
    start = as_start(jnp.zeros((), offset.dtype), offset.shape)
    return multiplier * linear_recurrence(multiplier, offset, start, method=method) + offset


def _kernel_can_draw(key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype) -> bool:
    """Whether JAX's generator, its settings and the precision are those that the kernel has."""
    is_default = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    is_one_key = jax.random.key_data(key).ndim == 1
    is_single = jnp.finfo(dtype).bits == 32
    return is_default and is_one_key and is_single and math.prod(shape) < MOST_DRAWS


def _places(key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype) -> Arrays:
    """Return the key's two words, and three arrays that sum to each draw's place in `shape`."""
    *batch, length, dim = shape
    count = partial(jnp.arange, dtype=jnp.uint32)
    found = {
        "series": count(math.prod(batch)).reshape(*batch, 1, 1) * jnp.uint32(length * dim),
        "row": count(length)[:, None] * dim,
        "column": count(dim),
    }
    is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
    for part, own in zip(
        ("", ".imag"), jax.random.split(key) if is_complex else [key], strict=False
    ):
        found[f"key.first{part}"], found[f"key.second{part}"] = jax.random.key_data(own)
    return {name: lift(array, len(shape)) for name, array in found.items()}


def _natively(steps: Steps, arrays: Named, places: Arrays) -> Array:
    decay = arrays["decay"].astype(arrays["control"].dtype)
    places = dict(places)
    places["within"] = places.pop("row") + places.pop("column")
    inputs = {**parts.split({**arrays, "decay": decay}), **places}
    return parts.join(primitives.apply(_kernel(steps), inputs))["paths"]


def _reference(steps: Steps, inputs: Arrays) -> Arrays:
    real = {name: array for name, array in inputs.items() if array.dtype != jnp.uint32}
    multiplier, fresh = steps(**parts.join(real))
    noise = {}
    for part in ("", ".imag") if "decay.imag" in inputs else ("",):
        key = inputs[f"key.first{part}"], inputs[f"key.second{part}"]
        noise[f"noise{part}"] = _normal_at(key, inputs["series"] + inputs["within"])
    offset = fresh.mean + _scale(Moments(fresh.mean.real, fresh.var)) * parts.join(noise)["noise"]
    return parts.split({"paths": _accumulated(multiplier, offset, "auto")})


def _normal_at(key: tuple[Array, Array], place: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the entries of `jax.random.normal(key, ...)` in float32, at these flat indices."""
    first, second = threefry2x32_p.bind(*jnp.broadcast_arrays(*key, jnp.zeros_like(place), place))
    # The top 23 bits choose one of the odd multiples of 2**-24, nearly, between -1 and 1.
    unit = ((first ^ second) >> 9).astype(jnp.float32) * 2.0**-23
    return math.sqrt(2) * lax.erf_inv(2 * unit + np.nextafter(np.float32(-1), np.float32(0)))


def _shapes(inputs: Shapes) -> Shapes:
    names = ("paths", "paths.imag") if "decay.imag" in inputs else ("paths",)
    return dict.fromkeys(names, np.broadcast_shapes(*inputs.values()))


@cache
def _kernel(steps: Steps) -> Kernel:
    reference = partial(_reference, steps)
    return Kernel("paths", reference, _shapes, has_gradient=lambda name: False, by_series=True)
