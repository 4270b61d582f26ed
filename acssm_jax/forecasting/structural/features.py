"""What the network reads of a case. Values are measured from the experts' centre, in scales."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.structural.experts import Opinions
from acssm_jax.forecasting.structural.histories import Cases, Histories, Track
from acssm_jax.forecasting.structural.scales import VIEWS, Scales
from acssm_jax.series.panel import Panel

LAST_VALUES = 6
MEAN_SPANS = (4, 12, 32)
SEASONAL_LAGS = 4
# A value stands in for a season ago if its time is off by no more than this many steps.
SEASONAL_SLACK = 0.51
# The most rows with a value that features look back over, and so that a stream keeps.
LONGEST_WINDOW = 1400
MOST_OTHERS, MOST_KNOWN = 40, 24
PHASE_HARMONICS = (1, 2, 3)
# Longer histories read alike. On a shared calendar their length would give the date away, and the
# network would learn each year by heart.
LONG_HISTORY = 16
# Per step. Only its order of magnitude matters.
USUAL_GROWTH = 0.003

ByCase = Float[np.ndarray, " case"]
Block = Float[np.ndarray, "case feature"]


class Layout(NamedTuple):
    """Which features a table gets.

    Attributes:
        window: how many rows with a value they look back over.
        horizon: the longest lead in training. A longer one is read as this.
        reads_age: whether time since a series began means something, as in a study.
        centre, spread: standardise a variable's own level, after `asinh(value / knee)`. The spread
            is infinite where levels are not comparable between series or between years.
        others: the variables whose recent moves every variable's forecast reads.
    """

    periods: Float[np.ndarray, " period"]
    window: int
    horizon: float
    reads_age: bool
    knee: Float[np.ndarray, " variable"]
    centre: Float[np.ndarray, " variable"]
    spread: Float[np.ndarray, " variable"]
    others: Int[np.ndarray, " other"]

    @classmethod
    def of(
        cls, panel: Panel, periods: np.ndarray, horizon: float, scales: Scales, *, shared: bool
    ) -> Self:
        """The layout for a panel, whose series share a calendar or not."""
        knee, comparable = scales.knee * scales.unit, scales.comparable
        fitting = periods[periods < LONGEST_WINDOW]
        window = np.clip(
            (SEASONAL_LAGS + 1) * fitting.max(initial=0), MEAN_SPANS[-1], LONGEST_WINDOW
        )
        levels = np.ma.masked_invalid(np.arcsinh(panel.values / knee))
        spread = levels.std(axis=0).filled(0)
        spread = np.where(comparable & (spread > 1e-9), spread, np.inf)
        others = np.sort(np.argsort(-levels.count(axis=0), kind="stable")[:MOST_OTHERS])
        others = others if len(knee) > 1 else others[:0]
        centre = np.ma.median(levels, axis=0).filled(0)
        return cls(periods, int(window), horizon, not shared, knee, centre, spread, others)

    @property
    def lag_periods(self) -> Float[np.ndarray, " period"]:
        """The periods that fit in a window."""
        return self.periods[self.periods < LONGEST_WINDOW]

    def usual(self, variable: int) -> float:
        """A variable's usual value in all series, or NaN if their levels are not comparable."""
        value = self.knee[variable] * np.sinh(self.centre[variable])
        return value if np.isfinite(self.spread[variable]) else np.nan

    def level(self, variable: int, value: np.ndarray) -> np.ndarray:
        """A value on the scale that all series share, or zero."""
        seen = np.arcsinh(value / self.knee[variable])
        return (seen - self.centre[variable]) / self.spread[variable]


class Window(NamedTuple):
    """For each case, the observations `start:stop` of a track that features may look at."""

    track: Track
    series: Int[np.ndarray, " case"]
    start: Int[np.ndarray, " case"]
    stop: Int[np.ndarray, " case"]

    @classmethod
    def of(cls, histories: Histories, variable: int, cases: Cases, rows: int) -> Self:
        """A variable's observations in each case's last `rows` rows with a value."""
        track, series = histories.tracks[variable], histories.panel.owner[cases.row]
        start = track.before(histories.window_start(cases, rows))
        return cls(track, series, start, track.before(cases.stop))

    def _visible(self, index: Int[np.ndarray, "case n"]) -> Int[np.ndarray, "case n"]:
        return np.where((self.start[:, None] <= index) & (index < self.stop[:, None]), index, -1)

    def latest(self, count: int) -> Int[np.ndarray, "case count"]:
        """The last observations, newest first, and -1 where there are no more."""
        return self._visible(self.stop[:, None] - np.arange(1, count + 1))

    def near(self, time: Float[np.ndarray, "case n"]) -> Int[np.ndarray, "case n"]:
        """The observation at about each time, or -1."""
        keys = self.series[:, None] + 1j * (time + SEASONAL_SLACK)
        index = self._visible(np.searchsorted(self.track.keys, keys) - 1)
        return np.where(self.track.time[index] >= time - SEASONAL_SLACK, index, -1)

    def seasons_ago(self, time: ByCase, period: float, count: int) -> Block:
        """The latest `count` multiples of a period that lead from `time` back into the window."""
        last = self.track.time[self.latest(1)[:, 0]]
        turns = np.ceil(np.nan_to_num(time - last - SEASONAL_SLACK) / period).clip(1, None)
        return period * (turns[:, None] + np.arange(count))


