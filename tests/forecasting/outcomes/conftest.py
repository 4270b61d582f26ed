"""A simulation whose outcomes have known distributions, given any first part of a series."""

from typing import NamedTuple

import numpy as np
import pytest

from acssm_jax.forecasting.outcomes import fit_outcome
from acssm_jax.series.ragged import Panel

ROWS, NOISE = 12, 1.5


def _panel(values, lengths=None, static=None):
    """From values shaped [series, row, variable], a step apart and cut to `lengths`."""
    series, rows, _ = values.shape
    lengths = np.broadcast_to(rows if lengths is None else lengths, series)
    kept = np.arange(rows) < lengths[:, None]
    time = np.nonzero(kept)[1].astype(float)
    static = np.zeros((series, 0)) if static is None else static
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    return Panel(offsets, time, time, values[kept], np.zeros((len(time), 0)), static)


class Cohort(NamedTuple):
    """Noisy readings of a standard normal state. The risk is twice the state, plus `age`."""

    readings: np.ndarray
    age: np.ndarray
    died: np.ndarray
    stay: np.ndarray

    @classmethod
    def draw(cls, series, seed):
        rng = np.random.default_rng(seed)
        state, age = rng.normal(size=(2, series))
        readings = state[:, None] + NOISE * rng.normal(size=(series, ROWS))
        readings[rng.random(readings.shape) < 0.2] = np.nan
        risk = 2 * state + age
        died = rng.random(series) < 1 / (1 + np.exp(1 - risk))
        return cls(readings, age, 1.0 * died, 20 + risk + 0.5 * rng.normal(size=series))

    def panel(self, rows=ROWS):
        return _panel(self.readings[..., None], rows, self.age[:, None])

    def risk(self, rows):
        """The mean and standard deviation of the risk given the first rows, by Bayes' rule."""
        seen = self.readings[:, :rows]
        variance = 1 / (1 + np.isfinite(seen).sum(axis=1) / NOISE**2)
        return 2 * variance * np.nansum(seen, axis=1) / NOISE**2 + self.age, 2 * np.sqrt(variance)


@pytest.fixture(scope="session")
def make_panel():
    return _panel


@pytest.fixture(scope="session")
def draw_cohort():
    return Cohort.draw


@pytest.fixture(scope="session")
def newcomers():
    return Cohort.draw(4000, seed=1)


@pytest.fixture(scope="session")
def fits():
    """A model and its scores for each kind of outcome."""
    cohort = Cohort.draw(900, seed=0)
    return {
        "label": fit_outcome(cohort.panel(), cohort.died, 2, 0),
        "number": fit_outcome(cohort.panel(), cohort.stay, 0, 0),
    }
