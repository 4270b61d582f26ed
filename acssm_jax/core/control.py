"""Conditioning as optimal control: the function `h`, the control it gives, and a control's cost.

A steering `u(t, x)`, added to the prior's drift, costs

    L(u) = E[ integral of |u|**2 / (2 * diffusion**2) dt  -  sum of log g[i](X(t[i])) ]

which is at least `-log Z`, with equality at `u = diffusion**2 * grad log h`.

Time is 0 at the initial state, and row `i` is at `cumsum(dt)[i]`. Both `t` and `x` describe one
instant: `t` broadcasts to the batch shape, and `x` is `(..., d)`, with any further leading axes.

References:
    Park, Lee and Lee (2025). Amortized control of continuous state space Feynman-Kac model for
    irregular time series. ICLR. See its sections on the multi-marginal Doob's h-transform and on
    stochastic optimal control, and its theorem of the tight variational bound.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Num, PRNGKeyArray, Real

from acssm_jax.core.arguments import lift
from acssm_jax.core.moments import Moments, Transition, num_parts, squared_norm, transition
from acssm_jax.core.paths import draw
from acssm_jax.core.posterior import (
    Information,
    Posterior,
    information_ahead,
    log_potential,
    pull_back,
    tilt,
)

Steering = Callable[[Float[Array, "*batch"], Inexact[Array, "*batch dim"]], ArrayLike]


@jax.jit
def log_h(
    posterior: Posterior, t: Real[ArrayLike, "..."], x: Num[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """Return `log E[product of the potentials later than t | X(t) = x]` under the prior.

    It is 0 from the last row's time on. From a fixed start `x`, `log_h(posterior, 0, x)` is the log
    evidence, unless a potential sits at time 0 itself.

    Args:
        posterior: what `condition` returned.
        t: the time since the initial state. It broadcasts to the batch's shape.
        x: the state, `(..., d)`, with any further leading axes.

    Returns:
        `log h`, summed over the coordinates: the shape of `x` without its last axis.

    Raises:
        ValueError: if `t` or `x` does not fit the posterior's shape, or only `x` is complex.

    Example:
        >>> from acssm_jax import Moments, Potentials, condition
        >>> start = Moments(mean=jnp.zeros(1), var=jnp.zeros(1))
        >>> seen = Potentials(mean=jnp.array([[2.0]]), precision=jnp.array([[1.0]]))
        >>> posterior = condition(jnp.ones(1), 0.0, 0.0, start, seen)
        >>> print(f"{log_h(posterior, 0.0, start.mean):.2f} {posterior.log_evidence:.2f}")
        -2.27 -2.27
    """
    x = _as_state(posterior, x)
    ahead = information_ahead(posterior.future, posterior.potentials)
    # Each row's log h is a parabola. Written around the smoothed mean, not around zero, its terms
    # stay small however large the precision.
    anchor = posterior.smoothed.mean.astype(x.dtype)
    around = Information(ahead.pull - ahead.precision * anchor, ahead.precision)
    previous = jnp.roll(anchor, 1, axis=-2)
    links = _log_expectation(posterior.prior.steps(anchor.shape), around, anchor, previous)
    heights = log_potential(posterior.potentials, anchor).at[..., :-1, :].add(links[..., 1:, :])
    heights = lax.cumsum(heights, axis=heights.ndim - 2, reverse=True)

    step, row = _rest_of_step(posterior, t, x.ndim)
    rise = _log_expectation(step, jax.tree.map(row, around), row(anchor), x)
    return (row(heights) + rise).sum(-1).astype(posterior.log_evidence.dtype)


@jax.jit
def optimal_control(
    posterior: Posterior, t: Real[ArrayLike, "..."], x: Num[ArrayLike, "..."]
) -> Inexact[Array, "... dim"]:
    """Return `diffusion**2 * grad log h(t, x)`: the drift that turns the prior into the posterior.

    It is affine in `x`. For a complex state, each part holds the derivative along that part.

    Args:
        posterior: what `condition` returned.
        t: the time since the initial state. It broadcasts to the batch's shape.
        x: the state, `(..., d)`, with any further leading axes.

    Returns:
        The drift to add to the prior's, for each coordinate of `x`.

    Raises:
        ValueError: if `t` or `x` does not fit the posterior's shape, or only `x` is complex.

    Example:
        >>> from acssm_jax import Moments, Potentials, condition
        >>> start = Moments(mean=jnp.zeros(1), var=jnp.zeros(1))
        >>> seen = Potentials(mean=jnp.array([[2.0]]), precision=jnp.array([[1.0]]))
        >>> posterior = condition(jnp.ones(1), 0.0, 0.0, start, seen)
        >>> optimal_control(posterior, 0.0, start.mean).tolist()
        [1.0]
    """
    x = _as_state(posterior, x)
    step, row = _rest_of_step(posterior, t, x.ndim)
    ahead = information_ahead(posterior.future, posterior.potentials)
    now = pull_back(step, jax.tree.map(row, ahead))
    steering = row(posterior.prior.diffusion) ** 2 * (now.pull - now.precision * x)
    return steering.astype(posterior.smoothed.mean.dtype)


def control_cost(
    key: PRNGKeyArray,
    posterior: Posterior,
    steering: Steering,
    *,
    num_samples: int = 256,
    substeps: int = 32,
    tilt_initial: bool = False,
) -> Float[Array, "*batch"]:
    """Estimate `L(steering)` by simulation, differentiably in whatever `steering` closes over.

    The steering is read once per substep and held, and each substep is drawn from its exact law.
    That is itself a valid control, so the estimate's mean is at least `-log Z` for any `substeps`.

    Args:
        key: the source of the paths' noise.
        posterior: supplies the prior and the potentials.
        steering: maps `t` of shape `(...)` and `x` of shape `(..., d)` to the extra drift.
        num_samples: how many paths to average over.
        substeps: into how many equal pieces each step is cut.
        tilt_initial: start from the posterior's law at time 0 and pay its KL divergence from the
            prior's. With a random start, no steering reaches `-log Z` without this.

    Returns:
        Each series' mean cost over the paths, which is its negative evidence lower bound.

    Raises:
        ValueError: if what `steering` returns does not broadcast to the state's shape.

    Example:
        >>> from acssm_jax import Moments, Potentials, condition
        >>> start = Moments(mean=jnp.zeros(1), var=jnp.zeros(1))
        >>> seen = Potentials(mean=jnp.array([[2.0]]), precision=jnp.array([[1.0]]))
        >>> posterior = condition(jnp.ones(1), 0.0, 0.0, start, seen)
        >>> best = lambda t, x: optimal_control(posterior, t, x)
        >>> cost = control_cost(jax.random.key(0), posterior, best, num_samples=4096)
        >>> print(f"{cost:.1f} {-posterior.log_evidence:.1f}")
        2.3 2.3
    """
    prior, shape = posterior.prior, posterior.future.pull.shape
    law, entry_cost = _starting_law(posterior, tilt_initial)
    start_key, path_key = jax.random.split(key)

    def cross_step(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], None]:
        key, end, dt, decay, control, diffusion, potentials = row
        width = dt / substeps
        unit = transition(width, decay, 1.0, diffusion)  # its offset is the effect of a unit drift

        def substep(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            state, cost = carry
            # At the midpoint, rounding cannot put the time on the wrong side of a potential.
            t = end - (substeps - 0.5 - index.astype(dt.dtype)) * width
            push = jnp.asarray(steering(t[..., 0], state[..., 0, :]))
            push = jnp.broadcast_to(push, state[..., 0, :].shape).astype(state.dtype)[..., None, :]
            # Where there is no diffusion, not steering is free and steering is impossible.
            idle = (diffusion == 0) & (push == 0)
            effort = width[..., None] * squared_norm(push) / (2 * jnp.where(idle, 1, diffusion**2))
            after = Moments(unit.multiplier * state + unit.offset * (control + push), unit.noise)
            return draw(jax.random.fold_in(key, index), after, 1)[0], cost + effort

        state, cost = lax.fori_loop(0, substeps, substep, carry)
        return (state, cost - log_potential(potentials, state)), None

    def by_time(array: Array, width: int = shape[-1]) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(array, (*shape[:-1], width)), -2, 0)[..., None, :]

    dt = by_time(prior.dt, 1)[..., 0]
    coefficients = prior.decay, prior.control, prior.diffusion, posterior.potentials
    rows = jnp.cumsum(dt, axis=0), dt, *jax.tree.map(by_time, coefficients)

    def path_cost(key: PRNGKeyArray, start: Array) -> Array:
        keys = jax.random.split(key, shape[-2])
        (_, cost), _ = lax.scan(cross_step, (start, entry_cost), (keys, *rows))
        return cost.sum((-2, -1))

    starts = draw(start_key, law, num_samples)
    costs = jax.vmap(path_cost)(jax.random.split(path_key, num_samples), starts)
    return costs.mean(0).astype(posterior.log_evidence.dtype)


def _starting_law(posterior: Posterior, tilted: bool) -> tuple[Moments, Array]:
    """Return the law at time 0, as one row, and its KL divergence from the prior's."""
    initial, shape = posterior.prior.initial, posterior.future.pull.shape
    if not tilted or shape[-2] == 0:
        return initial, jnp.zeros_like(initial.var)
    ahead = information_ahead(posterior.future, posterior.potentials)
    told = jax.tree.map(
        lambda rows: rows[..., :1, :], pull_back(posterior.prior.steps(shape), ahead)
    )
    gain = initial.var * told.precision
    slope = (told.pull - told.precision * initial.mean) / (1 + gain)
    narrowing = num_parts(initial.mean) * (jnp.log1p(gain) - gain / (1 + gain))
    return tilt(initial, told), (narrowing + initial.var * squared_norm(slope)) / 2


