"""What must not change an answer: units, other series, other queries, later rows, interruptions."""

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax.forecasting.structural import training

pytestmark = pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
NUMBERS = ["mean", "std", "q05", "q50", "q95"]


@pytest.fixture(scope="module", autouse=True)
def with_a_network():
    """These small tables get a network of their own, so that the rules are shown for it too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "FEWEST_VALUES", 100)
        yield


def make_table(seed, rows=50):
    """Five series of very different sizes, at uneven times, with gaps and a known input."""
    rng, parts = np.random.default_rng(seed), []
    for index, size in enumerate([1, 7, 40, 300, 2000]):
        time = 1000 + rng.choice([0.5, 1, 1, 1, 2.5], rows).cumsum()
        push = rng.choice([0.0, 1], rows, p=[0.8, 0.2])
        shape = 2 + np.sin(time) + push + rng.normal(0, 0.1, (2, rows))
        a, b = np.where(rng.random((2, rows)) < 0.15, np.nan, size * shape * [[1], [0.1]])
        parts.append(pd.DataFrame({"id": f"s{index}", "time": time, "a": a, "b": b, "push": push}))
    return pd.concat(parts, ignore_index=True)


def queries(table):
    """Each series' last row, and three later times."""
    last = table.groupby("id").tail(1)[["id", "time", "push"]]
    later = [last.assign(time=last["time"] + lead, push=lead % 2) for lead in (1, 2, 6)]
    return pd.concat([last, *later])


def answers(fit, table, at):
    return fit(table, known="push", epochs=1).predict(table, at=at)


@pytest.fixture(scope="module", params=[0, 1])
def case(request, fit):
    table = make_table(request.param)
    at = pd.concat([queries(table), table[::9][["id", "time", "push"]]])
    factor = 10 ** np.random.default_rng(request.param).uniform(-9, 9)
    return table, at, factor, answers(fit, table, at)


def assert_close(found, expected):
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=2e-3)


def test_a_factor_on_a_variable_changes_only_its_unit(fit, case):
    table, at, factor, expected = case
    found = answers(fit, table.assign(a=table["a"] * factor), at)
    found.loc[found["variable"] == "a", NUMBERS] /= factor
    assert_close(found, expected)


def test_a_factor_on_time_or_on_a_known_input_changes_nothing(fit, case):
    table, at, factor, expected = case
    scaled = [x.assign(time=x["time"] * factor, push=x["push"] * factor) for x in (table, at)]
    assert_close(answers(fit, *scaled), expected)


def test_a_factor_on_one_series_changes_only_its_unit(fit, case):
    table, at, factor, expected = case
    table = table.copy()
    table.loc[table["id"] == "s2", ["a", "b"]] *= factor
    found = answers(fit, table, at)
    found.loc[found["id"] == "s2", NUMBERS] /= factor
    assert_close(found, expected)


@pytest.fixture(scope="module")
def model(fit):
    return fit(make_table(2), known="push", epochs=1)


def test_an_answer_depends_on_no_other_series_and_no_empty_row(model):
    table = make_table(3)
    at, own = queries(table), table[table["id"] == "s1"]
    padded = pd.concat([own, own[["id"]].assign(time=own["time"] + 0.1)])
    alone = model.predict(padded, at=at[at["id"] == "s1"])
    together = model.predict(table, at=at).query("id == 's1'")
    np.testing.assert_allclose(alone[NUMBERS], together[NUMBERS], rtol=1e-6)


def test_an_answer_depends_on_no_other_asked_time(fit):
    table = make_table(3).drop(columns="push")
    model, at = fit(table, epochs=1), queries(make_table(3))[["id", "time"]]
    more = pd.concat([at, at.assign(time=at["time"] - 0.3), at.assign(time=at["time"] - 20.1)])
    among = model.predict(table, at=more).merge(at)
    np.testing.assert_allclose(among[NUMBERS], model.predict(table, at=at)[NUMBERS], rtol=1e-6)


def test_a_stream_equals_predict_long_after_it_has_dropped_rows(model, tmp_path):
    table = make_table(4, rows=700).query("id < 's2'").sort_values("time")
    table.loc[(table["id"] == "s1") & (table["time"] > 1100), "b"] = np.nan
    stream, sizes = model.stream(), []
    for stop, rows in ((30, 30), (31, 1), (1000, 969), (1399, 399), (1400, 1)):
        stream.update(table[stop - rows : stop])
        at = queries(table[:stop])
        expected = model.predict(table[:stop], at=at)
        np.testing.assert_allclose(stream.predict(at=at)[NUMBERS], expected[NUMBERS], rtol=1e-5)
        stream.save(tmp_path / "stream")
        sizes.append((tmp_path / "stream").stat().st_size)
    # Only the rows that hold nothing but a covariate make a difference.
    assert sizes[-1] < 1.01 * sizes[2]


def test_a_killed_fit_resumes_to_the_same_model(fit, model, tmp_path, monkeypatch):
    train, calls = training._trained, []

    def dying(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return train(*arguments)

    monkeypatch.setattr(training, "_trained", dying)
    table = make_table(2)
    with pytest.raises(KeyboardInterrupt):
        fit(table, known="push", epochs=1, out=tmp_path)
    assert len(list(tmp_path.rglob("network-*.npz"))) == 1
    fit(table, known="push", epochs=1, out=tmp_path)
    resumed = len(calls) - 2
    fit(table, known="push", epochs=1)
    assert len(calls) - 2 - resumed == resumed + 1
    found = acssm_jax.load(tmp_path).predict(table, at=queries(table))
    pd.testing.assert_frame_equal(found, model.predict(table, at=queries(table)), check_exact=True)
