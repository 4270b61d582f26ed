"""Events merged into even steps. pandas' `resample` gives the expected values."""

import json

import numpy as np
import pandas as pd
import pytest

from acssm_jax.errors import InputError
from acssm_jax.tables import (
    Schema,
    calendar_of,
    future_times,
    key_columns,
    read_against,
    read_events,
    read_queries,
)


def order_log(start="2023-01-02", end="2023-12-31 23:59:59", rows=9000, zone=None):
    rng = np.random.default_rng(0)
    span = (pd.Timestamp(end) - pd.Timestamp(start)).total_seconds()
    time = pd.Timestamp(start, tz=zone) + pd.to_timedelta(rng.integers(0, span, rows), "s")
    shop = rng.choice(["busy", "quiet"], rows, p=[0.98, 0.02])
    return pd.DataFrame({"shop": shop, "t": time, "units": rng.integers(1, 9, rows)})


def cells(table):
    keys = key_columns(table, table.series, table.time)
    return dict(zip(keys.itertuples(index=False, name=None), table.values[:, 0], strict=True))


@pytest.mark.parametrize("how", ["sum", "count", "mean", "last"])
@pytest.mark.parametrize(
    ("every", "rule", "zone"),
    [
        ("1d", "D", None),
        ("1d", "D", "America/Chicago"),
        ("6h", "6h", None),
        ("1mo", "MS", "Europe/Lisbon"),
        ("ME", "ME", None),
        ("1q", "QS", None),
        ("W-SUN", "W-SUN", None),
    ],
)
def test_steps_are_those_of_pandas(read, how, every, rule, zone):
    log = order_log(zone=zone)
    table = read(log, id="shop", values="units", aggregate=how, every=every)
    expected = {}
    for shop, own in log.sort_values("t", kind="stable").groupby("shop"):
        # A blank row at the table's end carries each series' steps that far.
        units = pd.concat([own.set_index("t").units, pd.Series(np.nan, [log.t.max()])])
        steps = units.resample(rule).agg(how).dropna()
        expected |= {(shop, time): value for time, value in steps.items()}
    assert cells(table) == pytest.approx(expected)
    assert table.report.notes() == []


def test_weeks_start_on_monday_unless_the_table_has_weeks_of_its_own(read):
    days = pd.DataFrame({"t": pd.date_range("2024-01-03", "2024-01-21"), "x": 1})
    weekly = cells(read(days, aggregate="sum", every="1w"))
    assert {str(time.date()): value for (time,), value in weekly.items()} == {
        "2024-01-01": 5,
        "2024-01-08": 7,
        "2024-01-15": 7,
    }
    for rule in ("W-SAT", "ME", "QS-FEB", "B"):
        times = pd.date_range("2020-01-01", periods=30, freq=rule)
        table = read(pd.DataFrame({"t": times.delete(4), "x": 2}), aggregate="sum")
        assert cells(table) == {(time,): 2 * (time != times[4]) for time in times}


def test_sparse_items_get_daily_zeros_from_their_first_row_to_the_tables_last(read):
    log = "id,t,x\na,2024-01-01,1\na,2024-01-04,2\na,2024-01-04,5\nb,2024-01-03,\nb,2024-01-08,4\n"
    table = read(log, id="id", aggregate="sum")
    np.testing.assert_array_equal(table.values[table.rows(0), 0], [1, 0, 0, 7, 0, 0, 0, 0])
    # A row whose value is blank is missing, and no zero.
    np.testing.assert_array_equal(table.values[table.rows(1), 0], [np.nan, 0, 0, 0, 0, 4])


def test_numbers_and_long_tables_are_aggregated_too(read, save):
    long = "t,k,v\n0.1,a,1\n0.3,a,2\n0.35,b,5\n0.5,a,1\n0.75,b,1\n0.9,a,4\n1.1,a,1\n"
    table = read(long, variable="k", value="v", aggregate="sum", every=0.3)
    assert table.time.tolist() == [0, 0.3, 0.6, 0.9]
    assert table.values.tolist() == [[1, 0], [3, 5], [0, 1], [5, 0]]
    later = read_against(save("t,k,v\n1.4,a,2\n"), table.schema)
    assert later.values.tolist() == [[2, 0]]


def test_a_count_needs_no_numbers(read):
    log = "t,ticket\n2024-01-01,A1\n2024-01-01,\n2024-01-02,B7\n2024-01-04,C2\n"
    rows, tickets = read(log, aggregate="count"), read(log, aggregate="count", values="ticket")
    assert (rows.schema.variables, rows.values[:, 0].tolist()) == (("count",), [2, 1, 0, 1])
    assert tickets.values[:, 0].tolist() == [1, 1, 0, 1]


