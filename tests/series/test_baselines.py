import numpy as np
import pytest

from acssm_jax.series import baselines, masking


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (baselines.last_value, [-1, 2, 8, -1]),
        (baselines.series_mean, [5, 5, 5, -1]),
        (baselines.linear, [2, 4, 8, -1]),
    ],
)
def test_baselines_read_only_their_own_series_shown_values(make_series, method, expected):
    series = make_series([[0, 1, 2, 4, 9], [3]], [[99, 2, 99, 8, 99], [99]])
    shown = series.values[:, 0] != 99
    episode = masking.split_rows(series, shown, ~shown)
    assert (
        baselines.naive(method, episode, series.values, np.array([-1.0]))[:, 0].tolist() == expected
    )


def test_the_seasonal_baseline_continues_two_harmonics(make_series):
    time = np.arange(40.0)
    values = 3 + np.sin(2 * np.pi * time / 13) + 2 * np.cos(4 * np.pi * time / 13)
    episode = masking.mask_from(make_series([time], [values]), np.array([20.0]))
    guess = baselines.naive(
        baselines.harmonic_regression(13), episode, values[:, None], np.zeros(1)
    )
    np.testing.assert_allclose(guess[:, 0], values[20:], atol=1e-5)
