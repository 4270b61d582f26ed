"""What recurs on a holiday, on an event named in a column, on a day of the month, or on a date.

Each of those is a factor: it gives a row one of many codes, or none. A code's effect is its rows'
mean departure from the same phase of nearby seasons. Each day counts once, since all series share a
day's luck. Most codes have no effect, and only those that stand out time after time keep one.
"""

import dataclasses
import functools
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.holidays import Holidays
from acssm_jax.forecasting.inputs import Clock, column_owners
from acssm_jax.series.ragged import Observations, Panel
from acssm_jax.series.seasonality import DAY
from acssm_jax.tables import Schema

# A flag, or text with one usual value, marks events if at most this share of the rows have one.
EVENT_SHARE = 0.2
# A row is compared with those at the same phase of this many seasons on either side.
NEARBY_SEASONS, LONGEST_SEASON = 4, 31
ROUNDS = 4
# An ordinary day's error is within this many standard deviations.
USUAL = 3.0
# The effects are fitted to at most this many of a variable's values. Each needs this many days,
# but for an event's own day, where one is enough.
MOST_VALUES, FEWEST_DAYS = 400_000, 2
# The spread of all days counts as this many of a code's own.
POOLED_SPREAD = 5.0
# The sizes that an effect may have, in standard errors of one day. The first is none at all.
SIZES = np.array([0.0, 1.0, 3.0, 10.0, 30.0])
# Before any evidence, this many more codes are counted as having no effect.
SCEPTICISM = 10.0
MIXTURE_STEPS = 30
LONGEST_MONTH: Final = 31
# A row is at a time if it is off by less than this many steps.
TOLERANCE: Final = 0.5

Codes = Int[np.ndarray, " row"]


class EventSettings(NamedTuple):
    """The tunable numbers of the events."""

    # A row belongs to the first event that it lies one of these after, in days or longer steps.
    offsets: tuple[int, ...] = (0, -1, 1, -2, 2, -3)


class Factor(NamedTuple):
    """Each row's code below `size`, or -1."""

    # The component that it belongs to: by name, or a known column for each kind of event.
    component: str | Int[np.ndarray, " kind"]
    code: Codes
    size: int
    # If above 0, a code is `kind * offsets + offset`, and the kinds share each offset's effect.
    offsets: int = 0


class EventCoder(NamedTuple):
    """Which factors a table has."""

    clock: Clock
    dated: bool
    # For each known column that marks events, its covariate. Otherwise -1.
    covariate: Int[np.ndarray, " known"]
    # The steps between rows that are alike but for events.
    season: float
    holidays: Holidays | None = None
    settings: EventSettings = EventSettings()

    @classmethod
    def of(
        cls,
        schema: Schema,
        clock: Clock,
        panel: Panel,
        periods: Float[np.ndarray, " period"],
        holidays: Holidays | None,
    ) -> Self:
        """The factors of a table, whose seasons have these `periods`."""
        owners = column_owners([each for each in schema.known if not each.past])
        known = panel.known[:, : len(owners)]
        is_flag = (np.isnan(known) | (known == 0) | (known == 1)).all(axis=0)
        share = (known == 1).sum(axis=0) / np.maximum((~np.isnan(known)).sum(axis=0), 1)
        marks = is_flag & (share > 0) & (share <= EVENT_SHARE)
        marks &= np.bincount(owners, share * marks)[owners] <= EVENT_SHARE
        dated = schema.time.kind == "date"
        season = max(periods[periods <= LONGEST_SEASON], default=1.0)
        if dated and round(clock.length / DAY) <= 1:
            season = 7 * DAY / clock.length
        return cls(clock, dated, np.where(marks, owners, -1), float(season), holidays)

    @property
    def unit(self) -> float:
        """The steps in one of the `offsets`."""
        return max(DAY / self.clock.length, 1) if self.dated else 1

    @property
    def reach(self) -> float:
        """How many steps before or after a row an event in a column can lie that it belongs to."""
        longest = max(map(abs, self.settings.offsets)) * self.unit + TOLERANCE
        return longest if (self.covariate >= 0).any() else 0


