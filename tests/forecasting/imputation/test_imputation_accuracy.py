"""Simulated tables, on which the imputer is set against the truth and a straight line."""

import dataclasses
from typing import NamedTuple

import numpy as np

from acssm_jax.forecasting.imputation import fit_imputer
from acssm_jax.stats.metrics import errors


class Filled(NamedTuple):
    error: np.ndarray
    line_error: np.ndarray
    inside: np.ndarray
    width: np.ndarray

    @property
    def ratio(self):
        return self.error.mean() / self.line_error.mean()


def fill(panel, masked, periods=()):
    """Mask these rows of the first variable, fit, and fill them."""
    values = panel.values.copy()
    values[masked, 0] = np.nan
    shown = dataclasses.replace(panel, values=values)
    held_out = panel.owner % 5 == 0 if len(panel) > 9 else panel.time > 0.8 * panel.time.max()
    model, _ = fit_imputer(shown, periods, 0, held_out)
    _, low, _, median, _, high, _ = model.quantiles(shown, shown)[masked, 0].T
    line = []
    for row in np.flatnonzero(masked):
        own = (panel.owner == panel.owner[row]) & ~masked
        line.append(np.interp(panel.time[row], panel.time[own], panel.values[own, 0]))
    truth = panel.values[masked, 0]
    inside = (low <= truth) & (truth <= high)
    return Filled(abs(median - truth), abs(line - truth), inside, high - low)


def drift(rng, rows, span=30):
    """A smooth random curve of variance one."""
    window = np.hanning(span)
    return np.convolve(rng.normal(size=rows + span - 1), window / np.linalg.norm(window), "valid")


def outages(rows, length, every):
    return (np.arange(rows) + every // 2) % every < length


def test_an_outage_of_days_is_filled_from_a_curved_relation_to_other_variables(make_panel):
    rng, time = np.random.default_rng(0), np.arange(1200.0)
    first, second = drift(rng, 1200), drift(rng, 1200)
    values = np.column_stack([first * second + first + rng.normal(0, 0.05, 1200), first, second])
    assert fill(make_panel([time], [values]), outages(1200, 72, 600)).ratio < 0.1


def test_a_variable_that_follows_another_with_a_delay_is_filled_from_it(make_panel):
    rng, time = np.random.default_rng(0), np.arange(1100.0)
    upstream = drift(rng, 1103, span=5)
    values = np.column_stack([upstream[:-3] + rng.normal(0, 0.05, 1100), upstream[3:]])
    assert fill(make_panel([time], [values]), outages(1100, 20, 200)).ratio < 0.15


def test_a_season_is_carried_through_an_outage_at_irregular_times(make_panel):
    rng = np.random.default_rng(0)
    time = rng.exponential(1, 600).cumsum()
    values = np.sin(2 * np.pi * time / 24) ** 3 + rng.normal(0, 0.05, 600)
    assert fill(make_panel([time], [values]), outages(600, 50, 300), (24.0,)).ratio < 0.15


def test_a_known_covariate_acts_at_its_own_time_and_later(make_panel):
    rng, time = np.random.default_rng(0), np.arange(600.0)
    dose = 1.0 * (rng.random(600) < 0.1)
    values = np.convolve(dose, 0.7 ** np.arange(20))[:600] + rng.normal(0, 0.02, 600)
    panel = make_panel([time], [values], [dose[:, None]])
    assert fill(panel, outages(600, 10, 60)).ratio < 0.35


def test_a_series_of_thirty_rows_has_its_season_used(make_panel):
    rng, time = np.random.default_rng(0), np.arange(30.0)
    values = 50 + time + np.resize([8, -3, 2, -7], 30) + rng.normal(0, 0.5, 30)
    assert fill(make_panel([time], [values]), np.isin(time, [8, 15, 21]), (4.0,)).ratio < 0.3


def test_small_and_large_series_are_filled_equally_well(make_panel):
    rng, time = np.random.default_rng(0), np.arange(70.0)
    sizes, week = np.geomspace(1, 1e4, 12), np.resize([1, 1.1, 0.9, 1, 1.3, 1.8, 0.5], 70)
    values = [size * week * rng.lognormal(0, 0.05, 70) for size in sizes]
    panel, masked = make_panel([time] * 12, values), rng.random(840) < 0.15
    relative = fill(panel, masked, (7.0,)).error / panel.values[masked, 0]
    small = panel.owner[masked] < 6
    # The noise alone gives 0.04.
    assert max(relative[small].mean(), relative[~small].mean()) < 0.06


def test_short_series_are_filled_before_their_first_row_from_their_common_course(make_panel):
    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(0, 8, 7)) for _ in range(100)]
    values = [10 * np.exp(-time / 2) + rng.normal(20, 1) + rng.normal(0, 0.1, 7) for time in times]
    assert fill(make_panel(times, values), np.arange(700) % 21 == 0).ratio < 0.35


def test_a_rising_total_is_filled_no_worse_than_by_a_line(make_panel):
    rng, time = np.random.default_rng(0), np.arange(720.0)
    total = 12_000 + rng.gamma(6, 0.06 + 0.03 * np.sin(2 * np.pi * time / 24)).cumsum()
    masked = outages(720, 8, 60) | (rng.random(720) < 0.05)
    assert fill(make_panel([time], [total]), masked, (24.0,)).ratio < 1


def test_unrelated_random_walks_get_the_line_and_its_bridges_interval(make_panel):
    rng, time = np.random.default_rng(0), np.arange(1500.0)
    masked = outages(1500, 15, 50)
    filled = fill(make_panel([time], [rng.normal(size=(1500, 2)).cumsum(axis=0)]), masked, (24.0,))
    assert filled.ratio < 1.08
    assert 0.83 < filled.inside.mean() < 0.97
    step = np.arange(1, 16)
    bridge = 2 * 1.645 * np.sqrt(step * (16 - step) / 16)
    np.testing.assert_allclose(filled.width.reshape(-1, 15).mean(axis=0), bridge, rtol=0.25)


def test_an_interval_holds_the_zeros_of_a_variable_that_is_mostly_zero(make_panel):
    rng, time = np.random.default_rng(0), np.arange(800.0)
    rain, masked = (rng.random(800) < 0.15) * rng.exponential(1, 800), rng.random(800) < 0.2
    filled = fill(make_panel([time], [rain]), masked)
    dry = rain[masked] == 0
    assert filled.inside[dry].mean() > 0.95
    assert (filled.error[dry] == 0).mean() > 0.9


def test_scores_are_of_held_out_rows_beside_the_line_and_the_last_value(make_panel):
    time = np.arange(200.0)
    _, scored = fit_imputer(make_panel([time], [3 * time]), (), 0, time >= 160)
    assert list(scored.baselines) == ["linear", "last_value"]
    assert scored.truth.min() >= 3 * 160
    np.testing.assert_allclose(scored.baselines["linear"], scored.truth)
    assert (scored.baselines["last_value"] <= scored.truth - 3).all()
    assert errors(scored)["mae"] < 0.1
