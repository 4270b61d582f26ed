"""The habits of real exports: marks around numbers, annotations, spaces, times in the header."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from acssm_jax.errors import InputError
from acssm_jax.tables import read_against, read_queries, write_table

NAN = np.nan
LONG = {"variable": "name", "value": "state"}


def notes(table):
    return " ".join(table.report.notes())


def column(*cells):
    return "t\tx\n" + "".join(f"{t}\t{cell}\n" for t, cell in enumerate(cells))


def test_decimal_commas_are_warned_of_where_they_may_part_a_value_from_its_flag(read):
    text = 't,x\n1,"10100,1"\n2,"-0060,5"\n'
    assert 'line 2: "10100,1" in column "x" was read with a decimal comma' in notes(read(text))
    assert "a value and a flag" in notes(read(pd.read_csv(io.StringIO(text))))
    assert notes(read(text, decimal=",")) == notes(read("t;x\n1;10100,1\n")) == ""


@pytest.mark.parametrize(
    ("ids", "warned"),
    [
        (["Airport", "airport", "airport."], True),
        (["St Mary's", "St. Marys"], True),
        (["Zürich", "Zurich"], True),
        (["north-east", "North East"], True),
        (["1-11", "11-1"], False),
        (["1.5", "15"], False),
        (["A-", "A+", "A"], False),
        (["-1", "1"], False),
    ],
)
def test_ids_that_look_alike_stay_apart_with_a_warning(read, ids, warned):
    table = read(pd.DataFrame({"id": ids, "t": 1, "x": 1.5}), id="id")
    assert table.num_series == len(ids)
    assert ("read as different ids" in notes(table)) == warned


@pytest.mark.parametrize("copies", [1, 30])
def test_values_past_a_limit_are_half_of_it_or_the_limit_and_are_counted(read, copies):
    cells = ["<0.5", "< 0.5", "≤1", ">9", ">=12.5", "NA"] * copies
    table = read(column(*cells, *np.arange(2 * copies) + 0.5))
    assert_array_equal(table.values[:6, 0], [0.25, 0.25, 0.5, 9, 12.5, NAN])
    assert f"{3 * copies} values below a limit" in notes(table)
    assert f"{2 * copies} values above a limit" in notes(table)


def test_limits_take_decimal_commas_and_a_limit_with_no_number_is_not_called_missing(read, refusal):
    assert read("t;x\n1;<0,5\n2;1,5\n").values[:, 0].tolist() == [0.25, 1.5]
    assert np.isnan(read(column("<0.5", "2"), missing="<0.5").values[0, 0])
    assert "write the limit, as in <0.5" in refusal(column("1.5", "2", "<LOD"))
    assert '"<3" in column "t"' in refusal("t,x\n1,5\n2,5\n<3,5\n")


@pytest.mark.parametrize(
    ("cells", "unit", "values"),
    [
        (["$181.25", "$1,182.50", "-$3.00", "$-4", "($5.00)"], "$", [181.25, 1182.5, -3, -4, -5]),
        (["1.234,50 €", "7,25€", "0"], "€", [1234.5, 7.25, 0]),
        (["$1,234", "$2,500"], "$", [1234, 2500]),
        (["USD 5", "USD 6.5"], "USD", [5, 6.5]),
        (["R$ 5,50", "R$ 6"], "R$", [5.5, 6]),
        (["12%", "-0.5 %", "n/a"], "%", [12, -0.5, NAN]),
        (["21.5 °C", "\u22123°C"], "°C", [21.5, -3]),
        (["<0.5 mg/L", "2 mg/L"], "mg/L", [0.25, 2]),
        ([f"{size} m3" for size in range(60)], "m3", list(range(60))),
        ([f"£{size}" for size in range(60)], "£", list(range(60))),
    ],
)
def test_a_sign_or_unit_that_a_column_shares_is_taken_off(read, cells, unit, values):
    table = read(column(*cells), values="x")
    assert_array_equal(table.values[:, 0], values)
    assert f'Took "{unit}" off the numbers in "x"' in notes(table)


@pytest.mark.parametrize(
    "cells",
    [
        ["1.2K", "3.4K", "5M"],
        ["$5", "$6", "€7"],
        ["5%", "6%", "0.07"],
        ["s001", "s002", "s003"],
        ["4th", "5th", "6th"],
        ["9 am", "10 am", "11 am"],
        ["5G", "5G", "5G"],
    ],
)
def test_text_with_digits_and_mixed_units_are_no_numbers(read, cells):
    table = read(pd.DataFrame({"t": [1, 2, 3], "x": cells, "y": 1.5}))
    assert (table.schema.variables, list(table.report.left_out)) == (("y",), ["x"])


def test_a_unit_must_not_change_within_a_table_or_after_fitting(read, refusal, save):
    message = refusal(column("5 kg", "6 kg", "7 lb"), values="x")
    assert 'line 4: "7 lb" in column "x" is not in "kg"' in message
    schema = read(column("5 kg", "6 kg")).schema
    assert read_against(save(column("7 kg")), schema).values.tolist() == [[7]]
    with pytest.raises(InputError, match='is in "lb", but the model was fitted on "kg"'):
        read_against(save(column("7 lb")), schema)


STATES = """\
name,state,t
attic,18.5,1
attic,unavailable,2
door,off,1
door,on,2
door,unknown,3
gate,Open,1
gate,Closed,2
power,5 W,1
power,7 W,2
sky,sunny,1
"""


def test_each_variable_of_a_long_table_is_read_in_its_own_way(read, save):
    table = read(STATES, **LONG)
    assert table.schema.variables == ("attic", "door", "gate", "power")
    assert_array_equal(table.values, [[18.5, 0, 1, 5], [NAN, 1, 0, 7], [NAN] * 4])
    assert table.report.left_out == {"sky": 'it holds text, such as "sunny"'}
    assert_array_equal(read_against(save(STATES), table.schema).values, table.values)


def test_values_picks_variables_of_a_long_table(read, refusal):
    table = read(STATES + "attic,oops,3\n", **LONG, values="Door,power")
    assert table.schema.variables == ("door", "power")
    assert table.report.left_out["attic"] == "it is not in --values"
    assert 'no variable "dor" for --values. Did you mean "door"' in refusal(
        STATES, **LONG, values="dor"
    )
    assert 'line 12: "oops"' in refusal(STATES + "attic,oops,3\n", **LONG)


def test_on_and_off_are_a_variable_and_yes_and_no_are_one_when_named(read):
    text = "t,pump,ok\n1,ON,yes\n2,off,no\n"
    assert read(text).values.tolist() == [[1], [0]]
    assert "list it in --values" in read(text).report.left_out["ok"]
    assert read(text, values="ok").values.tolist() == [[1], [0]]


ROWS = "a,2024-01-01 10:00,5\na,2024-01-01 11:00,6\n"


@pytest.mark.parametrize(
    ("text", "counted"),
    [
        ("# gauge\n#\nid,t,x\n5s,20d,14n\n" + ROWS, "line 4: skipped 1 row of units or formats"),
        ("id,t,x\nTS,UTC+1,m3/s\n,,Avg\n" + ROWS, "line 2: skipped 2 rows of units or formats"),
        ("id,t,x\nstring,datetime64[ns],float64\n" + ROWS, "skipped 1 row of units"),
        ("# id, t, x, and other words\nid,t,x\n" + ROWS, "skipped 1 line above"),
        ("# note\n" * 300 + "id,t,x\n" + ROWS, "skipped 300 lines above"),
        (
            "id,t,x\n# moved, then, cleaned, twice\n" + ROWS + "# end\n",
            "line 2: skipped 2 comments",
        ),
        ("id,t,x\n" + ROWS + "# 2024, a good year\n", "line 4: skipped 1 comment"),
        ("#id,t,x\n#-,date,m\n" + ROWS, "skipped 1 comment"),
        ("t,id,x\n1,a,5\n2,a,6\n\nSource: lab 7\nEnd of data\n", "line 5: skipped 2 footnotes"),
        ("t id x\n1 a 5\n% moved\n3 a 6\n", "line 3: skipped 1 comment"),
        ("t,id,x\n1,a,5\n#2,a,9\n3,a,6\n", "line 3: skipped 1 comment"),
    ],
    ids=lambda text: text[:20],
)
def test_comments_and_annotations_are_skipped_and_counted(read, text, counted):
    table = read(text, id="id")
    assert (table.keys, table.values.tolist()) == ((("a",),), [[5], [6]])
    assert counted in notes(table)


def test_rows_that_only_resemble_annotations_are_kept(read, save):
    assert read("id,t,x\n#1,1,5\n#2,1,6\n", id="id").keys == (("#1",), ("#2",))
    schema = read("t,x\n2024-01-01,5\n").schema
    queries = read_queries(save("t\nMon 1 Jan 2024\n2024-01-02T10:00\n"), schema)
    assert len(queries.time) == 2


def test_a_repeated_hour_is_met_with_the_flag_that_settles_it(read):
    text = "t,x\n" + "".join(f"2024-11-03 0{hour}:00,{x}.5\n" for x, hour in enumerate("0112"))
    assert "--time-zone" in notes(read(text))
    assert read(text, time_zone="America/Chicago").values[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("text", "time", "values"),
    [
        (
            "year month co2\n2020    1   410.1\n2020    2   410.2\n",
            "year,month",
            [[410.1], [410.2]],
        ),
        ("# by year and month\n# year month x\n 2020 1 5\n 2020 2 6\n", "year,month", [[5], [6]]),
        ("t x\n---- --\n1 5,5\n\n2 6,5\n", "t", [[5.5], [6.5]]),
        ("t x\n2024-01-01 10:00 5\n2024-01-01 11:00 6\n", "t", [[5], [6]]),
        ('"t" "site name" "x"\n1 "New York" 5\n2 "New York" 6\n', "t", [[5], [6]]),
        ("Bill Date   Net cost\n2024-01-20   5\n2024-02-20   6\n", "Bill Date", [[5], [6]]),
        ("t     a     b\n1   5.5   7.5\n2         8.5\n", "t", [[5.5, 7.5], [NAN, 8.5]]),
    ],
)
def test_columns_may_be_split_by_runs_of_spaces(read, text, time, values):
    assert_array_equal(read(text, time=time).values, values)


def test_a_spaced_row_that_lacks_a_cell_is_not_shifted(refusal):
    assert "line 3: the row has 2 cells between spaces" in refusal("t a b\n1 5.5 7.5\n20 8.5\n")


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("2010,2011", [2010, 2011]),
        ("X2010,X2011", [2010, 2011]),
        ("2010 [YR2010],2011 [YR2011]", [2010, 2011]),
        ("t_1,t_2", [1, 2]),
        ("1/22/20,1/23/20", ["2020-01-22", "2020-01-23"]),
        ("2010-01,2010-02", ["2010-01-01", "2010-02-01"]),
        ("Jan 2010,Feb 2010", ["2010-01-01", "2010-02-01"]),
        ("2010Q1,2010Q2", ["2010-01-01", "2010-04-01"]),
    ],
)
def test_times_across_the_header_are_read(read, save, header, times):
    text = f"land,code,area,{header}\nA,x,7,1.5,2.5\nB,y,8,,4.5\n"
    table = read(text, id="land", static="area")
    expected = [pd.Timestamp(t).timestamp() if isinstance(t, str) else t for t in times]
    assert table.time.tolist() == expected * 2
    assert_array_equal(table.values[:, 0], [1.5, 2.5, NAN, 4.5])
    assert (table.static.tolist(), list(table.report.left_out)) == ([[7], [8]], ["code"])
    assert_array_equal(read_against(pd.read_csv(save(text)), table.schema).values, table.values)


def test_a_header_may_hold_several_variables_or_part_of_the_date(read):
    table = read("id,pop_2010,pop_2011,gdp_2011,gdp_2010\na,1,2,4,3\n", id="id", time="year")
    assert (table.schema.variables, table.values.tolist()) == (("pop", "gdp"), [[1, 3], [2, 4]])
    table = read("Year,Jan,Feb\n1970,5,6\n", time="Year,month", values="rain")
    assert (table.schema.variables, table.time.tolist()) == (("rain",), [0, 31 * 86400])
    table = read("name,2010,2011\npop,1,2\ngdp,3,4\n", time="year", **LONG)
    assert (table.schema.variables, table.values.tolist()) == (("gdp", "pop"), [[3, 1], [4, 2]])


def test_what_follows_a_table_with_times_across_is_reported(read):
    table = read("id,2010,2011\na,5,..\nTotal,5,0\nSource: us,,\n", id="id")
    assert table.keys == (("Total",), ("a",))
    assert "line 4: skipped 1 row with no values" in notes(table)
    assert "may be a row of totals" in notes(table)


def test_a_header_that_may_not_be_times_is_not_reshaped(refusal):
    assert "reshape the table to a row for each time" in refusal("id,1,2,3\na,5,6,7\n", id="id")
    assert 'Did you mean "date"' in refusal("date,2010,2011\n1,5,6\n", time="dat")
    assert 'line 3, under "2011": "x"' in refusal("id,2010,2011\na,5,6\nb,7,x\n", id="id")


def test_repeated_names_are_numbered(read):
    table = read("t,cost,cost,cost_2\n1,5,6,7\n")
    assert table.schema.variables == ("cost", "cost_3", "cost_2")
    assert table.values.tolist() == [[5, 6, 7]]
    assert 'the columns named "cost" became "cost", "cost_3"' in notes(table)
    assert read("t,x,x\n1,5,6\n", values="x_2").values.tolist() == [[6]]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet"])
def test_category_names_stay_text_in_a_written_file(read, tmp_path, suffix):
    names = ("007", "1e3", "=1+1", "@home", "a,b")
    path = tmp_path / f"out.{suffix}"
    write_table(pd.DataFrame({"id": range(5), "t": 1, "x": 1.5, "label": names}), path)
    assert read(path, id="id", outcome="label").schema.outcome_classes == names
    assert read(path, id="id", static="label").schema.static[0].categories == names
    if suffix != "parquet":
        assert "'=1+1" in path.read_text()
