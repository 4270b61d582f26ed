"""The comparison's splits and scores, against sums done by hand."""

import numpy as np
import pandas as pd
import pytest

from acssm_jax.errors import InputError
from experiments.tables import cases, methods, scores, splits
from experiments.tables.features import Targets, features


def lines(series, rows):
    """Series `s` is `(s + 1) * time`."""
    return pd.DataFrame(
        [(f"s{s:02}", t, (s + 1.0) * t) for s in range(series) for t in range(rows)],
        columns=["id", "time", "y"],
    )


def answer(truth, median, below=0.0, above=0.0):
    interval = {"q05": median - below, "q50": median, "q95": median + above}
    return truth[["id", "time"]].assign(variable="y", **interval)


def test_no_fit_or_history_reaches_the_times_asked():
    train, questions = splits.later_times(lines(2, 20), ["y"], horizon=3, origins=2)
    assert train["time"].max() == 12
    assert [question.history["time"].max() for question in questions] == [12, 16]
    assert [set(question.truth["time"]) for question in questions] == [{13, 14, 15}, {17, 18, 19}]


@pytest.mark.parametrize(("origin", "last_shown"), [(None, 3), (5, 5)])
def test_unseen_series_are_absent_from_the_fit(origin, last_shown):
    train, [(history, truth)] = splits.unseen_series(lines(10, 9), 30, origin)
    assert (train["id"].nunique(), truth["id"].nunique()) == (7, 3)
    assert set(train["id"]).isdisjoint(history["id"])
    assert (history["time"].max(), truth["time"].min()) == (last_shown, last_shown + 1)


def test_each_cell_is_either_shown_or_asked():
    table = lines(2, 1000)
    train, [(_, truth)] = splits.masked_cells(table, ["y"], outage=10)
    assert train.loc[truth.index, "y"].isna().all()
    pd.testing.assert_series_equal(train["y"].fillna(truth["y"]), table["y"])
    assert 0.06 < len(truth) / len(table) < 0.14


def test_the_seasonal_naive_mase_of_a_line_is_the_mean_number_of_years_ahead():
    case = cases.competition([np.arange(60.0), 7 * np.arange(50.0)], horizon=18, earlier=0)
    found = scores.scaled_scores(case, methods.naive(case))
    assert found == {"error": pytest.approx((12 * 1 + 6 * 2) / 18)}
    assert case.split.train.groupby("id")["time"].max().nunique() == 1


def test_an_earlier_origin_holds_nothing_of_the_test_part():
    case = cases.competition([np.arange(60.0)], horizon=18, earlier=1)
    assert case.split.questions[0].truth["value"].tolist() == list(range(24, 42))
    assert case.rows["value"].max() == 41
    with pytest.raises(InputError, match="--earlier 2"):
        cases.competition([np.arange(60.0)], horizon=18, earlier=2)


def test_a_miss_costs_twenty_times_its_size():
    case = cases.later(lines(1, 10), ["y"], horizon=2)
    truth = case.split.questions[0].truth
    found = scores.scaled_scores(case, [answer(truth, truth["y"] + [0.5, 3], below=1, above=2)])
    assert found == pytest.approx({"error": 1.75, "interval": 3 + 20 * 2 / 2, "coverage": 0.5})


def test_the_relative_error_leaves_out_a_variable_that_never_changes():
    case = cases.later(lines(1, 10).assign(fixed=4.0), ["y", "fixed"], horizon=3)
    truth = case.split.questions[0].truth
    wrong = answer(truth, truth["y"] + 100).assign(variable="fixed")
    found = scores.relative_scores(case, [pd.concat([answer(truth, truth["y"] + 1, 2), wrong])])
    assert found == pytest.approx({"error": 3 / (1 + 2 + 3), "coverage": 1})


def test_a_method_cannot_skip_a_cell():
    case = cases.later(lines(1, 10), ["y"], horizon=3)
    truth = case.split.questions[0].truth
    with pytest.raises(InputError, match="1 of 3 cells"):
        scores.scaled_scores(case, [answer(truth, truth["y"]).iloc[1:]])


def test_the_boosted_baseline_reads_no_value_after_its_origin():
    table = lines(1, 40).assign(other=np.random.default_rng(0).normal(size=40))
    case = cases.later(table, ["y", "other"], horizon=6, seasons=[4])
    targets = Targets(np.arange(30, 36), np.full(6, 29))
    cut = table.copy()
    cut.loc[30:, ["y", "other"]] = np.nan
    found = features(case, table, "y", targets)
    np.testing.assert_array_equal(found.inputs, features(case, cut, "y", targets).inputs)
    np.testing.assert_allclose([found.level, found.scale], [[29] * 6, [1] * 6])
