import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from acssm_jax.core import filter_bank as fb

needs_kernel = pytest.mark.skipif(not fb.is_native(), reason="the kernel is not built")


def make_problem(seed, filters, coefficients, lengths, threshold):
    rng = np.random.default_rng(seed)
    size, count = 3 + coefficients, sum(lengths)
    some = lambda *shape: np.exp(rng.uniform(-3, 0.5, (*shape, filters)))  # noqa: E731
    slope_rate = some() * rng.choice([1e-5, 1], filters)
    ones = np.ones(filters)
    bank = fb.Bank(*some(2), slope_rate, *some(3), threshold * ones, 0.9 * ones, some(coefficients))
    mean, variance = rng.normal(size=(size, filters)), some(size)
    mean[0] = variance[0] = 0
    record = fb.Record(*np.zeros((3, filters)))
    initial = fb.BankState(mean, np.eye(size)[..., None] * variance, record, False)
    offsets = np.cumsum([0, *lengths])
    dt = rng.choice([0, 0.3, 1, 1, 2.5], count)
    values = rng.standard_t(2, count), rng.normal(size=count)
    observations = fb.Measurements(offsets, dt, *values, rng.normal(size=(count, coefficients)))
    stop = np.concatenate([np.arange(a, b + 1) for a, b in itertools.pairwise(offsets)])
    design = rng.normal(size=(len(stop), coefficients))
    lead = rng.uniform(0, 5, len(stop))
    return (
        bank,
        initial,
        observations,
        fb.Requests(offsets + np.arange(len(offsets)), stop, lead, design),
    )


def dense_forecast(bank, initial, observations, lead, design):
    """Condition the joint Gaussian of all values, built from the SDE by matrix exponentials."""
    bank = fb.Bank(*(field[..., 0] for field in bank))
    size = len(initial.mean)
    drift = np.zeros((size, size))
    drift[0, 1], drift[1, 1], drift[2, 2] = 1, -bank.slope_rate, -bank.memory_rate
    memory = 2 * bank.memory_rate * bank.memory_variance
    noise = np.diag(
        [bank.level_diffusion, bank.slope_diffusion, memory, *bank.coefficient_diffusion]
    )
    steps = [0, *observations.dt[1:], lead]
    readouts = np.array([[1, 0, 1, *row] for row in (*observations.design, design)])
    mean, variance = initial.mean[:, 0], initial.covariance[..., 0].copy()
    variance[0, 0] = 1e7
    means, joint, crosses = [], np.zeros((len(steps), len(steps))), []
    for i, (dt, readout) in enumerate(zip(steps, readouts, strict=True)):
        van_loan = linalg.expm(np.block([[-drift, noise], [0 * drift, drift.T]]) * dt)
        move = van_loan[size:, size:].T
        mean, variance = move @ mean, move @ variance @ move.T + move @ van_loan[:size, size:]
        crosses = [*(move @ cross for cross in crosses), variance @ readout]
        joint[i, : i + 1] = joint[: i + 1, i] = np.array(crosses) @ readout
        means.append(readout @ mean)
    joint += bank.noise_variance * np.eye(len(steps))
    weights = np.linalg.solve(joint[:-1, :-1], joint[:-1, -1])
    expected = means[-1] + weights @ (observations.value - means[:-1])
    return expected, joint[-1, -1] - weights @ joint[:-1, -1]


@pytest.mark.parametrize(
    "run", [fb.run_in_numpy, pytest.param(fb.run_natively, marks=needs_kernel)]
)
@given(seed=st.integers(0, 99), coefficients=st.integers(0, 3), length=st.integers(1, 9))
def test_a_forecast_is_the_dense_gaussians(run, seed, coefficients, length):
    bank, initial, observations, queries = make_problem(seed, 1, coefficients, [length], 1e30)
    found, _ = run(bank, initial, observations, queries)
    expected = dense_forecast(bank, initial, observations, queries.lead[-1], queries.design[-1])
    assert (found.mean[-1, 0], found.variance[-1, 0]) == pytest.approx(expected, rel=1e-4, abs=1e-4)


@needs_kernel
@given(
    seed=st.integers(0, 99),
    filters=st.integers(1, 9),
    coefficients=st.integers(0, 5),
    lengths=st.lists(st.integers(0, 12), min_size=1, max_size=3),
)
def test_the_kernel_equals_its_twin(seed, filters, coefficients, lengths):
    problem = make_problem(seed, filters, coefficients, lengths, 1.5)
    (found, state), (twin, twin_state) = fb.run_natively(*problem), fb.run_in_numpy(*problem)
    pairs = zip((*found, *state), (*twin, *twin_state), strict=True)
    for ours, theirs in pairs:
        np.testing.assert_allclose(np.asarray(ours), np.asarray(theirs), rtol=1e-7, atol=1e-8)


def test_a_wrong_shape_or_index_is_an_error():
    bank, initial, observations, queries = make_problem(0, 2, 1, [4], 2.0)
    with pytest.raises(ValueError, match="shape"):
        fb.run(bank, initial, observations._replace(value=np.zeros(3)), queries)
    with pytest.raises(ValueError, match="stop"):
        fb.run(bank, initial, observations, queries._replace(stop=queries.stop + 1))
    with pytest.raises(ValueError, match="offsets"):
        fb.run(bank, initial, observations._replace(offsets=np.array([0, 9])), queries)
