"""The SDE conditioned on Gaussian potentials: the Doob h-transform, in closed form.

Two sweeps that do not depend on each other give everything. Forwards, the Kalman filter holds what
the past says about each state. Backwards, an information filter holds what the future says: that
is `h`. Their product is the smoothed law. In each sweep the second moments are a Riccati recurrence
that never sees the data, and given them the first moments are a linear recurrence.

No formula divides by a variance or by a precision, so either may be zero.

References:
    Park, Lee and Lee (2025). Amortized control of continuous state space Feynman-Kac model for
    irregular time series. ICLR. Its multi-marginal Doob's h-transform is what is solved here.

    Kalman (1960). A new approach to linear filtering and prediction problems. Journal of Basic
    Engineering 82.

    Fraser and Potter (1969). The optimum linear smoother as a combination of two optimum linear
    filters. IEEE Transactions on Automatic Control 14.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Num, PRNGKeyArray, Real

from acssm_jax.core.arguments import prepare
from acssm_jax.core.meshes import on_blocks
from acssm_jax.core.moments import (
    Moments,
    Transition,
    as_start,
    num_parts,
    squared_norm,
    step_of,
    step_rows,
    transition,
)
from acssm_jax.core.native import sweeps
from acssm_jax.core.native.parts import Named
from acssm_jax.core.pallas import scans as pallas
from acssm_jax.core.paths import draw_paths
from acssm_jax.core.recurrence import Method, check_method, chosen_kernel, linear_recurrence
from acssm_jax.core.riccati import kept_share, riccati_recurrence, shrink


class Potentials(NamedTuple):
    """Noisy observations of the state, `g(x) = N(mean | x, 1 / precision)`.

    Attributes:
        mean: the observed values. Behind a precision of 0 they may be anything, NaN included.
        precision: one over each observation's variance. 0 means "not observed".

    Example:
        >>> values = jnp.array([[1.5], [jnp.nan], [0.5]])
        >>> Potentials(values, jnp.where(jnp.isnan(values), 0, 4.0)).precision[:, 0].tolist()
        [4.0, 0.0, 4.0]
    """

    mean: Inexact[Array, "*shape"]
    precision: Float[Array, "*shape"]


class Information(NamedTuple):
    """A likelihood proportional to `exp(pull * x - precision * x**2 / 2)`, which may be flat."""

    pull: Inexact[Array, "*shape"]
    precision: Float[Array, "*shape"]


class Prior(NamedTuple):
    """The unconditioned SDE. Every array broadcasts to `(..., T, d)`."""

    dt: Float[Array, "*#batch time 1"]
    decay: Inexact[Array, "*#batch #time #dim"]
    control: Inexact[Array, "*#batch #time #dim"]
    diffusion: Float[Array, "*#batch #time #dim"]
    initial: Moments

    def steps(self, shape: tuple[int, ...]) -> Transition:
        """Return the law of each step, broadcast to `shape`."""
        control = jnp.broadcast_to(self.control, shape)
        return transition(self.dt[..., 0], self.decay, control, self.diffusion)


class Posterior(NamedTuple):
    """What `condition` returns. Under `jit`, a field that is not read is not computed.

    Attributes:
        filtered: the law of each state given the potentials up to and including its own.
        smoothed: the law of each state given all potentials.
        log_evidence: `log Z`, summed over time and coordinates.
        future: what the potentials of later rows say about each state.
        prior: the SDE that was conditioned.
        potentials: what it was conditioned on, with mean 0 wherever the precision is 0.

    Example:
        >>> start = Moments(mean=jnp.zeros(1), var=jnp.zeros(1))
        >>> seen = Potentials(mean=jnp.array([[2.0]]), precision=jnp.array([[1.0]]))
        >>> posterior = condition(jnp.ones(1), 0.0, 0.0, start, seen)
        >>> print(f"{posterior.filtered.mean[0, 0]:.2f} {posterior.log_evidence:.2f}")
        1.00 -2.27
    """

    filtered: Moments
    smoothed: Moments
    log_evidence: Float[Array, "*batch"]
    future: Information
    prior: Prior
    potentials: Potentials


for _type in (Potentials, Information, Prior, Posterior):
    _name = f"acssm_jax.{_type.__name__}"
    jax.export.register_namedtuple_serialization(_type, serialized_name=_name)


@partial(jax.jit, static_argnames="method")
def condition(
    dt: Real[ArrayLike, "..."],
    decay: Num[ArrayLike, "..."],
    control: Num[ArrayLike, "..."],
    initial: Moments,
    potentials: Potentials,
    *,
    diffusion: Real[ArrayLike, "..."] = 1.0,
    method: Method = "auto",
) -> Posterior:
    """Condition `dX = (-decay X + control) dt + diffusion dW` on a potential after each step.

    If `decay` or any mean is complex then so is the state, and a potential observes both parts.

    Args:
        dt: `(..., T)`, the length of each step.
        decay: broadcasts to `(..., T, d)`. Real, or `rate - 1j * omega` for a damped rotation.
        control: `(..., T, d)`, or a scalar.
        initial: the law before the first step, `(..., d)` or `(d,)`.
        potentials: `(..., T, d)`. Behind a precision of 0, neither field gets a gradient.
        diffusion: broadcasts to `(..., T, d)`.
        method: as for `moments_scan`.

    Returns:
        The posterior, with filtered and smoothed moments of shape `(..., T, d)`.

    Raises:
        ValueError: if a shape does not fit, an argument that must be real is complex, or `method`
            is unknown, or is `"native"` and the kernels are not built.

    Example:
        >>> start = Moments(mean=jnp.zeros(1), var=jnp.zeros(1))
        >>> pinned = Potentials(jnp.array([[jnp.nan], [3.0]]), jnp.array([[0.0], [1e12]]))
        >>> bridge = condition(jnp.ones(2), 0.0, 0.0, start, pinned).smoothed
        >>> print(f"{bridge.mean[0, 0]:.3f} {bridge.var[0, 0]:.3f}")
        1.500 0.500

    References:
        Kalman (1960) for the filter, Fraser and Potter (1969) for the two-filter smoother, and
        Sarkka and Garcia-Fernandez (2021) for both as associative scans.
    """
    check_method(method)
    layout, (dt, decay, control, diffusion, mean, var, target, precision) = prepare(
        {
            "dt": dt,
            "decay": decay,
            "control": control,
            "diffusion": diffusion,
            "initial.mean": initial[0],
            "initial.var": initial[1],
            "potentials.mean": potentials[0],
            "potentials.precision": potentials[1],
        }
    )
    prior = Prior(dt, decay, control, diffusion, Moments(mean, var))
    solve = partial(_solve, kernel=chosen_kernel(method, layout.shape), method=method)
    found = on_blocks(solve, prior, Potentials(target, precision))

    filtered, smoothed = (Moments(*map(layout.restore, found[x])) for x in ("filtered", "smoothed"))
    log_evidence = layout.restore(found["evidence"].sum((-2, -1)))
    future, prior = Information(*found["future"]), prior._replace(initial=found["initial"])
    return Posterior(filtered, smoothed, log_evidence, future, prior, found["potentials"])


def _solve(prior: Prior, potentials: Potentials, kernel: str | None, method: Method) -> Named:
    """Return the sweeps' results, beside the initial law and the potentials at their full size."""
    by_kernel: dict[str | None, Callable[..., Named]] = {
        "native": partial(sweeps.run, _KERNEL),
        "pallas": _pallas_sweeps,
        None: partial(_plain_sweeps, method=method),
    }
    found = by_kernel[kernel](**prior._asdict(), potentials=potentials)
    shape = found["filtered"][0].shape
    initial = Moments(*(as_start(x, shape) for x in prior.initial))
    return {**found, "initial": initial, "potentials": _masked(*potentials, shape)}


