"""Regressors that are known at any time: known inputs, cycles and the series' common course."""

import numpy as np
from jaxtyping import Float

from acssm_jax.forecasting.imputation.neighbours import Cells, Column, rows_from
from acssm_jax.forecasting.imputation.survey import Survey
from acssm_jax.series.panel import Panel

# A known input acts on later times too, through its means over these numbers of past steps.
TRAILING_SPANS = (2.0, 8.0, 32.0)
HARMONICS = 4
# In standard deviations. An input unlike any in training counts as one at this distance.
LARGEST_INPUT = 20.0


class Design:
    """The regressors of one panel. The first are the known inputs as they stand."""

    def __init__(self, survey: Survey, panel: Panel) -> None:
        self.survey, self.panel = survey, panel
        self.known = self._standardised(panel.known)
        for values in self.known.T:
            missing = np.flatnonzero(np.isnan(values))
            ends = Column(panel, values).ends(panel.owner[missing], missing, panel.time[missing])
            values[missing] = np.nan_to_num(ends.previous)
        # An input holds until the next row. This is its integral up to each row.
        self.integral = np.zeros_like(self.known)
        if self.known.size:
            held = np.diff(panel.time) * (np.diff(panel.owner) == 0)
            np.cumsum(self.known[:-1] * held[:, None], axis=0, out=self.integral[1:])

    def __call__(self, cells: Cells) -> Float[np.ndarray, "cell regressor"]:
        """The regressors at cells of series that have a row."""
        waves = harmonics(cells.calendar, self.survey, HARMONICS)
        return np.hstack([*self._inputs(cells), waves, ramps(cells.calendar, self.survey)])

    def _standardised(self, known: np.ndarray) -> Float[np.ndarray, "row known"]:
        return self.survey.known.apply(known).clip(-LARGEST_INPUT, LARGEST_INPUT)

    def _inputs(self, cells: Cells) -> list[Float[np.ndarray, "cell known"]]:
        if not self.known.shape[1]:
            return []
        held, integral = self._held(cells, cells.time)
        given = self._standardised(cells.known)
        means = [
            (integral - self._held(cells, cells.time - span)[1]) / span for span in TRAILING_SPANS
        ]
        return [np.where(np.isnan(given), held, given), *means]

    def _held(self, cells: Cells, time: Float[np.ndarray, " cell"]) -> tuple[np.ndarray, ...]:
        """The inputs at some times, and their integrals. The first row's reach back before it."""
        following = rows_from(self.panel, cells.series, np.nextafter(time, np.inf))
        row = np.maximum(following - 1, self.panel.offsets[cells.series])
        since = (time - self.panel.time[row])[:, None]
        return self.known[row], self.integral[row] + since * self.known[row]


def input_count(survey: Survey) -> int:
    """How many of the regressors are known inputs and their trailing means."""
    return len(survey.known.columns) * (1 + len(TRAILING_SPANS))


def regressor_count(survey: Survey) -> int:
    """How many regressors there are."""
    time = np.zeros(0)
    waves, course = harmonics(time, survey, HARMONICS), ramps(time, survey)
    return input_count(survey) + waves.shape[1] + course.shape[1]


def ramps(calendar: Float[np.ndarray, " cell"], survey: Survey) -> Float[np.ndarray, "cell ramp"]:
    """Lines that each rise from 0 at one knot to 1 at the next. Between equal knots they stay 0."""
    lengths = np.diff(survey.knots)
    since = calendar[:, None] - survey.knots[:-1]
    return (since / np.where(lengths > 0, lengths, np.inf)).clip(0, 1)


def harmonics(
    calendar: Float[np.ndarray, " cell"], survey: Survey, count: int
) -> Float[np.ndarray, "cell wave"]:
    """The sine and cosine of each period's first harmonics, short of those that a step aliases."""
    waves = [np.zeros((len(calendar), 0))]
    for period in survey.harmonic_periods:
        turn = np.exp(2j * np.pi / period * calendar)
        orders = int(np.clip(period // 2, 1, count))
        waves.append(np.cumprod(np.repeat(turn[:, None], orders, axis=1), axis=1).view(float))
    return np.hstack(waves)
