"""Past covariates, series with no history, many covariates, and a forecast's components."""

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax import InputError
from acssm_jax.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
NUMBERS = ["mean", "std", "q05", "q50", "q95"]
LAG = 6


@pytest.fixture(scope="module")
def depots(long_table):
    """What is shipped is what was booked `LAG` days before. The rain has no effect."""
    rng, days = np.random.default_rng(0), pd.date_range("2022-03-01", periods=260)
    walk = 0.15 * rng.normal(size=(3, 260 + LAG))
    for day in range(1, walk.shape[1]):
        walk[:, day] += 0.85 * walk[:, day - 1]
    booked = np.array([[50], [200], [900]]) * np.exp(walk)
    shipped = 0.7 * booked[:, :-LAG] * np.exp(0.03 * rng.normal(size=(3, 260)))
    return long_table(days, shipped=shipped, booked=booked[:, LAG:], rain=rng.random((3, 260)))


@pytest.fixture(scope="module")
def leading(fit, depots):
    return fit(depots.groupby("id").head(240), past=["booked", "rain"], horizon="20d")


def test_a_past_covariate_is_known_as_far_ahead_as_its_lag(leading, depots):
    assert f'"booked" leads by {LAG}d' in repr(leading)
    assert 'follows the past covariate "rain"' in " ".join(leading.scores["notes"])
    found = leading.forecast(depots.groupby("id").head(240), "20d")
    assert set(found["variable"]) == {"shipped"}
    truth = depots.groupby("id").tail(20)["shipped"].to_numpy()
    error = abs(np.log(found["q50"] / truth)).to_numpy().reshape(3, 20)
    width = np.log(found["q95"] / found["q05"]).to_numpy().reshape(3, 20)
    assert error[:, :LAG].mean() < 0.05
    assert width[:, LAG + 3 :].mean() > 2 * width[:, :LAG].mean()


def test_no_past_value_after_the_origin_is_read(leading, depots):
    history, later = depots.groupby("id").head(240), depots.groupby("id").tail(20)
    expected = leading.predict(history, later[["id", "time"]])
    with_later_values = pd.concat([history, later.assign(shipped=np.nan)])
    pd.testing.assert_frame_equal(
        leading.predict(with_later_values, later[["id", "time"]]), expected
    )

    # A backtest is handed the whole table.
    changed = pd.concat([history, later.assign(booked=5 * later["booked"])])
    scores = [leading.evaluate(x, horizon="20d", origins=1)["backtest"] for x in (depots, changed)]
    assert scores[0] == scores[1]


def test_a_saved_stream_keeps_the_past_values_that_it_needs(leading, depots, tmp_path):
    rows = pd.concat([depots.assign(time=depots["time"] - pd.Timedelta(days=260)), depots])
    rows = rows.sort_values("time", kind="stable").reset_index(drop=True)
    rows.loc[(rows["id"] == "s001") & (rows.index > 60), "booked"] = np.nan
    leading.save(tmp_path / "model")
    model = acssm_jax.load(tmp_path / "model")
    live = model.stream()
    for part in np.split(rows.index, [900, 1500, 1557]):
        live.update(rows.loc[part])
        live.save(tmp_path / "live")
        live = model.stream(tmp_path / "live")
    expected = leading.forecast(rows, "12d")
    found = live.predict(expected[["id", "time"]])
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-4)


def test_a_past_covariate_given_for_the_future_is_refused(leading, fit, depots):
    history, later = depots.groupby("id").head(240), depots.groupby("id").tail(20)
    with pytest.raises(InputError, match="booked"):
        leading.forecast(history, "5d", future=later[["id", "time", "booked"]])
    model = fit(depots.groupby("id").head(30), known="rain", past="booked")
    planned = pd.concat([history, later.assign(shipped=np.nan)])
    with pytest.raises(InputError, match='"booked" has values in the rows of the future'):
        model.forecast(planned, "5d")
    planned.loc[later.index, "booked"] = np.nan
    assert len(model.forecast(planned, "5d")) == 15


def test_a_series_with_no_history_is_forecast_from_those_like_it(fit, long_table):
    rng, days = np.random.default_rng(0), pd.date_range("2021-06-07", periods=49)
    kind = np.arange(15) % 3
    week = np.where(days.day_of_week >= 5, 1.5, 1)
    centre = np.array([8.0, 70, 500])[kind, None] * week
    sold = centre * np.exp(0.05 * rng.normal(size=(15, 1)) + 0.05 * rng.normal(size=(15, 49)))
    sold[12:] = np.nan
    rows = long_table(days, sold=sold).assign(kind=np.repeat(np.array(list("abc"))[kind], 49))
    found = fit(rows, static="kind").forecast(rows, "7d")[-21:]
    expected = centre[12:, :7].ravel()
    np.testing.assert_allclose(found["q50"], expected, rtol=0.12)
    assert (found["q05"] > 0.7 * expected).all() and (found["q95"] < 1.4 * expected).all()


def test_a_few_covariates_that_matter_are_found_among_many(fit):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(620, 60))).add_prefix("x")
    known, centre = list(rows), 50 + 4 * rows["x7"] - 3 * rows["x41"] + 2 * rows["x59"]
    rows = rows.assign(id="a", time=range(620), y=centre + rng.normal(0, 0.5, 620))
    found = fit(rows[:600], known=known).predict(rows[:600], rows[600:].drop(columns="y"))
    assert abs(found["q50"].to_numpy() - centre[600:]).mean() < 0.8


