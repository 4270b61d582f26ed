"""The model's arithmetic, each piece against a plain calculation."""

import numpy as np
import pytest
from scipy import stats

from acssm_jax.forecasting.structural import ensemble, network, sampling
from acssm_jax.forecasting.structural.covariates import CovariateEncoder
from acssm_jax.series.ragged import Panel
from acssm_jax.series.seasonality import find_seasons
from acssm_jax.series.splits import shares_calendar


def panel_of(time, values, known=None):
    series, rows = values.shape
    time = np.tile(time, series).astype(float)
    known = np.zeros((len(time), 0)) if known is None else known.reshape(-1, 1)
    offsets = np.arange(series + 1) * rows
    return Panel(offsets, time, time, values.reshape(-1, 1), known, np.zeros((series, 0)))


def test_the_networks_gradient_is_that_of_its_loss():
    rng = np.random.default_rng(0)
    outputs = rng.normal(0, 0.3, (6, network.OWN_OUTPUTS + 4))
    given = rng.normal(size=(6, 4)), rng.normal(size=(6, 4)), rng.normal(0, 0.1, 6)
    given += (network.NetworkSettings(),)
    targets = network.NetworkTargets(rng.normal(0, 3, 6), np.arange(6) % 2.0, rng.random(6))

    def loss(outputs):
        found, limit, levels = (
            network.head(outputs, *given),
            network.SOFT_LIMIT,
            network.LEVELS,
        )
        error = np.arcsinh(targets.value[:, None] / limit) - np.arcsinh(found.quantiles / limit)
        pinball = limit * np.maximum(levels * error, (levels - 1) * error) @ network.LEVEL_WEIGHTS
        return targets.importance * (pinball - stats.bernoulli.logpmf(targets.is_zero, found[1]))

    nudges = 1e-6 * np.eye(outputs.shape[1])
    expected = np.column_stack([loss(outputs + d) - loss(outputs - d) for d in nudges]) / 2e-6
    found = network.output_gradient(network.head(outputs, *given), targets)
    np.testing.assert_allclose(found, expected, atol=1e-6)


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


def test_stacking_overrules_evidence_that_misleads():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(2000, 3)) * [5, 1, 5]
    evidence = np.tile([0.0, -8, -8], (2000, 1))
    for independent, favourite in ((2000, 1), (0.1, 0)):
        tempering, bias = ensemble.stack(errors, evidence, independent, -8)
        assert np.exp(ensemble.log_weights(tempering * evidence + bias, -8))[0, favourite] > 0.85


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
