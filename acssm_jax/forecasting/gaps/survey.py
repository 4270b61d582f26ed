"""What is measured on a table before any fitting: units, and which columns move together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.gaps.neighbours import MOST_PERIODS
from acssm_jax.series.panel import Panel

MOST_PARTNERS, MOST_KNOWN, MOST_STATIC = 8, 8, 24
# Series differ in size if the large ones are this many times the small ones...
SIZE_RATIO = 4.0
# ...and the logs of their sizes differ this many times more than a series' values do.
SIZE_CONTRAST = 1.5
# Columns are compared by their changes over these numbers of rows.
LAGS = (1, 6)
# From this many series on, their common course over time is learned, as a line through knots.
FEWEST_SERIES, KNOTS = 8, 10
# A period picks neighbours only if a series lasts this many turns of it.
FEWEST_TURNS = 1.5


class Standard(NamedTuple):
    """Some columns of a matrix, and their means and standard deviations."""

    columns: Int[np.ndarray, " chosen"]
    centre: Float[np.ndarray, " chosen"]
    spread: Float[np.ndarray, " chosen"]

    def apply(self, matrix: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row chosen"]:
        """The chosen columns, standardised."""
        return (matrix[:, self.columns] - self.centre) / self.spread


class Survey(NamedTuple):
    """The choices that fix what a cell's features mean.

    Attributes:
        periods: those that pick neighbours and shape the variogram.
        harmonic_periods: those whose sines and cosines are regressors.
        relative: whether a variable is measured against its size nearby, because the series
            differ in size, and not against the mean and spread of all of them.
        partners: for each variable, the others that help to fill it, the best first.
        knots: times on the calendar, through which the series' common course is drawn.
    """

    periods: Float[np.ndarray, " period"]
    harmonic_periods: Float[np.ndarray, " harmonic_period"]
    values: Standard
    known: Standard
    static: Standard
    relative: Bool[np.ndarray, " variable"]
    partners: Int[np.ndarray, "variable partner"]
    knots: Float[np.ndarray, " knot"]


def survey(sample: Panel, periods: tuple[float, ...], series: int) -> Survey:
    """Measure a sample of a table that has this many `series`."""
    variables = sample.values.shape[1]
    relative = np.array([_differs_in_size(sample, column) for column in sample.values.T], bool)
    relative |= 2 * relative.sum() >= variables
    likeness = _likeness(sample)
    np.fill_diagonal(likeness, -1)
    partners = _best(likeness[:, :variables], min(MOST_PARTNERS, variables - 1))
    known = _best(likeness[:, variables:].max(axis=0, initial=0), MOST_KNOWN)
    # Of too many static columns, those of rare categories go.
    static = _best((np.nan_to_num(sample.static) != 0).sum(axis=0), MOST_STATIC)
    starts, stops = sample.offsets[:-1], sample.offsets[1:]
    longest = (sample.time[stops - 1] - sample.time[starts]).max(initial=0)
    repeated = [period for period in periods if FEWEST_TURNS * period <= longest]
    knots = np.zeros(0)
    if series >= FEWEST_SERIES and len(sample.time):
        knots = np.unique(np.quantile(sample.calendar, np.linspace(0, 1, KNOTS), method="lower"))
    return Survey(
        np.array(repeated[:MOST_PERIODS], float),
        np.array(periods, float),
        standard(sample.values, np.arange(variables)),
        standard(sample.known, known),
        standard(sample.static, static),
        relative,
        partners,
        knots,
    )


def standard(matrix: Float[np.ndarray, "row column"], columns: Int[np.ndarray, " n"]) -> Standard:
    """Measure some columns. A constant's spread is its size, and that of zeros or nothing is 1."""
    centre, spread = np.zeros(len(columns)), np.ones(len(columns))
    for place, column in enumerate(columns):
        values = matrix[~np.isnan(matrix[:, column]), column].astype(float)
        if values.any():
            pulled = values.clip(*np.quantile(values, [0.002, 0.998], method="nearest"))
            values = pulled if np.ptp(pulled) else values
            centre[place] = values.mean()
            spread[place] = values.std() if np.ptp(values) else abs(values[0])
    return Standard(columns, centre, spread)


def _best(scores: Float[np.ndarray, "*row column"], count: int) -> Int[np.ndarray, "*row best"]:
    """The columns with the highest scores. Rounding keeps a change of unit from breaking a tie."""
    return np.argsort(-scores.round(6), axis=-1, kind="stable")[..., :count]


def _differs_in_size(panel: Panel, column: Float[np.ndarray, " row"]) -> bool:
    present = np.nan_to_num(column) != 0
    owner, size = panel.owner[present], abs(column[present])
    _, owner, counts = np.unique(owner, return_inverse=True, return_counts=True)
    if len(counts) < 2 or counts.max() < 2:
        return False
    sizes = np.bincount(owner, size) / counts
    within = np.bincount(owner, abs(size / sizes[owner] - 1)) / counts
    small, large = np.quantile(sizes, [0.03, 0.97], method="nearest")
    usual = np.median(within[counts > 1])
    return bool(large > SIZE_RATIO * small and np.log(large / small) > 4 * SIZE_CONTRAST * usual)


def _likeness(panel: Panel) -> Float[np.ndarray, "variable column"]:
    """How well each variable's changes agree with each variable's and each known input's.

    Changes are measured against their series' usual ones, and count only where both are observed.
    """
    matrix, variables = np.hstack([panel.values, panel.known]), panel.values.shape[1]
    likeness = np.zeros((variables, matrix.shape[1]))
    for lag in LAGS:
        changes = np.zeros(matrix.shape[::-1])
        for change, column in zip(changes, matrix.T, strict=True):
            rows = np.flatnonzero(~np.isnan(column))
            same = panel.owner[rows[lag:]] == panel.owner[rows[:-lag]]
            later, earlier = rows[lag:][same], rows[:-lag][same]
            owner, step = panel.owner[later], column[later] - column[earlier]
            usual = np.bincount(owner, abs(step))[owner] / np.bincount(owner)[owner]
            change[later] = np.tanh(step / np.where(usual > 0, 2 * usual, 1))
            change /= max(np.linalg.norm(change), 1)
        likeness += abs(changes[:variables] @ changes.T)
    return likeness