def _rest_of_step(
    posterior: Posterior, t: ArrayLike, rank: int
) -> tuple[Transition, Callable[[Array], Array]]:
    """Return the prior's law from `t` to the next row, and a function that picks that row."""
    prior, shape = posterior.prior, posterior.future.pull.shape
    t = jnp.asarray(t, prior.dt.dtype)
    try:
        t = jnp.broadcast_to(t, shape[:-2])[..., None, None]
    except ValueError:
        raise ValueError(f"t has shape {t.shape}, but must broadcast to {shape[:-2]}") from None
    left = jnp.cumsum(prior.dt, axis=-2) - t
    index = jnp.sum(left <= 0, axis=-2, keepdims=True)

    def row(rows: Array) -> Array:
        # Past the last row everything reads 0, which is a flat h.
        rows = jnp.broadcast_to(rows, shape)
        if shape[-2] == 0:
            return lift(rows.sum(-2), rank)
        return lift(jnp.take_along_axis(rows, index, -2, "fill", 0)[..., 0, :], rank)

    coefficients = (
        row(rows)[..., None, :] for rows in (prior.decay, prior.control, prior.diffusion)
    )
    step = transition(row(left)[..., :1], *coefficients)
    return jax.tree.map(lambda rows: rows[..., 0, :], step), row


