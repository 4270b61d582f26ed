"""Quantile functions, conformal factors and the copula, against normal theory."""

import numpy as np
import pytest
from scipy import stats

from acssm_jax.series.neighbours import Neighbours
from acssm_jax.stats import conformal, quantiles
from acssm_jax.stats.copula import Copula


def test_the_quantiles_of_a_normal_distribution_stand_for_it():
    stated, levels = 3 + 2 * quantiles.KNOTS[None], [0.001, 0.1, 0.5, 0.9]
    expected = stats.norm(3, 2).ppf(levels)
    np.testing.assert_allclose(quantiles.quantiles_at(stated, levels)[0], expected)
    np.testing.assert_allclose(quantiles.normal_scores(stated, np.array([4.0])), 0.5)
    np.testing.assert_allclose(quantiles.standard_deviation(stated), 2, rtol=1e-3)


def test_a_floor_gives_the_moments_of_a_rectified_normal():
    bounds, free = (np.zeros(1), np.full(1, np.inf)), (np.zeros(1, bool), np.full(1, -1))
    knots = quantiles.KNOTS
    marginals = quantiles.Marginals(knots[None], *bounds, *free, np.full((1, 1), np.nan), knots)
    found = quantiles.Distribution.of(marginals)
    assert found.mean.item() == pytest.approx((2 * np.pi) ** -0.5, abs=1e-3)
    assert found.std.item() == pytest.approx((0.5 - 0.5 / np.pi) ** 0.5, abs=1e-3)


def test_an_interval_that_is_half_as_wide_as_it_should_be_is_doubled():
    error, end = 2 * np.random.default_rng(0).normal(size=20_000), np.full(20_000, 1.645)
    scores = conformal.conformity_scores(error, -end, end, (0.1, 10))
    factor = np.exp(conformal.log_factor(scores, 0.9, count=20_000, prior_count=10))
    assert factor == pytest.approx(2, rel=0.02)
    assert conformal.stretch(np.array([0.0, 1, 3]), np.array([2.0])).tolist() == [-1, 1, 5]
    halfway = conformal.log_factor(scores, 0.9, count=10, prior_count=10)
    assert np.exp(halfway) == pytest.approx(2**0.5, rel=0.02)


@pytest.mark.parametrize("rate", [None, 0.2])
@pytest.mark.parametrize("observed", [[0], [0, 6]])
def test_draws_have_the_correlations_of_a_conditioned_gaussian_process(rate, observed):
    time, values = np.arange(7.0), np.full((7, 1), np.nan)
    values[observed], rows = 0, np.arange(1, 6)
    prior = np.minimum.outer(time, time) + 1
    if rate:
        prior = np.exp(-rate * abs(time[:, None] - time))
    gain = prior[:, observed] @ np.linalg.inv(prior[np.ix_(observed, observed)])
    posterior = (prior - gain @ prior[observed])[np.ix_(rows, rows)]
    spread = np.sqrt(np.diag(posterior))
    copula = Copula(np.array([[0, 1, 1.0]]), np.eye(1), rate and np.array([rate]))
    neighbours = Neighbours.of_rows(np.zeros(7, int), time, values, rows)
    draws = copula.draw(np.zeros(5, int), neighbours, 40_000, 0)[:, 0]
    np.testing.assert_allclose(np.cov(draws), posterior / np.outer(spread, spread), atol=0.03)
