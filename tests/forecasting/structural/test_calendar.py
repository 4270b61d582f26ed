"""Dates, days of the month, holidays and the local clock, on tables with planted effects.

An error is measured against that of the true centre, which no forecast can beat.
"""

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

import acssm_jax
from acssm_jax import InputError
from acssm_jax.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
NOISE = 0.04
NUMBERS = ["mean", "std", "q05", "q50", "q95"]


def shop(days, factor, seed=0):
    """Sales with a weekly pattern and growth, times a factor; and their true centre."""
    week = np.array([0.8, 0.9, 0.9, 1.0, 1.2, 1.4, 0.8])[days.day_of_week]
    centre = 300 * week * factor * np.exp(np.arange(len(days)) / 5000)
    noise = np.exp(NOISE * np.random.default_rng(seed).normal(size=len(days)))
    return pd.DataFrame({"id": "a", "time": days, "sold": (centre * noise).round()}), centre


def assert_near(found, centre, scored):
    """Within twice the mean error that the noise alone makes."""
    assert scored.sum() >= 3
    error = abs(found["q50"].to_numpy() - centre)[scored].mean()
    assert error < 1.7 * NOISE * centre[scored].mean()


def french_holidays(days):
    """Their names, worked out without the holidays package."""
    names = pd.Series("", days)
    for year in np.unique(days.year):
        for name, offset in {"easter": 1, "ascension": 39, "whitsun": 50}.items():
            names[days == pd.Timestamp(easter(year)) + pd.Timedelta(days=offset)] = name
    for date in ("01-01", "05-01", "05-08", "07-14", "08-15", "11-01", "11-11", "12-25"):
        names[days.strftime("%m-%d") == date] = date
    return names.to_numpy()


@pytest.fixture(scope="module")
def holiday_shop():
    """Holidays halve the sales, and their eves raise them. The last 75 days are the future."""
    days = pd.date_range("2015-09-01", "2018-05-31")
    names = french_holidays(days)
    is_eve = np.roll(names != "", -1) & (names == "")
    factor = np.where(names != "", 0.5, np.where(is_eve, 1.4, 1))
    rows, centre = shop(days, factor)
    return rows.assign(feast=names), centre[-75:], factor[-75:] != 1


@pytest.fixture(scope="module")
def by_country(fit, holiday_shop):
    return fit(holiday_shop[0][:-75], values="sold", holidays="FR")


@pytest.fixture(scope="module")
def by_column(fit, holiday_shop):
    return fit(holiday_shop[0][:-75], known="feast")


def test_what_recurs_on_a_date_is_learned(fit):
    days = pd.date_range("2011-01-01", "2015-02-20")
    planted = {"02-11": 1.3, "02-12": 1.6, "02-13": 2.2, "02-14": 3.0, "02-15": 0.3}
    factor = days.strftime("%m-%d").map(lambda date: planted.get(date, 1.0)).to_numpy()
    rows, centre = shop(days, factor)
    model = fit(rows[:-30])
    assert "dates in the year" in repr(model)
    assert_near(model.forecast(rows[:-30], "30d"), centre[-30:], factor[-30:] != 1)


def test_days_of_the_month_are_learned(fit):
    days = pd.date_range("2019-01-01", "2020-04-05")
    factor = 1 + 0.8 * (days.day == 10) + 0.5 * (days.day == 25) + 0.6 * days.is_month_end
    rows, centre = shop(days, factor)
    assert_near(fit(rows[:-60]).forecast(rows[:-60], "60d"), centre[-60:], factor[-60:] != 1)


@pytest.mark.parametrize("seed", range(2))
def test_outliers_make_no_effect_of_the_calendar(fit, seed):
    days = pd.date_range("2012-01-01", periods=990)
    factor = np.where(np.random.default_rng(seed + 9).random(len(days)) < 0.01, 0.3, 1)
    model = fit(shop(days, factor, seed)[0], holidays="US")
    assert "Effects of the calendar" not in repr(model)
    assert "no effect of the holidays of US" in " ".join(model.scores["notes"])


def test_a_countrys_moving_holidays_and_their_eves_are_learned(by_country, holiday_shop, tmp_path):
    rows, centre, scored = holiday_shop
    found = by_country.forecast(rows[:-75], "75d")
    assert_near(found, centre, scored)
    by_country.save(tmp_path)
    pd.testing.assert_frame_equal(acssm_jax.load(tmp_path).forecast(rows[:-75], "75d"), found)


