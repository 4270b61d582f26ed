import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import log_loss, mean_pinball_loss

from acssm_jax.core.levels import LEVELS
from acssm_jax.stats import metrics


def test_a_gaussians_quantiles_give_its_crps():
    quantiles, z = stats.norm(3, 2).ppf(LEVELS.astype(float))[None], 0.8
    closed_form = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert metrics.crps(quantiles, np.array([3 + 2 * z])) == pytest.approx(closed_form, rel=2e-3)


def test_the_interval_score_is_the_scaled_pinball_loss_of_its_ends():
    low, high, truth = np.random.default_rng(0).normal(
        [[-2], [2], [0]], [[0.3], [0.3], [3]], (3, 50)
    )
    ends = mean_pinball_loss(truth, low, alpha=0.1), mean_pinball_loss(truth, high, alpha=0.9)
    assert metrics.pinball_loss(truth - low, 0.1).mean() == pytest.approx(ends[0])
    assert metrics.interval_score(low, high, truth, 0.8).mean() == pytest.approx(10 * sum(ends))


def test_the_log_loss_is_scikit_learns():
    rng = np.random.default_rng(0)
    probabilities, labels = rng.dirichlet(np.ones(3), 40), rng.integers(3, size=40)
    assert metrics.log_loss(probabilities, labels) == pytest.approx(log_loss(labels, probabilities))