@dataclasses.dataclass(frozen=True, eq=False)
class Events:
    """The factors at a panel's rows."""

    coder: EventCoder
    panel: Panel

    @functools.cached_property
    def day(self) -> Int[np.ndarray, " row"]:
        """Each row's local day since 1970, or its step if the times are not dates."""
        coder, calendar = self.coder, self.panel.calendar
        return coder.clock.days(calendar) if coder.dated else np.round(calendar).astype(int)

    @functools.cached_property
    def factors(self) -> list[Factor]:
        """From the most specific to the least, which is the order in which they explain a day."""
        coder, factors = self.coder, []
        offsets = coder.settings.offsets
        if coder.holidays is not None:
            kinds = coder.holidays.around(self.day, coder.clock.length, offsets)
            factors.append(_nearest("holidays", kinds, coder.holidays.kinds.max() + 1))
        for covariate in np.unique(coder.covariate[coder.covariate >= 0]):
            columns = np.flatnonzero(coder.covariate == covariate)
            marked = self.panel.known[:, columns] == 1
            kind = np.append(np.where(marked.any(axis=1), marked.argmax(axis=1), -1), -1)
            factors.append(_nearest(columns, kind[self._offset_rows], len(columns)))
        if coder.dated and round(coder.clock.length / DAY) <= 1:
            factors += _calendar_factors(self.day.astype("M8[D]"))
        return factors

    @functools.cached_property
    def _offset_rows(self) -> Int[np.ndarray, "row offset"]:
        """The row that each row lies each offset after, or -1."""
        panel, coder = self.panel, self.coder
        time = panel.time[:, None] - coder.unit * np.array(coder.settings.offsets)
        rows = panel.rows_before(panel.owner[:, None], time + TOLERANCE) - 1
        found = (rows >= panel.offsets[panel.owner, None]) & (panel.time[rows] >= time - TOLERANCE)
        return np.where(found, rows, -1)

    @property
    def size(self) -> int:
        """The number of codes in all factors."""
        return sum(factor.size for factor in self.factors)

    def split(self, effects: Float[np.ndarray, " code"]) -> list[np.ndarray]:
        """Each factor's effects, with a zero at the end for the code -1."""
        ends = np.cumsum([factor.size for factor in self.factors])
        return [np.append(part, 0) for part in np.split(effects, ends)[:-1]]

    def fit(
        self, observed: Observations, values: Float[np.ndarray, " observation"]
    ) -> tuple[Float[np.ndarray, " code"], Float[np.ndarray, " observation"]]:
        """Each code's effect on some values, by backfitting, and the errors left, or NaN."""
        used, errors = slice(-MOST_VALUES, None), np.full(len(values), np.nan)
        if not self.factors or not len(values):
            return np.zeros(self.size), errors
        nearby = _nearby(observed, self.coder.season, used)
        rows, values = observed.rows[used], values[used]
        day = self.day[rows] - self.day[rows].min()
        groups = [_Days.of(factor.code[rows], day) for factor in self.factors]
        every_day = _Days.of(day, 0 * day)
        effects = self.split(np.zeros(self.size))
        terms = np.zeros((len(groups), len(values)))
        for _ in range(ROUNDS):
            net = values - terms.sum(axis=0)
            residual = net - _median(np.append(net, np.nan)[nearby])
            if np.isnan(residual).all():
                return np.zeros(self.size), errors
            _, means = every_day.means(residual)
            middle = np.median(means)
            spread = _spread(means - middle, values)
            # Effects are means, which skewed errors lift above the median on any day.
            residual -= middle + (means - middle).clip(-USUAL * spread, USUAL * spread).mean()
            for index, (factor, days) in enumerate(zip(self.factors, groups, strict=True)):
                residual += terms[index]
                effects[index][:-1] = _factor_effects(factor, *days.means(residual), spread)
                terms[index] = effects[index][factor.code[rows]]
                residual -= terms[index]
            if not terms.any():
                break
        errors[used] = residual
        return np.concatenate([each[:-1] for each in effects]), errors


def _nearest(
    component: str | np.ndarray, kinds: Int[np.ndarray, "row offset"], count: int
) -> Factor:
    """A factor from the kind of event that each row lies each offset after."""
    offset, offsets = (kinds >= 0).argmax(axis=1), kinds.shape[1]
    kind = kinds[np.arange(len(kinds)), offset]
    return Factor(
        component, np.where(kind < 0, -1, kind * offsets + offset), count * offsets, offsets
    )


def _calendar_factors(date: np.ndarray) -> list[Factor]:
    """The day of the month, with a code of its own for the last, and the date in the year."""
    month = date.astype("M8[M]")
    day = (date - month).astype(int)
    is_last = (date + 1).astype("M8[M]") > month
    return [
        Factor("month", np.where(is_last, LONGEST_MONTH - 1, day), LONGEST_MONTH),
        Factor("year", month.astype(int) % 12 * LONGEST_MONTH + day, 12 * LONGEST_MONTH),
    ]


