"""What the reader makes of a table's calendar, and the options that it offers."""

import numpy as np
import pandas as pd
import pytest

from acssm_jax.errors import InputError
from acssm_jax.tables import future_times, key_columns


def panel(times, series, values):
    index = pd.MultiIndex.from_product([range(series), times], names=["id", "t"])
    return pd.DataFrame({"x": np.ravel(values)}, index).reset_index()


def offered(table):
    notes = " ".join(table.report.notes())
    return [option for option in ("--aggregate", "--exclude") if option in notes]


def seasonal(rng, rule, steps, period, series, depth=0.25):
    season = 1 + depth * np.sin(2 * np.pi * np.arange(steps) / period + rng.uniform(0, 6))
    values = rng.uniform(50, 500, (series, 1)) * season * rng.normal(1, 0.04, (series, steps))
    return panel(pd.date_range("2017-01-01", periods=steps, freq=rule), series, values.round())


@pytest.mark.parametrize("seed", range(4))
def test_logs_of_events_are_offered_aggregate_and_clean_tables_are_not(read, seed):
    rng, days = np.random.default_rng(seed), pd.date_range("2022-05-01", periods=150)
    sales = panel(days, 4, rng.poisson(rng.uniform(0.2, 1.5), (4, 150)))
    orders = sales.loc[sales.index.repeat(sales.x * 3)].assign(x=1)
    timed = orders.assign(t=orders.t + pd.to_timedelta(rng.integers(0, 86400, len(orders)), "s"))
    for log in (sales[sales.x > 0], orders, timed):
        assert offered(read(log, id="id")) == ["--aggregate"]
        assert offered(read(log, id="id", aggregate="sum", every="1d")) == []
    gappy, weekdays = sales.sample(frac=0.7, random_state=seed), sales[sales.t.dt.day_of_week < 6]
    for clean in (sales, gappy, gappy.assign(x=gappy.x + 40), weekdays.assign(x=weekdays.x + 1)):
        assert offered(read(clean, id="id")) == []


@pytest.mark.parametrize("series", [1, 7])
@pytest.mark.parametrize(
    ("rule", "steps", "period"), [("MS", 41, 12), ("W", 70, 52), ("QE", 22, 4), ("D", 90, 7)]
)
def test_a_last_step_that_is_half_full_is_offered_exclude(read, rule, steps, period, series):
    for seed in range(4):
        clean = seasonal(np.random.default_rng(seed), rule, steps, period, series)
        assert offered(read(clean, id="id")) == []
        last = clean.t.max()
        partial = clean.assign(x=clean.x.where(clean.t < last, clean.x * 0.45))
        assert f"--exclude {last.date()}" in read(partial, id="id").report.notes()[0]
        assert offered(read(partial, id="id", exclude=last.date())) == []


def test_a_fall_that_comes_every_year_is_no_partial_step(read):
    frame = seasonal(np.random.default_rng(0), "MS", 49, 12, 3)
    frame.loc[frame.t.dt.month == 1, "x"] *= 0.3
    assert offered(read(frame, id="id")) == []


def ahead(table, horizon, every=None):
    notes = []
    keys = key_columns(table, *future_times(table, horizon, every, notes.extend))
    return keys, notes


def is_open(time):
    closing = np.where(time.day_of_week == 5, 13, 19)
    return (time.day_of_week > 0) & (time.hour >= 8) & (time.hour < closing)


@pytest.mark.parametrize(
    ("rule", "keep", "zone"),
    [
        ("h", is_open, None),
        ("30min", is_open, "America/New_York"),
        ("D", lambda time: time.day_of_week != 6, None),
        ("D", lambda time: time.day_of_week.isin([0, 2, 4]), None),
        ("D", lambda time: time.day_of_week >= 5, "Europe/Rome"),
        ("h", lambda time: time.hour.isin([7, 12, 20]), None),
    ],
)
def test_a_forecast_keeps_to_the_hours_and_weekdays_with_rows(read, rule, keep, zone):
    times = pd.date_range("2024-01-01", "2024-05-01", freq=rule, tz=zone)
    times = times[keep(times)]
    history = times[times.day_of_year < 66].delete([3, 11])
    table = read(pd.DataFrame({"t": history, "x": 1.5}))
    keys, (note,) = ahead(table, "14d")
    end = history[-1] + pd.DateOffset(days=14)
    assert keys.t.tolist() == times[(times > history[-1]) & (times <= end)].tolist()
    assert "keeps to the hours and weekdays" in note
    keys, notes = ahead(table, "14d", "1d")
    assert (len(keys), notes) == (14, [])


def test_each_series_keeps_its_own_hours_and_a_new_one_the_tables(read):
    hours = pd.date_range("2024-01-01", "2024-01-28 23:00", freq="h")
    times = {"early": hours[hours.hour.isin(range(6, 12))], "late": hours[hours.hour >= 10]}
    times["new"] = hours[-2:]
    frame = pd.concat(pd.DataFrame({"id": name, "t": t, "x": 0}) for name, t in times.items())
    keys, _ = ahead(read(frame, id="id"), "2d")
    found = {name: set(own.t.dt.hour) for name, own in keys.groupby("id")}
    assert found == {"early": {*range(6, 12)}, "late": {*range(10, 24)}, "new": {*range(6, 24)}}
    with pytest.raises(InputError, match="only hours or weekdays that the table has no rows for"):
        ahead(read(frame[frame.id == "late"], id="id"), "3h")


@pytest.mark.parametrize("share", [0.5, 0.8, 0.97])
@pytest.mark.parametrize("days", [3, 15, 40])
def test_rows_that_are_absent_at_random_close_nothing(read, share, days):
    frame = panel(
        pd.date_range("2024-01-01", periods=24 * days, freq="h"), 30, np.zeros(720 * days)
    )
    keys, notes = ahead(read(frame.sample(frac=share, random_state=0), id="id"), "7d")
    assert (len(keys), notes) == (30 * 168, [])


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"])
@pytest.mark.parametrize("rule", ["MS", "QS"])
def test_monthly_dates_take_the_order_that_spaces_them_evenly(read, spelling, rule):
    months = pd.date_range("2019-02-01", periods=30, freq=rule).delete(7)
    table = read(pd.DataFrame({"t": months.strftime(spelling), "x": 0}))
    assert key_columns(table, table.series, table.time).t.tolist() == months.tolist()
    assert "spaces the dates evenly" in table.report.notes()[0]
    assert table.schema.time.date_order == ("dmy" if spelling[1] == "d" else "mdy")


def test_dates_that_are_even_either_way_are_still_refused(refusal):
    months = pd.date_range("2019-01-01", periods=12, freq="MS").strftime("%d/%m/%Y")
    assert "could be day first or month first" in refusal(pd.DataFrame({"t": months, "x": 0}))