def _masked(target: Array, precision: Array, shape: tuple[int, ...]) -> Potentials:
    """Return potentials of `shape`, which have no mean and no gradient behind a precision of 0."""
    observed = jnp.broadcast_to(precision != 0, shape)
    return Potentials(jnp.where(observed, target, 0), jnp.where(observed, precision, 0))


def _plain_sweeps(
    dt: Array,
    decay: Array,
    control: Array,
    diffusion: Array,
    initial: tuple[Array, Array],
    potentials: tuple[Array, Array],
    method: Method = "auto",
) -> Named:
    """The reference implementation. Its `evidence` is each coordinate's own, as one row."""
    arrays = dt, decay, control, diffusion, *initial, *potentials
    shape = jnp.broadcast_shapes(*(x.shape for x in arrays))
    initial = Moments(*(as_start(x, shape) for x in initial))
    potentials = _masked(*potentials, shape)

    step = Prior(dt, decay, control, diffusion, initial).steps(shape)
    predicted = _forward_sweep(step, initial, potentials, method)
    future = _backward_sweep(step, potentials, method)
    filtered = tilt(predicted, as_information(potentials))
    evidence = _log_surprise(predicted, potentials).sum(-2, keepdims=True)
    smoothed = tilt(filtered, future)
    return {"filtered": filtered, "smoothed": smoothed, "future": future, "evidence": evidence}


