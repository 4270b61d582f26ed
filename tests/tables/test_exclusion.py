"""Ranges of time whose values count as missing."""

import datetime

import numpy as np
import pandas as pd
import pytest

from acssm_jax.tables import read_against

HOURS = pd.DataFrame({"t": pd.date_range("2023-12-01", "2024-04-30", freq="6h"), "x": 1.0})


@pytest.mark.parametrize("zone", [None, "Australia/Sydney"])
@pytest.mark.parametrize(
    ("exclude", "first", "last"),
    [
        ("2024-01-05", "2024-01-05", "2024-01-05 18:00"),
        (datetime.date(2024, 1, 5), "2024-01-05", "2024-01-05 18:00"),
        (20240105, "2024-01-05", "2024-01-05 18:00"),
        ("January 5, 2024", "2024-01-05", "2024-01-05 18:00"),
        ("2024-01-05..2024-02-07", "2024-01-05", "2024-02-07 18:00"),
        (" 2024-01-05 .. 2024-01-06,2024-01-07", "2024-01-05", "2024-01-07 18:00"),
        ([("2024-01-05", "2024-02-07")], "2024-01-05", "2024-02-07 18:00"),
        ("2024-01-05 06:00..2024-01-06T12:00", "2024-01-05 06:00", "2024-01-06 12:00"),
        ("25/01/2024", "2024-01-25", "2024-01-25 18:00"),
        ("2024-02", "2024-02-01", "2024-02-29 18:00"),
        ("March 2024", "2024-03-01", "2024-03-31 18:00"),
        ("2024Q1", "2024-01-01", "2024-03-31 18:00"),
        ("2024-W14", "2024-04-01", "2024-04-07 18:00"),
        ("2023", "2023-12-01", "2023-12-31 18:00"),
        ("..2023-12-02", "2023-12-01", "2023-12-02 18:00"),
        ("2024-04-29..", "2024-04-29", "2024-04-30"),
    ],
)
def test_a_range_covers_both_its_ends_whole(read, zone, exclude, first, last):
    table = read(HOURS, exclude=exclude, time_zone=zone)
    assert np.isnan(table.values[:, 0]).tolist() == HOURS.t.between(first, last).tolist()
    assert table.report.notes() == []


def test_a_range_is_written_as_the_tables_own_times_are(read):
    def missing(times, exclude, **choices):
        table = read(pd.DataFrame({"t": times, "x": 1}), exclude=exclude, **choices)
        return np.flatnonzero(np.isnan(table.values[:, 0])).tolist()

    assert missing([-2, -1, 0.5, 1.5, 3], ["-1..0.5", 3]) == [1, 2, 4]
    assert missing(["0:00:00", "12:00:00", "36:00:00"], "12:00:00") == [1]
    assert missing([202401, 202402, 202403], "202402..2024-03", time_unit="yyyymm") == [1, 2]
    assert missing(["31/01/2024", "01/02/2024", "02/02/2024"], "01/02/2024") == [1]
    assert missing([86400, 172800, 259200], "1970-01-03", time_unit="s") == [1]


def test_known_covariates_stay_and_later_tables_may_add_ranges(read):
    frame = pd.DataFrame({"t": range(5), "x": 1, "price": 2, "footfall": 3})
    table = read(frame, exclude="1", known="price", past="footfall")
    np.testing.assert_array_equal(table.known[1], [2, np.nan])
    later = read_against(frame, table.schema, exclude=["3.."])
    assert later.counts[:, 0].tolist() == [1, 0, 1, 0, 0]


def test_a_step_is_excluded_if_any_part_of_it_is(read):
    table = read(HOURS[:-1], aggregate="sum", every="1mo", exclude="2024-01-31..2024-02-01")
    np.testing.assert_array_equal(table.values[:, 0], [124, np.nan, np.nan, 124])


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ("last spring", "as in 2020-03-01..2021-05-31"),
        ("2024-02-30", "is not a time"),
        ("2024-01-01-2024-02-01", "is not a time"),
        ("2024-01-01...2024-02-01", "is not a time"),
        ("01/02/2024", "is not a time"),
        ("..", "is not a time"),
        ("", "is not a time"),
        ("7", "is not a time"),
        ("2024-03-01..2024-02-01", "ends before it starts"),
        ("2023,2024", "covers every value of the table, which runs from 2023-12-01 to 2024-04-30"),
    ],
)
def test_a_bad_range_is_refused(refusal, exclude, message):
    assert message in refusal(HOURS, exclude=exclude)


def test_a_range_that_holds_no_row_is_warned_of(read):
    (note,) = read(HOURS, exclude=["2024-01", "2042-01"]).report.notes()
    assert "Range 2 of --exclude holds no row" in note
