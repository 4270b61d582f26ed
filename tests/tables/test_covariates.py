"""Known covariates, static covariates and outcomes."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from acssm_jax.errors import InputError
from acssm_jax.tables import Covariate, Schema, known_at, read_against, read_queries

NAN = np.nan
SHOPS = """\
shop,t,price,holiday,open,region,area,closed_down,sold
b,1,2.5,none,true,south,80,no,7
a,2,3,easter,false,,120,,6
a,1,2,none,TRUE,north,120,yes,5
a,3,4,none,true,north,,yes,
"""
ROLES = {
    "id": "shop",
    "known": ["price", "holiday", "open"],
    "static": "region,area",
    "outcome": "closed_down",
}
PLAN = "shop,t,price,holiday,open\na,4,1,none,1\nb,4,2,easter,0\n"
STAYS = """\
id,t,name,value,ward
1,0,age,61,icu
1,0,hr,80,icu
1,1,dose,200,icu
1,1,died,1,icu
1,2,dose,0,icu
1,0,dose,0,icu
2,0,age,47,er
2,0,hr,70,er
2,0,dose,50,er
2,0,died,0,er
"""
LONG = {"id": "id", "variable": "name", "value": "value"}


def notes(table):
    return " ".join(table.report.notes())


@pytest.fixture(scope="module")
def shops(read):
    return read(SHOPS, **ROLES)


@pytest.mark.parametrize("as_frame", [False, True])
def test_inputs_and_the_outcome_are_read_and_are_no_variables(read, as_frame):
    table = read(pd.read_csv(io.StringIO(SHOPS)) if as_frame else SHOPS, **ROLES)
    schema = table.schema
    assert schema.variables == ("sold",)
    assert schema.known == (
        Covariate("price"),
        Covariate("holiday", ("easter", "none")),
        Covariate("open"),
    )
    assert schema.static == (Covariate("region", ("north", "south")), Covariate("area"))
    assert table.known.tolist() == [[2, 1, 1], [3, 0, 0], [4, 1, 1], [2.5, 1, 1]]
    assert_array_equal(table.values[:, 0], [5, 6, NAN, 7])
    assert table.static.tolist() == [[0, 120], [1, 80]]
    assert (schema.outcome_classes, table.outcome.tolist()) == (("no", "yes"), [1, 0])
    assert notes(table) == ""


def test_a_schema_with_inputs_survives_json_and_one_from_before_them_loads(shops, read):
    assert Schema.from_json(json.loads(json.dumps(shops.schema.to_json()))) == shops.schema
    plain = read("t,x\n1,2\n").schema
    content = plain.to_json()
    for key in ("known", "static", "outcome_classes"):
        del content[key]
    for key in ("known", "static", "outcome", "outcome_kind"):
        del content["columns"][key]
    assert Schema.from_json(content) == plain


def test_a_long_tables_inputs_may_be_columns_or_variables(read, save):
    table = read(STAYS, **LONG, known="Dose", static=["age", "ward"], outcome="died")
    assert table.schema.variables == ("hr",)
    assert table.known[:, 0].tolist() == [0, 200, 0, 50]
    assert table.static.tolist() == [[61, 1], [47, 0]]
    assert (table.schema.outcome_classes, table.outcome.tolist()) == (("0", "1"), [1, 0])
    assert notes(table) == ""
    for plan in ("id,t,dose\n1,5,25\n", "id,t,name,value\n1,5,dose,25\n"):
        assert read_queries(save(plan), table.schema).known.tolist() == [[25]]


def test_an_outcome_typed_in_another_case_does_not_become_a_variable(read):
    table = read(STAYS.replace("2,0,died", "2,0,Died"), **LONG, outcome="died")
    assert (table.schema.variables, table.outcome.tolist()) == (("age", "dose", "hr"), [1, 0])


def test_a_category_is_found_whatever_its_spaces_and_later_its_case(read, save):
    schema = read("t,k,x\n1,New Year,1\n2,New\xa0Year,1\n3,none,1\n", known="k").schema
    assert schema.known[0].categories == ("New Year", "none")
    assert read_queries(save("t,k\n4,new year\n5,NONE\n"), schema).known.tolist() == [[0], [1]]


def test_a_long_row_with_only_a_known_input_is_kept(read):
    table = read("id,t,name,value,dose\n1,0,,,200\n1,1,hr,80,0\n1,2,,,\n", **LONG, known="dose")
    assert (table.time.tolist(), table.known[:, 0].tolist()) == ([0, 1], [200, 0])
    assert notes(table) == "Left out 1 row with no variable name."


DOSES = "t,amt,conc\n0,200,\n1,0,6\n12,0,2\n12,200,\n"


def test_a_dose_beside_a_sample_keeps_its_size_as_a_known_input(read):
    assert read(DOSES, known="amt").known[:, 0].tolist() == [200, 0, 200]


def test_averaged_values_are_warned_of_only_if_they_disagree(read):
    assert 'line 4, "amt" has 0 and 200 at one time, which became 100' in notes(read(DOSES))
    assert not read("t,x\n1,0.1\n1,0.1\n1,0.1\n").report.warnings
    twice = "t,price,x\n1,3,5\n1,4,5\n"
    assert read(twice, known="price").known.tolist() == [[3.5]]
    for role in ({"known": "price"}, {"target": "price", "target_kind": "number"}):
        assert '"price" that disagree were averaged' in notes(read(twice, **role))


def test_an_input_written_only_at_events_is_none_in_between(read, save):
    text = "t,amt,feast,x\n0,200,,1\n1,.,,2\n2,.,easter,3\n3,.,,4\n"
    table = read(text, known="amt,feast")
    assert table.known.tolist() == [[200, 0], [0, 0], [0, 1], [0, 0]]
    assert "a blank was read as 0" in notes(table)
    plan = read_queries(save("t,amt,feast\n4,,easter\n6,100,\n"), table.schema)
    found = known_at(plan, table, np.zeros(3, int), np.array([4.0, 5, 6]))
    assert found.tolist() == [[0, 1], [0, 0], [100, 0]]


def test_an_input_that_is_measured_now_and_then_is_missing_in_between(read):
    frame = pd.DataFrame({"t": range(30), "x": 1.5, "heat": np.arange(30.0) + 5})
    frame.loc[frame.t % 3 > 0, "heat"] = NAN
    table = read(frame, known="heat")
    assert_array_equal(table.known[:, 0], frame.heat)
    assert '"heat" is missing at 20 of 30 time points, from row 2' in notes(table)


@pytest.mark.parametrize(
    ("cells", "categories"),
    [("0 0 0 a b", ("0", "a", "b")), ("007 12 7 7 7", ("7", "12", "007")), ("1 2 3 4 5", None)],
)
def test_codes_are_categories_and_keep_their_spelling(read, cells, categories):
    text = "t,k,x\n" + "".join(f"{t},{cell},1\n" for t, cell in enumerate(cells.split()))
    assert read(text, known="k").schema.known[0].categories == categories


@pytest.mark.parametrize(
    ("plan", "expected"),
    [
        ("shop,t,holiday,open\na,4,none,1\n", 'line 2: .* "price"'),
        (PLAN + "b,5,,none,1\n", 'line 4: .* "price"'),
        (PLAN + "b,5,1,,1\n", 'line 4: .* "holiday"'),
        (PLAN + "b,5,cheap,none,1\n", 'line 4: "cheap" in column "price" is not a number'),
    ],
)
def test_a_query_that_lacks_a_known_input_is_refused(shops, save, plan, expected):
    def ask():
        queries = read_queries(save(plan), shops.schema)
        known_at(queries, shops, shops.find_series(queries)[queries.series], queries.time)

    with pytest.raises(InputError, match=expected):
        ask()


def test_a_future_that_lacks_a_row_is_refused_with_its_id_and_time(shops, save):
    plan = read_queries(save(PLAN), shops.schema)
    found = known_at(plan, shops, np.array([1, 0, 0]), np.array([4.0, 4, 2]))
    assert found.tolist() == [[2, 0, 0], [1, 1, 1], [3, 0, 0]]
    with pytest.raises(InputError, match='"price", at shop "b", t "5"'):
        known_at(plan, shops, np.array([1, 1]), np.array([4.0, 5]))


def test_an_unseen_category_and_an_unused_column_get_a_note(shops, save):
    plan = read_queries(save("shop,t,price,holiday,open,rain\na,4,1,diwali,1,3\n"), shops.schema)
    assert plan.known.tolist() == [[1, -1, 1]]
    assert 'never saw "diwali" in "holiday"' in notes(plan)
    assert 'Left out "rain": the model does not use it' in notes(plan)
    history = read_against(save(SHOPS.replace("south", "east")), shops.schema)
    assert history.static[:, 0].tolist() == [0, -1]


def test_a_history_needs_no_outcome_and_a_bad_one_does_not_stop_it(shops, save):
    frame = pd.read_csv(io.StringIO(SHOPS))
    without = read_against(frame.drop(columns="closed_down"), shops.schema)
    assert (without.outcome, notes(without)) == (None, "")
    changing = read_against(frame.assign(closed_down=["no", "no", "yes", "no"]), shops.schema)
    assert changing.outcome is None
    assert_array_equal(changing.values, shops.values)
    assert "The outcome was left out" in notes(changing)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("north,,yes", "east,,yes", 'line 5: "east" in column "region" differs from "north"'),
        ("north,,yes", "north,121,yes", 'line 5: "121" in column "area" differs from "120"'),
        ("north,,yes", "north,,no", 'line 5: "no" in column "closed_down" differs from "yes"'),
        ("80,no", "80,yes", 'line 2: "yes" in column "closed_down" is the outcome of every series'),
    ],
)
def test_what_must_be_constant_or_must_vary_is_refused_by_row(refusal, old, new, expected):
    assert expected in refusal(SHOPS.replace(old, new), **ROLES)


@pytest.mark.parametrize(
    "roles",
    [
        {"known": "price", "static": "Price"},
        {"known": "price", "values": "price,sold"},
        {"outcome": "area", "static": "area"},
        {"outcome": "area", "values": "area,sold"},
        {"outcome": "area", "target": "area"},
        {"known": "t"},
        {"static": "shop"},
    ],
)
def test_a_column_has_one_role(refusal, roles):
    assert "is in both --" in refusal(SHOPS, id="shop", **roles)


@pytest.mark.parametrize(("rows", "role"), [(251, "known"), (20_000, "known"), (251, "static")])
def test_text_with_too_many_values_meets_the_limit(refusal, rows, role):
    frame = pd.DataFrame({"id": range(rows), "t": 0, "x": 1.5})
    message = refusal(frame.assign(note="n" + frame.id.astype(str)), id="id", **{role: "note"})
    assert f'"note" has {rows:,} different values' in message
    assert "limit of 250" in message


@pytest.mark.parametrize(
    ("outcomes", "kind", "classes"),
    [
        ([0, 1], None, ("0", "1")),
        ([3, 5, 9], None, None),
        ([3, 5, 5], None, ("3", "5")),
        ([3, 5, 5], "number", None),
        ([0.5, 1.5], "label", ("0.5", "1.5")),
    ],
)
def test_an_outcome_is_a_label_if_few_whole_numbers_recur_among_series(
    read, outcomes, kind, classes
):
    rows = [(id, t, 1.5, y) for id, y in enumerate(outcomes) for t in range(3)]
    frame = pd.DataFrame(rows, columns=["id", "t", "x", "y"])
    table = read(frame, id="id", outcome="y", outcome_kind=kind)
    assert table.schema.outcome_classes == classes
    assert [float(classes[int(y)]) if classes else y for y in table.outcome] == outcomes


PAST = "t,sold,footfall,sky\n1,5,100,sun\n2,6,,rain\n3,7,120,sun\n"


def test_past_covariates_are_read_but_are_no_variables(read, save):
    table = read(PAST, past="footfall,sky")
    assert (table.schema.variables, table.report.notes()) == (("sold",), [])
    np.testing.assert_array_equal(table.known, [[100, 1], [np.nan, 0], [120, 1]])
    schema = Schema.from_json(json.loads(json.dumps(table.schema.to_json())))
    later = read_against(save("t,sold,sky\n4,8,rain\n"), schema)
    np.testing.assert_array_equal(later.known, [[np.nan, 0]])
    assert later.report.absent == ["footfall"]
    assert table.select(table.time > 2).known.tolist() == [[120, 1]]


def test_a_long_tables_variable_may_be_a_past_covariate(read, save):
    long = "t,k,v\n1,sold,5\n1,footfall,100\n2,sold,6\n2,footfall,90\n"
    table = read(long, variable="k", value="v", past="footfall")
    assert (table.values.tolist(), table.known.tolist()) == ([[5], [6]], [[100], [90]])
    with pytest.raises(InputError, match="gives a --past covariate"):
        read_queries(save("t,k,v\n3,footfall,80\n"), table.schema)


def test_a_past_covariate_has_one_role_and_no_future(read, refusal, save):
    assert "both --known and --past" in refusal(PAST, known="sky", past="sky")
    assert "both --past and --values" in refusal(PAST, values="sold,footfall", past="footfall")
    schema = read(PAST, past="footfall").schema
    plan = read_queries(save("t,footfall\n4,\n"), schema)
    found = known_at(plan, read(PAST, past="footfall"), np.array([0, 0]), np.array([3.0, 4]))
    np.testing.assert_array_equal(found, [[120], [np.nan]])
    with pytest.raises(InputError, match=r'line 3: "90" in column "footfall" gives a --past'):
        read_queries(save("t,footfall\n4,\n5,90\n"), schema)
