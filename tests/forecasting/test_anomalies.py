"""An anomaly is a value outside its interval, as forecast from the rows before it."""

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax import InputError
from acssm_jax.cli.main import main
from acssm_jax.forecasting import anomalies

DAYS, NOISE = 160, 2.0
KEYS = ["shop", "day", "variable"]


def shops(seed, count=6):
    """A week, an offer and Gaussian noise. The second variable has gaps."""
    rng, day = np.random.default_rng(seed), np.tile(np.arange(DAYS), count)
    offer = 1.0 * (rng.random(len(day)) < 0.15)
    sales = 100 + 10 * np.sin(2 * np.pi * day / 7) + 15 * offer + rng.normal(0, NOISE, len(day))
    stock = np.where(rng.random(len(day)) < 0.2, np.nan, rng.normal(50, NOISE, len(day)))
    shop = np.repeat(list("abcdefghijklmnopqrst"[:count]), DAYS)
    return pd.DataFrame({"shop": shop, "day": day, "offer": offer, "sales": sales, "stock": stock})


def fit(kind, **options):
    epochs = None if kind == "structural" else 12
    roles = {"id": "shop", "time": "day", "known": "offer"}
    return acssm_jax.fit(shops(0), **roles, model=kind, epochs=epochs, quiet=True, **options)


@pytest.fixture(scope="module")
def default():
    return fit("structural", bounds={"stock": (0, 80)})


@pytest.fixture(scope="module", params=["structural", "exact", "amortized"])
def model(request):
    is_default = request.param == "structural"
    return request.getfixturevalue("default") if is_default else fit(request.param)


def test_planted_spikes_are_found_and_about_the_stated_share_of_the_rest(model):
    table = shops(1)
    values = table[["sales", "stock"]].count().sum()
    for level, least, most in ((0.9, 0.07, 0.15), (0.99, 0.004, 0.025)):
        assert least < len(model.anomalies(table, level)) / values < most
    planted = table.index[70::110]
    table.loc[planted, "sales"] += np.resize([40, -40], len(planted))
    found = model.anomalies(table)
    assert list(found) == [*KEYS, "value", "expected", "lower", "upper"]
    spikes = found[found["variable"] == "sales"].merge(table.loc[planted])
    assert spikes["value"].tolist() == table.loc[planted, "sales"].tolist()


@pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
def test_an_early_interval_is_the_forecast_from_the_rows_before(model):
    table = shops(2, count=2).query("day < 48")
    # The first lifts the constraint that sales are never negative, but only for later days.
    table.loc[[30, 45, DAYS + 40], "sales"] = [-30, 900, 400]
    found = model.anomalies(table).set_index(KEYS)
    for shop, day in (("a", 30), ("a", 45), ("b", 40)):
        own = table[table["shop"] == shop]
        at = own.loc[own["day"] == day, ["shop", "day", "offer"]]
        forecast = model.predict(own[own["day"] < day], at, quantiles=[0.5, 0.005, 0.995])
        np.testing.assert_allclose(
            found.loc[(shop, day, "sales"), ["expected", "lower", "upper"]],
            forecast.set_index("variable").loc["sales", ["q50", "q0.5", "q99.5"]].astype(float),
            rtol=1e-3,
        )


def test_a_first_value_is_not_judged(model):
    table = (
        shops(3, count=2).query("day < 2").assign(sales=[5e3, np.nan, np.nan, 5e3], stock=np.nan)
    )
    found = model.anomalies(table)
    assert found.empty
    assert list(found) == [*KEYS, "value", "expected", "lower", "upper"]


def test_later_rows_and_other_series_change_no_anomaly(default):
    table = shops(6)
    everything = default.anomalies(table, 0.9).query("shop == 'b' and day < 100")
    alone = default.anomalies(table.query("shop == 'b' and day < 100"), 0.9)
    assert len(alone) > 5
    pd.testing.assert_frame_equal(alone, everything.reset_index(drop=True))


def test_anomalies_do_not_depend_on_how_series_are_grouped(default, monkeypatch):
    together = default.anomalies(shops(4), 0.9)
    monkeypatch.setattr(anomalies, "NUMBERS_AT_ONCE", 700)
    pd.testing.assert_frame_equal(default.anomalies(shops(4), 0.9), together)


@pytest.mark.parametrize("level", [0, 1, 99, np.nan, "high", None])
def test_a_level_that_is_no_share_is_refused(default, level):
    with pytest.raises(InputError, match="between 0 and 1"):
        default.anomalies(shops(0), level)


def test_the_command_writes_and_draws_what_the_method_gives(default, tmp_path, capsys):
    default.save(tmp_path / "model")
    shops(5).to_csv(tmp_path / "shops.csv", index=False)
    model, table, out, plot = (str(tmp_path / x) for x in ("model", "shops.csv", "a.csv", "a.png"))
    command = ["predict", model, table, "--out", out]
    assert main([*command, "--anomalies", "--level", "0.95", "--plot", plot]) == 0
    expected = default.anomalies(table, level=0.95)
    pd.testing.assert_frame_equal(pd.read_csv(out), expected, check_dtype=False, rtol=1e-5)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    for flags, cure in (
        (["--anomalies", "--wide"], "leave out --wide"),
        (["--anomalies", "--level", "99"], "0.99 for 99%"),
        (["--impute", "--level", "0.9"], "--level goes with --anomalies"),
    ):
        assert main([*command, *flags]) != 0
        assert cure in capsys.readouterr().err
