"""The pretrained prior: a network that has learned from simulated series how forecasts go wrong.

It reads only what every table has, in the series' own scale: the members' forecasts, recent and
seasonal values, how the series has moved over such a lead before, and its range. Values are read
net of the covariates' effects. What a short history lacks reads as zero.

`python -m experiments.prior` rebuilds the weights. A saved model keeps a copy of them, and they are
tied to these columns and their order. So the numbers here are part of the file format.
"""

import functools
import importlib.resources
from typing import Final, NamedTuple

import numpy as np
from jaxtyping import Float

from acssm_jax.forecasting.guard import Extent
from acssm_jax.forecasting.structural.ensemble import MemberForecasts
from acssm_jax.forecasting.structural.histories import ByCase
from acssm_jax.forecasting.structural.lookback import Block, Lookback, row_means, row_quantiles
from acssm_jax.stats.perceptron import Perceptron

WEIGHTS_FILE: Final = "prior.npz"
# The latest observations are read one by one, then as the means of ever longer blocks.
LAST_VALUES: Final = 12
BLOCK_EDGES: Final = (2, 4, 8, 12, 16, 24, 32, 48, 64, 96)
# Spans of observations that are summarised. A window holds the longest.
SPANS: Final = (4, 12, 32, 128)
SUMMARY_LEVELS: Final = np.array([0, 0.1, 0.25, 0.75, 0.9, 1, 0.5])
# Places spread over the whole window. Multiples of the golden ratio keep step with no season.
SPREAD_OUT: Final = np.arange(1, 49) * (5**0.5 - 1) / 2 % 1
# Changes over a lead are measured at this many origins, within this many leads or values.
EARLIER_ORIGINS: Final = 12
EARLIER_LEADS: Final = 6
EARLIER_VALUES: Final = 48
# The periods that are read, the turns of each that are looked back, and those that count as recent.
PERIODS: Final = 2
TURNS: Final = 7
RECENT_TURNS: Final = 3
# A season's level is the mean at this many of its phases.
PHASES: Final = 8
# Keeps the logarithm of a size finite.
LEAST_SIZE: Final = 0.02
# Longer histories read alike.
MOST_SEEN: Final = 500


@functools.cache
def shipped_prior() -> Perceptron:
    """The weights that come with the package."""
    path = importlib.resources.files(__package__) / WEIGHTS_FILE
    with path.open("rb") as file, np.load(file) as arrays:
        return Perceptron.from_arrays(dict(arrays), "prior")


class NetOfEffects(NamedTuple):
    """A history and the ensemble's forecast, both less the covariates' effects, in one unit."""

    window: Lookback
    centre: ByCase
    scale: ByCase


class Readings(NamedTuple):
    """Columns, by how they are scaled. All but the last kind have the unit of the values."""

    # Naive forecasts, which the prior may give weight to, and other values.
    naive: list[np.ndarray]
    values: list[np.ndarray]
    changes: list[np.ndarray]
    # Of changes, without their sign.
    sizes: list[np.ndarray]
    plain: list[np.ndarray]

    def joined(self, other: "Readings") -> "Readings":
        """The columns of both."""
        return Readings._make(own + more for own, more in zip(self, other, strict=True))


def prior_features(
    shown: Lookback,
    net: NetOfEffects,
    periods: Float[np.ndarray, " period"],
    members: MemberForecasts,
    extent: Extent,
    *,
    counts: bool,
) -> tuple[Block, Block]:
    """The prior's features, and its naive forecasts in scales from the centre.

    Args:
        shown: the observations as they were.
        net: the same, and the ensemble's forecast, less the covariates' effects.
        periods: at most `PERIODS`, shortest first.
        members: the ensemble's forecast as it is.
        extent: of each case's whole history.
        counts: whether the variable takes whole numbers alone.
    """
    window, lead = net.window, members.lead
    # Uneven times enter through the observations' ages, and their number for each step.
    gaps = np.clip(window.stop - window.start - 1, 1, SPANS[2])
    times = window.times(window.back(np.column_stack([0 * gaps, np.ones_like(gaps), gaps])))
    last_gap, density = times[:, 0] - times[:, 1], gaps / (times[:, 0] - times[:, 2])
    density = np.where(np.isfinite(density), density, 1)

    found = _history(window, shown).joined(_changes(window, lead * density))
    for period in periods:
        found = found.joined(_season(window, lead, density, period))
    for _ in range(PERIODS - len(periods)):
        found = found.joined(_no_season(window))

    centre, scale = net.centre[:, None], net.scale[:, None]
    naive = (np.column_stack(found.naive) - centre) / scale
    ends = np.column_stack([np.zeros_like(lead), extent.low, extent.high])
    signed = [
        naive,
        (np.column_stack(found.values) - centre) / scale,
        np.column_stack(found.changes) / scale,
        (ends - members.centre[:, None]) / members.scale[:, None],
        members.deviation,
        (members.evidence - members.evidence.max(axis=1, keepdims=True)) / 4,
        members.effect[:, 0] - members.effect[:, 1],
    ]
    sizes = [
        np.column_stack(found.sizes) / scale,
        np.sqrt((np.exp(members.log_weight) * members.deviation**2).sum(axis=1)),
        *(last_gap, density, lead, np.minimum(members.seen, MOST_SEEN)),
        lead / np.maximum(extent.end - extent.start, 1),
    ]
    plain = [
        *found.plain,
        *(members.widening, np.tanh(members.skew), np.tanh(extent.growth * lead)),
        *(extent.low >= 0, counts / (1 + members.scale)),
    ]
    features = [
        np.arcsinh(_columns(signed)),
        np.log(_columns(sizes) + np.float32(LEAST_SIZE)),
        _columns(plain),
    ]
    return np.nan_to_num(np.hstack(features), copy=False), naive


