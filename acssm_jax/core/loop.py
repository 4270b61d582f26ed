"""A loop along the time axis where it lies: `lax.scan` would first transpose every array.

How to compile it depends on whether the compiler will divide it among devices, which JAX knows only
when it lowers the program. So the loop is a primitive. Its callers bring their own derivatives.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Inexact

from acssm_jax.core import meshes
from acssm_jax.core.meshes import TIME_AXIS

State = Inexact[Array, "*batch 1 dim"]
Rows = Inexact[Array, "*batch time dim"]
Step = Callable[..., tuple[Array, Array]]

# Up to this many numbers in a row, the loop is compiled as one function.
NARROW = 2048


def loop(step: Step, rows: Sequence[Rows], start: State, *, reverse: bool) -> tuple[State, Rows]:
    """Run `state, output = step(state, *row)` from `start`; return the last state, and the outputs.

    `step` works entry by entry, and closes over no array.
    """
    end, outputs = _primitive.bind(
        *meshes.varying_alike((start, *rows)), step=step, reverse=reverse
    )
    return end, outputs


def _plain(start: State, *rows: Rows, step: Step, reverse: bool) -> tuple[State, Rows]:
    shape = rows[0].shape
    length, axis = shape[TIME_AXIS], len(shape) + TIME_AXIS

    def body(count: Array, carry: tuple[State, Rows]) -> tuple[State, Rows]:
        state, outputs = carry
        index = length - 1 - count if reverse else count
        row = [
            lax.dynamic_slice_in_dim(x, index, 1, axis, allow_negative_indices=False) for x in rows
        ]
        state, output = step(state, *row)
        return state, lax.dynamic_update_slice_in_dim(
            outputs, output, index, axis, allow_negative_indices=False
        )

    # Every row is overwritten. Outside a whole loop, XLA would allocate zeros at the program's
    # start, but a copy only when it is needed.
    filler = 0 if _is_narrow(start) else rows[-1]
    return lax.fori_loop(0, length, body, (start, jnp.full_like(start, filler, shape=shape)))


def _on_one_device(start: State, *rows: Rows, step: Step, reverse: bool) -> tuple[State, Rows]:
    run = partial(_plain, step=step, reverse=reverse)
    if not _is_narrow(start):
        return run(start, *rows)
    # XLA on a CPU dispatches each operation of each step, which costs more than a narrow step's
    # arithmetic. This hint has it compile the whole loop as one function; others ignore it.
    # The barrier keeps constants out of that function, where a large one would abort the compiler.
    start, rows = lax.optimization_barrier((start, rows))
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(run)(start, *rows)


def _is_narrow(start: State) -> bool:
    return isinstance(start.size, int) and start.size <= NARROW


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    function: Callable = partial(_on_one_device, **params)
    if not meshes.is_on_one_device(context):
        can_partition = meshes.can_partition(context)
        function = meshes.partitioned(function) if can_partition else partial(_plain, **params)
    return meshes.lower(context, function, operands)


def _result_types(start: Any, *rows: Any, **_: Any) -> list:
    split = next((x.sharding for x in rows if any(x.sharding.spec)), start.sharding)
    return [start.update(shape=x.shape, weak_type=False, sharding=split) for x in (start, rows[0])]


def _batch(operands: Sequence, axes: Sequence, **params: Any) -> tuple[list, list]:
    return _primitive.bind(*meshes.stacked(operands, axes), **params), [0, 0]


def _jvp(primals: Sequence, tangents: Sequence, **params: Any) -> tuple:
    return jax.jvp(partial(_plain, **params), [*primals], [*map(ad.instantiate_zeros, tangents)])


_primitive = Primitive("acssm_loop")
_primitive.multiple_results = True
_primitive.def_impl(_plain)
_primitive.def_abstract_eval(_result_types)
mlir.register_lowering(_primitive, _lower)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
meshes.lower_with_devices(_primitive)