def test_a_holiday_that_was_never_seen_is_forecast_as_the_others(fit, holiday_shop):
    rows, centre, scored = holiday_shop
    history = rows[:-75].query("time >= '2017-06-10'")
    model = fit(history, values="sold", holidays="FR")
    assert_near(model.forecast(history, "75d"), centre, scored)


def test_one_year_tells_the_holidays_that_matter_from_those_that_do_not(fit):
    days = pd.date_range("2021-01-04", "2022-07-20")
    is_shut = days.strftime("%m-%d").isin(["01-01", "05-01", "07-14", "12-25"])
    rows, centre = shop(days, np.where(is_shut, 0.2, 1))
    found = fit(rows[:-110], holidays="FR").forecast(rows[:-110], "110d")
    assert_near(found, centre[-110:], french_holidays(days[-110:]) != "")


def test_holidays_named_in_a_column_and_their_eves_are_learned(by_column, holiday_shop):
    rows, centre, scored = holiday_shop
    future = rows[-75:].drop(columns="sold")
    found = by_column.forecast(rows[:-75], "75d", future=future)
    assert_near(found, centre, scored)
    # A forecast that ends on an eve reads the holiday from the rest of the plan.
    eve = int(scored.argmax())
    short = by_column.forecast(rows[:-75], f"{eve + 1}d", future=future)
    np.testing.assert_allclose(short[NUMBERS], found[NUMBERS][: eve + 1], rtol=1e-6)


def test_a_stream_learns_late_that_a_row_was_an_eve(by_column, holiday_shop):
    rows, _, scored = holiday_shop
    live, holiday = by_column.stream(), len(rows) - 75 + int(scored.argmax()) + 1
    live.update(rows[: holiday - 3])
    for stop in range(holiday - 2, holiday + 6):
        live.update(rows[stop - 1 : stop])
        at = rows[stop : stop + 5].drop(columns="sold")
        expected = by_column.predict(rows[:stop], at)
        np.testing.assert_allclose(live.predict(at)[NUMBERS], expected[NUMBERS], rtol=1e-4)


def test_a_missing_holiday_is_imputed_as_a_holiday(by_country, holiday_shop):
    rows, centre, _ = holiday_shop
    holidays = (rows["feast"] != "") & (rows.index >= len(rows) - 75)
    found = by_country.impute(rows.assign(sold=rows["sold"].mask(holidays)))
    assert_near(found[-75:], centre, holidays.to_numpy()[-75:])


def test_office_hours_follow_the_local_clock_through_a_change(fit):
    hours = pd.date_range("2023-09-25", "2023-11-10 23:00", freq="h", tz="America/Chicago")
    centre = np.where((hours.hour >= 9) & (hours.hour < 17) & (hours.day_of_week < 5), 100.0, 20.0)
    noise = np.exp(NOISE * np.random.default_rng(0).normal(size=len(hours)))
    rows = pd.DataFrame({"id": "a", "time": hours, "load": centre * noise})
    found = fit(rows[:-168]).forecast(rows[:-168], "168h")
    at_an_edge = (np.roll(centre, 1) != np.roll(centre, -1))[-168:]
    assert abs(found["q50"] - centre[-168:])[at_an_edge].mean() < 10


@pytest.mark.parametrize(
    ("place", "time", "message"),
    [
        ("Narnia", "2024-01-{:02}", 'names no country.*such as "DE"'),
        ("DE-XX", "2024-01-{:02}", "names no region of DE. Its regions are: .*BY"),
        ("DE", "{}", "needs dates"),
        ("DE", "1701-01-{:02}", 'no holiday of "DE" from 1701'),
    ],
)
def test_holidays_that_cannot_apply_get_a_clear_error(place, time, message, tmp_path, capsys):
    rows = pd.DataFrame({"time": [time.format(k) for k in range(1, 29)], "sold": [3, 5] * 14})
    rows.to_csv(table := tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=message) as error:
        acssm_jax.fit(table, time="time", holidays=place)
    command = ["fit", str(table), "--time=time", f"--holidays={place}", f"--out={tmp_path / 'm'}"]
    assert main(command) == 2
    assert str(error.value) in capsys.readouterr().err
