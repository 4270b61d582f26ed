import numpy as np
import pytest

from acssm_jax.series.seasonality import strongest_periods


@pytest.mark.parametrize(("count", "rows"), [(1, 3000), (60, 150)])
def test_a_period_is_found_at_uneven_times_and_phases(make_series, count, rows):
    rng = np.random.default_rng(0)
    times = [np.cumsum(rng.exponential(1, rows)) for _ in range(count)]
    values = [
        np.sin(2 * np.pi * t / 17.3 + rng.uniform(0, 7)) + rng.normal(size=rows) for t in times
    ]
    assert strongest_periods(make_series(times, values)) == pytest.approx((17.3,), rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_noise_and_a_rhythm_of_sampling_are_no_period(make_series, seed):
    rng, time = (
        np.random.default_rng(seed),
        np.flatnonzero(np.arange(100 * 3**seed // 9 + 60) % 7 < 5),
    )
    noise = rng.normal(size=(len(time), 2))
    assert strongest_periods(make_series([time], [np.c_[noise[:, 0], noise[:, 1].cumsum()]])) == ()
