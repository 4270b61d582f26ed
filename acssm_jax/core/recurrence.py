"""The linear recurrence `x <- multiplier * x + offset`, on which every scan here is built.

Affine maps compose into affine maps, so the recurrence is an associative scan. It is also a
bidiagonal linear system, whose transpose is the same recurrence run the other way. Telling JAX so
gives derivatives of every order, forward and reverse, at the price of one more scan each.

A scan returns the state *before* each step. The state after it is one elementwise step away, and
no caller, nor the adjoint, ever has to shift an array along time.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Inexact

Method = Literal["auto", "associative", "sequential"]
State = Inexact[Array, "*batch 1 dim"]
Rows = Inexact[Array, "*batch time dim"]
Coefficients = tuple[Array, ...]

TIME_AXIS = -2
NARROW = 2048


def linear_recurrence(
    multiplier: Inexact[Array, "*#batch #time #dim"],
    offset: Rows,
    start: State,
    *,
    reverse: bool = False,
    method: Method = "auto",
) -> Rows:
    """Return the state before each step `x <- multiplier[i] * x + offset[i]`, from `x = start`.

    With `reverse` the steps run from the last row to the first, so the last row is `start`.
    """
    if offset.shape[TIME_AXIS] == 0:
        return offset
    multiplier = jnp.broadcast_to(multiplier, offset.shape).astype(offset.dtype)

    # The final step's offset reaches no output. With `start` in that spare row, the inputs and the
    # states are two arrays of one shape, related by an invertible linear map.
    spare = 0 if reverse else offset.shape[TIME_AXIS] - 1

    def with_spare(rows: Rows, row: State) -> Rows:
        # A select fuses with whatever makes the rows; an update of a slice would keep it serial.
        index = lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim + TIME_AXIS)
        return jnp.where(index == spare, row, rows)

    def run(offset: Rows, start: State, reverse: bool) -> tuple[State, Rows]:
        prefixes = partial(_affine_prefixes, reverse=reverse)
        coefficients = multiplier, offset
        return scan(_affine_step, prefixes, coefficients, start, reverse=reverse, method=method)

    def inputs_of(before: Rows) -> Rows:
        start, after = _push(before, jnp.zeros_like(before[..., :1, :]), reverse=not reverse)
        return with_spare(after - multiplier * before, start)

    def solve(_: Callable, inputs: Rows) -> Rows:
        return run(inputs, inputs[..., spare : spare + 1, :], reverse)[1]

    def transpose_solve(_: Callable, cotangent: Rows) -> Rows:
        end, before = run(cotangent, jnp.zeros_like(cotangent[..., :1, :]), not reverse)
        return with_spare(before, end)

    return lax.custom_linear_solve(inputs_of, with_spare(offset, start), solve, transpose_solve)


def scan(
    step: Callable[..., Array],
    all_steps: Callable[..., Array],
    coefficients: Coefficients,
    start: State,
    *,
    reverse: bool,
    method: Method,
) -> tuple[State, Rows]:
    """Run a recurrence by the chosen method; return its end and the state before each step.

    `step(state, *row)` takes one step. `all_steps(start, *coefficients)` gives the state after
    every step at once, by an associative scan.
    """

    def sequential(start: State, *coefficients: Array) -> tuple[State, Rows]:
        return _loop(step, coefficients, start, reverse=reverse)

    def associative(start: State, *coefficients: Array) -> tuple[State, Rows]:
        return _push(all_steps(start, *coefficients), start, reverse=reverse)

    if method == "sequential":
        return sequential(start, *coefficients)
    if method == "associative":
        return associative(start, *coefficients)
    # Chosen when lowering, so one traced function suits whichever device it is compiled for.
    return lax.platform_dependent(start, *coefficients, cpu=sequential, default=associative)


def check_method(method: str) -> None:
    """Raise a `ValueError` unless `method` names a way to scan."""
    if method not in get_args(Method):
        raise ValueError(f"method is {method!r}, but must be one of {get_args(Method)}")


def _affine_step(state: Array, multiplier: Array, offset: Array) -> Array:
    return multiplier * state + offset


def _affine_prefixes(start: State, multiplier: Rows, offset: Rows, *, reverse: bool) -> Rows:
    def compose(first: Coefficients, second: Coefficients) -> Coefficients:
        return second[0] * first[0], _affine_step(first[1], *second)

    axis = offset.ndim + TIME_AXIS
    return _affine_step(start, *lax.associative_scan(compose, (multiplier, offset), reverse, axis))


def _loop(
    step: Callable[..., Array], coefficients: Coefficients, start: State, *, reverse: bool
) -> tuple[State, Rows]:
    """Step through time in place: `lax.scan` would first transpose every array."""
    shape = coefficients[0].shape
    length, axis = shape[TIME_AXIS], len(shape) + TIME_AXIS

    @jax.jit
    def loop(start: State, *coefficients: Array) -> tuple[State, Rows]:
        def body(count: Array, carry: tuple[State, Rows]) -> tuple[State, Rows]:
            state, rows = carry
            index = length - 1 - count if reverse else count
            row = [
                lax.dynamic_slice_in_dim(array, index, 1, axis, allow_negative_indices=False)
                for array in coefficients
            ]
            after = step(state, *row)
            return after, lax.dynamic_update_slice_in_dim(
                rows, state, index, axis, allow_negative_indices=False
            )

        return lax.fori_loop(0, length, body, (start, jnp.zeros_like(start, shape=shape)))

    if start.size > NARROW:
        return loop(start, *coefficients)
    # XLA on a CPU dispatches each operation of each step, which costs more than a narrow step's
    # arithmetic. This hint has it compile the whole loop as one function; others ignore it.
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return loop(start, *coefficients)


def _push(rows: Rows, row: State, *, reverse: bool) -> tuple[State, Rows]:
    """Push `row` in at the front (or back) of `rows`; return what falls out, and the rest."""
    if reverse:
        return rows[..., :1, :], jnp.concatenate([rows[..., 1:, :], row], TIME_AXIS)
    return rows[..., -1:, :], jnp.concatenate([row, rows[..., :-1, :]], TIME_AXIS)
