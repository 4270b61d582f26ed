"""The core's functions by each method, beside the formulas under a plain scan."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from acssm_jax import Moments, Potentials, condition, moments_scan, sample_paths
from experiments.benchmarks.timing import Case, Rival

METHODS = ("associative", "sequential", "auto", "native", "pallas")
# Batch, length and width: USHCN's, Activity's, and one long series.
FIXED = [(50, 730, 20), (256, 50, 288), (1, 65_536, 32)]
# Paths for each series, and their batch, length and width.
PATHS = [(16, (50, 730, 20)), (1, (256, 50, 288)), (1000, (1, 1000, 2))]
SWEEPS = {
    "length": [(1, length, 8) for length in (10_000, 100_000, 1_000_000)],
    "width": [(8, 1000, width) for width in (4, 32, 256)],
    "batch": [(batch, 1000, 16) for batch in (1, 16, 256)],
}


def _affine_scan(multiplier: Array, offset: Array, start: Array, reverse: bool = False) -> Array:
    def compose(first: tuple, second: tuple) -> tuple:
        return second[0] * first[0], second[0] * first[1] + second[1]

    multiplier, offset = jax.lax.associative_scan(compose, (multiplier, offset), reverse, axis=1)
    return multiplier * start + offset


def _plain_step(dt: Array, decay: Array, control: Array) -> tuple[Array, Array, Array]:
    kept = jnp.exp(-decay * dt[..., None])
    return kept, control * (1 - kept) / decay, (1 - kept**2) / (2 * decay)


def plain_moments(dt: Array, decay: Array, control: Array, initial: Moments) -> Moments:
    """The paper's formulas, as one would first write them."""
    kept, offset, noise = _plain_step(dt, decay, control)
    return Moments(
        _affine_scan(kept, offset, initial.mean), _affine_scan(kept**2, noise, initial.var)
    )


def plain_smoother(
    dt: Array, decay: Array, control: Array, initial: Moments, potentials: Potentials
) -> Moments:
    """The parallel Kalman smoother of Sarkka and Garcia-Fernandez (2021), in scalars."""
    kept, offset, noise = _plain_step(dt, decay, control)
    seen, precision = potentials
    scale = 1 / (1 + noise * precision)
    pull = kept * precision * scale
    elements = (
        kept * scale,
        (offset + noise * precision * seen) * scale,
        noise * scale,
        pull * (seen - offset),
        pull * kept,
    )

    def compose(first: tuple, second: tuple) -> tuple:
        (a1, b1, c1, e1, j1), (a2, b2, c2, e2, j2) = first, second
        k = 1 / (1 + c1 * j2)
        moments = a2 * k * a1, a2 * k * (b1 + c1 * e2) + b2, a2**2 * k * c1 + c2
        return *moments, a1 * k * (e2 - j2 * b1) + e1, a1**2 * k * j2 + j1

    prefixes = jax.lax.associative_scan(compose, elements, axis=1)
    _, mean, var, _, _ = compose((0, *initial, 0, 0), prefixes)
    kept, offset, noise = (jnp.roll(x, -1, axis=1) for x in (kept, offset, noise))
    gain = (var * kept / (kept**2 * var + noise)).at[:, -1].set(0)
    return Moments(
        _affine_scan(gain, mean - gain * (kept * mean + offset), jnp.zeros(()), reverse=True),
        _affine_scan(gain**2, var * (1 - gain * kept), jnp.zeros(()), reverse=True),
    )


def no_scan(
    dt: Array, decay: Array, control: Array, _: Moments, *potentials: Potentials
) -> Moments:
    """Two results entry by entry, which the barrier has written out, as a scan's must be."""
    mean, precision = potentials[0] if potentials else (0, 0)
    results = Moments(control * dt[..., None] + mean, decay * dt[..., None] + precision)
    return jax.lax.optimization_barrier(results)


def _smoothed(*args: Array, method: str) -> Moments:
    return condition(*args, method=method).smoothed


def problem(batch: int, length: int, width: int) -> tuple:
    """Made-up `dt`, `decay`, `control`, `initial` and `potentials`."""
    rng, shape = np.random.default_rng(0), (batch, length, width)
    dt, decay, precision = (rng.random(x, np.float32) + 0.1 for x in (shape[:2], shape, shape))
    control, seen = (rng.standard_normal(shape, np.float32) for _ in range(2))
    initial = Moments(jnp.zeros(width), jnp.ones(width))
    return jax.device_put((dt, decay, control, initial, Potentials(seen, precision)))  # type: ignore[arg-type]


def _with_gradient(function: Callable[..., Moments]) -> Callable:
    def total(*args: Array) -> Array:
        mean, var = function(*args)
        return (mean**2 + var**2).sum()

    return jax.jit(jax.value_and_grad(total, argnums=(1, 2)))


@jax.jit
def _one_pass(
    dt: Array, decay: Array, control: Array, _: Moments, *potentials: Potentials
) -> tuple:
    """The least that any method must do: read each input, and write each gradient."""
    mean, precision = potentials[0] if potentials else (0, 0)
    return decay * dt[..., None] + precision, control * dt[..., None] + mean


def _rivals(
    subject: str, shape: tuple[int, int, int], methods: tuple[str, ...]
) -> dict[str, Rival]:
    plain: Callable
    ours: Callable
    plain, ours, count = (
        (plain_moments, moments_scan, 4)
        if subject == "moments_scan"
        else (plain_smoother, _smoothed, 5)
    )
    solvers = {"plain": plain} | {m: functools.partial(ours, method=m) for m in METHODS}
    timed = {name: _with_gradient(function) for name, function in solvers.items()}
    timed |= {"no-scan": _with_gradient(no_scan), "one-pass": _one_pass}
    args = problem(*shape)[:count]
    answer = functools.cache(lambda: jax.device_get(timed["sequential"](*args)))
    return {x: Rival(timed[x], args, answer=answer if x in solvers else None) for x in methods}


def _path_rivals(
    samples: int, shape: tuple[int, int, int], methods: tuple[str, ...]
) -> dict[str, Rival]:
    # Paths have no Pallas kernel. The others are measured against the loop.
    chosen = [x for x in ("sequential", "associative", "auto", "native") if x in methods]
    args = jax.random.key(0), condition(*problem(*shape))
    draw = functools.partial(sample_paths, num_samples=samples)
    answer = functools.cache(lambda: jax.device_get(draw(*args, method="sequential")))
    return {
        x: Rival(jax.jit(functools.partial(draw, method=x)), args, answer=answer) for x in chosen
    }


def cases(quick: bool, methods: tuple[str, ...]) -> list[Case]:
    """Both scans at the fixed shapes and along each sweep, and then paths."""
    sweeps = {"length": [(1, 64, 8), (1, 512, 8)]} if quick else {"": FIXED, **SWEEPS}
    scans = [
        Case(subject, sweep, *shape, functools.partial(_rivals, subject, shape, methods))
        for subject in ("moments_scan", "condition")
        for sweep, shapes in sweeps.items()
        for shape in shapes
    ]
    return scans + [
        Case(f"sample_paths x{n}", "", *shape, functools.partial(_path_rivals, n, shape, methods))
        for n, shape in ([(4, (1, 64, 8))] if quick else PATHS)
    ]
