"""No answer leaves a series' range without a reason, and a far one gets a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest

import acssm_jax

STEPS, HORIZON = 60, 15
ANSWERS = ["mean", "q01", "q50", "q99"]
ASKED = {"quantiles": [0.01, 0.05, 0.5, 0.95, 0.99]}


def sudden_series(rng, kind):
    """A calm series that does something sudden in its last few steps."""
    since = np.arange(STEPS) - (STEPS - rng.integers(1, 8))
    calm, late = rng.gamma(8, 1 / 8, STEPS), since >= 0
    return {
        "rise": np.where(late, rng.uniform(1.5, 4) ** since.clip(0), 0.01 * (calm > 1.3)),
        "spike": calm + (since == 0) * rng.uniform(10, 300),
        "step": calm * np.where(late, rng.uniform(3, 50), 1),
        "stop": calm * ~late,
    }[kind] * rng.uniform(1, 100)


def sudden_table(seed, count=24):
    rng, kinds = np.random.default_rng(seed), ("rise", "spike", "step", "stop")
    days = pd.date_range("2020-01-06", periods=STEPS, freq="7D")
    return pd.concat(
        pd.DataFrame({"id": f"{kind}{n}", "time": days, "y": sudden_series(rng, kind)})
        for n, kind in enumerate(kinds * (count // 4))
    ).reset_index(drop=True)


def with_warnings(call, *args, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(*args, **keywords), " ".join(str(each.message) for each in caught)


def over_top(frame, table, columns):
    """Each series' furthest answer from zero, over the top of its history."""
    furthest = frame[columns].abs().max(axis=1).groupby(frame["id"].astype(str)).max()
    return furthest / table.groupby("id").y.max()


@pytest.fixture(scope="module", params=["structural", "exact", "amortized"])
def model(request):
    epochs = None if request.param == "structural" else 2
    keywords = {"model": request.param, "epochs": epochs, "horizon": "105d", "quiet": True}
    return with_warnings(acssm_jax.fit, sudden_table(0), id="id", time="time", **keywords)[0]


@pytest.mark.parametrize("seed", range(1, 4))
def test_sudden_series_stay_in_reach_of_their_range_or_are_named(model, seed):
    table = sudden_table(seed, count=12)
    found, said = with_warnings(model.forecast, table, "105d", **ASKED)
    assert over_top(found, table, ANSWERS).max() < 3.5
    far = over_top(found, table, ["q50"])
    assert all(f'"{name}"' in said for name in far.index[far > 2.01])
    paths, _ = with_warnings(model.sample, table, found[["id", "time"]], num_samples=50)
    assert over_top(paths, table, ["value"]).max() < 3.5


def test_so_do_their_imputations(model):
    table = sudden_table(4)
    gaps = np.random.default_rng(0).random(len(table)) < 0.2
    table.loc[gaps & table.duplicated("id"), "y"] = np.nan
    found, _ = with_warnings(model.predict, table, at=table[["id", "time"]], **ASKED)
    assert over_top(found, table, ANSWERS).dropna().max() < 3.5


def test_so_does_a_stream(model):
    if model.kind == "amortized":
        pytest.skip("It has no stream.")
    table, stream = sudden_table(5, count=8), model.stream()
    for _, rows in table.groupby(table["time"].dt.year):
        with_warnings(stream.update, rows)
    at = table.groupby("id").tail(HORIZON)[["id", "time"]]
    at["time"] += pd.Timedelta(weeks=HORIZON)
    found, _ = with_warnings(stream.predict, at, **ASKED)
    assert over_top(found, table, ANSWERS).max() < 3.5


def forecast_of(values, freq, horizon, **keywords):
    table = pd.DataFrame({"time": pd.date_range("2016-01-01", periods=len(values), freq=freq)})
    keywords |= {"time": "time", "horizon": horizon, "quiet": True}
    model, _ = with_warnings(acssm_jax.fit, table.assign(y=values), **keywords)
    return with_warnings(model.forecast, table.assign(y=values), horizon)


@pytest.mark.parametrize("noise", [0, 0.03])
def test_steady_growth_goes_on_with_a_warning(noise):
    truth = 100 * 1.06 ** np.arange(96)
    values = truth[:72] * np.random.default_rng(0).lognormal(0, noise, 72)
    found, said = forecast_of(values, "MS", "24mo")
    assert 0.6 < found["q50"].iloc[-1] / truth[-1] < 1.4
    assert "far outside" in said


def test_an_epidemic_that_has_just_begun_does_not_explode():
    rng, week = np.random.default_rng(0), np.arange(100)
    rate = 0.05 + 20 * np.exp(-(((week - 50) / 4) ** 2)) + 25 * np.exp(0.8 * (week - 99))
    values = rng.poisson(rate)
    found, _ = forecast_of(values, "7D", "91d")
    assert found["q95"].max() <= 3 * values.max()


@pytest.mark.parametrize("days", [200, 400, 700])
@pytest.mark.parametrize("kind", ["spike", "step", "launch"])
def test_a_step_or_a_launch_stays_and_a_spike_passes(kind, days):
    day = np.arange(days + 28)
    centre = 200 + 20 * np.sin(2 * np.pi * day / 7)
    centre *= np.where((day >= days - 10) & (kind == "step"), 1.6, 1)
    values = centre + np.random.default_rng(0).normal(0, 8, len(day))
    values[days - 1] += 400 * (kind == "spike")
    values[: days - 20] *= kind != "launch"
    found, said = forecast_of(values[:days], "D", "28d")
    # Three weeks after a launch the week's pattern is still unsure, which alone costs about 13.
    assert abs(found["q50"] - centre[days:]).mean() < (30 if kind == "launch" else 10)
    assert "far outside" not in said


def test_a_shock_that_has_healed_leaves_the_season_and_the_trend():
    month = np.arange(108)
    centre = (1000 + 4 * month) * (1 + 0.2 * np.sin(2 * np.pi * month / 12))
    shock = np.where(month >= 62, 1 - 0.8 * np.exp(-(((month - 62) / 9) ** 2)), 1)
    values = centre * shock * np.random.default_rng(0).lognormal(0, 0.03, len(month))
    found, _ = forecast_of(values[:96], "MS", "12mo")
    assert abs(found["q50"] / centre[96:] - 1).mean() < 0.05


def test_a_covariate_that_carries_a_forecast_far_is_warned_of():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=101)
    heat = np.append(rng.normal(20, 2, 100), 60)
    table = pd.DataFrame({"time": days, "y": 5 * heat + rng.normal(size=101), "heat": heat})
    model, _ = with_warnings(acssm_jax.fit, table[:100], time="time", known="heat", quiet=True)
    found, said = with_warnings(model.predict, table[:100], at=table[100:].drop(columns="y"))
    assert found["q50"].item() > 200
    assert "far outside" in said
