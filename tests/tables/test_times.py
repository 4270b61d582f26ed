"""Times on the way in, on the way out, and into the future."""

import datetime

import numpy as np
import pandas as pd
import pytest

from acssm_jax.errors import InputError
from acssm_jax.tables import (
    forecast_times,
    key_columns,
    parse_span,
    read_queries,
    time_columns,
    write_table,
)

PARIS = {"time_zone": "Europe/Paris"}
DATED = "t,x\n2024-01-05,5\n"
COUNTED = "t,x\n1,5\n"


def lines(header, *cells):
    return f"{header},x\n" + "".join(f"{cell},5\n" for cell in cells)


def test_one_late_date_settles_the_order_for_the_whole_column(read):
    assert (read(lines("t", "02/01/1970", "13/01/1970")).time / 86400).tolist() == [1, 12]
    assert (read(lines("t", "02/01/1970", "01/13/1970")).time / 86400).tolist() == [12, 31]


def test_the_hour_that_clocks_skip_takes_no_time(read):
    table = read(lines("t", "2024-03-31 01:30", "2024-03-31 03:30"), **PARIS)
    assert np.diff(table.time).tolist() == [3600]


@pytest.mark.parametrize("direction", [1, -1])
def test_the_order_of_rows_tells_the_two_passes_of_a_repeated_hour_apart(read, direction):
    rows = [f"2024-10-27 0{hour}:30,{value}\n" for value, hour in enumerate([1, 2, 2, 3], 10)]
    table = read("t,x\n" + "".join(rows[::direction]), **PARIS)
    assert np.diff(table.time).tolist() == [3600] * 3
    assert table.values[:, 0].tolist() == [10, 11, 12, 13]


@pytest.mark.parametrize("start", [1_700_000_001, 1_700_000_000_001, 1_700_000_000_000_000_001])
def test_unix_times_one_tick_apart_stay_apart(read, start):
    table = read(lines("t", start, start + 1))
    assert np.diff(table.time).tolist() == [1]
    assert time_columns(table.schema, table.time)["t"].tolist() == [start, start + 1]


@pytest.mark.parametrize(
    ("header", "cells", "choices"),
    [
        ("t", ["-3", "4"], {}),
        ("t", ["0.1", "2.25"], {}),
        ("t", ["1650-01-05", "2400-02-29"], {}),
        ("t", ["2024-01-05 08:30:00.000001", "2024-01-05 08:30:00.000002"], {}),
        ("t", ["2024-01-05 08:30:00+05:30"], {}),
        ("t", ["2024-10-27 02:30:00+02:00", "2024-10-27 02:30:00+01:00"], PARIS),
        ("t", ["00:00:01.500000", "36:15:00"], {}),
        ("t", ["1700000000123"], {"time_unit": "ms"}),
        ("t", ["1700000000123456000"], {"time_unit": "ns"}),
        ("t", ["45296.25"], {"time_unit": "excel"}),
        ("t", ["20240131", "20240201"], {}),
        ("date,clock", ["2024-01-05,08:30:00"], {}),
        ("date,clock", ["2024-10-27,02:30:00+02:00", "2024-10-27,02:30:00+01:00"], PARIS),
        ("date,hour", ["20240105,8"], {}),
        ("year,month", ["2023,12", "2024,1"], {}),
        ("year,month,day,hour", ["2024,2,29,23"], {}),
    ],
)
def test_times_are_written_as_they_were_read(read, tmp_path, header, cells, choices):
    table = read(lines(header, *cells), time=header, **choices)
    keys = key_columns(table, table.series, table.time)
    for name in ("out.csv", "out.parquet"):
        write_table(keys, tmp_path / name)
        assert read_queries(tmp_path / name, table.schema).time.tolist() == table.time.tolist()
    assert (tmp_path / "out.csv").read_text().splitlines() == [header, *cells]


