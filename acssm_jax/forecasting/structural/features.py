"""What a table's own network reads. Values are measured from the ensemble's centre, in scales."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.structural.ensemble import MemberForecasts
from acssm_jax.forecasting.structural.histories import Cases, Histories, look_up
from acssm_jax.forecasting.structural.lookback import Block, Lookback, row_means
from acssm_jax.forecasting.structural.readings import EARLIER_LEADS, PERIODS, SPANS, TURNS
from acssm_jax.forecasting.structural.sampling import spans
from acssm_jax.forecasting.structural.scales import VIEWS, Scales
from acssm_jax.series.ragged import Panel
from acssm_jax.series.seasonality import Seasons

MOST_OTHERS = 40
# The prior reads a calendar's period of up to this many times the longest series.
SOON = 2


class FeatureSettings(NamedTuple):
    """The tunable numbers of the features."""

    last_values: int = 6
    # Short, middling and long spans of observations to take means over.
    mean_spans: tuple[int, int, int] = (4, 12, 32)
    # In scales. It keeps the log of a mean change finite.
    least_change: float = 0.01
    seasonal_lags: int = 4
    # A value stands in for a season ago if its time is off by no more than this many steps.
    seasonal_tolerance: float = 0.51
    # Whether a season ago is by the local clock, where that has been changed since.
    local_clock: bool = True
    # The most rows with a value that features look back over, and so that a stream keeps.
    longest_window: int = 1400
    # With more other variables than this, each gives fewer features.
    few_others: int = 10
    most_known: int = 24
    phase_harmonics: tuple[int, ...] = (1, 2, 3)
    # Longer histories read alike. On a shared calendar their length would give the date away, and
    # the network would learn each year by heart.
    long_history: int = 16
    # Per step. Only its order of magnitude matters.
    usual_growth: float = 0.003


class FeatureLayout(NamedTuple):
    """Which features a table gets.

    Attributes:
        prior_periods: those that the prior reads, shortest first.
        window: how many rows with a value they look back over.
        horizon: the longest lead in training. A longer one is read as this.
        reads_age: whether time since a series began means something, as in a study.
        centre, spread: standardise a variable's own level, after `asinh(value / knee)`. The spread
            is infinite where levels are not comparable between series or between years.
        study_range: the least and greatest value, if the series are subjects who share a range.
        others: the variables whose recent moves every variable's forecast reads.
    """

    periods: Float[np.ndarray, " period"]
    prior_periods: Float[np.ndarray, " read"]
    window: int
    horizon: float
    reads_age: bool
    knee: Float[np.ndarray, " variable"]
    centre: Float[np.ndarray, " variable"]
    spread: Float[np.ndarray, " variable"]
    study_range: Float[np.ndarray, "variable 2"]
    others: Int[np.ndarray, " other"]
    settings: FeatureSettings = FeatureSettings()

    @classmethod
    def of(
        cls,
        panel: Panel,
        seasons: Seasons,
        calendar_periods: Sequence[float],
        horizon: float,
        scales: Scales,
        *,
        shared: bool,
    ) -> Self:
        """The layout for a panel, whose series share a calendar or not."""
        knee, comparable, settings = scales.knee * scales.unit, scales.comparable, FeatureSettings()
        # A calendar's period that the series have yet to go through serves the later forecasts.
        soon = [
            each for each in calendar_periods if 2 <= each <= SOON * spans(panel).max(initial=0)
        ]
        ranked = dict.fromkeys([*seasons.followed, *seasons.periods, *soon])
        within = [each for each in ranked if each < settings.longest_window]
        periods, longest = (seasons.periods, np.sort(within[:PERIODS])), max(within, default=0)
        window = np.clip(
            max(TURNS * longest, EARLIER_LEADS * horizon), SPANS[-1], settings.longest_window
        )
        logs = np.ma.masked_invalid(np.arcsinh(panel.values / knee))
        spread = logs.std(axis=0).filled(0)
        spread = np.where(comparable & (spread > 1e-9), spread, np.inf)
        others = np.sort(np.argsort(-logs.count(axis=0), kind="stable")[:MOST_OTHERS])
        others = others if len(knee) > 1 else others[:0]
        centre = np.ma.median(logs, axis=0).filled(0)
        ends = np.column_stack([np.fmin.reduce(panel.values), np.fmax.reduce(panel.values)])
        levels = (knee, centre, spread, np.where(comparable[:, None], ends, np.nan))
        return cls(*periods, int(window), horizon, not shared, *levels, others, settings)

    def lookback(self, histories: Histories, variable: int, cases: Cases) -> Lookback:
        """The observations of a variable that each case's features may read."""
        tolerance, local = self.settings.seasonal_tolerance, self.settings.local_clock
        return Lookback.of(histories, variable, cases, self.window, tolerance, local_clock=local)

    @property
    def lag_periods(self) -> Float[np.ndarray, " period"]:
        """The periods that fit in a window."""
        return self.periods[self.periods < self.settings.longest_window]

    def usual(self, variable: int) -> float:
        """A variable's usual value in all series, or NaN if their levels are not comparable."""
        value = self.knee[variable] * np.sinh(self.centre[variable])
        return value if np.isfinite(self.spread[variable]) else np.nan

    def level(self, variable: int, value: np.ndarray) -> np.ndarray:
        """A value on the scale that all series share, or zero."""
        seen = np.arcsinh(value / self.knee[variable])
        return (seen - self.centre[variable]) / self.spread[variable]


