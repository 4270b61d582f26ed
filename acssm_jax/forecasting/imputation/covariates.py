"""Stage 1: which columns help to impute a variable, in which units, and their values at a cell.

A variable's *partners* are the other variables that move with it. Its *regressors* are known at any
time: the known covariates, the seasons' harmonics, and the trend that the series share.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.imputation.settings import ImputerSettings
from acssm_jax.series.ragged import Observations, Panel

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
# Shifted partners are tried for a table that is long and not wide, which gets room for some more.
FEWEST_ROWS_FOR_SHIFTS, MOST_SHIFTED, SHIFTED_PARTNERS = 1000, 24, 2
# The share of the variance by which a shifted partner has to beat one that is not.
SHIFT_PRICE = 0.01
# Columns are compared by their changes over these numbers of rows.
LAGS = (1, 6)
# From this many series on, their shared trend is learned, as a line through knots.
FEWEST_SERIES, KNOTS = 8, 10
# A period is used only if the table lasts this many turns, and picks neighbours if a series does.
FEWEST_TURNS = 1.5


class CellTimes(NamedTuple):
    """Times at which to impute a variable. `row` is the series' first flat row at or after each."""

    series: Int[np.ndarray, " cell"]
    row: Int[np.ndarray, " cell"]
    time: Float[np.ndarray, " cell"]
    calendar: Float[np.ndarray, " cell"]
    known: Float[np.ndarray, "cell known"]

    @classmethod
    def at_rows(cls, panel: Panel, rows: Int[np.ndarray, " cell"]) -> Self:
        """The cells at some of a panel's own rows."""
        return cls(
            panel.owner[rows], rows, panel.time[rows], panel.calendar[rows], panel.known[rows]
        )


