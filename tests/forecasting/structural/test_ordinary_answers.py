"""Simulated tables on which a forecaster easily goes wrong. The simulation knows the answer."""

import numpy as np
import pandas as pd
import pytest

from acssm_jax import TableWarning


def days(count):
    return pd.date_range("2024-01-01", periods=count)


def by_series(frame, column):
    return frame[column].to_numpy().reshape(frame["id"].nunique(), -1)


def test_a_small_shop_is_forecast_at_its_own_size_and_counts_once_in_the_score(fit, long_table):
    sizes = np.array([5, 50, 500, 5000, 50_000])
    table = long_table(days(200), sold=np.random.default_rng(0).poisson(sizes[:, None], (5, 200)))
    model = fit(table)
    ahead = model.forecast(table, horizon="14d")
    np.testing.assert_allclose(by_series(ahead, "q50").mean(axis=1), sizes, rtol=0.15)
    np.testing.assert_allclose(by_series(ahead, "mean").mean(axis=1), sizes, rtol=0.15)
    np.testing.assert_allclose(by_series(ahead, "std").mean(axis=1), sizes**0.5, rtol=0.35)
    # For independent noise, the best error is 1 / sqrt(2) of the last value's.
    assert model.scores["forecast"]["relative_mae"] == pytest.approx(0.707, abs=0.08)


def test_growth_goes_on_and_its_season_grows_with_it(fit, long_table):
    month = np.arange(204)
    truth = 200 * 1.01**month * (1 + 0.2 * np.sin(2 * np.pi * month / 12))
    seen = truth[:144] * np.random.default_rng(0).lognormal(0, 0.02, 144)
    table = long_table(pd.date_range("2010-01-01", periods=144, freq="MS"), riders=seen)
    model = fit(table)
    with pytest.warns(TableWarning, match="further ahead than the prediction intervals"):
        ahead = model.forecast(table, horizon="5y")
    assert ahead["q50"][:12].mean() == pytest.approx(truth[144:156].mean(), rel=0.02)
    np.testing.assert_allclose(ahead["q50"], truth[144:], rtol=0.1)
    assert "seasonal" in model.scores["forecast"]["variables"]["riders"]["baselines"]


def test_a_shared_random_walk_gets_an_honest_score_and_a_band_that_holds(fit, long_table):
    ratios, inside = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        walk = 100 + rng.normal(size=150).cumsum()
        table = long_table(days(150), x=walk + rng.normal(0, 0.1, (6, 150)))
        model = fit(table)
        ahead = model.forecast(table, horizon="30d")
        futures = walk[-1] + rng.normal(size=(500, 1, 30)).cumsum(axis=2)
        inside.append((by_series(ahead, "q05") < futures) & (futures < by_series(ahead, "q95")))
        ratios.append(model.scores["forecast"]["relative_mae"])
    # One held-out month of one walk is a small sample, so the claims are of the means.
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)
    assert np.mean(inside) == pytest.approx(0.9, abs=0.06)


def test_a_year_that_ends_after_the_fit_serves_later_forecasts(fit, long_table):
    rng = np.random.default_rng(0)
    year = 100 * rng.lognormal(0, 0.4, (5, 12))
    truth = np.tile(year, 4)
    months = pd.date_range("2019-01-01", periods=48, freq="MS")
    table = long_table(months, x=truth * rng.lognormal(0, 0.03, truth.shape))
    model = fit(table.groupby("id").head(14), horizon="3mo")
    ahead = model.forecast(table.groupby("id").head(45), horizon="3mo")
    # Without the season, the best forecast is off by about 0.3.
    assert abs(np.log(by_series(ahead, "q50") / truth[:, 45:])).mean() < 0.15


def test_a_history_below_zero_overrules_never_negative(fit, long_table):
    rng = np.random.default_rng(0)
    model = fit(long_table(days(60), x=rng.normal(20, 2, (4, 60))))
    history = long_table(days(60), x=rng.normal(-14, 2, 60))
    with pytest.warns(TableWarning, match="never negative in training"):
        ahead = model.forecast(history, horizon="5d")
    np.testing.assert_allclose(ahead["q50"], -14, atol=1.5)
    np.testing.assert_allclose(ahead["std"], 2, rtol=0.4)


