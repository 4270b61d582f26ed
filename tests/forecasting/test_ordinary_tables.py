"""The default model on everyday tables, from the command line and from Python."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax import TableWarning
from acssm_jax.cli import main as cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        assert cli.main(command.split()) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


def make_monthly(months=156):
    """Growth of 1% a month, with a season that grows too."""
    month = np.arange(months)
    noise = np.random.default_rng(0).lognormal(0, 0.01, months)
    riders = 200 * 1.01**month * (1 + 0.2 * np.sin(2 * np.pi * month / 12)) * noise
    return pd.DataFrame(
        {"month": pd.date_range("2010", periods=months, freq="MS"), "riders": riders}
    )


@pytest.fixture(scope="module")
def monthly():
    return acssm_jax.fit(make_monthly()[:144], time="month", quiet=True)


def test_one_command_forecasts_a_csv_without_loading_the_heavy_libraries(tmp_path):
    table = make_monthly()
    table[:144].to_csv(tmp_path / "in.csv", index=False)
    code = "import sys, acssm_jax.cli.main as c; c.main(sys.argv[1:]); print(*sys.modules)"
    command = "forecast in.csv --time month --horizon 12mo --out out.csv --save model"
    printed = subprocess.check_output(
        [sys.executable, "-c", code, *command.split()], cwd=tmp_path, text=True
    )
    heavy = {"jax", "flax", "orbax", "scipy", "sklearn", "matplotlib"}
    assert not heavy & set(printed.splitlines()[-1].split())
    assert "times the error of last_value" in printed and "seasonal" in printed
    found = pd.read_csv(tmp_path / "out.csv", parse_dates=["month"])
    assert found["month"].tolist() == table["month"][144:].tolist()
    np.testing.assert_allclose(found["q50"], table["riders"][144:], rtol=0.06)
    again = acssm_jax.load(tmp_path / "model").forecast(table[:144], horizon="12mo")
    np.testing.assert_allclose(again["q50"], found["q50"], rtol=1e-6)


@pytest.mark.parametrize(
    ("horizon", "every", "count", "first"),
    [
        ("12mo", None, 12, "2022-01-01"),
        ("12M", "MS", 12, "2022-01-01"),
        ("4q", "1q", 4, "2022-03-01"),
        ("3d", "D", 3, "2021-12-02"),
        ("7d", "1B", 5, "2021-12-02"),
        (pd.DateOffset(years=1), pd.offsets.MonthBegin(), 12, "2022-01-01"),
    ],
)
def test_steps_keep_to_the_calendar(monthly, horizon, every, count, first):
    found = monthly.forecast(make_monthly()[:144], horizon, every)
    assert len(found) == count and found["month"][0] == pd.Timestamp(first)


def test_twelve_minutes_of_a_monthly_table_get_a_warning_that_offers_months(monthly):
    with pytest.warns(TableWarning, match="12mo"):
        found = monthly.forecast(make_monthly()[:144], horizon="12m", every="1m")
    assert found["month"].iloc[-1] == pd.Timestamp("2021-12-01 00:12")


def test_a_backtest_prints_its_errors_by_horizon(monthly, run):
    monthly.save("model")
    make_monthly(200).to_csv("in.csv", index=False)
    command = "evaluate model in.csv --horizon 6mo --origins 8"
    scores = json.loads(run(f"{command} --json").out)
    assert {"forecast", "impute", "backtest"} <= set(scores)
    by_horizon = scores["backtest"]["by_horizon"]
    assert [row["count"] for row in by_horizon] == [8] * 6
    assert by_horizon[-1]["relative_mae"] < 0.3
    assert "From 8 origins" in (text := run(command).out) and "6mo" in text


def make_promotions():
    """Shops that sell 100 a day, and twice that on promotion."""
    rng, days = np.random.default_rng(0), pd.date_range("2024", periods=114)
    table = pd.DataFrame({"shop": np.repeat(list("abcdefgh"), 114), "day": np.tile(days, 8)})
    table["promo"] = (rng.random(len(table)) < 0.2).astype(int)
    table["sold"] = rng.poisson(100 + 100 * table["promo"])
    return table[table["day"] < days[100]], table[table["day"] >= days[100]]


def test_a_promotion_is_used_if_it_is_known_and_noted_if_it_is_not(run):
    history, truth = make_promotions()
    history.to_csv("in.csv", index=False)
    truth.drop(columns="sold").to_csv("plan.csv", index=False)
    command = "forecast in.csv --id shop --time day --known promo --horizon 14d --out out.csv"
    assert '"promo"' in run(command, status=2).err
    run(f"{command} --future plan.csv --plot out.png --quantiles 0.1,0.5,0.975")
    found = pd.read_csv("out.csv")
    assert list(found)[-3:] == ["q10", "q50", "q97.5"]
    noise = abs(100 + 100 * truth["promo"] - truth["sold"]).mean()
    assert abs(found["q50"] - truth["sold"].to_numpy()).mean() < 1.15 * noise

    run("fit in.csv --id shop --time day --epochs 1 --out model")
    notes = run("predict model in.csv --at plan.csv --out out.csv").err
    assert '"promo"' in notes and "--known" in notes


def test_a_dose_at_a_samples_time_is_warned_of_or_as_a_known_input_kept_whole():
    rng, frames = np.random.default_rng(0), []
    for patient in range(40):
        dose, hours = rng.choice([100, 200, 400]), np.arange(12)
        rows = pd.DataFrame({"ID": patient, "TIME": hours, "AMT": dose * (hours % 6 == 0)})
        since = np.maximum(hours[:, None] - [0, 6], 0)
        level = dose / 20 * (0.8**since - 0.3**since).sum(axis=1) * rng.lognormal(0, 0.03, 12)
        frames += [rows[rows["AMT"] > 0], rows.assign(AMT=0, DV=level)]
    table = pd.concat(frames)
    with pytest.warns(TableWarning) as notes:
        acssm_jax.fit(table, id="ID", time="TIME", epochs=1, quiet=True)
    assert any('"AMT"' in str(note.message) and "disagree" in str(note.message) for note in notes)

    with pytest.warns(TableWarning):
        model = acssm_jax.fit(table, id="ID", time="TIME", known="AMT", quiet=True)
        early, late = table.query("TIME <= 6"), table.query("TIME > 6")
        found = model.predict(early, at=late, wide=True)
    # Half the dose would give a level that is lower by a third or more.
    assert np.median(abs(found["DV"] / late["DV"].to_numpy() - 1)) < 0.1


def test_absent_rows_get_a_note_and_a_grid_fills_them(run):
    time = pd.date_range("2024-03-01", periods=400, freq="h")
    used = np.random.default_rng(0).uniform(0.3, 0.7, 400)
    meter = pd.DataFrame({"time": time, "kwh": 12000 + used.cumsum().round(2)})
    acssm_jax.fit(meter, time="time", quiet=True, out="model")
    meter[:48].drop(range(20, 30)).to_csv("in.csv", index=False)
    notes = run("predict model in.csv --impute --out out.csv").err
    assert "lacks 10 rows" in notes and "--every 1h" in notes and len(pd.read_csv("out.csv")) == 38
    run("predict model in.csv --impute --every 1h --wide --out out.csv")
    found = pd.read_csv("out.csv", parse_dates=["time"])
    assert list(found) == ["time", "kwh"] and found["time"].tolist() == time[:48].tolist()
    np.testing.assert_allclose(found["kwh"], meter["kwh"][:48], atol=0.6, rtol=0)


def test_the_version_says_which_kernels_run(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    first, second = io.StringIO(capsys.readouterr().out)
    assert first.startswith("acssm-jax") and "kernels" in second
