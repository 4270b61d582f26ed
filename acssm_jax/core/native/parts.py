"""Pairs and complex arrays as the real arrays that a kernel sees.

A pair such as `Moments` is `name.first` and `name.second`, and a complex array's imaginary part has
`.imag` added. XLA makes and takes those parts with no pass of their own.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from acssm_jax.core.native.kernel import Arrays, Shapes

# Arrays, and pairs of them, by name.
Named = Mapping[str, Any]


def split(named: Named) -> Arrays:
    """Return the real parts of arrays and pairs."""
    parts: dict[str, Any] = {}
    for name, value in named.items():
        if isinstance(value, tuple):
            parts |= split({f"{name}.first": value[0], f"{name}.second": value[1]})
        elif jnp.iscomplexobj(value):
            parts |= {name: value.real, f"{name}.imag": value.imag}
        else:
            parts[name] = value
    return parts


def join(parts: Arrays, to_complex: Callable[[Any, Any], Any] = jax.lax.complex) -> Named:
    """Undo `split`. A pair comes back as a plain tuple."""

    def whole(name: str) -> Any:
        if name not in parts:
            return whole(f"{name}.first"), whole(f"{name}.second")
        imag = parts.get(f"{name}.imag")
        return parts[name] if imag is None else to_complex(parts[name], imag)

    return {name: whole(name) for name in dict.fromkeys(map(whole_name, parts))}


def whole_name(part: str) -> str:
    """Return the name of the array or pair that `part` belongs to."""
    return part.partition(".")[0]


def on_parts(function: Callable[..., Named]) -> Callable[[Arrays], Arrays]:
    """Return a function of arrays and pairs by name as one of their real parts."""
    return lambda parts: split(function(**join(parts)))


def pair_shapes(name: str, shape: tuple[int, ...], is_complex: bool) -> Shapes:
    """Return the shape of each part of a pair, whose first array may be complex."""
    parts = ("first", "first.imag", "second") if is_complex else ("first", "second")
    return {f"{name}.{part}": shape for part in parts}
