"""Kriging and the conditioning on partners, against dense Gaussians."""

import itertools

import numpy as np
import pytest

from acssm_jax.forecasting.imputation import cokriging, kriging
from acssm_jax.forecasting.imputation.covariates import CellTimes
from acssm_jax.forecasting.imputation.kriging import Variogram
from acssm_jax.forecasting.imputation.settings import ImputerSettings
from acssm_jax.series.ragged import Observations

SETTINGS, PERIODS = ImputerSettings(), (7.0,)
TERMS = len(Variogram.initial(SETTINGS, PERIODS).amplitudes)
# The variance of the level, which stands for a diffuse one.
DIFFUSE = 1e6


def covariance(amplitudes, time):
    """The process that the variogram describes, as a covariance, with its walk begun early."""
    lag = abs(time[:, None] - time)
    terms = [np.eye(len(time)), 2 * np.minimum(time[:, None], time) + 2000]
    terms += [1 / (1 + lag / scale) for scale in SETTINGS.rough_scales]
    terms += [1 / (1 + (lag / scale) ** 2) for scale in SETTINGS.smooth_scales]
    for sharpness, turns in itertools.product(SETTINGS.season_sharpness, SETTINGS.season_turns):
        terms.append(1 / (1 + sharpness * np.sin(np.pi * lag / 7) ** 2) / (1 + lag / (7 * turns)))
    return DIFFUSE + np.tensordot(amplitudes, terms, 1)


@pytest.mark.parametrize("on_grid", [True, False])
def test_kriging_is_a_dense_gaussian_conditioned_on_the_valid_neighbours(on_grid):
    rng = np.random.default_rng(0)
    amplitudes = rng.uniform(0.01, 1, TERMS)
    time = np.array([rng.permutation(30)[:10] for _ in range(20)], float)
    time += 0 if on_grid else rng.uniform(0, 0.9, time.shape)
    time -= time[:, -1:]
    valid, values = rng.random((20, 9)) < 0.7, rng.normal(size=(20, 9))
    valid[:, 0] = True
    kriged = Variogram(SETTINGS, PERIODS, amplitudes).krige(
        kriging.Points(time, time, valid), values
    )

    for cell, used in enumerate(valid):
        joint = covariance(amplitudes, time[cell, np.append(used, True)])
        weights = np.linalg.solve(joint[:-1, :-1], joint[:-1, -1])
        np.testing.assert_allclose(kriged.weights[cell, used], weights, atol=1e-4)
        assert not kriged.weights[cell, ~used].any()
        variance = joint[-1, -1] - weights @ joint[:-1, -1]
        assert kriged.variance[cell] == pytest.approx(variance, rel=1e-3)
        squares = values[cell, used] @ np.linalg.solve(joint[:-1, :-1], values[cell, used])
        prior = SETTINGS.scale_prior_count
        volatility = (squares + prior) / (used.sum() - 1 + prior)
        assert kriged.volatility[cell] == pytest.approx(volatility, rel=1e-3)


def test_a_lines_variance_is_that_of_the_dense_gaussian():
    amplitudes = np.random.default_rng(0).uniform(0.01, 1, TERMS)
    error = np.array([-0.8, 1, -0.2])
    expected = error @ covariance(amplitudes, np.array([-1.5, 0, 6])) @ error
    found = Variogram(SETTINGS, PERIODS, amplitudes).line_variance(np.array([1.5]), np.array([6.0]))
    assert found.item() == pytest.approx(expected)


def test_the_fitted_variogram_is_that_of_a_simulated_noisy_walk():
    rng = np.random.default_rng(0)
    values = rng.normal(0, 1, (400, 17)).cumsum(axis=1) + rng.normal(0, 2, (400, 17))
    time = np.tile(np.arange(17.0), (400, 1))
    points = kriging.Points(time, time, np.ones((400, 16), bool))
    fitted = Variogram.initial(SETTINGS, ()).fitted(points, values, 30)
    side = np.array([1.0, 7.0])
    # Halfway along a line, a walk adds half a side to the variance, and the noise 1.5 of its own.
    np.testing.assert_allclose(fitted.line_variance(side, side), side / 2 + 6, 0.15)


def test_conditioning_on_partners_is_that_of_a_dense_gaussian():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 6))
    prior = root @ root.T
    revealed, blur = np.array([1, 0, 0.6]), np.array([0.2, 0.3, 0])
    values = rng.normal(size=3)
    partners = cokriging.NoisyColumns(values[None], revealed[None], blur[None])
    parts, unexplained = cokriging.condition(np.array([prior, prior]), partners, np.ones(1))

    # The second partner is missing, and so is no measurement at all.
    readout = np.array([[0, 1, 0, 0], [0, 0, 0, 0.6]])
    noise = np.diag([0.2 * prior[1, 1], 0.6 * 0.4 * prior[3, 3]])
    posterior = np.linalg.inv(np.linalg.inv(prior) + readout.T @ np.linalg.inv(noise) @ readout)
    mean = posterior @ readout.T @ np.linalg.solve(noise, values[[0, 2]])
    assert parts.sum() == pytest.approx(mean[0], rel=1e-3)
    assert unexplained.item() == pytest.approx(posterior[0, 0] / prior[0, 0], rel=1e-3)


def test_a_covariance_is_recovered_from_columns_with_holes():
    rng = np.random.default_rng(0)
    truth = np.array([[1, 0.8, -1], [0.8, 1, -0.6], [-1, -0.6, 4]])
    revealed = np.column_stack([np.ones(1400), rng.random((1400, 2)) < 0.7])
    values = rng.multivariate_normal(np.zeros(3), truth, 1400) * revealed
    found = cokriging.fit_covariance(cokriging.NoisyColumns(values, revealed, 0 * revealed), 1.0)
    np.testing.assert_allclose(found, truth, rtol=0.15)


def test_neighbours_stay_in_their_series_and_reach_over_an_outage_in_phase(make_panel):
    time = np.arange(200.0)
    outage = np.where((time > 70) & (time < 130), np.nan, time)
    panel = make_panel([time] * 3, [time, outage, time])
    seen, cells = (
        Observations.of(panel, panel.values[:, 0]),
        CellTimes.at_rows(panel, np.array([300])),
    )
    rows, _ = kriging.find_neighbours(SETTINGS, (24.0,), seen, cells)
    assert (panel.owner[rows] == 1).all()
    assert {70, 130, 52, 28, 148, 172, 46, 154} <= set(panel.time[rows].ravel())


def test_rows_are_found_as_by_a_search_in_each_series(make_panel):
    rng = np.random.default_rng(0)
    times = [np.sort(rng.permutation(20)[:length]) for length in (5, 0, 1, 12)]
    panel = make_panel(times, times)
    series, time = rng.integers(4, size=200), rng.integers(-2, 44, 200) / 2
    expected = [
        panel.offsets[each] + np.searchsorted(times[each], at)
        for each, at in zip(series, time, strict=True)
    ]
    assert panel.rows_before(series, time).tolist() == expected
