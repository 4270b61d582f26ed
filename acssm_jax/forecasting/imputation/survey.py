"""What is measured on a table before any fitting: units, and which columns move together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.imputation.neighbours import MOST_PERIODS
from acssm_jax.series.panel import Panel

MOST_PARTNERS, MOST_KNOWN, MOST_STATIC = 8, 8, 24
# A table of more variables than this has few cells for each, and so gives each fewer partners.
WIDE, WIDE_PARTNERS = 64, 4
# Series differ in size if the log of the large ones over the small exceeds this many times a
# series' own relative variation. The ratio that this asks for stays within the bounds.
SIZE_CONTRAST, SIZE_RATIOS = 6.0, (3.0, 15.0)
# They also do if a single one is this many times the median.
LONE_SIZE_RATIO = 100.0
# Added to a partner's own variance, so that a near copy of an earlier one gains little.
REDUNDANCY_FLOOR = 0.02
# A partner may be another variable as it was this many rows before, as upstream is to downstream.
SHIFTS = (0, 1, -1, 2, -2, 3, -3, 5, -5, 8, -8)
# That is tried for a table that is long and not wide, which gets room for some more partners.
FEWEST_ROWS_FOR_SHIFTS, MOST_SHIFTED, SHIFTED_PARTNERS = 1000, 24, 2
# The share of the variance by which a shifted partner has to beat one that is not.
SHIFT_PRICE = 0.01
# Columns are compared by their changes over these numbers of rows.
LAGS = (1, 6)
# From this many series on, their common course over time is learned, as a line through knots.
FEWEST_SERIES, KNOTS = 8, 10
# A period is used only if the table lasts this many turns, and picks neighbours if a series does.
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


def survey(table: Panel, sample: Panel, periods: tuple[float, ...]) -> Survey:
    """Measure a sample of a table. Of the table itself, only the times are read."""
    variables = sample.values.shape[1]
    relative = np.array([_differs_in_size(sample, column) for column in sample.values.T], bool)
    relative |= 2 * relative.sum() >= variables
    lagged = len(sample.time) >= FEWEST_ROWS_FOR_SHIFTS and 1 < variables <= MOST_SHIFTED
    candidates = variables * (len(SHIFTS) if lagged else 1)
    columns = [partner_values(sample, each) for each in range(candidates)]
    correlation = _correlation_of_changes(sample, [*columns, *sample.known.T])
    count = min(MOST_PARTNERS, variables - 1 + lagged * SHIFTED_PARTNERS)
    count = WIDE_PARTNERS if variables > WIDE else count
    among = correlation[:candidates, :candidates]
    partners = np.array(
        [_partners(among, each, variables, count) for each in range(variables)], int
    )
    known = _best(abs(correlation[:variables, candidates:]).max(axis=0), MOST_KNOWN)
    # Of too many static columns, those of rare categories go.
    static = _best((np.nan_to_num(sample.static) != 0).sum(axis=0), MOST_STATIC)
    starts, stops = sample.offsets[:-1], sample.offsets[1:]
    longest = (sample.time[stops - 1] - sample.time[starts]).max(initial=0)
    repeated = [period for period in periods if FEWEST_TURNS * period <= longest]
    covered = np.ptp(table.calendar) if len(table.time) else 0
    return Survey(
        np.array(repeated[:MOST_PERIODS], float),
        np.array([period for period in periods if FEWEST_TURNS * period <= covered], float),
        standard(sample.values, np.arange(variables)),
        standard(sample.known, known),
        standard(sample.static, static),
        relative,
        partners,
        _knots(sample, KNOTS if len(table) >= FEWEST_SERIES else 0),
    )


def partner_values(panel: Panel, partner: int) -> Float[np.ndarray, " row"]:
    """The column of a partner, which is `variable + variables * index of its shift`."""
    index, variable = divmod(partner, panel.values.shape[1])
    values, shift = panel.values[:, variable], SHIFTS[index]
    if not shift:
        return values
    rows = np.arange(len(values)) - shift
    inside = (panel.offsets[panel.owner] <= rows) & (rows < panel.offsets[panel.owner + 1])
    return np.where(inside, values.take(rows, mode="clip"), np.nan)


def remeasured(earlier: Survey, sample: Panel) -> Survey:
    """The same choices, with the units and knots of another sample."""
    return earlier._replace(
        values=standard(sample.values, earlier.values.columns),
        knots=_knots(sample, len(earlier.knots)),
    )


def _knots(sample: Panel, count: int) -> Float[np.ndarray, " knot"]:
    times = sample.calendar[~np.isnan(sample.values).all(axis=1)]
    return np.quantile(times if len(times) else [0.0], np.linspace(0, 1, count), method="lower")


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


def _best(scores: Float[np.ndarray, " column"], count: int) -> Int[np.ndarray, " best"]:
    """The columns with the highest scores. Rounding keeps a change of unit from breaking a tie."""
    return np.argsort(-scores.round(6), kind="stable")[:count]


def _partners(
    correlation: Float[np.ndarray, "partner partner"], variable: int, variables: int, count: int
) -> list[int]:
    """Forward selection: each next partner is the one that adds the most to those before it."""
    chosen: list[int] = []
    factors = np.zeros((0, len(correlation)))
    for _ in range(count):
        shared = correlation[variable] - factors[:, variable] @ factors
        own = 1 + REDUNDANCY_FLOOR - (factors**2).sum(axis=0)
        gain = shared**2 / np.maximum(own, REDUNDANCY_FLOOR)
        gain[variables:] -= SHIFT_PRICE
        gain[variable::variables] = gain[chosen] = -np.inf
        best = int(_best(gain, 1)[0])
        chosen.append(best)
        factor = (correlation[best] - factors[:, best] @ factors) / np.sqrt(own[best])
        factors = np.vstack([factors, factor])
    return chosen


def _differs_in_size(panel: Panel, column: Float[np.ndarray, " row"]) -> bool:
    present = np.nan_to_num(column) != 0
    owner, size = panel.owner[present], abs(column[present])
    _, owner, counts = np.unique(owner, return_inverse=True, return_counts=True)
    if len(counts) < 2 or counts.max() < 2:
        return False
    sizes = np.bincount(owner, size) / counts
    within = np.bincount(owner, abs(size / sizes[owner] - 1)) / counts
    small, large = np.quantile(sizes, [0.1, 0.9], method="nearest")
    contrast = np.clip(np.exp(SIZE_CONTRAST * np.median(within[counts > 1])), *SIZE_RATIOS)
    return bool(large > contrast * small or sizes.max() > LONE_SIZE_RATIO * np.median(sizes))


def _correlation_of_changes(
    panel: Panel, columns: list[Float[np.ndarray, " row"]]
) -> Float[np.ndarray, "column column"]:
    """The correlation of some columns' changes.

    Changes are measured against their series' usual ones. A missing change counts as none, so
    columns that are seldom observed together come out as unrelated.
    """
    correlation = np.zeros((len(columns), len(columns)))
    for lag in LAGS:
        changes = np.zeros((len(columns), len(panel.time)))
        for change, column in zip(changes, columns, strict=True):
            rows = np.flatnonzero(~np.isnan(column))
            same = panel.owner[rows[lag:]] == panel.owner[rows[:-lag]]
            later, earlier = rows[lag:][same], rows[:-lag][same]
            owner, step = panel.owner[later], column[later] - column[earlier]
            usual = np.bincount(owner, abs(step))[owner] / np.bincount(owner)[owner]
            change[later] = np.tanh(step / np.where(usual > 0, 3 * usual, 1))
            change /= np.maximum(np.linalg.norm(change), 1)
        correlation += changes @ changes.T / len(LAGS)
    return correlation
