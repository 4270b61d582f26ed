"""The scalar Riccati recurrence: a filter's variance forwards, the future's precision backwards.

With `shrink(x, y) = x / (1 + x * y)`, one step is

    forwards     var       <- shrink(retention * var + noise, precision)
    backwards    future    <- retention * shrink(future + precision, noise)

Both are Moebius maps `x -> floor + slope * shrink(x, bend)`, with `floor` and `bend` swapped, and
such maps compose into one of their own kind. All three numbers are non-negative and the only
divisor is at least 1, so nothing cancels and a variance or a precision of zero is no special case.

References:
    Sarkka and Garcia-Fernandez (2021). Temporal parallelization of Bayesian smoothers. IEEE
    Transactions on Automatic Control 66. These maps are the scalar second moments of its elements.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from acssm_jax.core.meshes import TIME_AXIS
from acssm_jax.core.recurrence import Coefficients, Method, linear_recurrence, prefixes, scan

Rows = Float[Array, "*batch time dim"]


@jax.custom_jvp
def shrink(value: Array, dual: Array) -> Array:
    """Return `1 / (1 / value + dual)`: a variance given more precision, or the converse."""
    return value / (1 + value * dual)


@shrink.defjvp
def _shrink_jvp(primals: Coefficients, tangents: Coefficients) -> tuple[Array, Array]:
    # The quotient rule would subtract two nearly equal terms where value * dual is large.
    (value, dual), (value_dot, dual_dot) = primals, tangents
    kept, shrunk = kept_share(value, dual), shrink(value, dual)
    return shrunk, kept * (kept * value_dot) - shrunk * (shrunk * dual_dot)


@jax.custom_jvp
def kept_share(value: Array, dual: Array) -> Array:
    """Return `1 / (1 + value * dual)`: the share of `value` that `shrink` keeps."""
    return 1 / (1 + value * dual)


@kept_share.defjvp
def _kept_share_jvp(primals: Coefficients, tangents: Coefficients) -> tuple[Array, Array]:
    # Neither rule squares the share. At a precision of 1e20 its square is 0 in float32, and yet it
    # would meet two factors as large as that precision.
    (value, dual), (value_dot, dual_dot) = primals, tangents
    kept = kept_share(value, dual)
    return kept, -kept * (shrink(dual, value) * value_dot + shrink(value, dual) * dual_dot)


@partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def riccati_recurrence(
    retention: Rows,
    noise: Rows,
    precision: Rows,
    start: Float[Array, "*batch 1 dim"],
    reverse: bool,
    method: Method,
) -> Rows:
    """Return the state before each step of the recurrence in this module's docstring."""
    if noise.shape[TIME_AXIS] == 0:
        return noise
    _, before = scan(
        partial(_step, reverse=reverse),
        partial(_prefixes, reverse=reverse),
        (retention, noise, precision),
        start,
        reverse=reverse,
        method=method,
    )
    return before


@riccati_recurrence.defjvp
def _riccati_jvp(
    reverse: bool, method: Method, primals: Coefficients, tangents: Coefficients
) -> tuple[Rows, Rows]:
    # Along a known solution, a perturbation follows the linear recurrence of the step's slopes.
    step = partial(_step, reverse=reverse)
    before = riccati_recurrence(*primals, reverse, method)
    _, slope = jax.jvp(lambda state: step(state, *primals[:3]), [before], [jnp.ones_like(before)])
    _, push = jax.jvp(partial(step, before), primals[:3], tangents[:3])
    return before, linear_recurrence(slope, push, tangents[3], reverse=reverse, method=method)


def _step(state: Array, retention: Array, noise: Array, precision: Array, reverse: bool) -> Array:
    if reverse:
        return retention * shrink(state + precision, noise)
    return shrink(retention * state + noise, precision)


def _prefixes(start: Array, retention: Rows, noise: Rows, precision: Rows, reverse: bool) -> Rows:
    kept = 1 / (1 + noise * precision)
    floor, slope, bend = noise * kept, retention * kept**2, retention * precision * kept
    if reverse:
        floor, bend = bend, floor
    floor, slope, bend = prefixes(_compose, (floor, slope, bend), reverse)
    return floor + slope * shrink(start, bend)


def _compose(first: Coefficients, second: Coefficients) -> Coefficients:
    (floor_1, slope_1, bend_1), (floor_2, slope_2, bend_2) = first, second
    kept = 1 / (1 + floor_1 * bend_2)
    return (
        floor_2 + slope_2 * (floor_1 * kept),
        (slope_1 * kept) * (slope_2 * kept),
        bend_1 + slope_1 * (bend_2 * kept),
    )