def test_a_history_that_rises_overrules_fixed(fit, long_table):
    rng = np.random.default_rng(0)
    height = np.repeat([[150.0], [160], [170]], 60, axis=1)
    table = long_table(days(60), x=rng.normal(size=(3, 60)), height=height)
    model = fit(table)
    held = model.forecast(table, horizon="1d").query("variable == 'height'")
    assert held["q05"].tolist() == held["q95"].tolist() == [150, 160, 170]
    history = long_table(days(60), x=rng.normal(size=60), height=100 + np.arange(60.0))
    with pytest.warns(TableWarning, match="never changed within a series"):
        ahead = model.forecast(history, horizon="5d").query("variable == 'height'")
    np.testing.assert_allclose(ahead["q50"], 160 + np.arange(5), atol=1)


def test_a_far_horizon_is_warned_of_unless_it_was_calibrated(fit, long_table):
    table = long_table(np.arange(4000), x=np.random.default_rng(0).normal(size=4000))
    with pytest.warns(TableWarning, match="further ahead than the prediction intervals"):
        fit(table, epochs=1).forecast(table, horizon=900)
    ahead = fit(table, horizon=900, epochs=1).forecast(table, horizon=850)
    np.testing.assert_allclose(ahead["q95"].mean(), 1.645, rtol=0.15)


@pytest.mark.parametrize("amplitude", [1e-7, 1, 1e12])
def test_a_cycle_of_any_size_and_period_is_found(fit, long_table, amplitude):
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(0, 180, 180))
    wave = np.sin(2 * np.pi * time / 17.3) + rng.normal(0, 0.1, 180)
    table = long_table(time, x=amplitude * wave)
    ahead = fit(table).forecast(table, horizon=30, every=1)
    truth = np.sin(2 * np.pi * ahead["time"] / 17.3)
    assert abs(ahead["q50"] / amplitude - truth).mean() < 0.15


def test_thirty_rows_are_enough_for_a_trend_and_a_spiky_season(fit, long_table):
    step = np.arange(37)
    truth = 50 + step + np.array([0, 2, 1, 3, 20, 35, -8])[step % 7]
    table = long_table(step[:30], x=truth[:30] + np.random.default_rng(0).normal(size=30))
    ahead = fit(table).forecast(table, horizon=7)
    assert abs(ahead["q50"] - truth[30:]).mean() < 2.5


def test_a_level_shift_is_followed(fit, long_table):
    level = np.where(np.arange(180) < 170, 100, 140)
    table = long_table(days(180), x=level + np.random.default_rng(0).normal(0, 3, 180))
    np.testing.assert_allclose(fit(table).forecast(table, horizon="7d")["q50"], 140, atol=8)


def test_a_running_total_rises_and_its_gaps_are_no_worse_than_a_line(fit, long_table):
    rng, hour = np.random.default_rng(0), np.arange(500)
    total = 12_000 + rng.gamma(8, (1.2 + np.sin(2 * np.pi * hour / 24)) / 8).cumsum()
    hidden = (rng.random(500) < 0.1) | ((hour > 300) & (hour < 330))
    hidden[[0, -1]] = False
    time = pd.date_range("2024-03-01", periods=500, freq="h")
    table = long_table(time, kwh=np.where(hidden, np.nan, total))
    model = fit(table)
    line = np.interp(hour, hour[~hidden], total[~hidden])
    assert abs(model.impute(table)["q50"] - total).mean() < abs(line - total).mean()
    paths = model.sample(table, at=model.forecast(table, horizon="24h")[["id", "time"]])
    values = paths["value"].to_numpy().reshape(24, -1)
    assert (np.diff(values, axis=0, prepend=total[-1]) >= 0).all()
    assert values[-1].mean() - total[-1] == pytest.approx(24 * 1.2, rel=0.15)