@pytest.mark.parametrize(
    ("frame", "every", "left_out"),
    [
        (pd.DataFrame({"t": pd.date_range("2023-01-01", "2023-10-30")}), "1mo", "2023-10-01"),
        (pd.DataFrame({"t": pd.date_range("2022-01-01", "2023-02-28")}), "1mo", None),
        (pd.DataFrame({"t": pd.bdate_range("2024-01-01", "2024-03-28")}), "7d", "2024-03-25"),
        (pd.DataFrame({"t": pd.bdate_range("2024-01-01", "2024-03-29")}), "7d", None),
        (order_log(end="2023-06-30 14:00")[["t"]], "1d", "2023-06-30"),
        (order_log()[["t"]].query("8 <= t.dt.hour < 17"), "1d", None),
    ],
)
def test_a_last_step_that_is_not_over_is_left_out(read, frame, every, left_out):
    table = read(frame, aggregate="count", every=every)
    kept = frame[frame.t < (left_out or "2100")]
    assert table.values.sum() == len(kept)
    notes = [note.partition(", since")[0] for note in table.report.notes()]
    assert notes == ([f"Left out the last step, {left_out}"] if left_out else [])


def test_covariates_and_queries_follow_the_steps(read, save):
    days = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=14), "x": 1})
    days = days.assign(price=np.arange(14.0), fair=[None] * 9 + ["May"] + [None] * 4)
    table = read(days, aggregate="sum", every="7d", known="price,fair")
    assert table.known.tolist() == [[3, 0], [10, 1]]
    plan = read_queries(save("t,price\n2024-01-15,2\n2024-01-21,4\n"), table.schema)
    assert (plan.time.tolist(), plan.known[0, 0]) == ([table.time[1] + 7 * 86400], 3)


def test_a_part_of_a_table_is_read_as_within_the_whole(read):
    log = order_log(end="2023-06-30 14:00")
    whole = read(log, id="shop", aggregate="sum", every="1d", exclude="2023-03")
    schema = Schema.from_json(json.loads(json.dumps(whole.schema.to_json(), allow_nan=False)))
    assert schema == whole.schema
    calendar = calendar_of(read_events(log, schema))
    part = read_against(log[log.shop == "quiet"], schema, calendar=calendar)
    np.testing.assert_array_equal(part.values, whole.values[whole.rows(1)])


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"aggregate": "total"}, 'Pass one of "sum", "count", "mean", "last"'),
        ({"every": "1d"}, "add --aggregate sum"),
        ({"aggregate": "sum"}, "no step of its own to aggregate to. Name one, as in --every 1d"),
        ({"aggregate": "sum", "every": "often"}, '--every "often" is not a number'),
        ({"aggregate": "sum", "every": 7}, "needs a unit"),
        ({"aggregate": "sum", "every": "5y"}, "makes only one step"),
        ({"aggregate": "sum", "every": "1ms"}, "past the limit"),
    ],
)
def test_a_bad_choice_is_refused_with_its_cure(refusal, choices, message):
    assert message in refusal(order_log(), id="shop", **choices)


def test_later_calls_cannot_change_the_aggregation(read):
    table = read(order_log(), aggregate="sum", every=pd.Timedelta(days=1))
    assert len(future_times(table, "3d", "24h").time) == 3
    with pytest.raises(InputError, match="aggregated to steps of 1d"):
        future_times(table, "14d", "7d")
    with pytest.raises(InputError, match="not fitted with --aggregate mean"):
        read_against(order_log(), table.schema, aggregate="mean")


def test_blanks_that_a_sum_leaves_out_are_counted(read):
    log = "t,x\n0,1\n0,\n1,\n2,\n3,\n4,2\n5,3\n"
    table = read(log, aggregate="sum", every=2)
    np.testing.assert_array_equal(table.values[:, 0], [1, np.nan, 5])
    assert table.report.notes() == ["Left 2 blank values out of the sums."]


def test_a_series_that_begins_in_an_unfinished_step_is_left_out_with_a_note(read):
    schema = read(order_log(), id="shop", aggregate="sum", every="1d").schema
    later = pd.DataFrame({"shop": ["old", "new"], "t": ["2024-01-01 20:00", "2024-01-02 09:00"]})
    table = read_against(later.assign(units=1), schema)
    assert table.keys == (("old",),)
    assert table.report.notes()[1] == "Left out 1 series with no earlier step."
    with pytest.raises(InputError, match="Nothing is left without the last step, 2024-01-02"):
        read_against(later[1:].assign(units=1), schema)


def test_an_event_in_a_repeated_hour_counts_for_its_day(read):
    log = "t,x\n2024-10-26 23:00,1\n2024-10-27 02:30,2\n2024-10-27 23:00,3\n"
    table = read(log, aggregate="sum", every="1d", time_zone="Europe/Oslo")
    assert table.values[:, 0].tolist() == [1, 5]
    assert "came twice" in table.report.notes()[0]


def test_covariates_of_events_at_one_time_are_averaged_without_a_warning(read):
    table = read("t,x,off\n1,1,0\n1,1,10\n2,1,4\n", aggregate="sum", known="off")
    assert (table.known.tolist(), table.report.notes()) == ([[5], [4]], [])
