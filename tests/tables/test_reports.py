"""What is left out, merged or assumed is said."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from acssm_jax.tables import describe, summarize

MESSY = """\
rownames,id,t,hr,note,blank
1,a,2024-01-05,60,ok,
2,a,2024-01-05,70,ok,
3,b,2024-01-07,110,ok,
4,b,,1,ok,
5,b,NA,1,ok,
6,,2024-01-09,1,ok,
,,,,,
"""


def test_the_summary_counts_values_before_repeats_are_averaged(read):
    table = read(MESSY, id="id")
    summary = json.loads(json.dumps(summarize(table), allow_nan=False))
    assert table.values.tolist() == [[65], [110]]
    assert summary["variables"] == {"hr": {"count": 3, "mean": 80}}
    assert (summary["series"], summary["rows"], summary["time_points"]) == (2, 3, 2)
    assert summary["time_min"] == "2024-01-05T00:00:00"
    assert summary["time_max"] == "2024-01-07T00:00:00"


def test_rows_and_columns_left_out_are_reported_with_counts(read):
    assert describe(read(MESSY, id="id")).splitlines()[-8:-1] == [
        "Left out 1 row with nothing in it.",
        "Left out 2 rows with no time.",
        "Left out 1 row with no id.",
        'Left out "rownames": it counts the rows (list it in --values to use it).',
        'Left out "note": it holds text, such as "ok".',
        'Left out "blank": it is empty.',
        "Averaged 1 value with others of the same time.",
    ]


def test_values_chooses_the_variables_and_their_order(read):
    table = read("index,t,a,b\n0,1,5,6\n1,2,7,8\n", values="b,index")
    assert table.values.tolist() == [[6, 0], [8, 1]]
    assert table.report.left_out == {"a": "it is not in --values"}


def test_a_long_table_reports_nameless_rows_and_keeps_sodium(read):
    table = read("t,name,x,unit\n1,Na,140,mM\n1,,5,\n2,K,,mM\n", variable="name", value="x")
    assert table.schema.variables == ("Na",)
    assert table.report.rows_without_variable == 1
    assert set(table.report.left_out) == {"unit", "K"}


@pytest.mark.parametrize("code", ["-200", "-9999", "-999.9", "99999"])
def test_a_likely_missing_code_gets_a_warning_until_it_is_named(read, code):
    content = f"t,x\n1,5\n2,{code}\n3,7\n"
    assert f"--missing {code}" in read(content).report.warnings[0]
    table = read(content, missing=code)
    assert_array_equal(table.values[:, 0], [5, np.nan, 7])
    assert table.report.warnings == []


def test_a_code_among_its_neighbours_gets_no_warning(read):
    assert read("t,x\n1,-200\n2,-190\n3,300\n").report.warnings == []


def test_a_missing_code_matches_by_value_and_spares_ids_and_times(read):
    table = read("id;t;x\n99;99;99,0\n99;100;1,5\n", id="id", missing="99")
    assert (table.keys, table.time.tolist()) == ((("99",),), [99, 100])
    assert table.counts.tolist() == [[0], [1]]
    narrow = pd.DataFrame({"t": [1, 2], "x": np.float32([-999.9, 2])})
    assert read(narrow, missing=-999.9).counts.tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("t,é\n1,5\n".encode("cp1252"), "read as Windows-1252"),
        ("Title\nt,x\n1,5\n", "skipped 1 line above the header"),
        ("t,x,y\n1,5,6\n2,7\n", "1 row, from line 3, had fewer cells"),
        ("t;x\n1;1.234\n", '--decimal ","'),
        ("t,x\n13/01/24,5\n", "two-digit year, and was read as 2024-01-13"),
        ("t,x\n1700000000,5\n", "--time-unit s"),
        ("t,x\n45296,5\n", "--time-unit excel"),
        ("t,x\n20240131,5\n", "--time-unit number"),
        ("t,x\n2024-01-31 00:00:00.0000004,5\n", "rounded to the microsecond"),
    ],
)
def test_an_assumption_gets_a_warning(read, content, warning):
    (found,) = read(content).report.warnings
    assert warning in found


def test_ids_match_by_their_spelling(read):
    table = read("id,t,x\n007,1,5\n7,1,5\n7.0,2,5\n10,1,5\n", id="id")
    assert table.keys == (("7",), ("10",), ("007",))
    assert table.ids["id"].tolist() == ["7", "10", "007"]


def test_ids_too_long_for_a_float_stay_apart(read):
    assert read(f"id,t,x\n{2**53},1,5\n{2**53 + 1},1,5\n", id="id").num_series == 2


def test_na_is_no_id_among_numbers_but_is_one_among_words(read):
    assert read("id,t,x\n1,1,5\nNA,1,5\n", id="id").report.rows_without_id == 1
    countries = read("id,t,x\nZA,1,5\nNA,1,5\n", id="id")
    assert countries.keys == (("NA",), ("ZA",))
    assert "--missing NA" in countries.report.warnings[0]


def test_a_row_of_totals_is_no_series_but_a_series_may_be_called_total(read):
    summed = read("id,t,x\na,1,5\na,2,6\nTotal,3,11\n\n", id="id")
    assert summed.keys == (("a",),)
    assert "line 4: skipped 1 row of totals" in summed.report.warnings[0]
    assert read("id,t,x\na,1,5\nb,1,6\nTotal,1,11\n", id="id").num_series == 3


def test_a_target_of_labels_is_no_variable_and_disputed_labels_are_dropped(read):
    table = read("t,x,y\n1,5,up\n2,5,down\n3,5,NA\n4,5,up\n4,5,down\n", target="y")
    assert (table.schema.variables, table.schema.classes) == (("x",), ("down", "up"))
    assert_array_equal(table.target, [1, 0, np.nan, np.nan])
    assert "1 time point unlabelled" in table.report.warnings[0]


def test_a_few_whole_numbers_are_labels_unless_called_numbers(read):
    content = "t,x,y\n1,5,2\n2,5,4\n3,5,4\n"
    assert read(content, target="y").schema.classes == ("2", "4")
    assert read(content, target="y", target_kind="number").target.tolist() == [2, 4, 4]


def test_a_long_tables_target_may_be_one_of_its_variables(read):
    content = "t,name,x\n1,hr,60\n1,state,ill\n2,hr,70\n"
    table = read(content, variable="name", value="x", target="state")
    assert (table.schema.variables, table.schema.classes) == (("hr",), ("ill",))
    assert_array_equal(table.target, [0, np.nan])
