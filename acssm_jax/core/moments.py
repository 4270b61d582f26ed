"""The law of `dX = (-decay X + control) dt + diffusion dW`, without simulating it.

Each coordinate is its own scalar SDE, with coefficients that are constant over a step:

    mean[i] = a * mean[i-1] + control * dt * phi(decay * dt)           a = exp(-decay * dt)
    var[i] = |a|**2 * var[i-1] + diffusion**2 * dt * phi(2 * rate * dt)

where `phi(x) = (1 - exp(-x)) / x` and `rate` is the real part of `decay`. A complex
`decay = rate - 1j * omega` is a damped rotation: the mean is complex, and the real and imaginary
parts are independent, each with variance `var`.

References:
    Park, Lee and Lee (2025). Amortized control of continuous state space Feynman-Kac model for
    irregular time series. ICLR. The moments are those of its simulation-free estimation theorem.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Num, Real

from acssm_jax.core.arguments import lift, prepare
from acssm_jax.core.meshes import on_blocks
from acssm_jax.core.native import sweeps
from acssm_jax.core.native.parts import Named
from acssm_jax.core.pallas import scans as pallas
from acssm_jax.core.recurrence import (
    Coefficients,
    Gain,
    Method,
    accumulate,
    affine_scan,
    check_method,
    chosen_kernel,
    push,
)

# Within this radius, that many terms of a series reach the precision of float32, and of float64.
SERIES_RADIUS, SERIES_TERMS = 0.3, (7, 13)


class Moments(NamedTuple):
    """Independent Gaussians.

    Attributes:
        mean: real, or complex for coordinates that rotate.
        var: the variance. Where `mean` is complex, it is that of each of the two parts.

    Example:
        >>> standard = Moments(mean=jnp.zeros(3), var=jnp.ones(3))
        >>> standard.var.shape
        (3,)
    """

    mean: Inexact[Array, "*shape"]
    var: Float[Array, "*shape"]


jax.export.register_namedtuple_serialization(Moments, serialized_name="acssm_jax.Moments")


class Transition(NamedTuple):
    """One step's law: `X' = multiplier * X + offset + sqrt(noise) * N(0, 1)`."""

    multiplier: Inexact[Array, "*shape"]
    offset: Inexact[Array, "*shape"]
    noise: Float[Array, "*shape"]

    @property
    def retention(self) -> Float[Array, "*shape"]:
        """The share of the variance that outlasts the step."""
        return squared_norm(self.multiplier)

    def apply(self, moments: Moments) -> Moments:
        """Return the law after the step, given the law before it."""
        return Moments(
            self.multiplier * moments.mean + self.offset, self.retention * moments.var + self.noise
        )


def transition(
    dt: Real[ArrayLike, "*#batch time"],
    decay: Num[ArrayLike, "..."],
    control: Num[ArrayLike, "..."] = 0.0,
    diffusion: Real[ArrayLike, "..."] = 1.0,
) -> Transition:
    """Return the exact law of each step. The coefficients broadcast against `dt[..., None]`.

    Finite, with finite gradients, at `decay = 0`, at `dt = 0` and where `decay * dt` is huge.
    """
    arrays = [
        jnp.asarray(array) for array in (jnp.asarray(dt)[..., None], decay, control, diffusion)
    ]
    rank = max(array.ndim for array in arrays)
    step = _transition(*(lift(array, rank) for array in arrays))
    return Transition(*jnp.broadcast_arrays(*step))


def _transition(dt: Array, decay: Array, control: Array, diffusion: Array) -> Transition:
    exponent = decay * dt
    multiplier = jnp.exp(-exponent)
    span = dt * _phi(exponent)
    if jnp.iscomplexobj(decay):
        noise_span = dt * _phi(2 * decay.real * dt)
    else:
        noise_span = span * (1 + multiplier) / 2  # phi(2 x) = phi(x) (1 + exp(-x)) / 2
    return Transition(multiplier, control * span, diffusion**2 * noise_span)


@partial(jax.jit, static_argnames="method")
def moments_scan(
    dt: Real[ArrayLike, "..."],
    decay: Num[ArrayLike, "..."],
    control: Num[ArrayLike, "..."],
    initial: Moments,
    *,
    diffusion: Real[ArrayLike, "..."] = 1.0,
    method: Method = "auto",
) -> Moments:
    """Return the moments of `dX = (-decay X + control) dt + diffusion dW` after each step.

    Args:
        dt: `(..., T)`, the length of each step. A step of length 0 changes nothing.
        decay: broadcasts to `(..., T, d)`. Real, or `rate - 1j * omega` for a damped rotation.
        control: `(..., T, d)`, or a scalar.
        initial: the law before the first step, `(..., d)` or `(d,)`.
        diffusion: broadcasts to `(..., T, d)`.
        method: `"native"` for the compiled CPU kernel, `"sequential"` for a loop in JAX,
            `"associative"` for a parallel scan, or `"pallas"` for a kernel that compiles for a TPU
            or an NVIDIA GPU and is interpreted on a CPU. `"auto"` is native on a CPU, or sequential
            if the kernels are not built, and associative on a GPU or TPU.

    Returns:
        Moments of shape `(..., T, d)`. The last row is the `initial` of the steps that follow.

    Raises:
        ValueError: if a shape does not fit, an argument that must be real is complex, or `method`
            is unknown, or is `"native"` and the kernels are not built.

    Example:
        >>> start = Moments(mean=jnp.zeros(1), var=jnp.zeros(1))
        >>> brownian = moments_scan(jnp.array([1.0, 3.0]), 0.0, jnp.full((2, 1), 0.5), start)
        >>> brownian.mean[:, 0].tolist(), brownian.var[:, 0].tolist()
        ([0.5, 2.0], [1.0, 4.0])

    References:
        Park, Lee and Lee (2025), on simulation-free estimation. Blelloch (1990), "Prefix sums and
        their applications", for the associative scan.
    """
    check_method(method)
    layout, (dt, decay, control, diffusion, mean, var) = prepare(
        {
            "dt": dt,
            "decay": decay,
            "control": control,
            "diffusion": diffusion,
            "initial.mean": initial[0],
            "initial.var": initial[1],
        }
    )
    given = {"dt": dt, "decay": decay, "control": control, "diffusion": diffusion}
    by_kernel: dict[str | None, Callable[..., Named]] = {
        "native": partial(sweeps.run, _KERNEL),
        "pallas": _pallas_moments,
        None: partial(_plain_moments, method=method),
    }
    compute = by_kernel[chosen_kernel(method, layout.shape)]
    found = on_blocks(lambda named: compute(**named), given | {"initial": (mean, var)})
    return Moments(*map(layout.restore, found["filtered"]))


def _plain_moments(
    dt: Array,
    decay: Array,
    control: Array,
    diffusion: Array,
    initial: tuple[Array, Array],
    method: Method = "auto",
) -> Named:
    """The reference implementation. With no potentials, the moments are the filtered ones."""
    shape = jnp.broadcast_shapes(*(x.shape for x in (dt, decay, control, diffusion, *initial)))
    start = Moments(*(as_start(x, shape) for x in initial))
    if shape[-2] == 0:
        return {"filtered": Moments(*(x[..., :0, :] for x in start))}
    coefficients = dt[..., 0], decay, jnp.broadcast_to(control, shape), diffusion
    return {"filtered": _sweep(method, coefficients, start)[1]}


# The adjoint reads each cotangent once, so the gradients need no memory of their own.
_KERNEL = sweeps.kernel(
    _plain_moments, (("d_control", "d_filtered.first"), ("d_decay", "d_filtered.second"))
)


def _pallas_moments(initial: tuple[Array, Array], **coefficients: Array) -> Named:
    return pallas.scan(_advance, initial, step_rows(**coefficients))


def _advance(law: tuple[Array, Array], row: Named) -> tuple[Moments, Named]:
    after = step_of(row).apply(Moments(*law))
    return after, {"filtered": after}


def step_rows(dt: Array, decay: Array, control: Array, diffusion: Array) -> Named:
    """Return the rows from which `step_of` finds each step's law, inside a Pallas kernel."""
    if jnp.iscomplexobj(control):
        # A kernel can add and multiply complex numbers, but has no exponential of one.
        return _transition(dt, decay, control, diffusion)._asdict()
    return {"dt": dt, "decay": decay, "control": control, "diffusion": diffusion}


def step_of(row: Named) -> Transition:
    """Return the law of one step of `step_rows`."""
    if "multiplier" in row:
        return Transition(row["multiplier"], row["offset"], row["noise"])
    return _transition(row["dt"], row["decay"], row["control"], row["diffusion"])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sweep(method: Method, coefficients: Coefficients, start: Moments) -> tuple[Moments, Moments]:
    """Return the moments before and after each step."""
    step = transition(*coefficients)
    run = partial(affine_scan, step.multiplier, method=method)
    before = Moments(
        run(step.offset, start.mean, gain=jnp.positive),
        run(step.noise, start.var, gain=squared_norm),
    )
    return before, step.apply(before)


@_sweep.defjvp
def _sweep_jvp(
    method: Method, primals: tuple[Coefficients, Moments], tangents: tuple[Coefficients, Moments]
) -> tuple[tuple[Moments, Moments], tuple[Moments, Moments]]:
    # A change in a step's coefficients moves the state after it, and later steps carry that on.
    (coefficients, _), (coefficients_dot, start_dot) = primals, tangents
    before, after = _sweep(method, *primals)
    _, moved = jax.jvp(lambda *x: transition(*x).apply(before), coefficients, coefficients_dot)
    multiplier = transition(*coefficients).multiplier

    def carried(moved: Array, first: Array, gain: Gain) -> Array:
        moved = moved.at[..., :1, :].add(gain(multiplier[..., :1, :]) * first)
        return accumulate(multiplier, moved, gain=gain, method=method)

    after_dot = Moments(*map(carried, moved, start_dot, (jnp.positive, squared_norm)))
    before_dot = jax.tree.map(lambda rows, first: push(rows, first)[1], after_dot, start_dot)
    return (before, after), (before_dot, after_dot)


def as_start(value: Array, shape: tuple[int, ...]) -> Array:
    """Return `value` as the one row that starts a scan over rows of `shape`."""
    return jnp.broadcast_to(value, (*shape[:-2], 1, shape[-1]))


def squared_norm(value: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return `abs(value)**2`, which unlike `abs` is smooth at zero."""
    return value.real**2 + value.imag**2 if jnp.iscomplexobj(value) else value**2


def num_parts(state: Array) -> int:
    """Return how many real numbers make one coordinate."""
    return 2 if jnp.iscomplexobj(state) else 1


def _near_zero(
    x: Array, coefficient: Callable[[int], float], far: Callable[[Array], Array]
) -> Array:
    """Return `far(x)`, or near zero, where that would cancel, the series in `-x`."""
    terms = SERIES_TERMS[jnp.finfo(x.dtype).bits > 32]
    small = squared_norm(x) < SERIES_RADIUS**2
    near, series = jnp.where(small, x, 0), jnp.zeros_like(x)
    for power in reversed(range(terms)):
        series = coefficient(power) - near * series
    return jnp.where(small, series, far(jnp.where(small, 1, x)))


@jax.custom_jvp
def _phi(x: Array) -> Array:
    """Return `(1 - exp(-x)) / x`, continued to 1 at 0, for real or complex `x`."""
    return _near_zero(x, lambda k: 1 / math.factorial(k + 1), lambda far: (1 - jnp.exp(-x)) / far)


@_phi.defjvp
def _phi_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Autodiff would keep several more arrays, and a pass over memory is what costs here.
    (x,), value = primals, _phi(*primals)
    slope = _near_zero(
        x, lambda k: -(k + 1) / math.factorial(k + 2), lambda far: (jnp.exp(-x) - value) / far
    )
    return value, slope * tangents[0]