_KERNEL = sweeps.kernel(_plain_sweeps)


def _pallas_sweeps(
    initial: tuple[Array, Array], potentials: tuple[Array, Array], **coefficients: Array
) -> Named:
    shape = jnp.broadcast_shapes(*(x.shape for x in potentials))
    rows = {**step_rows(**coefficients), "potentials": _masked(*potentials, shape)}
    forward = pallas.scan(_filter_step, initial, rows)
    flat = jax.tree.map(jnp.zeros_like, initial)
    rows["filtered"] = forward["filtered"]
    backward = pallas.scan(_smoother_step, flat, rows, reverse=True)
    return {**forward, **backward, "evidence": forward["evidence"].sum(-2, keepdims=True)}


def _filter_step(law: tuple[Array, Array], row: Named) -> tuple[Moments, Named]:
    predicted, potentials = step_of(row).apply(Moments(*law)), Potentials(*row["potentials"])
    filtered = tilt(predicted, as_information(potentials))
    return filtered, {"filtered": filtered, "evidence": _log_surprise(predicted, potentials)}


def _smoother_step(later: tuple[Array, Array], row: Named) -> tuple[Information, Named]:
    future = Information(*later)
    earlier = pull_back(step_of(row), information_ahead(future, Potentials(*row["potentials"])))
    return earlier, {"future": future, "smoothed": tilt(Moments(*row["filtered"]), future)}


@partial(jax.jit, static_argnames=("num_samples", "method"))
def sample_paths(
    key: PRNGKeyArray, posterior: Posterior, num_samples: int, *, method: Method = "auto"
) -> Inexact[Array, "samples *batch time dim"]:
    """Draw joint paths of the conditioned SDE, differentiably in the arguments of `condition`.

    The h-transform of a Markov process is Markov, so a path is one more linear recurrence: each
    step of the prior, tilted by all potentials still ahead. With none, these are prior paths.

    Args:
        key: the source of the paths' noise. It gives the same paths by every method, on any mesh.
        posterior: what `condition` returned, for arguments of shape `(..., T, d)`.
        num_samples: how many paths to draw.
        method: as for `moments_scan`, but `"pallas"` runs as `"associative"` on an accelerator.
            The native kernel draws in float32 from JAX's default generator, and else a loop does.

    Returns:
        The state after each step, of shape `(num_samples, ..., T, d)`.

    Raises:
        ValueError: if `method` is unknown, or is `"native"` and the kernels are not built.

    Example:
        >>> start = Moments(mean=jnp.zeros(1), var=jnp.zeros(1))
        >>> seen = Potentials(mean=jnp.array([[2.0]]), precision=jnp.array([[1.0]]))
        >>> posterior = condition(jnp.ones(1), 0.0, 0.0, start, seen)
        >>> paths = sample_paths(jax.random.key(0), posterior, 10_000)
        >>> print(paths.shape, f"{paths.mean():.1f} {paths.var():.1f}")
        (10000, 1, 1) 1.0 0.5
    """
    check_method(method)
    arrays = posterior.prior._asdict()
    arrays |= {"future": posterior.future, "potentials": posterior.potentials}
    paths = draw_paths(key, _tilted_steps, arrays, posterior.future.pull, num_samples, method)
    return paths.astype(posterior.smoothed.mean.dtype)


