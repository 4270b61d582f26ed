"""The linear recurrence `x <- multiplier * x + offset`, on which every scan here is built.

Affine maps compose into affine maps, so the recurrence is an associative scan. It is also a
bidiagonal linear system, whose transpose is the same recurrence run the other way. Telling JAX so
gives derivatives of every order, forward and reverse, at the price of one more scan each.

A scan returns the state *before* each step. The state after it is one elementwise step away, and
no caller, nor the adjoint, ever has to shift an array along time.

References:
    Blelloch (1990). Prefix sums and their applications. Report CMU-CS-90-190.

    Hillis and Steele (1986). Data parallel algorithms. Communications of the ACM 29.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, TypeVar, get_args

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from acssm_jax.core import native
from acssm_jax.core.loop import Rows, State, loop
from acssm_jax.core.meshes import TIME_AXIS
from acssm_jax.core.native import primitives

Method = Literal["auto", "associative", "sequential", "native", "pallas"]
Coefficients = tuple[Array, ...]
Gain = Callable[[Array], Array]
T = TypeVar("T")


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
        all_steps = partial(_affine_prefixes, reverse=reverse)
        coefficients = multiplier, offset
        return scan(_affine_step, all_steps, coefficients, start, reverse=reverse, method=method)

    def inputs_of(before: Rows) -> Rows:
        start, after = push(before, jnp.zeros_like(before[..., :1, :]), reverse=not reverse)
        return with_spare(after - multiplier * before, start)

    def solve(_: Callable, inputs: Rows) -> Rows:
        return run(inputs, inputs[..., spare : spare + 1, :], reverse)[1]

    def transpose_solve(_: Callable, cotangent: Rows) -> Rows:
        end, before = run(cotangent, jnp.zeros_like(cotangent[..., :1, :]), not reverse)
        return with_spare(before, end)

    return lax.custom_linear_solve(inputs_of, with_spare(offset, start), solve, transpose_solve)


def affine_scan(
    multiplier: Rows, offset: Rows, start: State, *, gain: Gain, method: Method
) -> Rows:
    """Return the state before each step `x <- gain(multiplier[i]) * x + offset[i]`.

    On a CPU an array costs more than the arithmetic that fills it, so the loop applies `gain` row
    by row. This has no derivative rule: a caller brings its own, built on `accumulate`.
    """
    return scan(
        lambda state, multiplier, offset: _affine_step(state, gain(multiplier), offset),
        lambda start, multiplier, offset: _affine_prefixes(start, gain(multiplier), offset),
        (multiplier, offset),
        start,
        reverse=False,
        method=method,
    )[1]


def accumulate(multiplier: Rows, inputs: Rows, *, gain: Gain, method: Method) -> Rows:
    """Return the state after each step of `affine_scan` from zero, as a linear map of `inputs`."""
    zero = partial(jnp.zeros_like, shape=(*inputs.shape[:TIME_AXIS], 1, inputs.shape[-1]))

    def inputs_of(after: Rows) -> Rows:
        return after - gain(multiplier) * push(after, zero(after))[1]

    def solve(_: Callable, inputs: Rows) -> Rows:
        before = affine_scan(multiplier, inputs, zero(inputs), gain=gain, method=method)
        return _affine_step(before, gain(multiplier), inputs)

    def sequential(multiplier: Rows, cotangent: Rows) -> Rows:
        def step(state: Array, multiplier: Array, cotangent: Array) -> tuple[Array, Array]:
            return gain(multiplier) * (state + cotangent), state + cotangent

        return loop(step, (multiplier, cotangent), zero(cotangent), reverse=True)[1]

    def associative(multiplier: Rows, cotangent: Rows) -> Rows:
        following = gain(push(multiplier, zero(multiplier), reverse=True)[1])
        return _affine_prefixes(zero(cotangent), following, cotangent, reverse=True)

    def transpose_solve(_: Callable, cotangent: Rows) -> Rows:
        return _by_method(method, sequential, associative, multiplier, cotangent)

    return lax.custom_linear_solve(inputs_of, inputs, solve, transpose_solve)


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
        return loop(lambda x, *row: (step(x, *row), x), coefficients, start, reverse=reverse)

    def associative(start: State, *coefficients: Array) -> tuple[State, Rows]:
        return push(all_steps(start, *coefficients), start, reverse=reverse)

    return _by_method(method, sequential, associative, start, *coefficients)


def check_method(method: str) -> None:
    """Raise a `ValueError` unless `method` names a way to scan that this install has."""
    if method not in get_args(Method):
        raise ValueError(f"method is {method!r}, but must be one of {get_args(Method)}")
    if method == "native" and not primitives.is_available():
        cause = primitives.REFUSED if native.library() else native.describe()
        raise ValueError(f"method is 'native', but this is {cause}. Or use method='auto'.")


def chosen_kernel(method: Method, shape: tuple[int, ...]) -> Literal["native", "pallas"] | None:
    """Return the kernel that computes results of `shape`, or None for plain JAX."""
    if not all(isinstance(size, int) and size > 0 for size in shape):
        return None
    if method == "native" or (method == "auto" and primitives.is_preferred()):
        return "native"
    return "pallas" if method == "pallas" else None


def _by_method(
    method: Method, sequential: Callable[..., T], associative: Callable[..., T], *args: Array
) -> T:
    if method == "sequential":
        return sequential(*args)
    if method == "associative":
        return associative(*args)
    # Chosen when lowering, so one traced function suits whichever device it is compiled for.
    return lax.platform_dependent(*args, cpu=sequential, default=associative)


def _affine_step(state: Array, multiplier: Array, offset: Array) -> Array:
    return multiplier * state + offset


def _affine_prefixes(
    start: State, multiplier: Rows, offset: Rows, *, reverse: bool = False
) -> Rows:
    def compose(first: Coefficients, second: Coefficients) -> Coefficients:
        return second[0] * first[0], _affine_step(first[1], *second)

    return _affine_step(start, *prefixes(compose, (multiplier, offset), reverse))


def prefixes(
    compose: Callable[[Coefficients, Coefficients], Coefficients], maps: Coefficients, reverse: bool
) -> Coefficients:
    """Return each row's map composed with those of all rows before it, in parallel over time."""
    length, axis = maps[0].shape[TIME_AXIS], maps[0].ndim + TIME_AXIS
    if isinstance(length, int):
        return lax.associative_scan(compose, maps, reverse, axis)

    # That needs to know the length. For a symbolic one, each round doubles the rows that every map
    # covers (Hillis and Steele, 1986), which costs a factor of log T more work.
    row = lax.broadcasted_iota(jnp.int32, maps[0].shape, axis)
    behind = length - 1 - row if reverse else row

    def double(carry: tuple[Array, Coefficients]) -> tuple[Array, Coefficients]:
        reach, maps = carry
        earlier = tuple(jnp.roll(x, -reach if reverse else reach, axis) for x in maps)
        return 2 * reach, jax.tree.map(
            partial(jnp.where, behind >= reach), compose(earlier, maps), maps
        )

    return lax.while_loop(lambda carry: carry[0] < length, double, (jnp.int32(1), maps))[1]


def push(rows: Rows, row: State, *, reverse: bool = False) -> tuple[State, Rows]:
    """Push `row` in at the front (or back) of `rows`; return what falls out, and the rest."""
    if reverse:
        return rows[..., :1, :], jnp.concatenate([rows[..., 1:, :], row], TIME_AXIS)
    return rows[..., -1:, :], jnp.concatenate([row, rows[..., :-1, :]], TIME_AXIS)
