"""Past covariates: the lags by which they lead a variable, and their values as known at an origin.

A past covariate is known as far ahead as its lag. Beyond that a plain forecast stands in for it, so
no value after the origin is ever read.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.saved import Part
from acssm_jax.series.ragged import Panel, Ragged
from acssm_jax.stats.recurrence import carried_forward, unforeseen

# Lags are looked for up to this many steps, and this share of a typical series.
LONGEST_LAG, LAG_SHARE = 200, 0.25
MOST_LAGS_EACH, MOST_LAGS = 6, 24
# A lag's correlation must be this large, and this many standard errors above the opposite lag's.
LEAST_CORRELATION, LEAST_SCORE = 0.15, 4.0
# Series are compared by what a running mean did not foresee, with each of these memories.
MEMORIES = (1e-3, 8.0)
MOST_POINTS, MOST_VARIABLES = 100_000, 16
# The logarithm is asinh(value / knee), with the knee at this share of the usual size.
KNEE_SHARE = 0.02
# The plain forecasts to choose from: the mean of this many values, and whether it drifts.
WINDOWS, DRIFT_STEPS = (1, 4, 12), (0, 24)
# A row is at a time if it is off by less than this many steps.
TOLERANCE: Final = 0.25
# The steps ahead at which a plain forecast's error is measured.
LEADS: Final = (0, 1, 2, 4, 8, 16, 32)

Rows = Int[np.ndarray, " n"]
Times = Float[np.ndarray, " n"]


class PastLags(NamedTuple):
    """Each past covariate is read in two forms, itself and its logarithm, both standardised."""

    # The columns that lead some variable, and by how many steps.
    column: Int[np.ndarray, " lag"]
    steps: Int[np.ndarray, " lag"]
    knee: Float[np.ndarray, " past"]
    centre: Float[np.ndarray, "past 2"]
    spread: Float[np.ndarray, "past 2"]
    # Each column's plain forecast is the mean of its last `window` values `period` steps apart,
    # and drifts as that mean has over the last `drift` steps, unless that is zero.
    period: Int[np.ndarray, " past"]
    window: Int[np.ndarray, " past"]
    drift: Int[np.ndarray, " past"]
    # That forecast's mean absolute error at `LEADS`.
    error: Float[np.ndarray, "past 2 lead"]

    @classmethod
    def of(
        cls, panel: Panel, past: Float[np.ndarray, "row past"], periods: Sequence[float] = ()
    ) -> Self | None:
        """Find the lags of a panel's past covariates, if any. `periods` are its seasons."""
        if not past.size:
            return None
        usual = np.ma.masked_invalid(abs(past)).mean(axis=0).filled(0)
        knee = np.where(usual > 0, usual, 1) * np.where((past <= 0).any(axis=0), 1, KNEE_SHARE)
        forms = np.ma.masked_invalid(_forms(past, knee))
        centre, spread = forms.mean(axis=0).filled(0), forms.std(axis=0).filled(0)
        whole = [round(each) for each in periods if each % 1 == 0 and each <= LONGEST_LAG]
        column, steps = _leading(panel, forms[..., 1].filled(np.nan), max(whole, default=1))
        if not len(column):
            return None
        ones, error = np.ones(len(knee), int), np.zeros((len(knee), 2, len(LEADS)))
        spread = np.where(spread > 0, spread, np.inf)
        found = cls(column, steps, knee, centre, spread, ones, ones.copy(), 0 * ones, error)
        read = found.read(panel, past).forms
        for index in np.unique(column):
            choices = list(itertools.product([1, *whole[:2]], WINDOWS, DRIFT_STEPS))
            errors = [_forecast_errors(panel, read[:, index], *choice) for choice in choices]
            best = int(np.argmin([each[1].sum() for each in errors]))
            found.period[index], found.window[index], found.drift[index] = choices[best]
            found.error[index] = errors[best]
        return found

    @property
    def reach(self) -> int:
        """How many steps before a row the values lie that its lags may read."""
        return int(self.steps.max() + (self.period * (self.window + 1) + self.drift).max() + 1)

    def read(self, series: Ragged, past: Float[np.ndarray, "row past"]) -> "PastValues":
        """Prepare some series, whose time is in steps. A missing value is the one before it."""
        forms = (_forms(past, self.knee) - self.centre) / self.spread
        given = ~np.isnan(past) | (series.position == 0)[:, None]
        return PastValues(self, series, carried_forward(np.nan_to_num(forms), given[..., None]))


