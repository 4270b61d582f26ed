"""What the prior reads off a series' recent values, before any of it is scaled.

The weights are tied to these columns and their order, so the numbers here are part of the format.
"""

from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.structural.histories import ByCase
from acssm_jax.forecasting.structural.lookback import Block, Lookback, row_means, row_quantiles

# The latest observations are read one by one, then as the means of ever longer blocks.
LAST_VALUES: Final = 12
BLOCK_EDGES: Final = (2, 4, 8, 12, 16, 24, 32, 48, 64, 96)
# Spans of observations that are summarised. A window holds the longest.
SPANS: Final = (4, 12, 32, 128)
SUMMARY_LEVELS: Final = np.array([0, 0.1, 0.25, 0.75, 0.9, 1, 0.5])
# Places spread over the whole window. Multiples of the golden ratio keep step with no season.
SPREAD_OUT: Final = np.arange(1, 49) * (5**0.5 - 1) / 2 % 1
# Changes over a lead are measured at this many origins, within this many leads or values.
EARLIER_ORIGINS: Final = 18
EARLIER_LEADS: Final = 6
EARLIER_VALUES: Final = 48
# The periods that are read, and how many of each one's turns are recent, usual, and all.
PERIODS: Final = 2
RECENT_TURNS: Final = 3
USUAL_TURNS: Final = 5
TURNS: Final = 14
# A season's level is the mean at this many of its phases.
PHASES: Final = 8
# Keeps the logarithm of a size finite.
LEAST_SIZE: Final = 0.02


class Readings(NamedTuple):
    """Columns, by how they are scaled. All but the last kind have the unit of the values."""

    # Naive forecasts, which a network may give weight to, and other values.
    naive: list[np.ndarray]
    values: list[np.ndarray]
    changes: list[np.ndarray]
    # Of changes, without their sign.
    sizes: list[np.ndarray]
    plain: list[np.ndarray]

    def joined(self, other: "Readings") -> "Readings":
        """The columns of both."""
        return Readings._make(own + more for own, more in zip(self, other, strict=True))


def readings(
    window: Lookback, shown: Lookback, lead: ByCase, periods: Float[np.ndarray, " period"]
) -> Readings:
    """Read each case's window. What a short history lacks is NaN.

    Args:
        window: the observations less the covariates' effects.
        shown: the observations as they were.
        lead: the steps from the last of them to the target.
        periods: at most `PERIODS`, shortest first.
    """
    # Uneven times enter through the observations' ages, and their number for each step.
    gaps = np.clip(window.stop - window.start - 1, 1, SPANS[2])
    times = window.times(window.back(np.column_stack([0 * gaps, np.ones_like(gaps), gaps])))
    last_gap, density = times[:, 0] - times[:, 1], gaps / (times[:, 0] - times[:, 2])
    density = np.where(np.isfinite(density), density, 1)

    firsts, origin_of = window.origins()
    by_origin = _history(window.take(firsts)).joined(_zeros(shown.take(firsts)))
    found = Readings._make([np.column_stack(kind)[origin_of]] for kind in by_origin)
    found.plain.append(np.log(np.column_stack([last_gap, density, lead]) + LEAST_SIZE))
    found = found.joined(_changes(window, lead * density))
    for period in periods:
        found = found.joined(_season(window, lead, density, period))
    for _ in range(PERIODS - len(periods)):
        found = found.joined(_no_season(window))
    return found


def _median(values: Block) -> ByCase:
    return row_quantiles(values, np.array([0.5]))[:, 0]