class ScaledColumns(NamedTuple):
    """Some columns of a matrix, and their means and standard deviations."""

    columns: Int[np.ndarray, " chosen"]
    centre: Float[np.ndarray, " chosen"]
    spread: Float[np.ndarray, " chosen"]

    @classmethod
    def of(cls, matrix: Float[np.ndarray, "row column"], columns: Int[np.ndarray, " n"]) -> Self:
        """Measure some columns. A constant's spread is its size, and that of zeros or none is 1."""
        centre, spread = np.zeros(len(columns)), np.ones(len(columns))
        for place, column in enumerate(columns):
            values = matrix[~np.isnan(matrix[:, column]), column].astype(float)
            if values.any():
                pulled = values.clip(*np.quantile(values, [0.002, 0.998], method="nearest"))
                values = pulled if np.ptp(pulled) else values
                centre[place] = values.mean()
                spread[place] = values.std() if np.ptp(values) else abs(values[0])
        return cls(columns, centre, spread)

    def apply(self, matrix: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row chosen"]:
        """The chosen columns, standardised."""
        return (matrix[:, self.columns] - self.centre) / self.spread


class ColumnChoice(NamedTuple):
    """The choices that fix what a cell's features mean.

    Attributes:
        periods: those that pick neighbours and shape the variogram.
        harmonic_periods: those whose sines and cosines are regressors.
        relative: whether a variable is measured against its size nearby, because the series
            differ in size, and not against the mean and spread of all of them.
        partners: for each variable, the others that help to impute it, the best first.
        knots: times on the calendar, through which the series' shared trend is drawn.
    """

    periods: Float[np.ndarray, " period"]
    harmonic_periods: Float[np.ndarray, " harmonic_period"]
    values: ScaledColumns
    known: ScaledColumns
    static: ScaledColumns
    relative: Bool[np.ndarray, " variable"]
    partners: Int[np.ndarray, "variable partner"]
    knots: Float[np.ndarray, " knot"]

    def remeasured(self, sample: Panel) -> Self:
        """The same choices, with the units and knots of another sample."""
        values = ScaledColumns.of(sample.values, self.values.columns)
        return self._replace(values=values, knots=_knots(sample, len(self.knots)))

    def ramps(self, calendar: Float[np.ndarray, " cell"]) -> Float[np.ndarray, "cell ramp"]:
        """Lines that each rise from 0 at a knot to 1 at the next. Equal knots give 0."""
        lengths = np.diff(self.knots)
        since = calendar[:, None] - self.knots[:-1]
        return (since / np.where(lengths > 0, lengths, np.inf)).clip(0, 1)

    def harmonics(
        self, calendar: Float[np.ndarray, " cell"], count: int
    ) -> Float[np.ndarray, "cell wave"]:
        """The sine and cosine of each period's first harmonics, if a step can show them."""
        waves = [np.zeros((len(calendar), 0))]
        for period in self.harmonic_periods:
            turn = np.exp(2j * np.pi / period * calendar)
            orders = int(np.clip(period // 2, 1, count))
            waves.append(np.cumprod(np.repeat(turn[:, None], orders, axis=1), axis=1).view(float))
        return np.hstack(waves)


def choose_columns(
    settings: ImputerSettings, table: Panel, sample: Panel, periods: tuple[float, ...]
) -> ColumnChoice:
    """Choose from a sample of a table. Of the table itself, only the times are read."""
    variables = sample.values.shape[1]
    relative = np.array([_differs_in_size(sample, column) for column in sample.values.T], bool)
    relative |= 2 * relative.sum() >= variables

    shifted = len(sample.time) >= FEWEST_ROWS_FOR_SHIFTS and 1 < variables <= MOST_SHIFTED
    candidates = range(variables * (len(settings.shifts) if shifted else 1))
    changes = _changes(sample, [partner_column(settings, sample, each) for each in candidates])
    count = min(MOST_PARTNERS, variables - 1 + shifted * SHIFTED_PARTNERS)
    count = WIDE_PARTNERS if variables > WIDE else count
    among = changes @ changes.T
    partners = [_forward_selection(among, each, variables, count) for each in range(variables)]

    with_known = [changes[:variables] @ _changes(sample, [each])[0] for each in sample.known.T]
    known = _best(np.array([abs(each).max() for each in with_known]), MOST_KNOWN)
    # Of too many static columns, those of rare categories go.
    static = _best((np.nan_to_num(sample.static) != 0).sum(axis=0), MOST_STATIC)

    longest = sample.elapsed.max(initial=0)
    repeated = [period for period in periods if FEWEST_TURNS * period <= longest]
    covered = np.ptp(table.calendar) if len(table.time) else 0
    return ColumnChoice(
        np.array(repeated[: len(settings.nearest) - 1], float),
        np.array([period for period in periods if FEWEST_TURNS * period <= covered], float),
        ScaledColumns.of(sample.values, np.arange(variables)),
        ScaledColumns.of(sample.known, known),
        ScaledColumns.of(sample.static, static),
        relative,
        np.array(partners, int),
        _knots(sample, KNOTS if len(table) >= FEWEST_SERIES else 0),
    )


def partner_column(
    settings: ImputerSettings, panel: Panel, partner: int
) -> Float[np.ndarray, " row"]:
    """The values of a partner, which is numbered `variable + variables * index of its shift`."""
    index, variable = divmod(partner, panel.values.shape[1])
    values, shift = panel.values[:, variable], settings.shifts[index]
    if not shift:
        return values
    source = panel.position - shift
    inside = (source >= 0) & (source < panel.lengths[panel.owner])
    return np.where(inside, np.roll(values, shift), np.nan)


def _knots(sample: Panel, count: int) -> Float[np.ndarray, " knot"]:
    times = sample.calendar[sample.valued]
    return np.quantile(times if len(times) else [0.0], np.linspace(0, 1, count), method="lower")


def _best(scores: Float[np.ndarray, " column"], count: int) -> Int[np.ndarray, " best"]:
    """The columns with the highest scores. Rounding keeps a change of unit from breaking a tie."""
    return np.argsort(-scores.round(6), kind="stable")[:count]


def _forward_selection(
    correlation: Float[np.ndarray, "partner partner"], variable: int, variables: int, count: int
) -> list[int]:
    """A variable's partners. Each next one adds the most to those before it."""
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


def _changes(
    panel: Panel, columns: list[Float[np.ndarray, " row"]]
) -> Float[np.ndarray, "column change"]:
    """Each column's changes at all `LAGS`, scaled so that a dot product is their correlation.

    Changes are measured against their series' usual ones. A missing change counts as none, so
    columns that are seldom observed together come out as unrelated.
    """
    changes = np.zeros((len(columns), len(LAGS), len(panel.time)))
    for by_lag, column in zip(changes, columns, strict=True):
        seen = Observations.of(panel, column)
        for change, lag in zip(by_lag, LAGS, strict=True):
            later = np.flatnonzero(seen.position >= lag)
            owner, step = seen.owner[later], seen.values[later] - seen.values[later - lag]
            usual = np.bincount(owner, abs(step))[owner] / np.bincount(owner)[owner]
            change[seen.rows[later]] = np.tanh(step / np.where(usual > 0, 3 * usual, 1))
            change /= np.maximum(np.linalg.norm(change), 1) * np.sqrt(len(LAGS))
    return changes.reshape(len(columns), -1)


class Regressors:
    """The regressors of one panel, of which the first `covariates` are from known covariates."""

    def __init__(self, settings: ImputerSettings, choice: ColumnChoice, panel: Panel) -> None:
        self.settings, self.choice, self.panel = settings, choice, panel
        self.covariates = len(choice.known.columns) * (1 + len(settings.trailing_spans))
        self.known = self._standardised(panel.known)
        for values in self.known.T:
            seen, missing = Observations.of(panel, values), np.flatnonzero(np.isnan(values))
            gap = seen.gap(panel.owner[missing], seen.count_before(missing), panel.time[missing])
            values[missing] = np.nan_to_num(gap.previous)
        # A covariate holds until the next row. This is its integral up to each row.
        self.integral = np.zeros_like(self.known)
        if self.known.size:
            held = np.diff(panel.time) * (np.diff(panel.owner) == 0)
            np.cumsum(self.known[:-1] * held[:, None], axis=0, out=self.integral[1:])

    def at(self, cells: CellTimes) -> Float[np.ndarray, "cell regressor"]:
        """The regressors at cells of series that have a row."""
        waves = self.choice.harmonics(cells.calendar, self.settings.regression_harmonics)
        return np.hstack([*self._covariates(cells), waves, self.choice.ramps(cells.calendar)])

    def _standardised(self, known: np.ndarray) -> Float[np.ndarray, "row known"]:
        largest = self.settings.largest_covariate
        return self.choice.known.apply(known).clip(-largest, largest)

    def _covariates(self, cells: CellTimes) -> list[Float[np.ndarray, "cell known"]]:
        """The known covariates as they stand, and their trailing means."""
        if not self.covariates:
            return []
        held, integral = self._held(cells, cells.time)
        given = self._standardised(cells.known)
        spans = self.settings.trailing_spans
        means = [(integral - self._held(cells, cells.time - span)[1]) / span for span in spans]
        return [np.where(np.isnan(given), held, given), *means]

    def _held(self, cells: CellTimes, time: Float[np.ndarray, " cell"]) -> tuple[np.ndarray, ...]:
        """The covariates at some times, and their integrals. The first row's hold before it too."""
        following = self.panel.rows_through(cells.series, time)
        row = np.maximum(following - 1, self.panel.offsets[cells.series])
        since = (time - self.panel.time[row])[:, None]
        return self.known[row], self.integral[row] + since * self.known[row]