def test_spare_parts_are_whole_counts_and_mostly_zero_in_every_answer(fit, long_table):
    rng = np.random.default_rng(0)
    chance = rng.uniform(0.05, 0.33, (20, 1))
    units = (rng.random((20, 150)) < chance) * (1 + rng.poisson(4, (20, 150)))
    table = long_table(days(150), units=units)
    model = fit(table)
    ahead = model.forecast(table, horizon="14d")
    paths = model.sample(table, at=ahead[["id", "time"]], num_samples=400)["value"].to_numpy()
    assert (paths % 1 == 0).all() and paths.min() == 0
    assert (paths == 0).mean() == pytest.approx(1 - chance.mean(), abs=0.04)
    assert paths.mean() == pytest.approx(5 * chance.mean(), rel=0.2)
    paths = paths.reshape(len(ahead), -1)
    assert abs(paths.mean(axis=1) - ahead["mean"]).mean() < 0.12
    assert abs(paths.std(axis=1) - ahead["std"]).mean() < 0.2
    assert abs(np.quantile(paths, 0.95, axis=1) - ahead["q95"]).mean() < 0.7


def test_paths_keep_a_random_walks_ties_over_time_and_between_variables(fit, long_table):
    rng = np.random.default_rng(0)
    steps = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], (15, 100))
    table = long_table(days(100), a=steps[..., 0].cumsum(axis=1), b=steps[..., 1].cumsum(axis=1))
    model, history = fit(table, epochs=1), table[:100]
    at = model.forecast(history, horizon="16d")[["id", "time"]]
    paths = model.sample(history, at=at, num_samples=3000)["value"].to_numpy().reshape(16, 2, -1)
    assert np.corrcoef(paths[3, 0], paths[15, 0])[0, 1] == pytest.approx((4 / 16) ** 0.5, abs=0.2)
    assert np.corrcoef(paths[7, 0], paths[7, 1])[0, 1] == pytest.approx(0.8, abs=0.15)


def test_doubling_the_planned_doses_doubles_the_rise(fit, long_table):
    rng = np.random.default_rng(0)
    dose = (rng.random((40, 30)) < 0.2) * rng.choice([50.0, 100], (40, 30))
    lag = np.arange(30)[:, None] - np.arange(30)
    response = np.where(lag > 0, 0.1 * 0.7 ** np.maximum(lag - 1, 0), 0)
    level = 5 + dose @ response.T + rng.normal(0, 0.3, dose.shape)
    table = long_table(np.arange(30), level=level, dose=dose)
    model, history = fit(table, known="dose"), table[table["time"] < 20]

    def forecast(amount):
        plan = table.loc[table["time"] >= 20, ["id", "time"]]
        plan["dose"] = np.where(plan["time"].isin([21, 24]), amount, 0.0)
        return model.predict(history, at=plan)["q50"].mean()

    none, single, double = forecast(0), forecast(100), forecast(200)
    assert single - none == pytest.approx(100 * response[20:, [21, 24]].sum(axis=1).mean(), rel=0.1)
    assert (double - none) / (single - none) == pytest.approx(2, rel=0.1)


def test_the_network_learns_what_no_filter_can(fit, long_table):
    rng = np.random.default_rng(0)
    x = np.empty((30, 41))
    x[:, 0] = rng.uniform(0.2, 0.8, 30)
    for step in range(40):
        x[:, step + 1] = 3.9 * x[:, step] * (1 - x[:, step])
    table = long_table(np.arange(40), x=x[:, :-1])
    ahead = fit(table, horizon=1).forecast(table, horizon=1)
    assert abs(ahead["q50"] - x[:, -1]).mean() < 0.25 * abs(x - np.median(x)).mean()


def test_a_naive_rule_that_wins_is_leaned_on_and_named(fit, long_table):
    week = np.random.default_rng(0).normal(0, 1, (25, 7)).cumsum(axis=0)
    week[18:] = week[17]
    table = long_table(days(175), x=week.ravel())
    model = fit(table)
    assert any("7d ago beat the model" in note for note in model.scores["notes"])
    np.testing.assert_allclose(model.forecast(table, horizon="7d")["q50"], week[-1], atol=0.01)
