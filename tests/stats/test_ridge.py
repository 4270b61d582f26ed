import numpy as np
import pytest

from acssm_jax.stats import ridge


def cross_validated(inputs, target):
    rows = ridge.RowWeights(np.ones(len(target)), ridge.folds(np.arange(len(target))), 1.0)
    return ridge.cross_validated_ridge(inputs, target, rows.robust_to(target))


def by_evidence(inputs, target):
    return ridge.evidence_ridge(inputs, target).coefficients


@pytest.mark.parametrize("fit", [cross_validated, by_evidence])
def test_planted_coefficients_are_recovered_despite_an_outlier(fit):
    rng, planted = np.random.default_rng(0), np.array([2, -1, 0])
    inputs = rng.normal(size=(400, 3))
    target = inputs @ planted + rng.normal(0, 0.3, 400)
    target[7] = 500
    np.testing.assert_allclose(fit(inputs, target), planted, atol=0.15)


@pytest.mark.parametrize("fit", [cross_validated, by_evidence])
def test_noise_gets_far_smaller_coefficients_than_by_least_squares(fit):
    rng = np.random.default_rng(0)
    inputs, target = rng.normal(size=(60, 30)), rng.normal(size=60)
    least_squares = np.linalg.lstsq(inputs, target)[0]
    assert np.linalg.norm(fit(inputs, target)) < 0.4 * np.linalg.norm(least_squares)


def test_a_shock_that_a_group_shares_counts_once():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(30), 100)
    own, shared = rng.normal(size=(3000, 1)), rng.normal(size=(30, 25))[group]
    inputs = np.hstack([own, shared])
    target = 0.2 * own[:, 0] + rng.normal(size=30)[group] + rng.normal(size=3000)
    found = ridge.grouped_ridge(inputs, target, group).coefficients
    assert found[0] == pytest.approx(0.2, abs=0.05)
    assert np.linalg.norm(found[1:]) < 0.4 * np.linalg.norm(by_evidence(inputs, target)[1:])
