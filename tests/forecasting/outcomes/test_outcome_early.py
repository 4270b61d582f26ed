"""An outcome asked for part way through a series uses nothing that came later."""

import dataclasses

import numpy as np
import pytest

from acssm_jax.forecasting.outcomes import fit_outcome
from acssm_jax.forecasting.outcomes.features import Prefixes, Summariser, summarise_prefixes


def test_a_training_prefix_is_the_same_whatever_follows_it(draw_cohort):
    panel = draw_cohort(20, seed=0).panel()
    later = panel.time >= 5
    changed = dataclasses.replace(
        panel, time=panel.time + 100 * later, values=np.where(later[:, None], 9.0, panel.values)
    )
    summariser, prefixes = Summariser.of(panel), Prefixes(np.arange(20), np.arange(20) % 6)
    before, after = (summarise_prefixes(summariser, each, prefixes) for each in (panel, changed))
    np.testing.assert_equal(before, after)


def test_a_sign_that_comes_late_helps_only_once_it_has_come(make_panel):
    rng = np.random.default_rng(0)
    outcome, values = np.arange(600) % 2, rng.normal(size=(600, 10, 1))
    values[:, 7:, 0] += 5 * outcome[:, None]
    model, scores = fit_outcome(make_panel(values[:300]), outcome[:300], 2, 0)
    early, late = (model.predict(make_panel(values[300:], rows)).probabilities for rows in (5, 10))
    assert abs(early - 0.5).mean() < 0.07
    assert late[np.arange(300), outcome[300:]].mean() > 0.95
    assert scores["early"]["auroc"] == pytest.approx(0.5, abs=0.1)


def test_a_record_that_is_short_so_far_is_not_taken_for_one_that_death_ended(make_panel):
    # Half die, with records of 4 rows. Until then nothing tells them from the others.
    died, values = np.arange(400) % 2, np.random.default_rng(0).normal(size=(400, 12, 1))
    model, _ = fit_outcome(make_panel(values, np.where(died, 4, 12)), died, 2, 0)
    for rows, true in ((2, 0.5), (4, 0.5), (8, 0)):
        found = model.predict(make_panel(values, rows)).probabilities[:, 1]
        assert found.mean() == pytest.approx(true, abs=0.1)
