import numpy as np
import pytest
from scipy import stats

from acssm_jax.nn import LEVELS
from acssm_jax.series import baselines, cycles, masking, metrics
from acssm_jax.series.ragged import robust_scaling


def test_a_gaussians_quantiles_give_its_deviation_tails_and_crps():
    quantiles = stats.norm(3, 2).ppf(LEVELS.astype(float))[None]
    assert metrics.standard_deviation(quantiles) == pytest.approx(2, rel=1e-3)
    assert metrics.value_at(quantiles, np.array([-4.0])) == pytest.approx(-5, rel=1e-5)
    z = 0.8
    closed_form = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert metrics.crps(quantiles, np.array([3 + 2 * z])) == pytest.approx(closed_form, rel=2e-3)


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
    guess = baselines.naive(baselines.seasonal(13), episode, values[:, None], np.zeros(1))
    np.testing.assert_allclose(guess[:, 0], values[20:], atol=1e-5)


def test_a_wild_value_barely_moves_the_scaling():
    values = np.random.default_rng(0).normal(7.4, 0.1, (2000, 1))
    values[5] = 735
    np.testing.assert_allclose(np.ravel(robust_scaling(values)), [7.4, 0.1], atol=0.01)


@pytest.mark.parametrize(("count", "rows"), [(1, 3000), (60, 150)])
def test_a_cycle_is_found_at_uneven_times_and_phases(make_series, count, rows):
    rng = np.random.default_rng(0)
    times = [np.cumsum(rng.exponential(1, rows)) for _ in range(count)]
    values = [
        np.sin(2 * np.pi * t / 17.3 + rng.uniform(0, 7)) + rng.normal(size=rows) for t in times
    ]
    assert cycles.find_cycles(make_series(times, values)) == pytest.approx((17.3,), rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_noise_and_a_rhythm_of_sampling_are_no_cycle(make_series, seed):
    rng, time = (
        np.random.default_rng(seed),
        np.flatnonzero(np.arange(100 * 3**seed // 9 + 60) % 7 < 5),
    )
    noise = rng.normal(size=(len(time), 2))
    assert cycles.find_cycles(make_series([time], [np.c_[noise[:, 0], noise[:, 1].cumsum()]])) == ()
