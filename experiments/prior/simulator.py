"""Simulated tables, which are all that the prior learns from.

A table has a calendar and a kind. Its series are a trend, seasons, passing swings, noise and
events, seen through a link, and then recorded as people do: rounded, late, and with gaps.
To teach the forecaster a new kind of series, add it here and rebuild the weights.
"""

from typing import NamedTuple

import numpy as np

from acssm_jax.series.ragged import Panel, offsets_of
from experiments.prior.processes import Paths, Processes

Range = tuple[float, float]


class Calendar(NamedTuple):
    """How often rows come. `kinds` holds the odds of each of `KINDS`."""

    share: float
    periods: tuple[float, ...]
    steps: Range
    horizon: Range
    kinds: tuple[float, ...]


class Kind(NamedTuple):
    """The range of each component's size, relative to the level, and the chances of some."""

    noise: Range
    swings: Range
    # For each step: a random walk, and a slope that itself wanders.
    walk: Range
    slope: Range
    season: Range
    seasonal_chance: float
    # The chances that effects multiply, and that values are counts.
    multiplying_chance: float
    counts_chance: float
    # Scales all that is irregular: events, bends in the trend, and drift in the seasons.
    unrest: float = 1.0
    # The chance that the walk comes back in the end.
    returning_chance: float = 0.5
    # The chance of a lasting slope, and its mean in units of `slope`.
    trending_chance: float = 0.8
    growth: float = 0.7


KINDS = {
    "economy": Kind(
        noise=(1e-4, 8e-3), swings=(3e-4, 0.03), walk=(1e-3, 0.02), slope=(1e-3, 0.015),
        season=(3e-3, 0.1), seasonal_chance=0.25, multiplying_chance=0.7, counts_chance=0,
    ),
    "business": Kind(
        noise=(0.01, 0.2), swings=(0.005, 0.15), walk=(0.004, 0.05), slope=(3e-4, 8e-3),
        season=(0.02, 0.4), seasonal_chance=0.8, multiplying_chance=0.7, counts_chance=0.1,
    ),
    "steady": Kind(
        noise=(2e-3, 0.15), swings=(3e-4, 0.03), walk=(1e-4, 0.015), slope=(2e-4, 0.04),
        season=(0.03, 0.5), seasonal_chance=0.75, multiplying_chance=0.5, counts_chance=0.1,
        unrest=0.2,
    ),
    "sales": Kind(
        noise=(0.03, 0.5), swings=(0.02, 0.3), walk=(0.001, 0.025), slope=(3e-5, 3e-3),
        season=(0.03, 0.6), seasonal_chance=0.85, multiplying_chance=0.9, counts_chance=0.7,
        returning_chance=0.65,
    ),
    "load": Kind(
        noise=(0.002, 0.08), swings=(0.02, 0.3), walk=(3e-4, 0.01), slope=(1e-5, 5e-4),
        season=(0.06, 0.7), seasonal_chance=1, multiplying_chance=0.6, counts_chance=0.1,
        returning_chance=0.85,
    ),
    "sensor": Kind(
        noise=(0.005, 0.2), swings=(0.05, 0.5), walk=(0.001, 0.045), slope=(1e-5, 2e-3),
        season=(0.02, 0.5), seasonal_chance=0.7, multiplying_chance=0.35, counts_chance=0,
        returning_chance=0.8, growth=0,
    ),
    "epidemic": Kind(
        noise=(0.03, 0.3), swings=(0.05, 0.4), walk=(0.002, 0.03), slope=(1e-5, 1e-3),
        season=(0.03, 0.2), seasonal_chance=0.3, multiplying_chance=1, counts_chance=0.5,
    ),
    "bursts": Kind(
        noise=(0.02, 0.4), swings=(0.03, 0.5), walk=(1e-3, 0.02), slope=(1e-5, 1e-4),
        season=(0.03, 0.5), seasonal_chance=0.5, multiplying_chance=1, counts_chance=0.2,
    ),
    "clean": Kind(
        noise=(2e-3, 0.2), swings=(1e-4, 4e-3), walk=(1e-5, 2e-3), slope=(1e-5, 0.02),
        season=(0.04, 0.5), seasonal_chance=0.8, multiplying_chance=0.6, counts_chance=0.2,
        unrest=0.02, trending_chance=0.45, growth=0.25,
    ),
}  # fmt: skip
CALENDARS = (
    Calendar(0.09, (), (12, 150), (4, 16), (5, 3, 2, 1, 0, 2, 0.5, 0.3, 0.8)),
    Calendar(0.11, (4,), (16, 260), (6, 12), (5, 4, 2, 1, 0.5, 1, 0, 0, 1)),
    Calendar(0.22, (12,), (24, 600), (12, 24), (3, 4, 3, 2, 0.7, 1, 0.3, 0.1, 1.2)),
    Calendar(0.18, (52.1775,), (50, 400), (8, 52), (0.5, 3, 1.5, 3, 1, 2, 2, 0.2, 1.1)),
    Calendar(0.2, (7, 365.2425), (40, 1400), (14, 64), (0.3, 2, 2, 4, 2, 2, 0.5, 0.5, 1.8)),
    Calendar(0.14, (24, 168), (300, 2000), (24, 170), (0, 0, 0.7, 1, 5, 3, 0, 1.5, 1)),
    Calendar(0.02, (48, 336), (400, 1800), (48, 200), (0, 0, 0.3, 0.5, 5, 3, 0, 1.5, 0.5)),
    Calendar(0.02, (288,), (900, 2000), (48, 300), (0, 0, 0.2, 0.5, 2, 3, 0, 3, 0.5)),
    Calendar(0.025, (), (200, 2000), (16, 600), (1, 0.5, 0.3, 0.5, 0, 4, 0.2, 1, 3)),
)
# The odds of each calendar, for tables that are forecast after an event.
AFTERMATH_ODDS = (0.5, 1, 4.5, 2.5, 3.5, 0.5)
WEEK = 7
# The share of a table's time that comes before its forecasts.
FITTED_SHARE = (0.3, 0.75)
# A table has at most this many series, and about this many rows.
MOST_SERIES, MOST_ROWS = 48, 5000
# The logarithm of a level moves by no more than this in a series.
LARGEST_LOG_RANGE = 7.0


