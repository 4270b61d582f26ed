import numpy as np

from acssm_jax.series.ragged import Observations, Panel, offsets_of
from acssm_jax.series.scaling import robust_scaling

NAN, INF = np.nan, np.inf
TIME = np.array([0.0, 1, 3, 4, 2, 5])
VALUES = np.array([[10], [NAN], [40], [NAN], [NAN], [7]])
PANEL = Panel(offsets_of([4, 0, 2]), TIME, TIME, VALUES, VALUES[:, :0], np.array([[1], [2], [3]]))


def test_windows_take_rows_by_row_and_static_covariates_by_series():
    windows = PANEL.windows(np.array([5, 4, 1]), np.array([6, 4, 3]), np.array([2, 1, 0]))
    assert windows.lengths.tolist() == [1, 0, 2]
    assert windows.time.tolist() == [5, 1, 3]
    assert windows.static.ravel().tolist() == [3, 2, 1]


def test_a_gap_ends_at_its_own_series_observations():
    seen = Observations.of(PANEL, VALUES[:, 0])
    series, time = np.array([0, 0, 1, 2]), np.array([1.0, 4, 3, 2])
    gap = seen.gap(series, seen.rows_through(series, time), time)
    np.testing.assert_equal(gap.line, [20, 40, NAN, 7])
    np.testing.assert_equal([gap.before, gap.after], [[1, 1, INF, INF], [2, INF, INF, 3]])


def test_a_wild_value_barely_moves_the_scaling():
    values = np.random.default_rng(0).normal(7.4, 0.1, (2000, 1))
    values[5] = 735
    np.testing.assert_allclose(np.ravel(robust_scaling(values)), [7.4, 0.1], atol=0.01)
