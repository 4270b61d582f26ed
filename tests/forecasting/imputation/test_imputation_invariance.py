"""What an answer may and may not depend on."""

import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest

from acssm_jax.forecasting.imputation import Imputer, fit_imputer, imputer

PERIODS = (12.0,)
LENGTHS = (500, 60, 40, 30, 30, 20, 5, 1)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6)


def fitted(panel):
    return fit_imputer(panel, PERIODS, 0, np.arange(len(panel.time)) % 100 >= 80)


@pytest.fixture(scope="module", params=["one range", "sizes differ"])
def panel(request, make_panel):
    rng = np.random.default_rng(0)
    sizes = np.geomspace(1, 1000 if request.param == "sizes differ" else 1, len(LENGTHS))
    times = [rng.choice([1, 1, 1, 0.4, 2.5], length).cumsum() for length in LENGTHS]
    known = [1.0 * (rng.random((length, 1)) < 0.2) for length in LENGTHS]
    values = []
    for size, time, offer in zip(sizes, times, known, strict=True):
        signal = np.sin(2 * np.pi * time / 12) + rng.normal(0, 0.1, len(time)).cumsum()
        both = 20 + signal[:, None] * [1, -2] + offer + rng.normal(0, 0.2, (len(time), 2))
        values.append(np.where(rng.random(both.shape) < 0.15, np.nan, size * both))
    return make_panel(times, values, known, rng.normal(size=(len(LENGTHS), 1)))


@pytest.fixture(scope="module")
def queries(panel):
    """At some rows, between others, and before each series' first."""
    shift = np.where(np.arange(len(panel.time)) % 3, 0, 0.2)
    shift[panel.offsets[:-1]] = 3
    return dataclasses.replace(panel, time=panel.time - shift, calendar=panel.time - shift)


@pytest.fixture(scope="module")
def model(panel):
    model = fitted(panel)[0]
    assert model.network is not None
    return model


def test_a_change_of_unit_changes_only_the_unit(panel, queries, model):
    factors = np.tile([1e-7, 3.3e5], (len(panel.time), 1))
    if model.choice.relative.all():
        factors[panel.owner == 1] *= 777
    other = dataclasses.replace(
        panel, values=panel.values * factors, known=panel.known * 12.3, static=panel.static / 7
    )
    answers = fitted(other)[0].quantiles(other, dataclasses.replace(queries, known=other.known))
    close(answers / factors[..., None], model.quantiles(panel, queries))


def test_only_series_that_differ_in_size_are_measured_against_their_own(panel, queries, model):
    differ = np.nanmax(panel.values) > 1000
    assert model.choice.relative.tolist() == [differ, differ]
    if differ:
        tiny = dataclasses.replace(panel, values=panel.values * 1e-9)
        close(model.quantiles(tiny, queries) * 1e9, model.quantiles(panel, queries))


def test_an_answer_depends_on_no_other_series_or_asked_time(panel, queries, model, monkeypatch):
    together = model.quantiles(panel, queries)
    for row in np.random.default_rng(0).permutation(len(queries.time))[:25]:
        series = queries.owner[[row]]
        alone = queries.windows(np.array([row]), np.array([row + 1]), series)
        close(model.quantiles(panel.select(series), alone)[0], together[row])

    monkeypatch.setattr(imputer, "GROUP_ROWS", 60)
    asked = np.arange(len(panel)) != 2
    starts = queries.offsets[:-1]
    some = queries.windows(starts, starts + queries.lengths * asked)
    close(model.quantiles(panel, some), together[asked[queries.owner]])


def test_the_last_row_is_filled_from_the_last_rows_alone(panel, model):
    values, first, stop = panel.values.copy(), np.array([0]), panel.offsets[1:2]
    values[200 : LENGTHS[0], 0] = np.nan
    whole = dataclasses.replace(panel, values=values).select(first)
    recent = whole.windows(stop - model.memory, stop)
    last = whole.windows(stop - 1, stop)
    close(model.quantiles(recent, last), model.quantiles(whole, last))

    # Where those rows lack the variable, older ones still answer.
    whole.values[50:, 0] = np.nan
    assert np.isfinite(model.quantiles(whole, last)).all()


def test_an_observed_value_is_its_own_answer_and_asked_values_are_not_read(panel, model):
    answers = model.quantiles(panel, dataclasses.replace(panel, values=panel.values * 0 + 5))
    observed = ~np.isnan(panel.values)
    assert (answers[observed] == panel.values[observed][:, None]).all()


def test_a_masked_value_does_not_reach_its_own_answer(panel, model):
    before = model.score(panel, 1)
    # The scale of an outlier would widen the interval, and its level would move the median.
    for cell in np.random.default_rng(0).permutation(len(before.truth))[:5]:
        values = np.where(panel.values == before.truth[cell], 1e6, panel.values)
        after = model.score(dataclasses.replace(panel, values=values), 1)
        assert after.truth[cell] == 1e6
        close([each[cell] for each in after[3:6]], [each[cell] for each in before[3:6]])


def test_held_out_values_are_unknown_to_the_imputer_that_is_scored_on_them(make_panel, monkeypatch):
    rng, time = np.random.default_rng(0), np.arange(300.0)
    values, trials = rng.normal(size=(300, 2)).cumsum(axis=0), []
    estimates = Imputer.masked_estimates
    monkeypatch.setattr(
        Imputer, "masked_estimates", lambda self, each: trials.append(self) or estimates(self, each)
    )
    for later in (0, 1000):
        fit_imputer(
            make_panel([time], [values + later * (time >= 240)[:, None]]), (), 0, time >= 240
        )
    np.testing.assert_equal(trials[0].to_saved(), trials[1].to_saved())


def test_a_saved_imputer_gives_the_same_answers(panel, queries, model, tmp_path):
    content, arrays = model.to_saved()
    np.savez(tmp_path / "arrays.npz", **arrays)
    with np.load(tmp_path / "arrays.npz") as stored:
        loaded = Imputer.from_saved(json.loads(json.dumps(content)), dict(stored))
    np.testing.assert_array_equal(loaded.quantiles(panel, queries), model.quantiles(panel, queries))


def test_mismatched_arguments_are_refused(panel, model):
    with pytest.raises(ValueError, match="queries for 8 series"):
        model.quantiles(panel, panel.select(np.arange(2)))
    with pytest.raises(ValueError, match="held_out"):
        fit_imputer(panel, (), 0, np.zeros(3, bool))


def test_neither_jax_nor_scipy_is_imported():
    code = (
        "import sys, acssm_jax.forecasting.imputation; print({'jax', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
