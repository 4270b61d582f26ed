import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from acssm_jax import Moments, Potentials, condition, sample_paths


def test_moments_and_evidence_match_a_dense_gaussian(problem, kind, edge, method):
    p = problem(kind=kind, edge=edge)
    found = jax.device_get(condition(*p[:5], diffusion=p.diffusion, method=method))
    for k in range(2):
        mean, cov, _ = p.posterior(k)
        np.testing.assert_allclose(found.smoothed.mean[:, k], p.as_states(mean), atol=1e-8)
        np.testing.assert_allclose(found.smoothed.var[:, k], np.diag(cov)[:: p.parts], atol=1e-9)
        for row in range(len(p.dt)):
            mean, cov, _ = p.posterior(k, row + 1)
            assert found.filtered.mean[row, k] == pytest.approx(p.as_states(mean)[row], abs=1e-8)
            assert found.filtered.var[row, k] == pytest.approx(
                np.diag(cov)[row * p.parts], abs=1e-9
            )
    assert found.log_evidence == pytest.approx(p.posterior(0)[2] + p.posterior(1)[2], rel=1e-8)


def test_sampled_paths_have_the_dense_covariance(problem, kind, edge, method):
    p = problem(kind=kind, edge=edge)
    posterior = condition(*p[:5], diffusion=p.diffusion, method=method)
    paths = np.asarray(sample_paths(jax.random.key(0), posterior, 20_000, method=method))
    for k in range(2):
        mean, cov, _ = p.posterior(k)
        drawn = p.as_vector(paths[:, :, k]).reshape(len(paths), -1)
        std = np.sqrt(abs(np.diag(cov))) + 1e-6
        assert (abs(drawn.mean(axis=0) - mean) < 0.04 * std).all()
        assert (abs(np.cov(drawn.T) - cov) < 0.05 * np.outer(std, std)).all()


@functools.partial(jax.jit, static_argnames="method")
@jax.value_and_grad
def total(args, method):
    found = condition(*args[:5], diffusion=args[5], method=method)
    moments = (*found.filtered, *found.smoothed)
    return found.log_evidence + sum(jnp.sin(x.real + 2 * x.imag).sum() for x in moments)


def test_gradients_match_finite_differences(problem, kind, edge):
    args, rng = tuple(problem(kind=kind, edge=edge)), np.random.default_rng(2)
    # In proportion, so that a precision of zero stays zero.
    step = jax.tree.map(lambda x: 1e-6 * rng.normal(size=x.shape) * np.nan_to_num(x), args)
    up, down = (
        total(jax.tree.map(lambda x, dx, s=sign: x + s * dx, args, step), "sequential")[0]
        for sign in (1, -1)
    )
    gradient = total(args, "sequential")[1]
    chex.assert_tree_all_finite(gradient)
    slope = sum(jax.tree.leaves(jax.tree.map(lambda g, dx: (g * dx).real.sum(), gradient, step)))
    np.testing.assert_allclose(slope, (up - down) / 2, rtol=1e-4)


def test_methods_agree_in_gradient(problem, edge):
    args = tuple(problem(kind="complex", edge=edge))
    chex.assert_trees_all_close(total(args, "sequential"), total(args, "associative"), atol=1e-6)


def test_the_hessian_of_the_evidence_is_minus_the_dense_precision(problem):
    p = problem(length=3, dim=1)

    def evidence(seen):
        potentials = Potentials(seen[:, None], p.potentials.precision)
        return condition(*p[:4], potentials, diffusion=p.diffusion).log_evidence

    total = p.prior(0)[1] + np.diag(1 / p.potentials.precision[:, 0])
    np.testing.assert_allclose(jax.jit(jax.hessian(evidence))(np.ones(3)), -np.linalg.inv(total))


def test_paths_are_differentiable_from_a_fixed_start(problem):
    p = problem(edge="all")

    def mean(control, sampled):
        posterior = condition(*p[:2], control, *p[3:5])
        return (
            sample_paths(jax.random.key(0), posterior, 1) if sampled else posterior.smoothed.mean
        ).sum()

    # The control moves a path's mean and nothing else.
    slopes = (jax.jit(jax.grad(mean), static_argnums=1)(p.control, x) for x in (True, False))
    np.testing.assert_allclose(*slopes, atol=1e-12)


def test_a_batch_is_conditioned_series_by_series(problem):
    problems = [problem(seed, edge="all") for seed in range(3)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *(p[:5] for p in problems))
    expected = jax.tree.map(lambda *x: np.stack(x), *(condition(*p[:5])[:3] for p in problems))
    chex.assert_trees_all_close(condition(*stacked)[:3], expected)
    chex.assert_trees_all_close(jax.vmap(condition)(*stacked)[:3], expected)


@pytest.mark.parametrize(
    ("kind", "method"), [("real", "associative"), ("real", "sequential"), ("complex", "sequential")]
)
def test_a_million_float32_steps_stay_close_to_float64(kind, method):
    rng, shape = np.random.default_rng(0), (1_000_000, 3)
    dt = rng.uniform(1, 2, shape[0]).astype(np.float32)
    decay = np.float32([1e-3, 0.1, 10]) - (np.complex64(0.3j) if kind == "complex" else 0)
    control, seen = rng.standard_normal((2, *shape), np.float32)
    precision = np.float32(rng.random(shape) < 1e-3)
    args = (dt, decay, control, Moments(*np.ones((2, 3), np.float32)), Potentials(seen, precision))
    wide = jax.tree.map(lambda x: x.astype(np.result_type(x, np.float64)), args)
    found, exact = (
        jax.jit(lambda *x, method=m: condition(*x, method=method)[:3])(*given)
        for given, m in ((args, method), (wide, "sequential"))
    )
    assert found[1].var.dtype == np.float32
    for single, double in zip(jax.device_get(found[:2]), jax.device_get(exact[:2]), strict=True):
        np.testing.assert_allclose(single.var, double.var, rtol=1e-3)
        assert (abs(single.mean - double.mean).max(0) < 1e-3 * abs(double.mean).max(0)).all()
    np.testing.assert_allclose(found[2], exact[2], rtol=1e-3)


@functools.partial(jax.jit, static_argnames="method")
@jax.grad
def sharp_slopes(args, method):
    *prior, (seen, log_precision) = args
    found = condition(*prior, Potentials(seen, jnp.exp(log_precision)), method=method)
    return found.smoothed.mean.sum() + found.filtered.mean.sum() + found.log_evidence


@pytest.mark.parametrize("precision", [1e10, 1e20, 1e30])
def test_float32_gradients_stay_right_at_any_precision(problem, method, precision):
    p = problem()
    p.potentials.precision[[1, 4]] = precision
    args = *p[:4], (p.potentials.mean, np.log(p.potentials.precision))
    found = sharp_slopes(jax.tree.map(np.float32, args), method)
    chex.assert_trees_all_close(found, sharp_slopes(args, "sequential"), rtol=1e-3, atol=1e-4)