class Simulated(NamedTuple):
    """A table of one variable, with what a fit is told of it. Lengths of time are in steps."""

    panel: Panel
    calendar_periods: tuple[float, ...]
    horizon: float
    # The ensemble is fitted to the rows up to this time, and forecasts the rest.
    cutoff: float


def simulate(rng: np.random.Generator) -> Simulated:
    """Draw one table."""
    calendar = CALENDARS[_choice(rng, [each.share for each in CALENDARS])]
    name = list(KINDS)[_choice(rng, calendar.kinds)]
    steps, horizon = _log_uniform(rng, calendar.steps), _log_uniform(rng, calendar.horizon)
    series = min(_log_uniform(rng, (1, 4 * MOST_SERIES)), MOST_SERIES, MOST_ROWS // steps)
    periods, told = calendar.periods, calendar.periods
    if rng.random() < 0.05:  # A season that no calendar tells of.
        periods, told = (rng.uniform(3, max(steps / 4, 4)),), ()
    draw = Processes(rng, series, steps)
    known, effect = _covariates(draw, periods)
    values = _values(draw, name, periods, effect)
    panel, step = _recorded(draw, values, known)
    cutoff = panel.time.max(initial=0) * rng.uniform(*FITTED_SHARE)
    return Simulated(panel, tuple(each / step for each in told), max(horizon / step, 1), cutoff)


def simulate_aftermath(rng: np.random.Generator) -> Simulated:
    """Draw a table of orderly series, each forecast soon after one of `_aftermaths`.

    Such origins are too rare in other tables to be learned. They all lie after the event, so they
    teach what follows one, and not that events are common.
    """
    calendar = CALENDARS[_choice(rng, AFTERMATH_ODDS)]
    cutoff, horizon = _log_uniform(rng, calendar.steps), _log_uniform(rng, calendar.horizon)
    steps, periods = cutoff + horizon + horizon // 3, calendar.periods
    series = min(_log_uniform(rng, (4, MOST_SERIES)), max(MOST_ROWS // steps, 6))
    draw = Processes(rng, series, steps)
    name = str(rng.choice(["clean", "steady", "business", "sales"], p=[0.35, 0.3, 0.27, 0.08]))
    values = _values(draw, name, periods, np.zeros(draw.shape), _aftermaths(draw, cutoff))
    panel, step = _recorded(draw, values, np.zeros((*draw.shape, 0)))
    told = tuple(each / step for each in periods)
    return Simulated(panel, told, max(horizon / step, 1), cutoff / step)


def _aftermaths(draw: Processes, cutoff: int) -> Paths:
    """Factors on each series, by a slump, a step, a spike or a launch shortly before `cutoff`."""

    def since(steps_ago: np.ndarray) -> Paths:
        return draw.time - np.ceil(cutoff + 1 - steps_ago)

    # A slump is deep and uneven, and ends within its length.
    length = draw.size(3, 24)
    age = since(length * draw.uniform(0.3, 3))
    uneven = (1 + 0.5 * draw.reverting(draw.size(1, 4))).clip(0.1, 2)
    healed = (age / length).clip(0, 1) ** draw.size(1, 6)
    slump = np.exp(-draw.size(0.3, 2.5) * uneven * (1 - healed) * (age >= 0))

    age = since(draw.size(1, 60))
    change = draw.size(0.15, 1.5) * np.where(draw.chance(0.5), 1, -1)
    step = np.exp(change * (age >= 0))
    spike = np.exp(abs(change) * np.where(draw.chance(0.7), 1, -1) * (draw.time == cutoff))
    # A launch may take up only part of its first step, build up, or draw a crowd that thins.
    share = (age + draw.uniform(0.2, 1.5)).clip(0, 1) * (age >= 0)
    opening = draw.uniform(-0.7, 0.9) * np.exp(-age.clip(0) / draw.size(0.7, 10))
    launch = share * (1 + opening)

    kind = np.digitize(draw.rng.random((draw.shape[0], 1)), [0.36, 0.69, 0.83])
    return np.choose(kind, [slump, step, spike, launch])


def _choice(rng: np.random.Generator, odds: list[float] | tuple[float, ...]) -> int:
    return int(rng.choice(len(odds), p=np.divide(odds, sum(odds))))


def _log_uniform(rng: np.random.Generator, bounds: Range) -> int:
    return int(np.exp(rng.uniform(*np.log(bounds))))


def _covariates(draw: Processes, periods: tuple[float, ...]) -> tuple[np.ndarray, Paths]:
    """Known covariates, like promotions or the weather, and their effect in units of noise."""
    count = (
        draw.rng.integers(1, 4) if draw.rng.random() < (0.45 if len(periods) > 1 else 0.15) else 0
    )
    known, effect = np.zeros((*draw.shape, count)), np.zeros(draw.shape)
    for index in range(count):
        if draw.rng.random() < 0.5:
            column = 1.0 * (draw.spells(draw.size(0.01, 0.15), draw.size(0.3, 5)) > 0)
            varying = draw.rng.lognormal(0, draw.size(0.02, 0.4), draw.shape)
            response = draw.size(1.5, 6) * column * varying
        else:
            column = draw.reverting(draw.size(2, 100))
            column += (
                draw.chance(0.6)
                * draw.size(0.3, 3)
                * draw.season(draw.rng.choice(periods or (10,)))
            )
            response = column + draw.rng.normal(0, 0.2) * column**2
        gain = draw.rng.normal() * (draw.rng.random() < 0.75) * draw.size(0.5, 3)
        known[..., index], effect = column, effect + gain * response
    return known, effect


def _trend(draw: Processes, kind: Kind, volatility: Paths) -> Paths:
    """A walk, and a slope that goes on, wanders, bends or stops."""
    steps = draw.shape[1]
    size = draw.size(*kind.slope)
    steady = (kind.growth + draw.rng.normal(size=size.shape)) * draw.chance(kind.trending_chance)
    wandering = draw.reverting(draw.size(1.5, 80), draw.noise() * volatility) * draw.size(0.2, 1.5)
    bends = draw.held(draw.rng.normal(size=draw.shape), draw.events(draw.size(0.5, 5) / steps))
    slope = size * (
        steady + kind.unrest * (draw.chance(0.7) * wandering + draw.chance(0.3) * bends)
    )
    slope *= np.where(
        draw.chance(0.2 * kind.unrest**0.5), np.exp(-draw.time / (steps * draw.size(0.2, 2))), 1
    )
    walk = draw.size(*kind.walk) * draw.chance(0.85) * draw.noise() * volatility
    walk = draw.fading(
        walk, np.where(draw.chance(kind.returning_chance), draw.size(12, 500), np.inf)
    )
    return slope.cumsum(axis=1) + walk


def _seasons(draw: Processes, kind: Kind, periods: tuple[float, ...]) -> Paths:
    """Seasons whose size and shape drift. A longer one may scale the first, or give it days off."""
    total, size = np.zeros(draw.shape), draw.size(*kind.season) * draw.chance(kind.seasonal_chance)
    for index, period in enumerate(periods):
        shape, memory = draw.season(period), period * draw.size(0.25, 30)
        drift = kind.unrest * draw.size(0.02, 0.45)
        season = shape * np.exp(drift * draw.reverting(memory))
        for _ in range(2):
            season += drift * draw.uniform() * draw.reverting(memory) * draw.season(period)
        if index:
            total *= 1 + draw.chance(0.4) * draw.uniform(0, 0.5) * np.tanh(shape)
            if period == WEEK * periods[0]:
                day = (draw.time / periods[0] + WEEK * draw.uniform()) % WEEK
                is_off = draw.chance(0.6) & (day < np.round(draw.uniform(1.2, 2.4)))
                other = size * (0.5 * draw.season(periods[0]) - draw.uniform(-0.5, 2))
                total += is_off * draw.uniform(0.2, 1) * (other - total)
        total += size * season * (draw.size(0.15, 1.5) * draw.chance(0.8) if index else 1)
    return total


def _events(draw: Processes, unit: np.ndarray) -> Paths:
    """Steps that stay, spikes that pass, and shocks that heal, in units of the usual change."""
    steps = draw.shape[1]

    def sizes(low: float, high: float, upward: np.ndarray | float) -> Paths:
        sign = np.where(draw.rng.random(draw.shape) < upward, 1, -1)
        return sign * draw.size(low, high) * draw.rng.lognormal(0, 0.5, draw.shape)

    shifts = draw.events(draw.chance(0.45) * draw.size(0.5, 4) / steps) * sizes(2, 25, 0.55)
    spikes = draw.events(draw.chance(0.5) * draw.size(0.002, 0.04))
    spikes = draw.fading(spikes * sizes(2, 15, draw.uniform(0, 1.5)), draw.size(0.1, 1.5))
    # Holidays, campaigns and bad weather are spells that end as they began.
    spells = draw.spells(draw.chance(0.3) * draw.size(0.004, 0.04), draw.size(0.5, 12))
    spikes += spells * draw.held(sizes(2, 12, draw.uniform()), np.diff(spells, prepend=0) != 0)
    # A shock strikes at once or within a few steps, and then heals slowly.
    shocks = draw.events(draw.chance(0.3) * draw.size(0.5, 3) / steps) * sizes(5, 30, 0.2)
    shocks = draw.smoothed(draw.fading(shocks, draw.size(1.5, 15)), draw.size(0.2, 4))
    return (unit * (spikes + shocks)).clip(-3, 2) + (unit * shifts).clip(-1, 1).cumsum(axis=1)


def _values(
    draw: Processes,
    name: str,
    periods: tuple[float, ...],
    effect: Paths,
    factor: Paths | float = 1.0,
) -> Paths:
    """The true values of a table's series."""
    kind, steps = KINDS[name], draw.shape[1]
    seasons = _seasons(draw, kind, periods)
    is_volatile = draw.chance(0.7 * kind.unrest**0.5)
    volatility = np.exp(draw.size(0.1, 0.7) * is_volatile * draw.reverting(draw.size(4, 150)))
    if periods:
        volatility *= np.exp(
            draw.chance(0.4) * is_volatile * 0.4 * np.tanh(draw.season(periods[0]))
        )
    swings = draw.reverting(draw.size(0.7, 30), draw.noise() * volatility)
    swings = np.where(draw.chance(0.3), draw.smoothed(swings, draw.size(0.5, 5)), swings)
    swings += draw.chance(0.6) * draw.size(0.3, 1.5) * draw.reverting(draw.size(8, 300))
    noise = draw.size(*kind.noise) * draw.noise(kind.unrest) * volatility
    latent = _trend(draw, kind, volatility) + draw.size(*kind.swings) * swings + noise
    unit = np.diff(latent).std(axis=1, keepdims=True) / np.sqrt(2)
    latent += _events(draw, unit) * draw.chance(kind.unrest**0.5) + (2 * unit * effect).clip(-2, 2)
    latent /= np.maximum(np.ptp(latent, axis=1, keepdims=True) / LARGEST_LOG_RANGE, 1)
    latent += seasons

    added = latent + np.where(draw.chance(0.6), 1, draw.uniform(-0.2, 2) * latent.std())
    added = np.where(draw.chance(0.5), added.clip(0), added)
    values = np.where(draw.chance(kind.multiplying_chance), np.exp(latent), added)
    if name == "epidemic":
        is_yearly = bool(periods) and periods[-1] > 10
        period = periods[-1] if is_yearly else draw.rng.uniform(15, 120)
        values *= draw.size(0.002, 0.2) + draw.waves(period, draw.chance(0.75 * is_yearly))
    if name == "bursts":
        rate = draw.size(0.005, 0.1) * np.exp(draw.uniform(0, 8) * seasons).clip(0, 10)
        active = draw.spells(rate, draw.size(1, 60)) ** draw.size(0.05, 1)
        values *= draw.chance(0.6) * draw.size(0.01, 0.5) + active
    saturating = draw.chance(0.03)
    values = np.where(saturating, 1 / (1 + np.exp(-4 * latent.clip(-9, 9))), values)

    calm = ~draw.chance(kind.unrest)
    undisturbed = values.copy()
    since_launch = (draw.time / steps - draw.rng.random((len(values), 1))) / draw.size(0.002, 0.2)
    values *= np.where(draw.chance(0.05), -np.expm1(-since_launch.clip(0)), 1)
    values *= ~(draw.chance(0.02) & (draw.time > steps * draw.rng.random((len(values), 1))))
    values *= draw.spells(draw.chance(0.08) * draw.size(0.002, 0.03), draw.size(0.3, 10)) == 0
    if periods:
        values *= ~(draw.chance(0.04) & (draw.season(periods[0]) < -0.8))
    values = np.where(calm, undisturbed, values) * factor
    values = values.clip(0).cumsum(axis=1) if draw.rng.random() < 0.015 else values
    if draw.rng.random() < kind.counts_chance:
        rate = values.clip(0) * draw.size(0.05, 500) / (abs(values).mean(1, keepdims=True) + 1e-9)
        return draw.rng.poisson(rate) * np.where(draw.rng.random() < 0.9, 1.0, 0.37)
    sign = -1 if draw.rng.random() < 0.03 else 1
    return sign * values * draw.size(1, draw.rng.choice([1.5, 100]))


def _recorded(draw: Processes, values: Paths, known: np.ndarray) -> tuple[Panel, float]:
    """The values as a table has them, and its usual step."""
    rng, (series, steps) = draw.rng, draw.shape
    resolution = np.diff(values).std(axis=1, keepdims=True) * draw.size(0.1, 2) + 1e-12
    is_whole = not (values % 1).any()
    coarse = draw.chance(0.1) & (not is_whole)
    values = np.where(coarse, np.round(values / resolution) * resolution, values)
    stuck = draw.spells(draw.chance(0.05) * draw.size(0.003, 0.1), draw.size(2, 30)) > 0
    values = draw.held(values, ~stuck)

    start = steps * rng.random((series, 1)) * (rng.random((series, 1)) < rng.choice([0, 0.3, 0.8]))
    start[0] = 0
    kept = draw.time >= np.floor(start)
    # A first period is often covered only in part.
    partial = draw.chance(0.1) & (draw.time == np.floor(start)) & (not is_whole)
    values = np.where(partial, values * rng.random((series, 1)), values)
    kept &= draw.spells(draw.chance(0.15) * draw.size(0.002, 0.05), draw.size(0.5, 15)) == 0
    step = 1.0
    if steps > 60 and rng.random() < 0.06:  # Uneven times.
        kept &= draw.events(draw.uniform(0.15, 0.6))
        step = float(np.median(np.diff(np.flatnonzero(kept)))) if kept.sum() > 1 else 1.0
    time = np.broadcast_to(draw.time / step, draw.shape)[kept]
    columns = (time, time, values[kept, None], known[kept], np.zeros((series, 0)))
    return Panel(offsets_of(kept.sum(axis=1)), *columns), step
