import functools
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

from acssm_jax import Moments, condition, moments_scan


@functools.partial(jax.jit, static_argnames="method")
@functools.partial(jax.value_and_grad, argnums=(0, 1, 2, 3, 4))
def total(dt, decay, control, initial, diffusion, method):
    mean, var = moments_scan(dt, decay, control, initial, diffusion=diffusion, method=method)
    return jnp.sin(mean.real + 2 * mean.imag).sum() + jnp.cos(var).sum()


def test_moments_match_matrix_exponentials(problem, kind, edge, method):
    p = problem(kind=kind, edge=edge)
    found = moments_scan(*p[:4], diffusion=p.diffusion, method=method)
    for k in range(2):
        mean, cov = p.prior(k)
        np.testing.assert_allclose(found.mean[:, k], p.as_states(mean), atol=1e-9)
        np.testing.assert_allclose(np.repeat(found.var[:, k], p.parts), np.diag(cov), atol=1e-9)


def test_moments_match_an_euler_maruyama_simulation(problem, kind):
    p, rng = problem(kind=kind, length=3), np.random.default_rng(1)

    def noise():
        return p.as_states(rng.normal(size=2 * 8000 * p.parts)).reshape(-1, 2)

    found = moments_scan(*p[:4], diffusion=p.diffusion)
    state = p.initial.mean + np.sqrt(p.initial.var) * noise()
    for row, dt in enumerate(p.dt / 150):
        for _ in range(150):
            state += (p.control[row] - p.decay[row] * state) * dt + p.diffusion * dt**0.5 * noise()
        np.testing.assert_allclose(found.mean[row], state.mean(axis=0), atol=0.05)
        np.testing.assert_allclose(found.var[row], state.real.var(axis=0), rtol=0.06)


@given(
    seed=st.integers(0, 2**31),
    edge=st.sampled_from([None, "all", "stiff"]),
    scale=st.sampled_from([1e-6, 1.0, 30.0]),
)
def test_methods_agree_in_value_and_gradient(problem, seed, edge, scale):
    for kind in ("real", "complex"):
        p = problem(seed, kind, edge)
        args = (p.dt, p.decay * scale, p.control, p.initial, p.diffusion)
        found = [total(*args, method=method) for method in ("sequential", "associative")]
        chex.assert_tree_all_finite(found)
        chex.assert_trees_all_close(*found, rtol=1e-8, atol=1e-9)


def test_gradients_match_finite_differences(problem, kind, edge):
    p, rng = problem(kind=kind, edge=edge), np.random.default_rng(2)
    args = (p.dt, p.decay, p.control, p.initial, p.diffusion)
    step = jax.tree.map(
        lambda x: 1e-6 * rng.normal(size=x.shape) * (1 + 1j if x.dtype == complex else 1), args
    )
    up, down = (
        total(*jax.tree.map(lambda x, dx, s=sign: x + s * dx, args, step), method="sequential")[0]
        for sign in (1, -1)
    )
    gradient = total(*args, method="sequential")[1]
    slope = sum(jax.tree.leaves(jax.tree.map(lambda g, dx: (g * dx).real.sum(), gradient, step)))
    np.testing.assert_allclose(slope, (up - down) / 2, rtol=1e-5)


def test_second_derivatives_match_finite_differences_in_both_modes(problem, method):
    def moments(*args):
        return moments_scan(*args, method=method)

    check_grads(jax.jit(moments), tuple(problem(kind="complex")[:4]), order=2)


def test_a_series_of_no_steps_has_no_rows(problem):
    p = problem()
    found = moments_scan(*(x[:0] for x in p[:3]), p.initial)
    assert found.mean.shape == found.var.shape == (0, 2)


def test_a_wide_batch_has_the_gradient_of_its_series(problem):
    p = problem(kind="complex")

    def gradient(control):
        return jax.grad(lambda x: abs(moments_scan(p.dt, x, control, p.initial).mean).sum())(
            p.decay
        )

    # Past 2,048 numbers in a row, the loop is compiled in another way.
    wide = gradient(np.broadcast_to(p.control, (1100, *p.control.shape)))
    np.testing.assert_allclose(wide, 1100 * gradient(p.control))