def _history(window: Lookback) -> Readings:
    """The latest values, and summaries of earlier ones."""
    latest = window.values(window.latest(SPANS[-1]))
    places = ((window.stop - window.start)[:, None] * SPREAD_OUT).astype(int)
    stretches = (latest[:, : SPANS[1]], latest, window.values(window.back(places)))
    summaries = [row_quantiles(each, SUMMARY_LEVELS) for each in stretches]
    steps = -np.diff(latest, axis=1)
    found = Readings(
        naive=[latest[:, 0], _median(latest[:, :3]), *(each[:, -1] for each in summaries)],
        values=[
            latest[:, 1:LAST_VALUES],
            *map(row_means, np.split(latest, BLOCK_EDGES, axis=1)),
            *(each[:, :-1] for each in summaries),
        ],
        changes=[steps[:, :3], _median(steps[:, : SPANS[1]]), _median(steps)],
        sizes=[
            *(row_means(abs(steps[:, :span])) for span in SPANS),
            row_quantiles(abs(steps), np.array([0.5, 0.9, 1])),
            row_means(abs(np.diff(steps[:, : SPANS[2]], axis=1))),
        ],
        plain=[],
    )
    return found.joined(_change_point(latest[:, : SPANS[2]])).joined(_change_point(latest))


def _change_point(latest: Block) -> Readings:
    """The two sides of the one step in level that best explains some values, given newest first."""
    centred = np.nan_to_num(latest - row_means(latest)[:, None])
    count, newer = (~np.isnan(latest)).sum(axis=1, keepdims=True), np.arange(1, latest.shape[1] + 1)
    balance = np.where(newer < count, newer * (count - newer), np.inf)
    explained = centred.cumsum(axis=1) ** 2 * count / balance
    total = (centred**2).sum(axis=1, keepdims=True)
    varies = np.fmax.reduce(latest, axis=1) > np.fmin.reduce(latest, axis=1)
    # Rounded, so that a change of unit cannot break a tie.
    share = (explained / np.where(varies[:, None], total, np.inf)).round(4)
    age = newer[share.argmax(axis=1)]
    is_after = newer <= age[:, None]
    after, before = np.where(is_after, latest, np.nan), np.where(is_after, np.nan, latest)
    level, old_level = _median(after), _median(before)
    spreads = [row_means(abs(after - level[:, None])), row_means(abs(before - old_level[:, None]))]
    return Readings(
        naive=[level, old_level],
        values=[],
        changes=[],
        sizes=[*spreads, _median(abs(np.diff(after, axis=1)))],
        plain=[np.log(age), share.max(axis=1)],
    )


def _zeros(shown: Lookback) -> Readings:
    """How often, and for how long now, values have been zero, and have repeated the one before."""
    latest, plain = shown.values(shown.latest(SPANS[-1])), []
    for values in (latest, np.diff(latest, axis=1)):
        is_zero = np.where(np.isnan(values), np.nan, values == 0)
        run = np.logical_and.accumulate(is_zero == is_zero[:, :1], axis=1).sum(axis=1)
        plain += [np.log1p(run), *(row_means(is_zero[:, :span]) for span in (1, *SPANS))]
    return Readings([], [], [], [], plain)


