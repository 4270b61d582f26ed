"""Quarters, weeks and other parts of dates, in and out. Python's calendar is the oracle."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

from acssm_jax.tables import Schema, future_times, key_columns, read_queries

MONDAYS = pd.date_range("2020-11-30", periods=12, freq="7D")  # 2020 has 53 weeks
QUARTERS = pd.date_range("2010-04-01", periods=12, freq="QS")
HALVES = pd.date_range("2010-01-01", periods=12, freq="6MS")
MONTHS = pd.date_range("2023-06-01", periods=12, freq="MS")
DAYS = pd.date_range("2024-12-25", periods=12, freq="D")
HOURS = pd.date_range("2024-12-31 18:00", periods=12, freq="h")


def spell(dates, pattern):
    """`strftime`, with %q for the quarter and %h for the half."""
    return [
        date.strftime(
            pattern.replace("%q", str(date.quarter)).replace("%h", str(date.month // 7 + 1))
        )
        for date in dates
    ]


def csv_of(dates, header, pattern):
    return f"{header},x\n" + "".join(f"{cells},1.5\n" for cells in spell(dates, pattern))


def seconds(dates):
    return [date.timestamp() for date in dates]


@pytest.mark.parametrize(
    ("dates", "header", "pattern"),
    [
        (QUARTERS, "Year,Quarter", "%Y,%q"),
        (QUARTERS, "qtr,fiscal_year", "%q,%Y"),
        (QUARTERS, "year,period", "%Y,Q%q"),
        (QUARTERS, "Quartal,Jahr", "Q%q,%Y"),
        (QUARTERS, "YearQuarter", "%Y%q"),
        (HALVES, "year,half", "%Y,H%h"),
        (MONDAYS, "YEAR,WEEK", "%G,%-V"),
        (MONDAYS, "week_of_year,iso_year", "%-V,%G"),
        (MONDAYS, "yr,period", "%G,W%V"),
        (MONDAYS, "epiweek", "%G%V"),
        (MONTHS, "month,year", "%-m,%Y"),
        (MONTHS, "year,period", "%Y,M%m"),
        (MONTHS, "yyyymm", "%Y%m"),
        (DAYS, "year,day,month", "%Y,%-d,%-m"),
        (DAYS, "Day,Month,Year", "%-d,%-m,%Y"),
        (DAYS, "a,b,c", "%Y,%-m,%-d"),
        (DAYS, "YEAR,DOY", "%Y,%-j"),
        (DAYS, "year,week,day", "%G,%-V,%u"),
        (HOURS, "year,day,hour", "%Y,%-j,%-H"),
        (HOURS, "hh,DD,MM,YYYY", "%-H,%-d,%-m,%Y"),
        (HOURS, "month,day,year,time", "%-m,%-d,%Y,%H:%M:%S"),
    ],
)
def test_date_parts_go_by_their_names_in_and_out(read, dates, header, pattern):
    table = read(csv_of(dates[:4], header, pattern), time=header)
    assert table.time.tolist() == seconds(dates[:4])
    ahead = key_columns(table, *future_times(table, dates[-1] - dates[3]))
    assert [",".join(row) for row in ahead.astype(str).to_numpy()] == spell(dates[4:], pattern)
    schema = Schema.from_json(json.loads(json.dumps(table.schema.to_json())))
    assert schema == table.schema
    assert read_queries(ahead, schema).time.tolist() == seconds(dates[4:])


@pytest.mark.parametrize(
    ("dates", "name", "pattern"),
    [
        (MONDAYS, "t", "%G-W%V"),
        (MONDAYS, "t", "%GW%-V"),
        (MONDAYS, "t", "Week %-V %G"),
        (MONDAYS, "year_week", "%G-%V"),
        (MONDAYS[5:], "week", "%G-%V"),
        (DAYS, "t", "%G-W%V-%u"),
        (QUARTERS, "t", "Q%q %Y"),
        (QUARTERS, "t", "%Y-Q%q"),
        (QUARTERS, "t", "%qQ%Y"),
        (QUARTERS, "quarter", "%Y-%q"),
        (QUARTERS, "quarter", "%Y-%m"),
        (MONTHS, "t", "%YM%m"),
        (HALVES, "t", "%Y-S%h"),
    ],
)
def test_a_period_in_one_column_is_dated_by_its_first_day(read, dates, name, pattern):
    assert read(csv_of(dates, name, pattern), time=name).time.tolist() == seconds(dates)


def test_a_part_may_be_any_spelling_of_a_whole_number(read):
    table = read("year,qtr,x\n2.01E3,2.0E0,1\n2010,3.0,1\n", time="year,qtr")
    assert table.time.tolist() == seconds(QUARTERS[:2])
    table = read("year,qtr,x\n2010,II,1\n2010,3rd,1\n", time="year,qtr")
    assert table.time.tolist() == seconds(QUARTERS[:2])


def test_an_unnamed_part_that_never_passes_four_needs_a_flag(read, refusal):
    text = csv_of(QUARTERS, "year,period", "%Y,%q")
    assert "--time-unit yyyyq" in refusal(text, time="year,period")
    assert read(text, time="year,period", time_unit="yyyyq").time.tolist() == seconds(QUARTERS)
    assert "yyyyq" in read("year,k,x\n2010,4,1\n", time="year,k").report.warnings[0]
    text = csv_of(MONDAYS, "year,period", "%G,%V")
    assert "--time-unit yyyyww" in refusal(text, time="year,period")
    assert read(text, time="year,period", time_unit="yyyyww").time.tolist() == seconds(MONDAYS)


def test_a_week_53_that_iso_lacks_is_an_epidemiological_one_or_an_error(read, refusal):
    table = read("year,week,x\n2014,52,1\n2014,53,1\n", time="year,week")
    assert table.time.tolist() == seconds(pd.to_datetime(["2014-12-21", "2014-12-28"]))
    assert "start on Sunday" in table.report.warnings[0]
    assert key_columns(table, *future_times(table, "1w")).to_numpy().tolist() == [[2015, 1]]
    assert 'line 2: "53" in column "week"' in refusal("year,week,x\n2022,53,1\n", time="year,week")
    assert 'line 2: "2022-W53"' in refusal("t,x\n2022-W53,1\n")


def test_every_week_of_thirty_years_is_pythons(read):
    days = [datetime.date(2000, 1, 3) + datetime.timedelta(weeks=week) for week in range(1560)]
    frame = pd.DataFrame([day.isocalendar()[:2] for day in days], columns=["year", "week"])
    table = read(frame.assign(x=1.5), time="year,week")
    assert table.time.tolist() == seconds(pd.to_datetime(days))
    np.testing.assert_array_equal(key_columns(table, table.series, table.time), frame)


def test_packed_months_take_a_bare_number_of_months_and_unnamed_ones_get_a_hint(read):
    table = read("month,x\n202311,1\n202312,2\n", time="month")
    assert key_columns(table, *future_times(table, 2, 1)).month.tolist() == [202401, 202402]
    assert "--time-unit yyyymm" in read("t,x\n202312,1\n202401,2\n").report.warnings[0]
