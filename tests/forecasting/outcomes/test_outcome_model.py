"""What an outcome does not depend on, what is refused, and the saved form."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import ElasticNet
from sklearn.tree import DecisionTreeRegressor

from acssm_jax.errors import InputError
from acssm_jax.forecasting.outcomes import OutcomeModel, fit_outcome, fitting, linear
from acssm_jax.forecasting.outcomes.trees import Forest, fit_forest

KINDS = ["label", "number"]
SAMPLE = Path(__file__).with_name("format-1.npz")


def answers(model, panel):
    probabilities, quantiles = model.predict(panel)
    return quantiles if probabilities is None else probabilities


@pytest.mark.parametrize("kind", KINDS)
def test_an_answer_does_not_depend_on_the_other_series(fits, draw_cohort, kind):
    model, panel = fits[kind][0], draw_cohort(13, seed=4).panel(np.arange(13)[::-1])
    alone = [answers(model, panel.select(np.array([series])))[0] for series in range(13)]
    np.testing.assert_allclose(answers(model, panel), alone, rtol=1e-10)
    assert np.ptp(alone, axis=0).min() > 0.3
    assert len(answers(model, panel.select(np.arange(0)))) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_units_change_nothing_but_the_answers_unit(draw_cohort, kind):
    cohort = draw_cohort(60, seed=5)
    panel = cohort.panel()
    other = dataclasses.replace(
        panel, time=panel.time * 3.7 + 50, values=panel.values * 1e-6, static=panel.static * 365
    )
    outcome, classes, factor = (cohort.died, 2, 1) if kind == "label" else (cohort.stay, 0, 1440)
    first = answers(fit_outcome(panel, outcome, classes, 0)[0], panel)
    second = answers(fit_outcome(other, outcome * factor, classes, 0)[0], other)
    np.testing.assert_allclose(second / factor, first, rtol=1e-3)
    assert np.corrcoef(first[:, 1], outcome)[0, 1] > 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_gives_the_same_answers(fits, draw_cohort, tmp_path, kind):
    (model, found), panel = fits[kind], draw_cohort(30, seed=6).panel()
    content, arrays = model.to_saved()
    np.savez(tmp_path / "arrays.npz", **arrays)
    content, _ = json.loads(json.dumps([content, found], allow_nan=False))
    with np.load(tmp_path / "arrays.npz", allow_pickle=False) as stored:
        loaded = OutcomeModel.from_saved(content, stored)
    np.testing.assert_array_equal(answers(loaded, panel), answers(model, panel))


def test_a_model_saved_in_format_1_gives_the_answers_that_it_gave_then(make_panel):
    with np.load(SAMPLE) as stored:
        model = OutcomeModel.from_saved({"format": 1, "kind": "number"}, stored)
        panel = make_panel(stored["values"], stored["lengths"], stored["static"])
        np.testing.assert_allclose(answers(model, panel), stored["answers"], rtol=1e-6)


def test_other_columns_are_refused(fits, make_panel):
    model = fits["label"][0]
    with pytest.raises(InputError, match="5 columns"):
        model.predict(make_panel(np.zeros((1, 2, 5))))


def test_predicting_needs_no_heavy_library():
    program = f"""
import sys
import numpy as np
from acssm_jax.forecasting.outcomes import OutcomeModel
from acssm_jax.series.ragged import Panel

model = OutcomeModel.from_saved(dict(format=1, kind="number"), np.load({str(SAMPLE)!r}))
time, one = np.zeros(1), np.ones((1, 1))
model.predict(Panel(np.arange(2), time, time, one, one[:, :0], one))
print(*sorted(sys.modules.keys() & set(["jax", "matplotlib", "scipy", "sklearn"])))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == []


def test_a_copied_tree_predicts_what_scikit_learns_does():
    rng = np.random.default_rng(0)
    features, columns = rng.normal(size=(300, 4)).astype(np.float32), np.array([1, 3])
    target = features[:, 1] * features[:, 3]
    features[rng.random(features.shape) < 0.2] = np.nan
    learner = DecisionTreeRegressor(max_leaf_nodes=30).fit(features[:, columns], target)
    forest = Forest.of_tree(learner.tree_, columns, learner.tree_.value.ravel(), np.ones((1, 1)))
    np.testing.assert_allclose(
        forest.predict(features).ravel(), learner.predict(features[:, columns])
    )


@pytest.mark.parametrize("classes", [2, 3])
def test_boosted_trees_learn_an_interaction(classes):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2400, 2)).astype(np.float32)
    label = ((features[:, 0] > 0.5) * 1 + (features[:, 1] > -0.5)) % classes
    forest = fit_forest(features[:1200], np.arange(2), np.eye(classes)[label[:1200]], 600, rng)
    assert np.mean(forest.predict(features[1200:])[:, -1].argmax(axis=1) == label[1200:]) > 0.95


def test_the_elastic_nets_are_scikit_learns():
    rng, count = np.random.default_rng(0), 200
    design = rng.normal(size=(12, count))
    target = design[0] - 0.2 * design[1] + rng.normal(size=count)
    slopes, _ = linear._elastic_nets(design, target[:, None], np.ones(count))
    for found, penalties in zip(slopes[:-1, 0], linear.PENALTIES[:-1], strict=True):
        lasso, ridge = penalties / [count**0.5, count]
        expected = ElasticNet(lasso + ridge, l1_ratio=lasso / (lasso + ridge)).fit(design.T, target)
        np.testing.assert_allclose(found, expected.coef_, atol=2e-3)


@pytest.mark.parametrize(
    ("outcome", "classes", "cause"),
    [
        ([0, 1] * 4 + [np.nan] * 4, 2, "known for 8 series"),
        ([1] * 12, 2, "the same outcome"),
        ([np.inf, *range(11)], 0, "infinite"),
        ([0, 2] * 6, 2, "from 0 to 1"),
        (range(12), 101, "the limit is 100"),
    ],
)
def test_an_outcome_that_cannot_be_learned_is_refused(draw_cohort, outcome, classes, cause):
    with pytest.raises(InputError, match=cause):
        fit_outcome(draw_cohort(12, seed=0).panel(), np.array(outcome, float), classes, 0)


def test_series_left_out_and_rare_classes_are_reported(draw_cohort, monkeypatch):
    monkeypatch.setattr(fitting, "MAX_CELLS", 2000)
    outcome = np.r_[[np.nan] * 3, 1, [0] * 56]
    found = fit_outcome(draw_cohort(60, seed=0).panel(), outcome, 2, 0)[1]
    unknown, memory, rare, *_ = found["notes"]
    assert "3 series is unknown" in unknown
    assert f"from {found['series']} of 57 series" in memory
    assert "1 of the 2 classes" in rare


@pytest.mark.parametrize("rows", [0, 1])
def test_static_covariates_alone_can_tell_the_outcome(make_panel, rows):
    static = np.linspace(-1, 1, 60)[:, None]
    panel = make_panel(np.full((60, 1, 1), np.nan), rows, static)
    model, _ = fit_outcome(panel, 1.0 * (static[:, 0] > 0), 2, 0)
    np.testing.assert_allclose(answers(model, panel)[[5, -5], 1], [0, 1], atol=0.1)