class _Days(NamedTuple):
    """Rows grouped by their code and their day."""

    code: Int[np.ndarray, " group"]
    group: Int[np.ndarray, " row"]

    @classmethod
    def of(cls, code: Codes, day: Int[np.ndarray, " row"]) -> Self:
        """Days in a row with one code are one group, since an event that lasts is one event."""
        days = day.max() + 2
        keys, group = np.unique(code * days + day, return_inverse=True)
        starts = np.diff(keys, prepend=keys[0] - 2) > 1
        return cls(keys[starts] // days, (np.cumsum(starts) - 1)[group])

    def means(self, values: Float[np.ndarray, " row"]) -> tuple[np.ndarray, np.ndarray]:
        """The code and the mean of each group that has both."""
        counts = np.bincount(self.group, ~np.isnan(values))
        sums, kept = np.bincount(self.group, np.nan_to_num(values)), (counts > 0) & (self.code >= 0)
        return self.code[kept], sums[kept] / counts[kept]


def _nearby(observed: Observations, season: float, used: slice) -> Int[np.ndarray, "used nearby"]:
    """Among the `used` observations, those at the same phase of nearby seasons, or -1."""
    turns = np.delete(np.arange(-NEARBY_SEASONS, NEARBY_SEASONS + 1), NEARBY_SEASONS)
    owner, time = observed.owner[used, None], observed.time[used, None] + season * turns
    index = observed.rows_before(owner, time + TOLERANCE) - 1
    found = (index >= observed.offsets[owner]) & (observed.time[index] >= time - TOLERANCE)
    return np.where(found, index - (len(observed.time) - len(owner)), -1).clip(-1, None)


def _median(values: Float[np.ndarray, "row n"]) -> Float[np.ndarray, " row"]:
    """Of what is not NaN, or NaN. It is several times faster than `np.nanmedian`."""
    ordered, count = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1, keepdims=True)
    return np.take_along_axis(ordered, np.hstack([count - 1, count]) // 2, axis=1).mean(axis=1)


def _spread(errors: Float[np.ndarray, " day"], values: np.ndarray) -> float:
    """A standard deviation that events hardly move, and that is not zero where most errors are."""
    quantiles = np.quantile(abs(errors), [0.5, 0.8]) / [0.674, 1.282]
    return float(quantiles.max() or abs(errors).mean()) + 1e-6 * float(abs(values).max()) + 1e-12


def _factor_effects(
    factor: Factor, code: Codes, means: Float[np.ndarray, " day"], spread: float
) -> Float[np.ndarray, " code"]:
    """An event's effect is that of all its factor's events, unless it has shown another."""
    if not factor.offsets:
        # Every day has a code, so what all codes share is no effect.
        usual = np.median(np.bincount(code, means)[code] / np.bincount(code)[code])
        return _shrunk_means(code, means - usual, factor.size, spread)
    by_offset = _shrunk_means(code % factor.offsets, means, factor.offsets, spread)
    shared = np.tile(by_offset, factor.size // factor.offsets)
    fewest = np.where(np.arange(factor.size) % factor.offsets, FEWEST_DAYS, 1)
    return shared + _shrunk_means(code, means - shared[code], factor.size, spread, fewest)


def _shrunk_means(
    code: Codes,
    values: Float[np.ndarray, " day"],
    size: int,
    spread: float,
    fewest: np.ndarray | int = FEWEST_DAYS,
) -> Float[np.ndarray, " code"]:
    """Each code's mean, shrunk by empirical Bayes, and zero where it more likely has no effect.

    The prior is a mixture of `SIZES`, with weights fitted by EM (Stephens, 2017). An error has
    Student's distribution, so that a few days of luck make no effect.
    """
    effects, counts = np.zeros(size), np.bincount(code, minlength=size)
    if not (seen := counts >= fewest).any():
        return effects
    means = np.bincount(code, values, size) / np.maximum(counts, 1)
    squares = np.bincount(code, (values - means[code]) ** 2, size)[seen, None]
    mean, count = means[seen, None], counts[seen, None]
    freedom = POOLED_SPREAD + count - 1
    noise = np.maximum((POOLED_SPREAD * spread**2 + squares) / freedom, spread**2) / count
    variance = noise + (SIZES * spread) ** 2
    log_likelihood = (
        -(np.log(variance) + (freedom + 1) * np.log1p(mean**2 / variance / freedom)) / 2
    )
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    weights = np.ones(len(SIZES))
    for _ in range(MIXTURE_STEPS):
        posterior = likelihood * weights + 1e-300
        posterior /= posterior.sum(axis=1, keepdims=True)
        weights = posterior.sum(axis=0) + SCEPTICISM * (SIZES == 0)
    shrunk = (posterior * mean * (1 - noise / variance)).sum(axis=1)
    effects[seen] = np.where(posterior[:, 0] < 0.5, shrunk, 0)
    return effects
