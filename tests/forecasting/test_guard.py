"""The guard's limits on their own."""

import numpy as np

from acssm_jax.forecasting.guard import Extent, far_notes


def extent_of(values):
    values = np.asarray(values, float)
    owner, time = np.zeros(len(values), int), np.arange(len(values), dtype=float)
    return Extent.empty(1, 1).after(owner, time, values[:, None]).take((0, 0))


def test_steady_growth_and_a_straight_line_stay_within_the_limits():
    assert extent_of(1.06 ** np.arange(72)).limits(95.0).high > 1.06**95
    assert extent_of(-np.arange(20)).limits(99.0).low < -99


def test_a_late_rise_earns_no_growth():
    calm = np.random.default_rng(0).uniform(0.5, 1.5, 100)
    assert extent_of([*calm, 2, 4, 8, 16, 32]).limits(117.0).high < 3 * 32


def test_the_growth_is_the_slope_of_the_logarithm_times_r_squared():
    log = 0.05 * np.arange(40) + np.random.default_rng(0).normal(0, 0.3, 40)
    expected = np.polyfit(np.arange(40), log, 1)[0] * np.corrcoef(np.arange(40), log)[0, 1] ** 2
    np.testing.assert_allclose(extent_of(np.exp(log)).growth, expected)


def test_rows_in_two_parts_give_the_extent_of_all():
    rng = np.random.default_rng(0)
    owner, time = np.repeat([0, 2], 30), np.tile(np.arange(30.0), 2)
    values = np.where(rng.random((60, 2)) < 0.3, np.nan, rng.normal(1, 1, (60, 2)))
    parts = Extent.empty(3, 2)
    for rows in (time < 11, time >= 11):
        parts = parts.after(owner[rows], time[rows], values[rows])
    whole = Extent.empty(3, 2).after(owner, time, values)
    np.testing.assert_allclose(parts.packed(), whole.packed())
    np.testing.assert_array_equal(whole.high[2], np.nanmax(values[30:], axis=0))
    assert np.isinf(whole.limits(40.0).high[1]).all()


def test_a_far_forecast_is_named():
    far = extent_of(np.tile([0, 10], 50)).is_far(np.array([[0, 12, 25], [0, 25, 26], [0, 5, 40]]))
    assert far.tolist() == [False, True, True]
    (note,) = far_notes(far[:, None], np.array([0, 1, 1]), [("east",), ("west",)], ["cases"])
    assert "west" in note and "cases" in note and "east" not in note
