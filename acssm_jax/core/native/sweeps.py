"""The kernel behind `moments_scan` and `condition`: its arrays' names and shapes.

C++ sees real arrays only. A pair such as `Moments` is `name.first` and `name.second`, and a complex
array's imaginary part has `.imag` added. XLA makes and takes those parts with no pass of their own.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from acssm_jax.core.native import primitives
from acssm_jax.core.native.primitives import Arrays, Kernel, Shapes

# Arrays, and pairs of them, by name.
Named = Mapping[str, Any]


def kernel(twin: Callable[..., Named], overwrites: tuple[tuple[str, str], ...] = ()) -> Kernel:
    """Pair the kernel with `twin`, which takes and returns arrays and pairs by name."""

    def on_parts(parts: Arrays) -> Arrays:
        return _parts(twin(**_assembled(parts)))

    return Kernel("sweeps", on_parts, _shapes, _companions, _saved, overwrites)


def run(kernel: Kernel, **arguments: Any) -> Named:
    """Apply the kernel to arguments of one rank, as `arguments.prepare` returns them."""
    if jnp.iscomplexobj(arguments["control"]):
        arguments["decay"] = arguments["decay"].astype(arguments["control"].dtype)
    return _assembled(primitives.apply(kernel, _parts(arguments)))


def _parts(named: Named) -> Arrays:
    parts: dict[str, Any] = {}
    for name, value in named.items():
        if isinstance(value, tuple):
            parts |= _parts({f"{name}.first": value[0], f"{name}.second": value[1]})
        elif jnp.iscomplexobj(value):
            parts |= {name: value.real, f"{name}.imag": value.imag}
        else:
            parts[name] = value
    return parts


def _assembled(parts: Arrays) -> Named:
    def whole(name: str) -> Any:
        if name not in parts:
            return whole(f"{name}.first"), whole(f"{name}.second")
        imag = parts.get(f"{name}.imag")
        return parts[name] if imag is None else jax.lax.complex(parts[name], imag)

    return {name: whole(name) for name in dict.fromkeys(map(_whole_name, parts))}


def _whole_name(part: str) -> str:
    return part.partition(".")[0]


def _shapes(inputs: Shapes) -> Shapes:
    *batch, length, dim = np.broadcast_shapes(*inputs.values())
    is_observed = "potentials.first" in inputs
    pairs = ("filtered", "smoothed", "future") if is_observed else ("filtered",)
    parts = ("first", "first.imag", "second") if "decay.imag" in inputs else ("first", "second")
    shapes = {f"{pair}.{part}": (*batch, length, dim) for pair in pairs for part in parts}
    if is_observed:
        shapes["evidence"] = (*batch, 1, dim)
    # The adjoint sums over time where an input is constant in it, and over no other axis.
    return shapes | {f"d_{name}": (*batch, shape[-2], dim) for name, shape in inputs.items()}


def _companions(output: str, other: str) -> bool:
    if output.startswith("d_"):
        return False
    return _whole_name(other) == ("filtered" if output == "evidence" else _whole_name(output))


def _saved(output: str, other: str) -> bool:
    looks_ahead = _whole_name(output) in ("smoothed", "future")
    return _whole_name(other) in (("filtered", "future") if looks_ahead else ("filtered",))