def _mean(values: Block) -> ByCase:
    """The mean of what is not NaN, or NaN."""
    count = (~np.isnan(values)).sum(axis=1)
    return np.nansum(values, axis=1) / np.where(count, count, np.nan)


def features(
    layout: Layout, histories: Histories, variable: int, cases: Cases, opinions: Opinions
) -> Block:
    """Everything that the network reads for one variable's cases. What is missing reads as zero."""
    window = Window.of(histories, variable, cases, layout.window)
    series = histories.panel.owner[cases.row]
    variables = histories.panel.values.shape[1]
    which = np.broadcast_to(np.arange(variables) == variable, (len(series), variables))
    blocks = [
        *_experts(layout, variable, opinions),
        *_recent(layout, variable, window, opinions),
        *_growth(layout, window, opinions),
        *_timing(layout, histories, cases, opinions),
        *_inputs(histories, cases, opinions),
        histories.static[series],
        which,
    ]
    for period in layout.lag_periods:
        blocks += _seasonal(histories, cases, window, period, opinions)
    for other in layout.others:
        blocks += _other(layout, other, Window.of(histories, other, cases, layout.window))
    return np.nan_to_num(
        np.column_stack([block.astype(np.float32) for block in blocks]), copy=False
    )


def naive_guesses(layout: Layout, histories: Histories, variable: int, cases: Cases) -> Block:
    """The last value, and the latest one at the same phase of each period. NaN if there is none."""
    window = Window.of(histories, variable, cases, layout.window)
    time = histories.panel.time[cases.row]
    seasonal = [
        window.near(time[:, None] - window.seasons_ago(time, period, 1))
        for period in layout.lag_periods
    ]
    return window.track.value[np.hstack([window.latest(1), *seasonal])]


def _deviation(values: Block, opinions: Opinions) -> Block:
    return np.arcsinh((values - opinions.centre[:, None]) / opinions.scale[:, None])


def _experts(layout: Layout, variable: int, opinions: Opinions) -> list[np.ndarray]:
    weight = np.exp(opinions.log_weight)
    by_view = np.stack(np.split(weight, len(VIEWS), axis=1), axis=1)
    size = opinions.centre / opinions.scale
    return [
        np.arcsinh(opinions.dissent),
        np.sqrt(by_view.sum(axis=1)),
        by_view[:, 0].sum(axis=1),
        np.sqrt((weight * opinions.dissent**2).sum(axis=1)),
        np.arcsinh(size),
        1 / (1 + abs(size)),
        opinions.widening,
        layout.level(variable, opinions.centre),
        layout.level(variable, opinions.centre + opinions.scale),
        np.arcsinh((layout.usual(variable) - opinions.centre) / opinions.scale),
        np.log(opinions.scale / layout.knee[variable]) * np.isfinite(layout.spread[variable]),
    ]


def _recent(layout: Layout, variable: int, window: Window, opinions: Opinions) -> list[np.ndarray]:
    values = window.track.value[window.latest(MEAN_SPANS[-1])]
    means = np.column_stack([_mean(values[:, :span]) for span in MEAN_SPANS])
    middling = values[:, : MEAN_SPANS[1]]
    extremes = np.column_stack([np.fmin.reduce(middling, 1), np.fmax.reduce(middling, 1)])
    changes = abs(np.diff(values, axis=1)) / opinions.scale[:, None]
    zeros = np.where(np.isnan(values), np.nan, values == 0)
    return [
        _deviation(np.hstack([values[:, :LAST_VALUES], means, extremes]), opinions),
        *(np.log(_mean(changes[:, :span]) + 0.01) for span in MEAN_SPANS),
        *(_mean(zeros[:, :span]) for span in (1, *MEAN_SPANS[::2])),
        _mean(np.where(np.isnan(changes), np.nan, changes == 0)[:, : MEAN_SPANS[1]]),
        layout.level(variable, values[:, 0]),
        layout.level(variable, means[:, -1]),
    ]


