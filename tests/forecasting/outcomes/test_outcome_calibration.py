"""Outcomes are as sure as the rows so far allow, and no surer."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn import metrics

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.outcomes import fit_outcome
from acssm_jax.series.ragged import Panel

STAGES = [0, 1, 4, 12]


@pytest.mark.parametrize("rows", STAGES)
def test_probabilities_are_close_to_the_true_ones(fits, newcomers, rows):
    mean, deviation = newcomers.risk(rows)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    true = special.expit(mean[:, None] + deviation[:, None] * nodes - 1) @ weights / weights.sum()
    probabilities = fits["label"][0].predict(newcomers.panel(rows)).probabilities
    found = probabilities[:, 1]
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert abs(found - true).mean() < 0.4 * abs(true.mean() - true).mean()
    for fifth in np.split(np.argsort(found), 5):
        assert found[fifth].mean() == pytest.approx(true[fifth].mean(), abs=0.06)


@pytest.mark.parametrize("rows", STAGES)
def test_quantiles_are_close_to_the_true_ones(fits, newcomers, rows):
    mean, deviation = newcomers.risk(rows)
    true = stats.norm(20 + mean[:, None], np.hypot(deviation, 0.5)[:, None])
    quantiles = fits["number"][0].predict(newcomers.panel(rows)).quantiles
    assert (np.diff(quantiles) > 0).all()
    np.testing.assert_allclose(true.cdf(quantiles).mean(axis=0), LEVELS, atol=0.04)
    assert (abs(quantiles - true.ppf(LEVELS)) / true.std())[:, 1:-1].mean() < 0.3


def test_the_reported_scores_are_those_on_new_series(fits, newcomers):
    model, scores = fits["label"]
    found = model.predict(newcomers.panel()).probabilities[:, 1]
    assert scores["auroc"] == pytest.approx(metrics.roc_auc_score(newcomers.died, found), abs=0.03)
    assert scores["log_loss"] == pytest.approx(metrics.log_loss(newcomers.died, found), abs=0.04)
    assert scores["log_loss"] < scores["early"]["log_loss"] < scores["baseline"]["log_loss"]
    model, scores = fits["number"]
    median = model.predict(newcomers.panel()).quantiles[:, 3]
    assert scores["mae"] == pytest.approx(abs(median - newcomers.stay).mean(), rel=0.1)
    assert scores["coverage"] == pytest.approx(0.9, abs=0.03)


def test_noise_is_not_learned_and_the_scores_say_so(make_panel):
    rng = np.random.default_rng(0)
    known, new = (make_panel(values) for values in rng.normal(size=(2, 150, 5, 3)))
    model, scores = fit_outcome(known, 1.0 * (np.arange(150) < 45), 2, 0)
    assert abs(model.predict(new).probabilities[:, 1] - 0.3).mean() < 0.08
    assert "no better than by its base rate" in scores["notes"][-1]


def test_three_classes_are_told_by_a_known_covariate(make_panel):
    rng = np.random.default_rng(0)
    kind, blank = np.arange(180) % 3, make_panel(np.full((180, 4, 1), np.nan))
    dose = (kind[blank.owner] - 1) * blank.time + 0.3 * rng.normal(size=720)
    panel = Panel(blank.offsets, blank.time, blank.time, blank.values, dose[:, None], blank.static)
    model, _ = fit_outcome(panel.select(np.arange(90)), kind[:90], 3, 0)
    probabilities = model.predict(panel.select(np.arange(90, 180))).probabilities
    assert probabilities[np.arange(90), kind[90:]].mean() > 0.9


def test_a_skewed_number_gets_intervals_in_proportion_to_its_size(draw_cohort, newcomers):
    cohort = draw_cohort(200, seed=2)
    model, scores = fit_outcome(cohort.panel(), np.exp(cohort.stay - 20), 0, 0)
    quantiles, truth = model.predict(newcomers.panel()).quantiles, np.exp(newcomers.stay - 20)
    inside = (quantiles[:, 1] < truth) & (truth < quantiles[:, 5])
    for half in np.split(np.argsort(quantiles[:, 3]), 2):
        assert inside[half].mean() == pytest.approx(0.9, abs=0.06)
    assert np.median(quantiles[:, 5] / quantiles[:, 1]) < 60  # The true ratio is about 30.
    # No constant has a smaller absolute error than the baseline.
    costs = np.exp(cohort.stay - 20)
    assert scores["baseline"]["mae"] == pytest.approx(abs(costs - costs[:, None]).mean(1).min())


@pytest.mark.parametrize("wild", [-999, 1e12])
def test_one_wild_outcome_is_reported_and_leaves_the_intervals_alone(draw_cohort, newcomers, wild):
    cohort = draw_cohort(60, seed=3)
    model, scores = fit_outcome(cohort.panel(), np.r_[wild, cohort.stay[1:] - 20], 0, 0)
    quantiles = model.predict(newcomers.panel()).quantiles
    assert np.median(quantiles[:, 5] - quantiles[:, 1]) < 9  # About 4 without the wild one.
    assert f"({wild:g}, for one)" in scores["notes"][0]


def test_death_in_the_liver_clinic_is_ranked_from_the_first_visit(data_dir):
    visits = pd.read_csv(data_dir / "tables/pbcseq.csv")
    patients, day = visits.groupby("id"), visits["day"].to_numpy(float)
    values = visits.loc[:, "ascites":"stage"].to_numpy(float)
    offsets, age = np.r_[0, patients.size().cumsum()], patients[["age"]].first().to_numpy()
    panel = Panel(offsets, day, day, values, values[:, :0], age)
    died = (patients["status"].first() == 2).to_numpy(float)
    train, test = np.split(np.random.default_rng(0).permutation(312), [219])
    model, _ = fit_outcome(panel.select(train), died[train], 2, 0)
    first_visit = panel.windows(offsets[test], offsets[test] + 1, test)
    for history, least in ((first_visit, 0.8), (panel.select(test), 0.88)):
        assert metrics.roc_auc_score(died[test], model.predict(history).probabilities[:, 1]) > least
