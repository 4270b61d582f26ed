"""Calendar steps, even grids, and results in the input's shape. pandas is the oracle."""

import argparse

import numpy as np
import pandas as pd
import pytest

from acssm_jax.cli.column_flags import add_column_flags, columns_from, reading_from
from acssm_jax.errors import InputError
from acssm_jax.tables import (
    Columns,
    absent_rows_note,
    future_times,
    grid_times,
    key_columns,
    own_step,
    span_length,
    span_notes,
)

FREQUENCIES = {
    "30min": "30min",
    "D": "1d",
    "B": "1B",
    "W-SUN": "7d",
    "28D": "28d",
    "MS": "1mo",
    "ME": "1mo",
    "BME": "1BME",
    "BMS": "1BMS",
    "QS": "3mo",
    "QE": "3mo",
    "YS": "12mo",
    "YE": "12mo",
}


@pytest.fixture(scope="module")
def at(read):
    return lambda times, **choices: read(pd.DataFrame({"t": times, "x": 1.5}), **choices)


def stamps(table, times):
    return list(key_columns(table, *times).t)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize(("frequency", "step"), FREQUENCIES.items())
def test_the_own_step_continues_and_fills_a_calendar(at, frequency, step, zone):
    dates = pd.date_range("2023-01-31", periods=60, freq=frequency, tz=zone)
    table = at(dates[:26].delete([3, 4, 17]))
    assert own_step(table) == step
    assert stamps(table, grid_times(table)) == list(dates[:26])
    assert stamps(table, future_times(table, dates[50] - dates[25])) == list(dates[26:51])
    assert f"lacks 3 rows at its own step. To fill them too, pass --every {step}." in (
        absent_rows_note(table)
    )
    assert absent_rows_note(at(dates)) is None


@pytest.mark.parametrize(
    ("horizon", "every", "frequency", "count"),
    [
        ("12mo", None, "MS", 12),
        ("12M", "MS", "MS", 12),
        ("1y", "M", "MS", 12),
        ("4q", "1q", "3MS", 4),
        (pd.DateOffset(years=1), pd.offsets.MonthBegin(), "MS", 12),
        (pd.offsets.MonthBegin(3), pd.DateOffset(months=1), "MS", 3),
        (np.timedelta64(2, "M"), "ME", "ME", 2),
        ("1y", "QE", "QE", 4),
        ("1mo", "D", "D", 29),
        ("2w", "1B", "B", 10),
        ("3d", "B", "B", 1),
        ("7B", pd.offsets.BDay(), "B", 7),
        ("2B", "1d", "D", 4),
        ("1mo", "W-MON", "W-MON", 4),
        (pd.offsets.Day(2), "12H", "12h", 4),
    ],
)
def test_spans_are_spelt_as_people_and_pandas_do(at, horizon, every, frequency, count):
    table, last = at(["2023-12-01", "2024-01-01", "2024-02-01"]), pd.Timestamp("2024-02-01")
    expected = [day for day in pd.date_range(last, periods=40, freq=frequency) if day > last]
    assert stamps(table, future_times(table, horizon, every)) == expected[:count]


def test_a_series_on_the_28th_stays_there_after_february(at):
    table = at(["2022-12-28", "2023-01-28", "2023-02-28"])
    assert stamps(table, future_times(table, "1mo")) == [pd.Timestamp("2023-03-28")]


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (np.arange(50) * 0.1, 0.1),
        ([1990, 1995, 2000, 2010], 5),
        ([0, 1.03, 3.1, 4.62, 9], 1.5),
        (pd.to_timedelta([0, 3590, 7230, 10800, 14391], "s"), "1h"),
        (["2024-01-20", "2024-02-19", "2024-03-22", "2024-04-20"], "1mo"),
        (["2024-01-01", "2024-01-02", "2024-01-03"], "1d"),
    ],
)
def test_the_own_step_of_uneven_rows_is_a_round_one(at, times, step):
    assert own_step(at(times)) == step


def test_a_grid_has_the_tables_own_floats_and_each_series_own_range(read):
    times = np.arange(8) * 0.1
    table = read(pd.DataFrame({"id": [*"aaaab"], "t": times[[0, 1, 2, 7, 3]], "x": 1}), id="id")
    series, time = grid_times(table)
    assert series.tolist() == [0] * 8 + [1]
    assert time[[0, 1, 2, 7, 8]].tolist() == table.time.tolist()
    assert time[:8] == pytest.approx(times)


def test_no_step_and_too_fine_a_step_are_refused(at):
    with pytest.raises(InputError, match="Pass --every"):
        future_times(at([3]), 5)
    with pytest.raises(InputError, match="past the limit"):
        grid_times(at(["2020-01-01", "2024-01-01"]), "1s")


def test_minutes_on_monthly_rows_are_warned_of(at):
    monthly, hourly = at(["2024-01", "2024-02"]), at(["2024-01-01 01:00", "2024-01-01 02:00"])
    assert span_length("12m", monthly.schema) == 720
    first, second = span_notes(monthly, horizon="12m", every="1m")
    assert ("pass 12mo" in first, "pass 1mo" in second) == (True, True)
    assert span_notes(monthly, horizon="12mo", every=None) == span_notes(hourly, every="12m") == []


def test_every_field_of_columns_has_a_flag():
    parser = argparse.ArgumentParser()
    add_column_flags(parser)
    args = parser.parse_args(["--time", "t", "--known", "a", "--known", "b", "--sheet", "S"])
    assert set(vars(args)) == set(vars(Columns(time="t")))
    assert columns_from(args) == Columns(time="t", known=["a", "b"], sheet="S")
    assert reading_from(args)["sheet"] == "S"
