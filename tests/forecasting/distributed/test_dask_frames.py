"""A Dask frame gets the answers of one process, however it is partitioned. These run on threads."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax import InputError, TableWarning
from acssm_jax.forecasting.distributed import sampling
from acssm_jax.forecasting.distributed.partitions import hash_ids
from acssm_jax.forecasting.distributed.reading import read_first
from acssm_jax.forecasting.distributed.reporting import merge_notes
from acssm_jax.forecasting.guard import far_notes
from acssm_jax.tables import Columns

pytestmark = pytest.mark.filterwarnings("error::acssm_jax.TableWarning")
ROLES = {"id": "shop", "time": "day"}


def split(frame, parts=5):
    return dd.from_pandas(frame.reset_index(drop=True), npartitions=parts)


@pytest.fixture
def small_sample(monkeypatch):
    """Makes the sample three or four series."""
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 250)
    monkeypatch.setattr(sampling, "FEWEST_SERIES", 2)
    monkeypatch.setattr(sampling, "COUNTED_AT_ONCE", 200)


@pytest.fixture(scope="module")
def full_model(sales):
    roles = ROLES | {"known": "promo", "outcome": "size"}
    return acssm_jax.fit(split(sales), **roles, horizon="7d", epochs=1, quiet=True)


def test_a_table_that_fits_the_sample_gives_the_model_of_one_process(plain, plain_model):
    shuffled = split(plain.sample(frac=1, random_state=0))
    model = acssm_jax.fit(shuffled, **ROLES, horizon="14d", epochs=1, quiet=True)
    pd.testing.assert_frame_equal(model.forecast(plain, "7d"), plain_model.forecast(plain, "7d"))
    assert model.evaluate(shuffled, horizon="3d") == plain_model.evaluate(plain, horizon="3d")


def test_every_method_gives_the_answers_of_one_process(
    sales, full_model, assert_same, small_sample
):
    past, plan = sales[sales["day"] < "2025-03-05"], sales[sales["day"] >= "2025-03-05"]
    plan = plan[["shop", "day", "promo"]]
    # Ids match by their spelling, and most partitions are asked nothing.
    at = plan[plan["shop"] == 3].astype({"shop": str})
    calls = [
        lambda given: full_model.forecast(given(past), "7d", future=given(plan), quantiles=0.9),
        lambda given: full_model.forecast(given(past), "2d", future=plan, wide=True),
        lambda given: full_model.predict(given(past), at=at),
        lambda given: full_model.predict(past, at=given(plan)),
        lambda given: full_model.impute(given(past)),
        lambda given: full_model.outcome(given(past)),
        lambda given: full_model.components(given(past), "2d", future=plan),
        lambda given: full_model.anomalies(given(past), level=0.8),
    ]
    for call in calls:
        lazy = call(split)
        assert isinstance(lazy, dd.DataFrame)
        assert_same(lazy, call(lambda frame: frame))


def test_a_plan_of_events_may_lack_most_series(sales, assert_same):
    events = sales.drop(columns="size").assign(promo=np.where(sales["promo"], "on sale", None))
    with pytest.warns(TableWarning, match="blank at most times"):
        model = acssm_jax.fit(events, **ROLES, known="promo", epochs=1, quiet=True)
    plan = pd.DataFrame({"shop": [4], "day": [pd.Timestamp("2025-03-13")], "promo": "on sale"})
    expected = model.forecast(events, "3d", future=plan)
    assert_same(model.forecast(split(events), "3d", future=plan), expected)


def test_paths_of_different_partitions_are_independent(plain, plain_model):
    at = pd.DataFrame({"shop": range(12), "day": pd.Timestamp("2025-03-12")})
    paths = plain_model.sample(split(plain), at, num_samples=300).compute()
    together = paths.pivot(index="sample", columns="shop", values="value").corr()
    assert together.shape == (12, 12) and (abs(together - np.eye(12)) < 0.3).all(axis=None)


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.set_index("day"),
        lambda frame: frame.set_index("shop"),
        lambda frame: frame.astype({"shop": str}).astype({"shop": "category"}),
        lambda frame: frame.assign(day=frame["day"].dt.strftime("%d.%m.%Y")),
        lambda frame: frame[frame["shop"] == 5],
    ],
)
def test_ids_and_times_may_be_of_any_type_and_in_the_index(plain, plain_model, assert_same, change):
    assert_same(
        plain_model.forecast(change(split(plain)), "3d"), plain_model.forecast(change(plain), "3d")
    )


def test_a_table_without_ids_is_one_series(plain, assert_same):
    one = plain[plain["shop"] == 0].drop(columns="shop")
    model = acssm_jax.fit(split(one), time="day", epochs=1, quiet=True)
    assert_same(model.forecast(split(one), "3d"), model.forecast(one, "3d"))


def test_ids_that_the_reader_takes_for_one_have_one_hash():
    spellings = [[7, -3, 2**62], ["7", " -3", str(2**62)], [7.0, "-3.0", np.uint64(2**62)]]
    hashes = [
        hash_ids(pd.Series(each, dtype=kind))
        for each, kind in zip(spellings, (int, "string", object), strict=True)
    ]
    assert len({tuple(each) for each in hashes}) == 1 and len(set(hashes[0])) == 3
    assert len(set(hash_ids(pd.Series(["caf\xe9", "cafe\u0301 ", "cafe"])))) == 2


def test_what_one_series_shows_of_dates_numbers_and_steps_holds_for_all(
    plain, plain_model, assert_same, small_sample
):
    early = plain[plain["day"].between("2025-01-02", "2025-01-12")]
    # Shop 20 alone shows that days come first, 21 that a comma is decimal, and most have one row.
    others = [(20, "2025-01-25", 1.0), (21, "2025-01-05", 1.5)]
    others += [(shop, "2025-01-03", 30.125) for shop in range(22, 300)]
    others = pd.DataFrame(others, columns=list(plain)).astype({"day": plain["day"].dtype})
    typed = pd.concat([early.assign(sold=early["sold"].round() + 0.125), others]).dropna()
    written = typed.assign(
        day=typed["day"].dt.strftime("%d/%m/%Y"),
        sold=typed["sold"].map(lambda value: f"{value:g}".replace(".", ",")),
    )
    assert_same(plain_model.forecast(split(written), "2d"), plain_model.forecast(typed, "2d"))


def test_a_sample_has_whole_series_and_every_category_however_the_table_is_split(
    sales, small_sample
):
    table = sales.assign(promo=np.where((sales["shop"] == 7) & sales["promo"], "rare", "usual"))
    columns = Columns(**ROLES, known="promo", values="sold")
    ways = split(table, 3), split(table.sample(frac=1, random_state=0), 11)
    first, second = (read_first(way, columns).table for way in ways)
    assert first.schema.known[0].categories == ("rare", "usual")
    assert first.keys == second.keys and 3 <= first.num_series <= 5
    assert (np.diff(first.offsets) == 70).all()


def test_scores_of_a_sample_say_so(plain, plain_model, small_sample):
    scores = plain_model.evaluate(split(plain))
    assert scores["forecast"]["variables"]["sold"]["series"] == 3
    assert "3 series, with 210 of the table's 840 rows" in scores["notes"][-1]


def test_warnings_come_once_with_the_counts_of_one_process(plain, plain_model, small_sample):
    faulty = pd.concat([plain, plain[:30], plain[:9].assign(day=pd.NaT)]).assign(note="x")
    with pytest.warns(TableWarning) as expected:
        plain_model.forecast(faulty, "40d")
    with pytest.warns(TableWarning) as found:
        plain_model.forecast(split(faulty), "40d").compute()
    assert len(expected) >= 4
    assert sorted(str(x.message) for x in found) == sorted(str(x.message) for x in expected)


def test_notes_with_different_examples_are_merged_but_not_those_of_different_columns():
    notes = [
        '"a" is odd in 1 place, from x.csv, line 4.',
        '"b" is odd in 2 places, from x.csv, line 5.',
    ]
    notes.append('"a" is odd in 1,200 places, from y.csv, line 9.')
    first, second = merge_notes(notes, ["a", "b"])
    assert first.startswith('"a" is odd in 1,201 places, from x.csv, line 4. (The examples')
    assert second == notes[1]


def test_a_warning_names_the_series_of_all_partitions():
    def warning(names):
        far, series = np.ones((len(names), 1), bool), np.arange(len(names))
        return far_notes(far, series, [(name,) for name in names], ["sold"])

    names = [f"shop {number:02}" for number in range(30)]
    for parts in ([names[:1], names[1:3]], [names[:14], names[14:15], names[15:]]):
        merged = merge_notes([note for part in parts for note in warning(part)], ["sold"])
        assert merged == warning([name for part in parts for name in part])


def test_a_wrong_request_fails_at_once_and_a_wrong_cell_names_its_series(
    plain, plain_model, small_sample
):
    with pytest.raises(InputError, match="horizon"):
        plain_model.forecast(split(plain), "soon")
    with pytest.raises(InputError, match='no column "shop"'):
        plain_model.forecast(split(plain.drop(columns="shop")), "1d")
    with pytest.raises(InputError, match='no row of the series "99"'):
        plain_model.predict(split(plain), at=plain[:1][["shop", "day"]].assign(shop=99))
    with pytest.raises(InputError, match="has no rows"):
        plain_model.forecast(split(plain[:0]), "1d")
    faulty = plain.assign(sold=np.where(plain.index == 171, np.inf, plain["sold"]))
    with pytest.raises(InputError, match=r'partition 1, row 4 \(series "3"\): "inf"'):
        plain_model.forecast(split(faulty), "1d").compute()


def test_a_partition_that_differs_from_its_frame_is_named(plain, plain_model):
    for other, problem in [
        (plain.drop(columns="sold"), 'partition 1 lacks the column "sold"'),
        (plain.assign(day=1), 'column "day" is int64 in partition 1'),
    ]:
        parts = [dask.delayed(each) for each in (plain, other)]
        with pytest.raises(InputError, match=problem):
            plain_model.forecast(dd.from_delayed(parts, plain[:0], verify_meta=False), "1d")


def test_a_plot_shows_a_few_series(plain, plain_model):
    assert len(plain_model.plot(split(plain), "3d").axes) == 3


def test_a_log_is_summed_up_to_the_last_order_of_any_series(assert_same, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_AGGREGATED_SERIES", 3)
    monkeypatch.setattr(sampling, "MOST_WITNESSES", 2)
    rng, start = np.random.default_rng(0), pd.Timestamp("2025-01-01")
    minutes = pd.to_timedelta(rng.integers(60 * 1440, size=3000), unit="min")
    log = pd.DataFrame({"shop": rng.integers(12, size=3000), "day": start + minutes, "sold": 2})
    log["item"] = np.where(log["shop"] == 5, rng.choice(["tea", "jam"], len(log)), "tea")
    roles = ROLES | {"variable": "item", "value": "sold", "aggregate": "sum", "every": "1d"}
    with warnings.catch_warnings(action="ignore"):
        model = acssm_jax.fit(log, **roles, epochs=1, quiet=True)
        # Only one shop sells jam. Another has a late order, and a third begins on that day.
        late = log[:2].assign(shop=[4, 12], day=pd.Timestamp("2025-03-06 10:00"))
        log = pd.concat([log, late])
        found, expected = model.forecast(split(log), "2d").compute(), model.forecast(log, "2d")
    assert_same(found, expected)
    assert found["day"].min() == pd.Timestamp("2025-03-06")


def test_a_model_s_options_hold_in_every_partition(sales, assert_same, small_sample):
    table = sales[sales["day"].dt.day_of_week < 6].assign(visits=sales["sold"].shift(-12))
    options = {"past": "visits", "static": "size", "holidays": "DE", "bounds": {"sold": (0, 200)}}
    options |= {"values": "sold", "exclude": "2025-02-01..2025-02-10", "horizon": "7d"}
    with warnings.catch_warnings(action="ignore"):
        model = acssm_jax.fit(split(table), **ROLES, **options, epochs=1, quiet=True)
    # A new shop has too few rows to show that Sundays are closed, and another has sold nothing.
    table = pd.concat([table, table[-1:].assign(shop=12), table[-1:].assign(shop=13, sold=np.nan)])
    with pytest.warns(TableWarning) as told:
        expected = model.forecast(table, "7d", exclude="2025-03-01")
    with pytest.warns(TableWarning) as also_told:
        assert_same(model.forecast(split(table), "7d", exclude="2025-03-01"), expected)
    assert (expected["day"].dt.day_of_week < 6).all()
    assert sorted(str(x.message) for x in also_told) == sorted(str(x.message) for x in told)
