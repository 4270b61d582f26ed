"""A scan of any step that works entry by entry, as one kernel forwards and one backwards.

The forward kernel keeps the state in registers, and saves the state before each step if a gradient
is wanted. From that, the backward kernel computes each step again and applies its adjoint, which
JAX derives from the step. So the formulas are those of the plain scans, and are written only once.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from acssm_jax.core.meshes import TIME_AXIS
from acssm_jax.core.native import parts, primitives
from acssm_jax.core.native.kernel import Arrays, Kernel, Shapes
from acssm_jax.core.native.parts import Named, whole_name
from acssm_jax.core.pallas.numbers import Complex
from acssm_jax.core.pallas.sweeps import Body, sweep

# From a state, which is a pair, and a row of each array: the next state, and a row of each output.
Step = Callable[[Any, Named], tuple[Any, Named]]


def scan(step: Step, start: tuple, rows: Named, *, reverse: bool = False) -> Named:
    """Return every step's outputs. All arrays have one rank, and broadcast to `(..., T, d)`."""
    found = primitives.apply(_kernel(step, reverse), parts.split({"state": start, **rows}))
    return parts.join({x: part for x, part in found.items() if whole_name(x) != "before"})


@functools.cache
def _kernel(step: Step, reverse: bool) -> Kernel:
    def on_parts(state: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
        after, outputs = step(parts.join(state, Complex)["state"], parts.join(row, Complex))
        before = {name.replace("state", "before"): part for name, part in state.items()}
        return parts.split({"state": after}), {**parts.split(outputs), **before}

    def launch(platform: str, role: str, operands: Arrays, wanted: Shapes) -> Arrays:
        run = _forward if role == "value" else _backward
        return run(on_parts, operands, wanted, reverse, platform)

    return Kernel(
        f"pallas{step.__name__}",
        functools.partial(_reference, on_parts, reverse),
        functools.partial(_shapes, on_parts),
        companions=lambda result, other: False,
        saved=lambda output, other: whole_name(other) == "before",
        by_series=True,
        launch=launch,
    )


def _state_and_rows(arrays: Arrays) -> tuple[dict, dict]:
    state = {name: array for name, array in arrays.items() if whole_name(name) == "state"}
    return state, {name: array for name, array in arrays.items() if name not in state}


def _shapes(step: Body, inputs: Shapes) -> Shapes:
    *batch, length, dim = jnp.broadcast_shapes(*inputs.values())
    outputs = dict.fromkeys(_output_names(step, tuple(inputs)), (*batch, length, dim))
    # The adjoint sums over time where an input is constant in it, and over no other axis.
    return outputs | {f"d_{x}": (*batch, shape[TIME_AXIS], dim) for x, shape in inputs.items()}


@functools.cache
def _output_names(step: Body, inputs: tuple[str, ...]) -> tuple[str, ...]:
    numbers: Any = dict.fromkeys(inputs, jax.ShapeDtypeStruct((), jnp.float32))
    return tuple(jax.eval_shape(step, *_state_and_rows(numbers))[1])


def _reference(step: Body, reverse: bool, inputs: Arrays) -> Arrays:
    full = jnp.broadcast_arrays(*inputs.values())
    by_time = {x: jnp.moveaxis(array, TIME_AXIS, 0) for x, array in zip(inputs, full, strict=True)}
    states, rows = _state_and_rows(by_time)
    start: Arrays = {name: state[0] for name, state in states.items()}
    outputs = jax.lax.scan(step, start, rows, reverse=reverse)[1]
    return {name: jnp.moveaxis(output, 0, TIME_AXIS) for name, output in outputs.items()}


def _forward(step: Body, inputs: Arrays, wanted: Shapes, reverse: bool, platform: str) -> Arrays:
    return sweep(step, *_state_and_rows(inputs), tuple(wanted), reverse, platform)


def _backward(step: Body, operands: Arrays, wanted: Shapes, reverse: bool, platform: str) -> Arrays:
    """Carry back the state's cotangent, and the sums for the inputs that are constant in time."""
    start, rows = _state_and_rows(operands)
    inputs = [x for x in rows if whole_name(x) != "before" and not x.startswith("d_")]
    summed = [x for x in inputs if f"d_{x}" in wanted and rows[x].shape[TIME_AXIS] == 1]
    carried = {f"d_{name}": jnp.zeros_like(operands[name]) for name in (*start, *summed)}

    def adjoint(carried: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
        state = {name: row[name.replace("state", "before")] for name in start}
        (_, outputs), pull_back = jax.vjp(step, state, {name: row[name] for name in inputs})
        d_outputs = {x: row.get(f"d_{x}", jnp.zeros_like(y)) for x, y in outputs.items()}
        d_state, d_row = pull_back(({name: carried[f"d_{name}"] for name in start}, d_outputs))
        sums = {name: carried[f"d_{name}"] + d_row[name] for name in summed}
        return _as_derivatives(d_state | sums), _as_derivatives(d_row)

    by_row = tuple(name for name in wanted if name not in carried)
    return sweep(adjoint, carried, rows, by_row, not reverse, platform)


def _as_derivatives(arrays: Arrays) -> Arrays:
    return {f"d_{name}": array for name, array in arrays.items()}
