"""The kernel behind `moments_scan` and `condition`: its arrays' names and shapes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from acssm_jax.core.native import parts, primitives
from acssm_jax.core.native.kernel import Kernel, Shapes
from acssm_jax.core.native.parts import Named, whole_name


def kernel(reference: Callable[..., Named], overwrites: tuple[tuple[str, str], ...] = ()) -> Kernel:
    """Pair the kernel with `reference`, which takes and returns arrays and pairs by name."""
    return Kernel(
        "sweeps",
        parts.on_parts(reference),
        _shapes,
        _companions,
        _saved,
        overwrites,
        by_series=True,
    )


def run(kernel: Kernel, /, **arguments: Any) -> Named:
    """Apply the kernel to arguments of one rank, as `arguments.prepare` returns them."""
    if jnp.iscomplexobj(arguments["control"]):
        arguments["decay"] = arguments["decay"].astype(arguments["control"].dtype)
    return parts.join(primitives.apply(kernel, parts.split(arguments)))


def _shapes(inputs: Shapes) -> Shapes:
    *batch, length, dim = np.broadcast_shapes(*inputs.values())
    is_observed = "potentials.first" in inputs
    shapes: dict[str, tuple[int, ...]] = {"evidence": (*batch, 1, dim)} if is_observed else {}
    for pair in ("filtered", "smoothed", "future") if is_observed else ("filtered",):
        shapes |= parts.pair_shapes(pair, (*batch, length, dim), "decay.imag" in inputs)
    # The adjoint sums over time where an input is constant in it, and over no other axis.
    return shapes | {f"d_{name}": (*batch, shape[-2], dim) for name, shape in inputs.items()}


def _companions(result: str, other: str) -> bool:
    if result.startswith("d_"):
        return False
    return whole_name(other) == ("filtered" if result == "evidence" else whole_name(result))


def _saved(output: str, other: str) -> bool:
    looks_ahead = whole_name(output) in ("smoothed", "future")
    return whole_name(other) in (("filtered", "future") if looks_ahead else ("filtered",))