def _log_expectation(step: Transition, around: Information, anchor: Array, x: Array) -> Array:
    """Return `log E[f(X' - anchor) | X = x]` over `step`, for a likelihood with `f(0) = 1`."""
    miss = step.multiplier * x + step.offset - anchor
    gain = step.noise * around.precision
    parabola = 2 * (jnp.conj(around.pull) * miss).real - around.precision * squared_norm(miss)
    spread = step.noise * squared_norm(around.pull)
    return ((parabola + spread) / (1 + gain) - num_parts(miss) * jnp.log1p(gain)) / 2


def _as_state(posterior: Posterior, x: ArrayLike) -> Array:
    """Return `x` in the working precision, with at least the batch's axes."""
    x, pull = jnp.asarray(x), posterior.future.pull
    needed = (*pull.shape[:-2], pull.shape[-1])
    sizes = zip(reversed(x.shape), reversed(needed), strict=False)
    if x.shape[-1:] != needed[-1:] or any(1 not in pair and pair[0] != pair[1] for pair in sizes):
        raise ValueError(f"x has shape {x.shape}, but the posterior's states have shape {needed}")
    if num_parts(x) > num_parts(pull):
        raise ValueError(f"x has dtype {x.dtype}, but the posterior's states are real")
    return lift(x.astype(pull.dtype), len(needed))
