"""Check the public functions' arguments, and bring them to one rank and one precision."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from acssm_jax.core.meshes import split_alike

_PER_STEP = ("control", "potentials.mean", "potentials.precision")
_PER_SERIES = ("initial.mean", "initial.var")
_MEANS = ("control", "initial.mean", "potentials.mean")


class Layout(NamedTuple):
    """The shape `(..., T, d)` of a result, and the real dtype that the caller gets back."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def restore(self, array: Array) -> Array:
        """Return an array of the working precision in the caller's."""
        return array if jnp.iscomplexobj(array) else array.astype(self.dtype)


def prepare(arguments: Mapping[str, ArrayLike]) -> tuple[Layout, list[Array]]:
    """Return the layout of the results, and the arguments, in order, ready to broadcast to it.

    Each comes back with the results' rank, in float32 or wider. If one is complex, all means are.
    On an explicit mesh they come back with one split.
    """
    arrays = {name: jnp.asarray(value) for name, value in arguments.items()}
    shape = _result_shape({name: array.shape for name, array in arrays.items()})

    with jax.numpy_dtype_promotion("standard"):
        common = jnp.result_type(float, *arrays.values())
        working = jnp.promote_types(common, jnp.float32)
    real = jnp.finfo(working).dtype

    prepared = []
    for name, array in arrays.items():
        if jnp.iscomplexobj(array) and name not in (*_MEANS, "decay"):
            raise ValueError(f"{name} has dtype {array.dtype}, but must be real")
        array = array.astype(working if name in _MEANS or jnp.iscomplexobj(array) else real)
        if name == "dt":
            array = array[..., None]
        elif name in _PER_SERIES and array.ndim:
            array = array[..., None, :]
        prepared.append(lift(array, len(shape)))
    return Layout(shape, jnp.finfo(common).dtype), split_alike(prepared)


def lift(array: Array, rank: int) -> Array:
    """Return `array` with leading axes of size 1 added, up to `rank`."""
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def _result_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Return `(..., T, d)`, or raise a `ValueError` that names the argument which does not fit."""
    if not shapes["dt"]:
        raise ValueError("dt has shape (), but must have shape (..., T)")
    *batch, length = shapes["dt"]
    sources = (*_PER_STEP, *_PER_SERIES, "decay", "diffusion")
    source = next((name for name in sources if shapes.get(name)), "control")
    dim = shapes[source][-1] if shapes[source] else 1

    def mismatch(name: str, needed: str) -> ValueError:
        known = "".join(
            f", {other} has shape {shapes[other]}" for other in ("dt", source) if other != name
        )
        return ValueError(f"{name} has shape {shapes[name]}{known}: {name} must {needed}")

    for name in _PER_STEP:
        if shape := shapes.get(name):
            if shape[-2:] != (length, dim):
                raise mismatch(name, f"have shape {(*batch, length, dim)}, or be a scalar")
            try:
                batch = list(jnp.broadcast_shapes(tuple(batch), shape[:-2]))
            except ValueError:
                raise mismatch(name, f"have shape {(*batch, length, dim)}") from None

    for name in ("decay", "diffusion"):
        if not _broadcasts(shapes[name], (*batch, length, dim)):
            raise mismatch(name, f"broadcast to {(*batch, length, dim)}")
    for name in _PER_SERIES:
        shape = shapes[name]
        if shape and not (shape[-1] == dim and _broadcasts(shape, (*batch, dim))):
            shared = f" or {(dim,)}" if batch else ""
            raise mismatch(name, f"have shape {(*batch, dim)}{shared}, or be a scalar")
    return (*batch, length, dim)


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in sizes)
