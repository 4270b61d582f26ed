"""`aggregate`, `exclude` and opening hours, from a fit to every kind of answer."""

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax.cli.main import main

DAYS = pd.date_range("2025-02-03", periods=140)
RATES = {"nails": 12.0, "glue": 3.0, "anvil": 0.3}
STRIKE = "2025-04-01..2025-04-10"


def orders():
    """Orders of 1 to 3 units, at random times."""
    rng, parts = np.random.default_rng(0), []
    for item, rate in RATES.items():
        days = DAYS.repeat(rng.poisson(rate, len(DAYS)))
        time = days + pd.to_timedelta(rng.integers(8 * 3600, 18 * 3600, len(days)), "s")
        parts.append(
            pd.DataFrame({"item": item, "at": time, "units": rng.integers(1, 4, len(days))})
        )
    return pd.concat(parts).sort_values("at", ignore_index=True)


def daily(log):
    """The same table as a careful user would prepare it with pandas."""
    sums = log.groupby(["item", log["at"].dt.floor("D")]).units.sum().unstack("item").reindex(DAYS)
    sums = sums.fillna(0).where(sums.notna().cummax()).rename_axis("at")
    rows = sums.stack().dropna().rename("units").reset_index()
    return rows.assign(units=rows.units.mask(rows["at"].between(*STRIKE.split(".."))))


def queries(days):
    return pd.MultiIndex.from_product([RATES, days], names=["item", "at"]).to_frame(index=False)


@pytest.fixture(scope="module", params=["structural", "exact", "amortized"])
def model(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    choices = {"aggregate": "sum", "every": "1d", "exclude": STRIKE, "horizon": "7d"}
    epochs = None if request.param == "structural" else 1
    acssm_jax.fit(
        orders(),
        id="item",
        time="at",
        model=request.param,
        epochs=epochs,
        quiet=True,
        out=folder,
        **choices,
    )
    return acssm_jax.load(folder)


def test_every_answer_from_a_log_is_that_from_its_daily_sums(model):
    log, at = orders(), queries(pd.date_range("2025-06-23", periods=3))
    filled, sums = model.impute(log).merge(daily(log), on=["item", "at"]), daily(log)
    assert len(filled) == len(sums)
    given = filled.units.notna()
    assert (filled.q50 == filled.units)[given].all()
    assert (filled.q95 > filled.q05)[~given & (filled.item == "nails")].all()

    # One row at the close of each day has the same sums, and absurd ones during the strike.
    sums = sums.fillna(1e6).assign(at=sums["at"] + pd.Timedelta("17:59:59"))
    for answer in (
        lambda table: model.forecast(table, "3d"),
        lambda table: model.predict(table, at),
        lambda table: model.sample(table, at, 4),
    ):
        pd.testing.assert_frame_equal(answer(log), answer(sums))
    assert model.forecast(log, "3d")["at"].tolist() == sorted(at["at"].unique()) * 3
    assert model.evaluate(log) == model.evaluate(sums)


@pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
def test_a_stream_of_orders_predicts_what_the_whole_log_does(model, tmp_path):
    if model.kind == "amortized":
        pytest.skip("it has no stream")
    log, live, start = orders(), model.stream(), 0
    # In the strike, at noon, a few orders later, and at the close of the last day.
    for stop in (
        *log["at"].searchsorted(pd.to_datetime(["2025-04-05 12:00", "2025-06-01 12:00"])),
        -12,
        -9,
        None,
    ):
        live.update(log[start:stop])
        live.save(tmp_path / "live")
        live, start = model.stream(tmp_path / "live"), stop
        at = queries(log["at"][:stop].max().floor("D") + pd.to_timedelta([0, 1, 5], "D"))
        expected = model.predict(log[:stop], at)
        pd.testing.assert_frame_equal(live.predict(at), expected, rtol=1e-3, atol=1e-3)
    with pytest.raises(acssm_jax.InputError, match="is older"):
        live.update(log[:1])


def forecast(tmp_path, frame, flags):
    frame.to_csv(tmp_path / "table.csv", index=False)
    words = ["forecast", str(tmp_path / "table.csv"), "--out", str(tmp_path / "out.csv")]
    assert main(words + flags.split()) == 0
    return pd.read_csv(tmp_path / "out.csv")


def test_a_logs_forecast_is_of_daily_totals_with_the_days_that_sold_nothing(tmp_path):
    log = orders().assign(at=orders()["at"].dt.date)
    ahead = forecast(tmp_path, log, "--id item --time at --aggregate sum --horizon 28d")
    expected = {item: 2 * rate for item, rate in RATES.items()}
    assert ahead.groupby("item")["mean"].mean().to_dict() == pytest.approx(
        expected, rel=0.2, abs=0.25
    )


@pytest.mark.parametrize(("spoilt", "first"), [("2023-12", 59), ("2022-02..2022-11", 37)])
def test_an_excluded_shock_or_partial_month_leaves_the_forecast_as_it_was(tmp_path, spoilt, first):
    step = np.arange(66)
    truth = (800 + 4 * step) * (1 + 0.2 * np.sin(2 * np.pi * step / 12))
    guests = truth * np.random.default_rng(1).normal(1, 0.02, 66)
    guests[first : first + 10] *= 0.3
    months = pd.date_range("2019-01-01", periods=66, freq="MS")
    frame = pd.DataFrame({"month": months, "guests": guests})[:60]
    ahead = forecast(tmp_path, frame, f"--time month --horizon 6mo --exclude {spoilt}")
    assert ahead.month.tolist() == months[60:].astype(str).tolist()
    np.testing.assert_allclose(ahead.q50, truth[60:], rtol=0.07)


def test_a_shop_is_forecast_only_while_it_is_open(tmp_path, capsys):
    hours = pd.date_range("2025-01-06", periods=24 * 49, freq="h")
    hours = hours[hours.hour.isin(range(10, 20)) & (hours.day_of_week != 0)]
    usual = 40 + 25 * (hours.hour == 13)
    frame = pd.DataFrame({"hour": hours, "visits": np.random.default_rng(2).poisson(usual)})
    ahead = forecast(tmp_path, frame[:-60], "--time hour --horizon 7d")
    assert ahead.hour.tolist() == hours[-60:].astype(str).tolist()
    assert np.abs(ahead.q50 - usual[-60:]).mean() < 3
    assert "keeps to the hours and weekdays" in capsys.readouterr().err