def _changes(window: Lookback, lag: ByCase) -> Readings:
    """How the series has moved before over `lag` observations: the errors of a naive forecast."""
    count = window.stop - window.start
    apart = np.clip(np.round(lag), 1, np.maximum(count * 2 // 3, 1)).astype(int)
    reach = np.minimum(count - apart, np.maximum(EARLIER_LEADS * apart, EARLIER_VALUES))
    places = reach[:, None] * np.arange(EARLIER_ORIGINS) // EARLIER_ORIGINS
    ends = window.values(window.back(places))
    changes = ends - window.values(window.back(places + apart[:, None]))
    recent = changes[:, : EARLIER_ORIGINS // 3]
    return Readings(
        naive=[ends[:, 0] + _median(changes)],
        values=[],
        changes=[changes[:, 0], row_means(recent), row_quantiles(changes, np.linspace(0, 1, 5))],
        sizes=[row_means(abs(changes)), row_means(abs(recent))],
        plain=[np.log(np.maximum(lag, 1) / apart)],
    )


def _season(window: Lookback, lead: ByCase, density: ByCase, period: float) -> Readings:
    """The values at the target's phase in earlier turns, as they were and as moved since."""
    back = window.seasons_ago(period, TURNS)
    lags = window.values(window.before_target(back))
    lately, usual = row_means(lags[:, :RECENT_TURNS]), _median(lags[:, :USUAL_TURNS])
    summary = row_quantiles(lags, SUMMARY_LEVELS)
    beside = [window.values(window.before_target(back[:, :2] + side)) for side in (1, -1)]
    origins = window.values(window.before_origin(back[:, :RECENT_TURNS]))
    since = window.values(window.latest(1)) - origins
    moved = lags[:, :RECENT_TURNS] + since

    firsts, origin_of = window.origins()
    turn = np.round(period * density[firsts]).astype(int)
    last = LastTurn._make(field[origin_of] for field in LastTurn.of(window.take(firsts), turn))
    ratio = last.level / np.where(last.usual_level > 0, last.usual_level, np.nan)
    own = Readings(
        naive=[
            *(lags[:, 0], lately, usual, summary[:, -1], moved[:, 0], _median(moved)),
            *(lags[:, 0] + last.rise, lately + last.latest_rise),
            *(usual + last.excess, usual + last.latest_excess, usual * ratio),
        ],
        values=[lags[:, 1:4], summary[:, :-1], moved[:, 1:], *beside, last.level],
        changes=[since[:, 0], last.rise, last.rise_before, last.latest_rise, last.excess],
        sizes=[row_means(abs(np.diff(lags, axis=1))), last.swing, last.misfit],
        plain=[
            np.log1p((~np.isnan(lags)).sum(axis=1)),
            np.full(len(lead), np.log(period)),
            np.log(lead / period + LEAST_SIZE),
            np.cos(2 * np.pi * lead / period),
        ],
    )
    return own.joined(_changes(window, back[:, 0] * density))


class LastTurn(NamedTuple):
    """A season's last turn against earlier ones, at phases all through it and at the latest few."""

    level: ByCase
    usual_level: ByCase
    # The mean distance from its own level.
    swing: ByCase
    # Over the turn before, and that turn's own rise.
    rise: ByCase
    latest_rise: ByCase
    rise_before: ByCase
    # Over the median at each phase in the usual turns, and the mean of what that leaves.
    excess: ByCase
    latest_excess: ByCase
    misfit: ByCase

    @classmethod
    def of(cls, window: Lookback, turn: Int[np.ndarray, " case"]) -> Self:
        """Compare turns of so many observations."""
        few = np.tile(np.arange(SPANS[0]), (len(turn), 1))
        places = np.hstack([turn[:, None] * np.arange(PHASES) // PHASES, few])
        now, *earlier = (
            window.values(window.back(places + k * turn[:, None])) for k in range(USUAL_TURNS + 1)
        )
        usual = _median(np.stack(earlier, axis=-1).reshape(-1, USUAL_TURNS)).reshape(now.shape)
        through, latest = np.s_[:, :PHASES], np.s_[:, PHASES:]
        rise, excess = now - earlier[0], now - usual
        level, mean_excess = row_means(now[through]), row_means(excess[through])
        return cls(
            level=level,
            usual_level=row_means(usual[through]),
            swing=row_means(abs(now[through] - level[:, None])),
            rise=row_means(rise[through]),
            latest_rise=row_means(rise[latest]),
            rise_before=row_means((earlier[0] - earlier[1])[through]),
            excess=mean_excess,
            latest_excess=row_means(excess[latest]),
            misfit=row_means(abs(excess[through] - mean_excess[:, None])),
        )


def _no_season(window: Lookback) -> Readings:
    """As many columns as a season has, all missing."""
    none = np.zeros(0, int)
    widths = [np.column_stack(kind).shape[1] for kind in _season(window.take(none), none, none, 1)]
    return Readings._make([np.full((len(window.stop), width), np.nan)] for width in widths)
