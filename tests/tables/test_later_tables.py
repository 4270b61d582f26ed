"""A model's later tables and queries are read in the terms of its first."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from acssm_jax.errors import InputError
from acssm_jax.tables import Schema, read_against, read_queries

NAN = np.nan


@pytest.fixture(scope="module")
def first(read):
    return read("id;t;hr;temp\n7;13/01/1970;60;36,5\n8;14/01/1970;-200;37\n", id="id", missing=-200)


def test_variables_keep_the_models_order_and_differences_are_reported(first, save):
    table = read_against(save("TEMP,T,Id,extra\n38.5,1970-01-02,9,1\n"), first.schema)
    assert_array_equal(table.values, [[NAN, 38.5]])
    assert (table.time.tolist(), table.ids.to_dict("list")) == ([86400], {"id": [9]})
    assert table.report.absent == ["hr"]
    assert table.report.left_out == {"extra": "it is not in the model"}


def test_the_first_tables_formats_settle_only_what_a_later_one_leaves_open(first, save):
    doubtful = read_against(save("id;t;hr\n7;02/01/1970;1,234\n"), first.schema)
    assert (doubtful.time[0], doubtful.values[0, 0]) == (86400, 1.234)
    plain = read_against(save("id,t,hr\n7,01/13/1970,1.5\n"), first.schema)
    assert (plain.time[0], plain.values[0, 0]) == (12 * 86400, 1.5)


def test_missing_codes_add_to_the_saved_ones(first, save):
    table = read_against(save("id,t,hr,temp\n7,1970-01-02,-200,x\n"), first.schema, missing=["x"])
    assert table.counts.tolist() == [[0, 0]]


@pytest.mark.parametrize("name", [8, 8.0, "8"])
@pytest.mark.parametrize("time", ["02/01/1970", pd.Timestamp("1970-01-02")])
def test_a_one_row_dataframe_finds_its_series_whatever_the_types(first, name, time):
    row = pd.DataFrame([{"id": name, "t": time, "hr": None, "temp": 37.5}])
    table = read_against(row, first.schema)
    assert (first.find_series(table).tolist(), table.time.tolist()) == ([1], [86400])
    assert_array_equal(table.values, [[NAN, 37.5]])


def test_queries_are_sorted_and_distinct_and_their_other_columns_unread(first, save):
    content = "id,t,hr\n9,1970-01-03,?!\n7,1970-01-02,1\n9,1970-01-01,2\n7,1970-01-02,3\n"
    queries = read_queries(save(content), first.schema)
    assert first.find_series(queries).tolist() == [0, -1]
    assert (queries.time / 86400).tolist() == [1, 0, 2]
    assert queries.values.shape == (3, 0)


def test_a_model_of_a_long_table_takes_long_and_wide_ones(read, save):
    schema = read("t,name,x\n1,hr,60\n1,temp,37\n", variable="name", value="x").schema
    for content in ("t,name,x\n2,Temp,38\n2,mood,good\n", "t,temp,mood\n2,38,good\n"):
        table = read_against(save(content), schema)
        assert_array_equal(table.values, [[NAN, 38]])
        assert (table.report.absent, list(table.report.left_out)) == (["hr"], ["mood"])


def test_labels_keep_their_numbers_and_the_target_may_be_absent(read, save):
    schema = read("t,x,y\n1,5,down\n2,5,up\n", target="y").schema
    table = read_against(save("t,x,y\n1,5,up\n2,5,flat\n"), schema)
    assert_array_equal(table.target, [1, NAN])
    assert '"flat"' in table.report.warnings[0]
    assert read_against(save("t,x\n1,5\n"), schema).target is None


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t,hr\n1970-01-02,5\n", 'no column "id"'),
        ("id,t,pulse\n7,1970-01-02,5\n", "none of the model's variables"),
        ("id,t,hr\n7,3,5\n", "plain numbers, but the model was fitted on dates"),
        ("id,t,hr\n7,1970-01-02 00:00Z,5\n", "fitted on dates without a time zone"),
    ],
)
def test_a_table_in_other_terms_is_refused(first, save, content, cause):
    with pytest.raises(InputError, match=cause):
        read_against(save(content), first.schema)


def test_a_saved_schema_keeps_its_keys(read):
    table = read("t,x,dose\n1,2,5\n2,3,\n3,4,\n", known="dose")
    saved = json.loads(json.dumps(table.schema.to_json()))
    assert saved["known"] == [
        {"name": "dose", "categories": None, "blank_is_none": True, "past": False}
    ]
    assert (saved["columns"]["known"], saved["time"]["kind"]) == (["dose"], "number")
    # Every field has a key, or saving would lose it.
    for record, keys in [(table.schema, saved), (table.schema.time, saved["time"])]:
        assert len(vars(record)) == len(keys)
    assert len(vars(table.schema.columns)) == len(saved["columns"])


def test_a_schema_survives_json(first):
    assert Schema.from_json(json.loads(json.dumps(first.schema.to_json()))) == first.schema


@pytest.mark.parametrize(
    "damage",
    [
        {"variables": "hr"},
        {"columns": {}},
        {"time": {"kind": "moon", "dtype": "int64"}},
        {"decimal": 3},
    ],
)
def test_a_damaged_schema_is_refused(first, damage):
    with pytest.raises(InputError, match="damaged"):
        Schema.from_json(first.schema.to_json() | damage)