def features(
    layout: FeatureLayout,
    histories: Histories,
    variable: int,
    cases: Cases,
    members: MemberForecasts,
    *,
    has_effects: bool,
) -> Block:
    """Everything that the network reads for one variable's cases. What is missing reads as zero."""
    window = layout.lookback(histories, variable, cases)
    series = histories.panel.owner[cases.row]
    variables = histories.panel.values.shape[1]
    which = np.broadcast_to(np.arange(variables) == variable, (len(series), variables))
    blocks = [
        *_ensemble(layout, variable, members),
        *_recent(layout, variable, window, members),
        *_growth(layout, window, members),
        *_timing(layout, histories, cases, members),
        *_covariates(layout, histories, cases, members),
        *(_effects(members) if has_effects else []),
        histories.static[series],
        which,
    ]
    for period in layout.lag_periods:
        blocks += _seasonal(layout, histories, cases, window, period, members)
    blocks += _others(layout, histories, cases)
    return np.nan_to_num(
        np.column_stack([block.astype(np.float32) for block in blocks]), copy=False
    )


def naive_forecasts(
    layout: FeatureLayout, histories: Histories, variable: int, cases: Cases
) -> Block:
    """The last value, and the latest one at the same phase of each period. NaN if there is none."""
    window = layout.lookback(histories, variable, cases)
    seasonal = [window.before_target(window.seasons_ago(each, 1)) for each in layout.lag_periods]
    return window.values(np.hstack([window.latest(1), *seasonal]))


def _deviation(values: Block, members: MemberForecasts) -> Block:
    return np.arcsinh((values - members.centre[:, None]) / members.scale[:, None])


def _ensemble(layout: FeatureLayout, variable: int, members: MemberForecasts) -> list[np.ndarray]:
    weight = np.exp(members.log_weight)
    by_view = np.stack(np.split(weight, len(VIEWS), axis=1), axis=1)
    size = members.centre / members.scale
    return [
        np.arcsinh(members.deviation),
        np.sqrt(by_view.sum(axis=1)),
        by_view[:, 0].sum(axis=1),
        np.sqrt((weight * members.deviation**2).sum(axis=1)),
        np.arcsinh(size),
        1 / (1 + abs(size)),
        members.widening,
        layout.level(variable, members.centre),
        layout.level(variable, members.centre + members.scale),
        np.arcsinh((layout.usual(variable) - members.centre) / members.scale),
        np.log(members.scale / layout.knee[variable]) * np.isfinite(layout.spread[variable]),
    ]


def _recent(
    layout: FeatureLayout, variable: int, window: Lookback, members: MemberForecasts
) -> list[np.ndarray]:
    settings = layout.settings
    short, middle, long = spans = settings.mean_spans
    values = window.values(window.latest(long))
    means = np.column_stack([row_means(values[:, :span]) for span in spans])
    middling = values[:, :middle]
    extremes = np.column_stack([np.fmin.reduce(middling, 1), np.fmax.reduce(middling, 1)])
    changes = abs(np.diff(values, axis=1)) / members.scale[:, None]
    zeros = np.where(np.isnan(values), np.nan, values == 0)
    return [
        _deviation(np.hstack([values[:, : settings.last_values], means, extremes]), members),
        *(np.log(row_means(changes[:, :span]) + settings.least_change) for span in spans),
        *(row_means(zeros[:, :span]) for span in (1, short, long)),
        row_means(np.where(np.isnan(changes), np.nan, changes == 0)[:, :middle]),
        layout.level(variable, values[:, 0]),
        layout.level(variable, means[:, -1]),
    ]


def _growth(layout: FeatureLayout, window: Lookback, members: MemberForecasts) -> list[np.ndarray]:
    """How far a usual rate of growth, and the last season's own, would carry over the lead."""
    short, _, long = layout.settings.mean_spans
    span = min(round(layout.periods[0]) if len(layout.periods) else short, long)
    values = window.values(window.latest(2 * span))
    slope = (row_means(values[:, :span]) - row_means(values[:, span:])) / span
    lead = np.minimum(members.lead, layout.horizon) / members.scale
    usual = layout.settings.usual_growth * members.centre
    return [np.arcsinh(slope * lead), np.arcsinh(usual * lead)]