@pytest.mark.parametrize(
    "times",
    [
        [1, 2],
        [0.5, 2.0],
        [datetime.date(2024, 1, 5), datetime.date(2024, 1, 6)],
        pd.date_range("2024-01-05", periods=2, unit="s"),
        pd.date_range("2024-01-05", periods=2, unit="ns", tz="America/New_York"),
        pd.to_timedelta([1, 36], unit="h").as_unit("ms"),
    ],
    ids=["int", "float", "date", "seconds", "zoned", "duration"],
)
@pytest.mark.parametrize(
    "ids",
    [["007", "008"], np.int16([7, 8]), pd.Categorical(["a", "b"])],
    ids=["text", "int16", "category"],
)
def test_a_dataframe_gets_its_own_id_and_time_types_back(read, ids, times):
    keys = pd.DataFrame({"id": ids, "t": times})
    table = read(keys.assign(x=5.5), id="id")
    pd.testing.assert_frame_equal(key_columns(table, table.series, table.time), keys)


def test_a_time_finer_than_the_users_type_is_not_rounded(read):
    table = read(pd.DataFrame({"t": np.array([0], "M8[s]"), "x": 5.5}))
    assert time_columns(table.schema, np.array([0.5]))["t"][0].microsecond == 500_000
    assert time_columns(read(COUNTED).schema, np.array([1.5]))["t"].tolist() == [1.5]


def test_a_column_that_is_id_and_time_comes_once_until_the_two_differ(read):
    content = lines("name,year,month,day", "Zeta,2005,12,31")
    table = read(content, id="name,year", time="year,month,day")
    same, later = (key_columns(table, table.series, table.time + gap) for gap in (0, 86400))
    assert same.to_dict("records") == [{"name": "Zeta", "year": 2005, "month": 12, "day": 31}]
    assert later.to_dict("records") == [
        {"name": "Zeta", "series_year": 2005, "year": 2006, "month": 1, "day": 1}
    ]


@pytest.mark.parametrize(
    ("span", "seconds"),
    [
        ("36h", 129_600),
        ("1h 30min", 5400),
        ("1.5 Days", 129_600),
        ("250ms", 0.25),
        (datetime.timedelta(weeks=1), 604_800),
        (np.timedelta64(2, "m"), 120),
    ],
)
def test_a_duration_is_its_length_in_seconds(read, span, seconds):
    assert parse_span(span, read(DATED).schema) == seconds


def test_a_bare_span_is_in_the_unit_of_the_time_column(read):
    assert parse_span("2.5", read(COUNTED).schema) == 2.5
    assert parse_span(500, read(COUNTED, time_unit="ms").schema) == 0.5


@pytest.mark.parametrize(
    ("content", "horizon", "every", "cause"),
    [
        (DATED, "24", "1h", "needs a unit"),
        (DATED, "3 moons", "1d", "nor a duration"),
        (DATED, "9000y", "1000y", "beyond the years"),
        (COUNTED, "36h", 1, "times are plain numbers"),
        (COUNTED, 0, 1, "above zero"),
        (COUNTED, 5, "nan", "above zero"),
        (COUNTED, 1, 2, "longer than --horizon"),
        (COUNTED, 1e9, 1, "limit of 10,000,000"),
        (COUNTED, 1e-20, 1e-20, "too small"),
    ],
)
def test_a_span_that_makes_no_forecast_is_refused(read, content, horizon, every, cause):
    table = read(content)
    with pytest.raises(InputError, match=cause):
        forecast_times(table.schema, table.time, horizon, every)


def test_forecast_times_reach_the_horizon_without_float_noise(read):
    times = forecast_times(read(COUNTED).schema, np.array([0.0, 1.0]), 0.3, 0.1)
    assert times.tolist() == [[0.1, 0.2, 0.3], [1.1, 1.2, 1.3]]


@pytest.mark.parametrize(
    ("last", "horizon", "every", "expected"),
    [
        ("2024-03-30 12:00", "2d", "1d", ["03-31 12:00", "04-01 12:00"]),
        ("2024-03-31 00:30", "2h", "1h", ["03-31 01:30", "03-31 03:30"]),
        ("2024-01-31 00:00", "3mo", "1mo", ["02-29 00:00", "03-31 00:00", "04-30 00:00"]),
        ("2024-01-30 00:00", "2mo", "1mo", ["02-29 00:00", "03-30 00:00"]),
    ],
)
def test_days_and_months_follow_the_calendar_and_hours_do_not(read, last, horizon, every, expected):
    table = read(lines("t", last), **PARIS)
    (times,) = forecast_times(table.schema, table.time, horizon, every)
    assert time_columns(table.schema, times)["t"].dt.strftime("%m-%d %H:%M").tolist() == expected