PAST_LAGS = Part(
    PastLags,
    "lags",
    column="column",
    steps="steps",
    knee="knee",
    centre="centre",
    spread="spread",
    period="period",
    window="window",
    drift="drift",
    error="error",
)


@dataclasses.dataclass(frozen=True, eq=False)
class PastValues:
    """The past covariates of some series."""

    lags: PastLags
    series: Ragged
    forms: Float[np.ndarray, "row past 2"]

    @functools.cached_property
    def _forecasts(self) -> dict[int, "_PlainForecast"]:
        lags = self.lags
        return {
            k: _PlainForecast.of(
                self.series, self.forms[:, k], lags.period[k], lags.window[k], lags.drift[k]
            )
            for k in np.unique(lags.column).tolist()
        }

    def at(self, rows: Rows, origin: Times) -> Float[np.ndarray, "n lag 2"]:
        """Each lag at some rows, from the values up to each row's `origin` time."""
        owner, found = self.series.owner[rows], []
        for column, steps in zip(self.lags.column.tolist(), self.lags.steps, strict=True):
            then = self.series.time[rows] - steps
            values = self.forms[_row_at(self.series, owner, then, origin), column]
            if (late := then > origin + TOLERANCE).any():
                values[late] = self._forecasts[column].at(owner[late], then[late], origin[late])
            found.append(values)
        return np.stack(found, axis=1)

    def errors(self, rows: Rows, origin: Times) -> Float[np.ndarray, "n lag 2"]:
        """The mean absolute error of `at`, which is zero as far ahead as each lag."""
        lead = self.series.time[rows] - origin
        errors = [
            [np.interp(lead - steps, LEADS, form) for form in self.lags.error[column]]
            for column, steps in zip(self.lags.column, self.lags.steps, strict=True)
        ]
        return np.moveaxis(np.array(errors), 2, 0)