def _growth(layout: Layout, window: Window, opinions: Opinions) -> list[np.ndarray]:
    """How far a usual rate of growth, and the last season's own, would carry over the lead."""
    span = round(layout.periods[0]) if len(layout.periods) else MEAN_SPANS[0]
    span = min(span, MEAN_SPANS[-1])
    values = window.track.value[window.latest(2 * span)]
    slope = (_mean(values[:, :span]) - _mean(values[:, span:])) / span
    lead = np.minimum(opinions.lead, layout.horizon) / opinions.scale
    return [np.arcsinh(slope * lead), np.arcsinh(USUAL_GROWTH * opinions.centre * lead)]


def _seasonal(
    histories: Histories, cases: Cases, window: Window, period: float, opinions: Opinions
) -> list[np.ndarray]:
    """The values some seasons ago, as they were and as changes since those seasons' origins."""
    track, time = window.track, histories.panel.time[cases.row]
    back = window.seasons_ago(time, period, SEASONAL_LAGS)
    lags, last = window.near(time[:, None] - back), window.latest(1)
    values = track.value[lags]
    moved = values + track.value[last] - track.value[window.near(track.time[last] - back)]
    neighbours = track.value[window.near(time[:, None] - back[:, :1] + [-1, 1])]
    guesses = [values[:, :3], _mean(values), moved[:, :2], _mean(moved), neighbours]
    held = histories.signals.held[:, :MOST_KNOWN]
    then = np.append(track.rows, 0)[lags[:, 0]]
    return [
        _deviation(np.column_stack(guesses), opinions),
        lags[:, 0] < 0,
        np.where(lags[:, :1] < 0, 0, held[cases.row] - held[then]),
    ]


def _timing(
    layout: Layout, histories: Histories, cases: Cases, opinions: Opinions
) -> list[np.ndarray]:
    panel, origin = histories.panel, histories.origin(cases)
    lead = panel.time[cases.row] - origin
    within = np.minimum(lead, layout.horizon)
    blocks = [
        np.log1p(within),
        within,
        np.log1p(np.maximum(opinions.lead - lead, 0)),
        1 / np.sqrt(1 + np.minimum(opinions.seen, np.inf if layout.reads_age else LONG_HISTORY)),
        opinions.seen == 0,
    ]
    if layout.reads_age:
        age = np.maximum(origin - histories.start[panel.owner[cases.row]], 0)
        blocks += [age, np.log1p(age), age + within, np.log1p(age + within)]
    for period in layout.periods:
        phase = 2 * np.pi * (panel.calendar[cases.row] / period % 1)
        orders = [order for order in PHASE_HARMONICS if order == 1 or 2 * order <= period]
        angles = np.column_stack([np.outer(phase, orders), phase - 2 * np.pi * lead / period])
        blocks += [np.cos(angles), np.sin(angles)]
    return blocks


def _inputs(histories: Histories, cases: Cases, opinions: Opinions) -> list[np.ndarray]:
    """The known inputs' signals at the target, and how they have changed since the origin."""
    if not histories.basis.size:
        return []
    basis, signals = histories.basis[..., :MOST_KNOWN], histories.signals
    scales = signals.smoothed.shape[2]
    # The held value, and it through each lag.
    slow = basis[:, : 1 + scales]
    origin = np.where(opinions.seen > 0, cases.stop - 1, cases.row)
    response, before = opinions.response.T
    return [
        *basis[cases.row].swapaxes(0, 1),
        *(slow[cases.row] - slow[origin]).swapaxes(0, 1),
        np.arcsinh(np.column_stack([response, before, response - before])),
    ]


def _other(layout: Layout, variable: int, window: Window) -> list[np.ndarray]:
    """Where another variable stands, and how it has moved, in units of its usual change."""
    values = window.track.value[window.latest(MEAN_SPANS[1] + 1)]
    usual = _mean(abs(np.diff(values, axis=1)))
    moves = values[:, :1] - np.column_stack([_mean(values[:, 1:4]), _mean(values[:, 1:])])
    moves = moves / np.where(usual > 0, usual, np.nan)[:, None]
    blocks = [np.arcsinh(moves if len(layout.others) <= MOST_OTHERS // 4 else moves[:, 1])]
    if np.isfinite(layout.spread[variable]):
        blocks.append(layout.level(variable, values[:, 0]))
    return blocks
