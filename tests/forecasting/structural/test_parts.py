"""The model's arithmetic, each piece against a plain calculation."""

import numpy as np
import pytest
from scipy import optimize, stats

from acssm_jax.forecasting.covariates import CovariateEncoder
from acssm_jax.forecasting.structural import network, sampling
from acssm_jax.forecasting.structural.lookback import row_quantiles
from acssm_jax.series.ragged import Panel
from acssm_jax.series.seasonality import find_seasons
from acssm_jax.series.splits import shares_calendar


def panel_of(time, values, known=None):
    series, rows = values.shape
    time = np.tile(time, series).astype(float)
    known = np.zeros((len(time), 0)) if known is None else known.reshape(-1, 1)
    offsets = np.arange(series + 1) * rows
    return Panel(offsets, time, time, values.reshape(-1, 1), known, np.zeros((series, 0)))


def test_the_loss_is_least_at_the_true_quantiles_and_odds_of_zero():
    count, settings = 400, network.NetworkSettings()
    values = stats.lognorm.ppf((np.arange(count) + 0.5) / count, 1)
    choices = network.Choices(np.zeros((count, 1)), np.zeros((count, 1)))
    start, is_zero = network.uncorrected(np.zeros(count), settings), np.arange(count) % 4 == 0
    targets = network.NetworkTargets(start, choices, values, 1.0 * is_zero, np.ones(count))

    def tiled(outputs):
        return np.tile(outputs, (count, 1))

    first = np.zeros(network.OWN_OUTPUTS + 1)
    best = optimize.minimize(lambda x: network.loss(tiled(x), targets).mean(), first).x
    found = network.head(tiled(best), start, choices, settings)
    levels = stats.lognorm.cdf(found.quantiles[0], 1)
    np.testing.assert_allclose(levels, network.LEVELS, atol=0.01)
    assert found.zero_log_odds[0] == pytest.approx(np.log(1 / 3), abs=0.01)


def test_row_quantiles_are_numpys():
    values = np.random.default_rng(0).normal(size=(20, 9))
    values[values > 0.5] = np.nan
    levels = np.array([0, 0.1, 0.5, 1])
    np.testing.assert_allclose(row_quantiles(values, levels), np.nanquantile(values, levels, 1).T)


def test_signals_are_the_sums_and_integrals_that_they_stand_for():
    time, dose = np.array([0, 0.5, 2, 3, 7]), np.array([[2, np.nan, 0, 4, 0], [0, 0, 0, 0, 1]])
    panel = panel_of(time, dose, dose)
    encoder = CovariateEncoder.of(panel)._replace(spread=np.ones(1), time_scales=np.array([3.0]))
    signals = encoder.signals(panel, reach=10)
    assert signals.held[:, 0].tolist() == [2, 2, 0, 4, 0, 0, 0, 0, 0, 1]
    fading = np.exp((time - 7) / 3)
    as_rate = 2 * (fading[2] - fading[0]) + 4 * (fading[4] - fading[3])
    as_doses = (2 * fading[0] + 4 * fading[3]) / 3
    np.testing.assert_allclose(signals.smoothed[[4, 9], :, 0, 0], [[as_rate, as_doses], [0, 1 / 3]])
    assert signals.instant[3, :, 0].tolist() == [0, 2, 2]


def test_held_out_forecasts_lie_after_every_training_row():
    rng = np.random.default_rng(0)
    panel = panel_of(np.arange(100), rng.normal(size=(20, 100)))
    held_out = sampling.hold_out(panel, 10, rng, shared=True)
    cases = sampling.draw_cases(panel, held_out, 10, 3000, rng)
    assert panel.time[held_out].min() == 80 == panel.time[cases.stop].min()
    assert set(panel.time[cases.row] - panel.time[cases.stop - 1]) == set(range(1, 11))
    assert (panel.owner[cases.row] == panel.owner[cases.stop - 1]).all()


def test_dates_side_by_side_are_a_calendar_and_days_of_a_study_are_not():
    offsets, time = np.arange(21) * 12, np.tile(np.arange(12.0), 20)
    assert shares_calendar(offsets, time, dates=True)
    assert shares_calendar(offsets, time + 1990, dates=False)
    assert not shares_calendar(offsets, time, dates=False)
    assert not shares_calendar(offsets, np.arange(240.0), dates=True)


@pytest.mark.parametrize("seed", range(5))
def test_seasons_are_found_and_none_in_noise(seed):
    rng, step = np.random.default_rng(seed), np.arange(600)
    noise = rng.normal(size=(3, 600)) + 0.3 * rng.normal(size=(3, 600)).cumsum(axis=1)
    assert not len(find_seasons(panel_of(step, noise), [], 1000).followed)
    waves = 2 * np.sin(2 * np.pi * step / 11.4 + seed) + 4 * (step % 24 < 5)
    found = find_seasons(panel_of(step, noise + waves), [24], 1000).followed
    np.testing.assert_allclose(found, [11.4, 24], rtol=3e-3)