class _PlainForecast(NamedTuple):
    """One covariate's mean and slope as each row knows them."""

    series: Ragged
    period: int
    mean: Float[np.ndarray, "row 2"]
    slope: Float[np.ndarray, "row 2"]

    @classmethod
    def of(
        cls, series: Ragged, forms: Float[np.ndarray, "row 2"], period: int, window: int, drift: int
    ) -> Self:
        def ago(steps: int) -> Rows:
            return _row_at(series, series.owner, series.time - steps, series.time)

        mean = np.mean([forms[ago(period * turn)] for turn in range(window)], axis=0)
        if not drift:
            return cls(series, period, mean, 0 * mean)
        span = period * max(drift // period, 1)
        slope = (mean - mean[ago(span)]) / span
        return cls(series, period, mean + slope * period * (window - 1) / 2, slope)

    def at(self, owner: Rows, time: Times, origin: Times) -> Float[np.ndarray, "n 2"]:
        back = self.period * np.ceil((time - origin - TOLERANCE) / self.period)
        row = _row_at(self.series, owner, time - back, origin)
        return self.mean[row] + back[:, None] * self.slope[row]


def _forms(past: Float[np.ndarray, "row past"], knee: np.ndarray) -> np.ndarray:
    return np.stack([past, np.arcsinh(past / knee)], axis=-1)


def _row_at(series: Ragged, owner: Rows, time: Times, origin: Times) -> Rows:
    """The last row up to each time and no later than the origin, or else the series' first."""
    after = series.rows_through(owner, np.minimum(time + TOLERANCE, origin))
    return np.maximum(after - 1, series.offsets[owner])


def _forecast_errors(
    series: Ragged, forms: Float[np.ndarray, "row 2"], period: int, window: int, drift: int
) -> Float[np.ndarray, "2 lead"]:
    forecast = _PlainForecast.of(series, forms, period, window, drift)
    rows = np.arange(len(forms))[:: len(forms) * len(LEADS) // MOST_POINTS + 1]
    errors = np.zeros((2, len(LEADS)))
    for index, lead in list(enumerate(LEADS))[1:]:
        own = rows[series.elapsed[rows] >= lead]
        guess = forecast.at(series.owner[own], series.time[own], series.time[own] - lead)
        errors[:, index] = abs(guess - forms[own]).mean(axis=0) if len(own) else 0
    return np.maximum.accumulate(errors, axis=1)


def _leading(
    panel: Panel, past: Float[np.ndarray, "row past"], period: int
) -> tuple[Int[np.ndarray, " lag"], Int[np.ndarray, " lag"]]:
    """The columns and lags that lead a variable most clearly, by prewhitened cross-correlation."""
    longest = int(np.clip(LAG_SHARE * np.median(panel.lengths[panel.lengths > 0]), 1, LONGEST_LAG))
    commonest = np.argsort(np.isnan(panel.values).sum(axis=0), kind="stable")[:MOST_VARIABLES]
    values = panel.values[:, commonest]
    sizes = np.ma.masked_invalid(abs(values)).mean(axis=0).filled(0)
    knees = np.where(sizes > 0, sizes, 1) * np.where((values <= 0).any(axis=0), 1, KNEE_SHARE)
    columns = np.hstack([np.arcsinh(values / knees), past])
    strength = np.zeros((past.shape[1], longest))
    for memory in MEMORIES:
        surprises = _surprises(panel, columns, memory, period, longest)
        for variable in surprises[:, : len(commonest)].T:
            found = _lead_strength(variable, surprises[:, len(commonest) :], longest)
            strength = np.maximum(strength, found)
    strength[np.argsort(np.argsort(-strength, axis=1), axis=1) >= MOST_LAGS_EACH] = 0
    best = np.argsort(-strength, axis=None, kind="stable")[:MOST_LAGS]
    column, lag = np.unravel_index(np.sort(best[strength.flat[best] > 0]), strength.shape)
    return column, lag + 1


def _surprises(
    panel: Panel, columns: Float[np.ndarray, "row column"], memory: float, period: int, gap: int
) -> Float[np.ndarray, "point column"]:
    """What a running mean and the season leave, standardised, on one grid of steps.

    The series follow each other with `gap` steps between them. What is missing is zero.
    """
    moves = np.where(panel.position > 0, np.diff(np.round(panel.time), prepend=0), gap + 1)
    place = np.cumsum(np.minimum(moves, gap + 1)).astype(int)
    grid = np.zeros((place[-1] + gap + 1, columns.shape[1]))
    phase = panel.owner * period + np.round(panel.calendar).astype(int) % period
    for column, result in zip(columns.T, grid.T, strict=True):
        rows = np.flatnonzero(~np.isnan(column) & (place > place[-1] - MOST_POINTS))
        later = np.diff(panel.owner[rows], prepend=-1) == 0
        surprise, rows = unforeseen(column[rows, None], later, memory)[:, 0], rows[later]
        surprise = surprise - _group_means(phase[rows], surprise)
        size = _group_means(panel.owner[rows], abs(surprise))
        # A soft limit keeps two outliers from passing for a lag.
        result[place[rows]] = np.tanh(surprise / (3 * size + 1e-9))
    return grid


def _group_means(group: Rows, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return np.bincount(group, values)[group] / np.bincount(group)[group]


def _lead_strength(
    variable: Float[np.ndarray, " point"], past: Float[np.ndarray, "point past"], longest: int
) -> Float[np.ndarray, "past lag"]:
    """By how much each lag's correlation exceeds the opposite lag's, where chance is ruled out.

    Series that only move together, or share a season, correlate alike in both directions.
    """
    size = 2 ** int(np.ceil(np.log2(len(variable) + longest)))
    spectra = np.fft.rfft(variable, size) * np.fft.rfft(past.T, size).conj()
    norms = np.linalg.norm(variable) * np.linalg.norm(past, axis=0)[:, None]
    correlation = abs(np.fft.irfft(spectra, size)) / np.maximum(norms, 1e-12)
    leads, follows = correlation[:, 1 : longest + 1], correlation[:, : -longest - 1 : -1]
    # Series that move together are fewer than their count, which the other lags then show.
    chance = np.median(np.hstack([leads, follows]), axis=1, keepdims=True) / 0.6745
    fewest = np.minimum(np.count_nonzero(variable), np.count_nonzero(past, axis=0))[:, None]
    error = np.maximum(chance, 1 / np.sqrt(np.maximum(fewest, 1)))
    excess = leads - np.maximum(follows - error, 0)
    return np.where(excess > np.maximum(LEAST_CORRELATION, LEAST_SCORE * error), excess, 0)
