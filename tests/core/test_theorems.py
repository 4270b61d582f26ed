"""The paper's theorems: the optimal control conditions the SDE, and makes the bound tight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from acssm_jax import condition, control_cost, log_h, optimal_control

SAMPLES = {"num_samples": 4000, "substeps": 100}


def solved(p):
    return condition(*p[:5], diffusion=p.diffusion), -sum(p.posterior(k)[2] for k in range(2))


def test_h_at_the_start_is_the_evidence(problem, kind):
    p = problem(kind=kind, edge="fixed start")
    posterior, bound = solved(p)
    assert log_h(posterior, 0.0, p.initial.mean) == pytest.approx(-bound)
    assert log_h(posterior, p.dt.sum() + 1, p.initial.mean) == 0


def test_h_inside_a_step_is_the_evidence_of_what_is_left(problem):
    p, x = problem(kind="complex"), np.array([0.3 - 1j, -0.7])
    rest = jax.tree.map(lambda rows: rows[2:], (p.dt, p.decay, p.control, p.potentials))
    dt = np.r_[0.4 * rest[0][0], rest[0][1:]]
    left = type(p)(dt, *rest[1:3], type(p.initial)(x, np.zeros(2)), rest[3], p.diffusion)
    t = p.dt[:2].sum() + 0.6 * p.dt[2]
    assert log_h(solved(p)[0], t, x) == pytest.approx(-solved(left)[1])


def test_the_optimal_control_is_the_scaled_gradient_of_log_h(problem):
    p, x = problem(), np.array([0.3, -0.7])
    posterior, _ = solved(p)
    slopes = [
        (log_h(posterior, 1.0, x + dx) - log_h(posterior, 1.0, x - dx)) / 2 for dx in np.eye(2)
    ]
    np.testing.assert_allclose(
        optimal_control(posterior, 1.0, x), p.diffusion**2 * np.array(slopes)
    )


def test_euler_maruyama_under_the_optimal_control_gives_the_smoothed_moments(problem, kind):
    p, rng = problem(kind=kind, edge="fixed start", length=3), np.random.default_rng(0)
    posterior, _ = solved(p)
    state, t = np.tile(p.initial.mean, (6000, 1)), 0.0
    for row, dt in enumerate(p.dt / 150):
        for _ in range(150):
            steering = np.asarray(optimal_control(posterior, t + dt / 2, state))
            noise = p.as_states(rng.normal(size=state.size * p.parts)).reshape(state.shape)
            drift = p.control[row] - p.decay[row] * state + steering
            state, t = state + drift * dt + p.diffusion * dt**0.5 * noise, t + dt
        for k in range(2):
            mean, cov, _ = p.posterior(k)
            assert state[:, k].mean() == pytest.approx(p.as_states(mean)[row], abs=0.04)
            assert state[:, k].real.var() == pytest.approx(np.diag(cov)[row * p.parts], rel=0.08)


@jax.jit
def cost(posterior, gain, push):
    """Of `gain` times the optimal control, plus a constant `push`."""

    def steering(t, x):
        return gain * optimal_control(posterior, t, x) + push

    return control_cost(jax.random.key(0), posterior, steering, **SAMPLES)


def test_the_optimal_control_costs_minus_log_z_and_others_more(problem, kind):
    posterior, bound = solved(problem(kind=kind, edge="fixed start", length=3))
    assert cost(posterior, 1.0, 0.0) == pytest.approx(bound, abs=0.15)
    for gain, push in [(0.0, 0.0), (0.4, 0.0), (2.0, 0.0), (1.0, 0.7), (1.0, -0.7)]:
        assert cost(posterior, gain, push) > bound + 0.25


def test_no_piecewise_constant_control_closes_the_gap(problem):
    p = problem(edge="fixed start", length=3)
    posterior, bound = solved(p)

    def exact_cost(steering):
        """In closed form from the dense prior. It is quadratic in the steering."""
        steering = steering.reshape(3, 2)
        total = (p.dt[:, None] * steering**2 / (2 * p.diffusion**2)).sum()
        for k in range(2):
            mean, cov = p._replace(control=p.control + steering).prior(k)
            seen, precision = (x[:, k] for x in p.potentials)
            misfit = precision * ((seen - mean) ** 2 + np.diag(cov))
            total += (misfit - np.log(precision / (2 * np.pi))).sum() / 2
        return total

    best = optimize.minimize(exact_cost, np.zeros(6))
    assert best.fun > bound + 0.5

    def steering(t, _):
        return jnp.asarray(best.x.reshape(3, 2))[jnp.searchsorted(np.cumsum(p.dt), t)]

    simulated = control_cost(jax.random.key(0), posterior, steering, num_samples=20_000, substeps=1)
    assert simulated == pytest.approx(best.fun, abs=0.1)


def test_a_random_start_also_needs_the_tilted_initial_law(problem):
    p = problem(length=3)
    posterior, bound = solved(p._replace(initial=p.initial._replace(var=np.full(2, 6.0))))

    def steering(t, x):
        return optimal_control(posterior, t, x)

    tilted = control_cost(jax.random.key(0), posterior, steering, tilt_initial=True, **SAMPLES)
    assert tilted == pytest.approx(bound, abs=0.15)
    assert cost(posterior, 1.0, 0.0) > bound + 0.4