def test_derivatives_at_zero_decay_are_those_of_the_series(method):
    def moments(decay):
        start = Moments(jnp.zeros(1), jnp.zeros(1))
        found = moments_scan(jnp.array([2.0]), decay, jnp.ones((1, 1)), start, method=method)
        return jnp.concatenate(found).ravel()

    # mean = t - decay t^2 / 2 + decay^2 t^3 / 6, and var is the same at twice the decay.
    np.testing.assert_allclose(jax.jvp(moments, (0.0,), (1.0,))[1], [-2, -4])
    np.testing.assert_allclose(jax.jit(jax.hessian(moments))(0.0), [8 / 3, 32 / 3])


def test_leading_axes_vmap_and_pmap_agree_with_single_series(problem):
    problems = [problem(seed) for seed in range(jax.local_device_count())]
    stacked = jax.tree.map(lambda *x: np.stack(x), *(p[:4] for p in problems))
    expected = jax.tree.map(lambda *x: np.stack(x), *(moments_scan(*p[:4]) for p in problems))
    for function in (moments_scan, jax.vmap(moments_scan), jax.pmap(moments_scan)):
        chex.assert_trees_all_close(jax.device_get(function(*stacked)), expected)


def test_the_last_row_starts_the_next_stretch(problem):
    p = problem(kind="complex")
    head = moments_scan(*(x[:3] for x in p[:3]), p.initial)
    tail = moments_scan(*(x[3:] for x in p[:3]), Moments(head.mean[-1], head.var[-1]))
    chex.assert_trees_all_close(tail, jax.tree.map(lambda x: x[3:], moments_scan(*p[:4])))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
def test_results_keep_the_dtype_and_sums_are_not_kept_in_bfloat16(dtype):
    ones, zero = jnp.ones((2048, 1), dtype), jnp.zeros(1, dtype)
    found = moments_scan(ones[:, 0], zero, ones, Moments(zero, zero))
    assert found.mean.dtype == found.var.dtype == dtype
    # Adding ones in bfloat16 stalls at 256.
    assert found.mean[-1, 0] == found.var[-1, 0] == 2048


@pytest.mark.parametrize(
    ("index", "wrong", "message"),
    [
        (1, np.ones(5), r"decay has shape \(5,\).*\(6, 2\)"),
        (2, np.ones((7, 2)), r"control has shape \(7, 2\), dt has shape \(6,\)"),
        (3, Moments(np.ones(3), np.ones(2)), r"initial.mean has shape \(3,\).*\(2,\)"),
    ],
)
def test_a_wrong_shape_is_named_with_the_right_one(problem, index, wrong, message):
    args = list(problem()[:4])
    args[index] = wrong
    with pytest.raises(ValueError, match=message):
        moments_scan(*args)


def test_an_unknown_method_is_refused(problem):
    with pytest.raises(ValueError, match="method is 'fast'"):
        moments_scan(*problem()[:4], method="fast")


@pytest.mark.parametrize(("platform", "loops"), [("cpu", True), ("cuda", False), ("tpu", False)])
def test_auto_has_a_sequential_loop_only_on_a_cpu(problem, platform, loops):
    p = problem(length=4)

    def both(decay):
        args = (p.dt, decay, p.control, p.initial)
        return moments_scan(*args).var.sum() + condition(*args, p.potentials).smoothed.mean.sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(both)), platforms=[platform])(p.decay)
    assert ("stablehlo.while" in exported.mlir_module()) == loops


def test_the_core_loads_no_other_library():
    heavy = {"flax", "pandas", "orbax", "tensorflow_datasets"}
    code = f"import sys; from acssm_jax import moments_scan; print(sys.modules.keys() & {heavy})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