def _seasonal(
    layout: FeatureLayout,
    histories: Histories,
    cases: Cases,
    window: Lookback,
    period: float,
    members: MemberForecasts,
) -> list[np.ndarray]:
    """The values some seasons ago, as they were and as changes since those seasons' origins."""
    back = window.seasons_ago(period, layout.settings.seasonal_lags)
    lags = window.before_target(back)
    values = window.values(lags)
    moved = values + window.values(window.latest(1)) - window.values(window.before_origin(back))
    neighbours = window.values(window.before_target(back[:, :1] + [1, -1]))
    guesses = [values[:, :3], row_means(values), moved[:, :2], row_means(moved), neighbours]
    held = histories.signals.held[:, : layout.settings.most_known]
    then = np.append(window.observed.rows, 0)[lags[:, 0]]
    return [
        _deviation(np.column_stack(guesses), members),
        lags[:, 0] < 0,
        np.where(lags[:, :1] < 0, 0, held[cases.row] - held[then]),
    ]


def _timing(
    layout: FeatureLayout, histories: Histories, cases: Cases, members: MemberForecasts
) -> list[np.ndarray]:
    panel, origin = histories.panel, histories.origin(cases)
    lead = panel.time[cases.row] - origin
    within = np.minimum(lead, layout.horizon)
    longest = np.inf if layout.reads_age else layout.settings.long_history
    blocks = [
        np.log1p(within),
        within,
        np.log1p(np.maximum(members.lead - lead, 0)),
        1 / np.sqrt(1 + np.minimum(members.seen, longest)),
        members.seen == 0,
    ]
    if layout.reads_age:
        age = np.maximum(origin - histories.start[panel.owner[cases.row]], 0)
        blocks += [age, np.log1p(age), age + within, np.log1p(age + within)]
    for period in layout.periods:
        phase = 2 * np.pi * (panel.calendar[cases.row] / period % 1)
        orders = [n for n in layout.settings.phase_harmonics if n == 1 or 2 * n <= period]
        angles = np.column_stack([np.outer(phase, orders), phase - 2 * np.pi * lead / period])
        blocks += [np.cos(angles), np.sin(angles)]
    return blocks


def _covariates(
    layout: FeatureLayout, histories: Histories, cases: Cases, members: MemberForecasts
) -> list[np.ndarray]:
    """The known covariates' signals at the target, and how they have changed since the origin."""
    if not histories.basis.size:
        return []
    basis, signals = histories.basis[..., : layout.settings.most_known], histories.signals
    scales = signals.smoothed.shape[2]
    # The held value, and it through each lag.
    slow = basis[:, : 1 + scales]
    origin = np.where(members.seen > 0, cases.stop - 1, cases.row)
    return [
        *basis[cases.row].swapaxes(0, 1),
        *(slow[cases.row] - slow[origin]).swapaxes(0, 1),
    ]


def _effects(members: MemberForecasts) -> list[np.ndarray]:
    """The covariates' pooled effect at the target and at the origin."""
    effect, before = members.effect.T
    return [np.arcsinh(np.column_stack([effect, before, effect - before]))]


def _others(layout: FeatureLayout, histories: Histories, cases: Cases) -> list[np.ndarray]:
    """Where the other variables stand, and how they have moved, in units of their usual changes."""
    if not len(layout.others):
        return []
    # These depend on the origin alone, which many cases share.
    starts = histories.window_start(cases, layout.window)
    origins, origin = np.unique(starts + 1j * cases.stop, return_inverse=True)
    bounds, back = np.array([origins.real, origins.imag], int), layout.settings.mean_spans[1] + 1
    latest = []
    for variable in layout.others:
        observed = histories.observations[variable]
        start, stop = observed.count_before(bounds)[..., None]
        index = stop - 1 - np.arange(back)
        latest.append(look_up(observed.values, np.where(index >= start, index, -1)))
    values = np.concatenate(latest)
    usual = row_means(abs(np.diff(values, axis=1)))
    moves = values[:, :1] - np.column_stack([row_means(values[:, 1:4]), row_means(values[:, 1:])])
    moves = np.arcsinh(moves / np.where(usual > 0, usual, np.nan)[:, None])
    moves = moves if len(layout.others) <= layout.settings.few_others else moves[:, 1]
    blocks = []
    for variable, own, moved in zip(
        layout.others, latest, np.split(moves, len(latest)), strict=True
    ):
        blocks.append(moved)
        if np.isfinite(layout.spread[variable]):
            blocks.append(layout.level(variable, own[:, 0]))
    return [np.column_stack(blocks).astype(np.float32)[origin]]