def _columns(blocks: list[np.ndarray]) -> Block:
    return np.hstack([np.atleast_2d(block.T).T for block in blocks], dtype=np.float32)


def _median(values: Block) -> ByCase:
    return row_quantiles(values, np.array([0.5]))[:, 0]


def _history(window: Lookback, shown: Lookback) -> Readings:
    """The latest values, and summaries of earlier ones. They are found once for each origin."""
    _, firsts, origin_of = np.unique(
        window.start + 1j * window.stop, return_index=True, return_inverse=True
    )
    window, shown = window.take(firsts), shown.take(firsts)
    latest = window.values(window.latest(SPANS[-1]))
    places = ((window.stop - window.start)[:, None] * SPREAD_OUT).astype(int)
    stretches = (latest[:, : SPANS[1]], latest, window.values(window.back(places)))
    summaries = [row_quantiles(each, SUMMARY_LEVELS) for each in stretches]
    steps = -np.diff(latest, axis=1)
    recorded = shown.values(shown.latest(SPANS[2] + 1))
    # Whether each value is zero, and whether it repeats the one before.
    flags = [np.where(np.isnan(x), np.nan, x == 0) for x in (recorded, np.diff(recorded, axis=1))]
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
            _median(abs(steps)),
            row_means(abs(np.diff(steps[:, : SPANS[2]], axis=1))),
        ],
        plain=[row_means(each[:, :span]) for each in flags for span in (1, SPANS[0], SPANS[2])],
    )
    return Readings._make([np.column_stack(kind)[origin_of]] for kind in found)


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
    lately, usual = row_means(lags[:, :RECENT_TURNS]), row_quantiles(lags, np.array([0, 1, 0.5]))
    beside = [window.values(window.before_target(back[:, :2] + side)) for side in (1, -1)]
    origins = window.values(window.before_origin(back[:, :RECENT_TURNS]))
    since = window.values(window.latest(1)) - origins
    moved = lags[:, :RECENT_TURNS] + since

    # The last turn against earlier ones, at phases all through it and at the latest few.
    turn = np.round(period * density).astype(int)[:, None]
    phases, few = turn * np.arange(PHASES) // PHASES, np.arange(SPANS[0])[None]
    now, before, earlier = (window.values(window.back(phases + k * turn)) for k in range(3))
    level, rise = row_means(now), row_means(now - before)
    last_rise = row_means(window.values(window.back(few)) - window.values(window.back(few + turn)))
    own = Readings(
        naive=[
            *(lags[:, 0], lately, usual[:, -1]),
            *(moved[:, 0], _median(moved), lags[:, 0] + rise, lately + last_rise),
        ],
        values=[lags[:, 1:4], usual[:, :-1], moved[:, 1:], *beside, level],
        changes=[since[:, 0], rise, row_means(before - earlier), last_rise],
        sizes=[row_means(abs(np.diff(lags, axis=1))), row_means(abs(now - level[:, None]))],
        plain=[
            (~np.isnan(lags)).mean(axis=1),
            np.full(len(lead), np.log(period)),
            np.log(lead / period + LEAST_SIZE),
            np.cos(2 * np.pi * lead / period),
        ],
    )
    return own.joined(_changes(window, back[:, 0] * density))


def _no_season(window: Lookback) -> Readings:
    """As many columns as a season has, all missing."""
    none = np.zeros(0, int)
    widths = [_columns(kind).shape[1] for kind in _season(window.take(none), none, none, 1)]
    return Readings._make([np.full((len(window.stop), width), np.nan)] for width in widths)