def test_a_stream_takes_under_10_kb_for_a_series_of_120_days(fit, long_table, tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120)
    sold = 50 + 10 * (days.day_of_week >= 5) + rng.normal(size=(100, 120))
    rows = long_table(days, sold=sold)
    model = fit(rows[:240])
    assert "Seasonality: 7d" in repr(model)
    live = model.stream()
    live.update(rows)
    live.save(tmp_path / "live")
    assert (tmp_path / "live").stat().st_size < 100 * 10_000


@pytest.fixture(scope="module", params=["add", "multiply"])
def planted(request, fit):
    """A shop whose effects add up or multiply, its model, and the true effects in its future."""
    rng, days = np.random.default_rng(1), pd.date_range("2022-01-03", "2024-01-07")
    dates = days.strftime("%m-%d")
    is_holiday = dates.isin(["01-01", "05-01", "10-03", "12-25", "12-26"]) | days.isin(
        pd.to_datetime(["2022-04-15", "2022-04-18", "2022-05-26", "2022-06-06"])
    )
    is_holiday |= days.isin(
        pd.to_datetime(["2023-04-07", "2023-04-10", "2023-05-18", "2023-05-29"])
    )
    promotion = rng.random(len(days)) < 0.15
    shares = {
        "week": np.array([-0.1, -0.1, -0.05, 0, 0.1, 0.25, -0.1])[days.day_of_week],
        "promotion": 0.3 * promotion,
        "holidays": -0.4 * is_holiday,
    }
    total = sum(shares.values())
    sold = 200 * (1 + total if request.param == "add" else np.exp(total))
    rows = pd.DataFrame({"id": "a", "time": days, "promotion": promotion})
    rows["sold"] = sold + rng.normal(0, 4, len(days))
    slope = np.ones(len(days))
    if request.param == "multiply":
        np.divide(np.expm1(total), total, out=slope, where=abs(total) > 1e-9)
    effects = {name: (200 * slope * share)[-28:] for name, share in shares.items()}
    model = fit(rows[:-28], known="promotion", holidays="DE")
    return model, rows[:-28], rows[-28:].drop(columns="sold"), effects


def test_components_add_up_to_the_median_and_recover_what_was_planted(planted):
    model, history, future, effects = planted
    found = model.components(history, "28d", future=future)
    assert list(found) == ["id", "time", "variable", "component", "effect"]
    wide = found.pivot(index="time", columns="component", values="effect")
    np.testing.assert_allclose(
        wide.sum(axis=1), model.forecast(history, "28d", future=future)["q50"]
    )
    np.testing.assert_allclose(wide["trend"], 200, rtol=0.05)
    for name, effect in effects.items():
        assert abs(wide[name] - effect).sum() < 0.2 * abs(effect).sum(), name


def test_the_command_writes_and_draws_the_components(planted, tmp_path, capsys):
    model, history, future, _ = planted
    model.save(tmp_path / "model")
    history.to_csv(tmp_path / "history.csv", index=False)
    future.to_csv(tmp_path / "future.csv", index=False)
    command = ["predict", *(str(tmp_path / name) for name in ("model", "history.csv"))]
    command += ["--components", f"--out={tmp_path / 'out.csv'}"]
    assert main([*command, "--impute"]) == 2
    assert "goes with --horizon" in capsys.readouterr().err
    command += ["--horizon=28d", f"--future={tmp_path / 'future.csv'}"]
    assert main([*command, f"--plot={tmp_path / 'out.png'}"]) == 0
    expected = model.components(history, "28d", future=future)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv")["effect"], expected["effect"], atol=1e-4
    )
    assert (tmp_path / "out.png").stat().st_size


def test_a_bounded_variables_components_are_in_its_own_unit(fit):
    days = pd.date_range("2024-01-01", periods=84)
    share = 70 + 21 * (days.day_of_week == 0) + np.random.default_rng(0).normal(0, 0.5, 84)
    rows = pd.DataFrame({"id": "a", "time": days, "share": share})
    found = fit(rows, bounds={"share": (0, 100)}).components(rows, "2d")
    week = found.query("component == 'week'")["effect"].to_numpy()
    assert week[0] - week[1] == pytest.approx(21, rel=0.2)


def test_a_neural_model_says_that_it_has_no_components(model, history):
    with pytest.raises(InputError, match='Fit with model="structural"'):
        model.components(history, "24h", "8h")


def test_many_series_do_not_prove_a_coincidence(fit, long_table):
    """All shops share their good and bad weeks, and prices that have nothing to do with them."""
    rng, shape = np.random.default_rng(0), (60, 50)
    sold = 100 * rng.lognormal(0, 0.15, 50) * rng.lognormal(0, 0.03, shape)
    prices = {name: np.broadcast_to(rng.normal(10, 1, 50), shape) for name in "abcd"}
    table = long_table(pd.date_range("2023-01-02", periods=50, freq="7D"), sold=sold, **prices)
    history, later = table.groupby("id").head(40), table.groupby("id").tail(10)
    model = fit(history, known=list(prices), horizon="70d")
    parts = model.components(history, "70d", future=later.drop(columns="sold"))
    effects = parts[parts["component"].isin(list(prices))].groupby(["id", "time"])["effect"].sum()
    assert abs(effects).mean() < 5