def _tilted_steps(
    future: tuple[Array, Array],
    potentials: tuple[Array, Array],
    initial: tuple[Array, Array],
    **coefficients: Array,
) -> tuple[Array, Moments]:
    """Return what each step of the posterior multiplies the state by, and the law that it adds."""
    prior = Prior(**coefficients, initial=Moments(*initial))
    ahead = information_ahead(Information(*future), Potentials(*potentials))
    shape = ahead.pull.shape
    step = prior.steps(shape)

    # Taking the first step from the initial law as a whole leaves no starting point to draw.
    first = jnp.broadcast_to(jnp.arange(shape[-2])[:, None] == 0, shape)
    entry = step.apply(prior.initial)
    fresh = Moments(
        jnp.where(first, entry.mean, step.offset), jnp.where(first, entry.var, step.noise)
    )
    return step.multiplier * kept_share(fresh.var, ahead.precision), tilt(fresh, ahead)


def tilt(law: Moments, likelihood: Information) -> Moments:
    """Return `law` times `likelihood`, normalised: Bayes' rule."""
    var = shrink(law.var, likelihood.precision)
    kept = kept_share(law.var, likelihood.precision)
    return Moments(kept * law.mean + var * likelihood.pull, var)


def pull_back(step: Transition, likelihood: Information) -> Information:
    """Return what a likelihood of the state after `step` says about the state before it."""
    kept = kept_share(step.noise, likelihood.precision)
    pull = kept * (likelihood.pull - likelihood.precision * step.offset)
    precision = shrink(likelihood.precision, step.noise)
    return Information(step.multiplier.conj() * pull, step.retention * precision)


def as_information(potentials: Potentials) -> Information:
    """Return the same likelihood by its natural parameters, which add when likelihoods multiply."""
    return Information(potentials.precision * potentials.mean, potentials.precision)


def information_ahead(future: Information, potentials: Potentials) -> Information:
    """Return what a row's own potential and all later ones say about its state."""
    own = as_information(potentials)
    return Information(future.pull + own.pull, future.precision + own.precision)


def log_potential(potentials: Potentials, state: Array) -> Array:
    """Return `log g(state)` entry by entry, and 0 where nothing was observed."""
    normaliser = jnp.where(potentials.precision == 0, 1, potentials.precision / (2 * math.pi))
    misfit = potentials.precision * squared_norm(potentials.mean - state)
    return (num_parts(state) * jnp.log(normaliser) - misfit) / 2


def _log_surprise(predicted: Moments, potentials: Potentials) -> Array:
    """Return each potential's log density given the earlier ones, which predict its state."""
    surprise = Potentials(potentials.mean, shrink(potentials.precision, predicted.var))
    return log_potential(surprise, predicted.mean)


def _forward_sweep(
    step: Transition, initial: Moments, potentials: Potentials, method: Method
) -> Moments:
    """Return the law of each state given the potentials of earlier rows."""
    precision = potentials.precision
    var = riccati_recurrence(step.retention, step.noise, precision, initial.var, False, method)
    kept = kept_share(step.retention * var + step.noise, precision)
    from_zero = step.apply(Moments(jnp.zeros_like(step.offset), var))
    offset = tilt(from_zero, as_information(potentials)).mean
    mean = linear_recurrence(kept * step.multiplier, offset, initial.mean, method=method)
    return step.apply(Moments(mean, var))


def _backward_sweep(step: Transition, potentials: Potentials, method: Method) -> Information:
    """Return what the potentials of later rows say about each state."""
    flat = as_start(jnp.zeros((), step.noise.dtype), step.noise.shape)
    future = riccati_recurrence(
        step.retention, step.noise, potentials.precision, flat, True, method
    )
    ahead = Information(potentials.precision * potentials.mean, future + potentials.precision)
    multiplier = step.multiplier.conj() * kept_share(step.noise, ahead.precision)
    offset = pull_back(step, ahead).pull
    pull = linear_recurrence(
        multiplier, offset, flat.astype(offset.dtype), reverse=True, method=method
    )
    return Information(pull, future)
