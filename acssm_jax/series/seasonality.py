"""Finding seasonality: the periods at which series repeat, whatever their phases and times.

Both searches look for peaks in the mean periodogram of many series. `find_seasons` starts from the
calendar's periods, and picks the harmonics that the default model's filters follow.
`strongest_periods` knows no calendar, and ranks periods by their power, for the Flax models and the
seasonal baseline. A stored run repeats that search when it is opened, so its answers must not move.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Final, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.series.ragged import Panel, Ragged, Series

# Enough signals to average a spectrum's noise away; more would only take longer.
MOST_SIGNALS, MOST_POINTS, FEWEST_POINTS = 300, 2**15, 10
OVERSAMPLING = 4
# A period of up to this many steps gets all its harmonics. A longer one gets those that stand out.
SHORT_PERIOD = 25
MOST_HARMONICS, HIGHEST_ORDER, MOST_SEARCHED = 14, 40, 3
# How often a series must have been through a period that the calendar, or only a search, suggests.
FEWEST_CALENDAR_TURNS, FEWEST_SEARCHED_TURNS = 1.4, 2.5
# A calendar's period is dropped if none of its first harmonics shows, unless it is short and the
# series are shorter than this many turns.
CALENDAR_ORDERS, TURNS_TO_TELL = 6, 10
# A peak's height over its surroundings, in units of the distance from noise's median to its upper
# quartile. Noise passes the first at 1 frequency in 60, and the second at 1 in 60,000.
EXPECTED_PEAK, SEARCHED_PEAK = 5.0, 15.0
# A searched peak must also be this many times its surroundings, however many series agree on it.
LEAST_HEIGHT = 2.5
# And it must hold this share of the changes' variance, or of the values' if its cycle is slow.
LEAST_SHARE = 0.02
# Standard errors by which the phases of a whole number of steps must differ to make a season.
# Only series of up to this many steps are searched for one.
WHOLE_PERIOD_SCORE, SHORT_SERIES = 3.3, 120
# `strongest_periods` reads this many series and variables, each of at least so many steps.
RANKED_SERIES, RANKED_VARIABLES, FEWEST_RANKED_POINTS = 200, 16, 16
# Its peaks stand this far above their surroundings, and have been through so many turns.
LEAST_RANKED_HEIGHT, FEWEST_RANKED_TURNS = 4.0, 3
# What a straight line leaves is rounding if it is below this share of the values, in float32.
ROUNDING = 1e-7

# In seconds.
DAY: Final = 86_400.0
YEAR: Final = 365.2425 * DAY
CALENDAR_PERIODS: Final = (DAY, 7 * DAY, YEAR)
# A season spans more steps than this, or its value is hardly other than the last one.
FEWEST_SEASON_STEPS = 1.5
# A time or a period within this share of a season stands for it.
SEASON_TOLERANCE = 1 / 16

Signal = Float[np.ndarray, " point"]


class Seasons(NamedTuple):
    """Periods in steps, shortest first, and the harmonics that the filters follow.

    A period of the calendar that the spectrum does not show, or a very long one, has no harmonics.
    """

    periods: Float[np.ndarray, " period"]
    # For each harmonic: the index of its period, and its turns in that period.
    period_of: Int[np.ndarray, " harmonic"]
    order: Int[np.ndarray, " harmonic"]

    @property
    def followed(self) -> Float[np.ndarray, " followed"]:
        """The periods that have harmonics."""
        return self.periods[np.unique(self.period_of)]

    def design(self, calendar: Float[np.ndarray, " row"]) -> Float[np.ndarray, "row coefficient"]:
        """The cosines of all harmonics, and then their sines."""
        angle = 2 * np.pi * (calendar[:, None] / self.periods % 1)[:, self.period_of] * self.order
        return np.hstack([np.cos(angle), np.sin(angle)])


class _Spectrum(NamedTuple):
    frequency: Float[np.ndarray, " bin"]
    # Power over that of the surroundings.
    height: Float[np.ndarray, " bin"]
    power: Float[np.ndarray, " bin"]
    # How far the height of noise strays.
    scatter: float
    # Frequencies closer than this cannot be told apart.
    resolution: float

    def score(self, frequency: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return (np.interp(frequency, self.frequency, self.height) - 1) / self.scatter


def find_seasons(panel: Panel, calendar_periods: Sequence[float], longest: float) -> Seasons:
    """Find the periods of a panel, among the calendar's and beyond them.

    Args:
        panel: the series. Their units, phases and sampling times may differ.
        calendar_periods: periods to expect, in steps.
        longest: a period longer than this gets no harmonics, as a trend can follow it.
    """
    signals = _changes(panel)
    if not signals:
        return Seasons(np.zeros(0), np.zeros(0, int), np.zeros(0, int))
    spectrum = _spectrum(signals)
    span = np.quantile([len(signal) for signal in signals], 0.9)
    possible = [each for each in calendar_periods if 2 <= each <= span / FEWEST_CALENDAR_TURNS]
    periods = _borne_out(possible, spectrum, span)
    expected = len(periods)
    for period in _peaks(spectrum):
        periods = _with_period(periods, expected, period, spectrum.resolution)
    if not possible and span <= SHORT_SERIES and (whole := _whole_period(signals)):
        periods = _with_period(periods, expected, whole, spectrum.resolution)
    found = periods[: expected + MOST_SEARCHED]
    every = np.unique(np.array(found + possible, float))
    return _choose_harmonics(every, np.isin(every, found) & (every <= longest), spectrum)


def _changes(panel: Panel) -> list[Signal]:
    """Standardised step-to-step changes of some series' variables, with lines through the gaps."""
    signals: list[Signal] = []
    series = np.argsort(-panel.lengths, kind="stable")[: max(len(panel) // 2, MOST_SIGNALS)]
    for index in series[:: math.ceil(len(series) / MOST_SIGNALS)]:
        rows = slice(*panel.offsets[index : index + 2])
        for column in panel.values[rows].T:
            time, values = panel.calendar[rows][~np.isnan(column)], column[~np.isnan(column)]
            if len(time) < FEWEST_POINTS or time[-1] - time[0] < FEWEST_POINTS:
                continue
            points = int(min(time[-1] - time[0] + 1.5, MOST_POINTS, 4 * len(time)))
            values = _steadier(values)
            changes = np.diff(np.interp(time[-1] - np.arange(points)[::-1], time, values))
            changes = np.clip(changes, *np.quantile(changes, [0.005, 0.995]))
            if changes.std() > 1e-9 * abs(changes).max():
                signals.append((changes - changes.mean()) / changes.std())
        if len(signals) >= MOST_SIGNALS:
            break
    return signals


def _steadier(values: Signal) -> Signal:
    """The values or their logarithms, whichever have changes of a more even size."""
    if values.min() <= 0:
        return values
    plain, relative = (np.diff(each) for each in (values, np.log(values)))
    typical = np.exp(np.log(values).mean())
    return np.log(values) if typical * relative.std() < plain.std() else values


def _hann(length: int) -> Signal:
    return np.hanning(length + 2)[1:-1]


def _periodogram(signals: Iterable[Signal], size: int) -> Float[np.ndarray, " bin"]:
    """The summed power of signals that are padded to `size`."""
    return sum((abs(np.fft.rfft(signal, size)) ** 2 for signal in signals), np.zeros(size // 2 + 1))


def _vertex(power: Float[np.ndarray, " bin"], peak: int) -> float:
    """The top of the parabola through a peak's log power and its neighbours', in bins."""
    left, top, right = np.log(power[peak - 1 : peak + 2])
    return peak + (right - left) / (2 * (2 * top - left - right))


def _spectrum(signals: list[Signal]) -> _Spectrum:
    lengths = np.array([len(signal) for signal in signals])
    size = 2 ** math.ceil(math.log2(OVERSAMPLING * lengths.max()))
    # The square root of Hann's window leaks little, and keeps more of a short series.
    power = _periodogram((signal * np.sqrt(_hann(len(signal))) for signal in signals), size)
    frequency, resolution = np.fft.rfftfreq(size), 1 / np.average(lengths, weights=lengths)
    knots = np.geomspace(resolution, 0.5, 60)
    reach = np.maximum(0.2 * knots, 6 * resolution)
    windows = np.searchsorted(frequency, [knots - reach, knots + reach]).T
    floor = np.array([np.median(power[start:stop]) for start, stop in windows])
    height = power / np.interp(frequency, knots, np.maximum(floor, 1e-6 * power.max()))
    # One signal's noise has an upper quartile of twice its median. More than that is peaks.
    scatter = np.clip(np.quantile(height, 0.75) - 1, 0.02, 1.0)
    return _Spectrum(frequency, height, power, float(scatter), float(resolution))


def _borne_out(periods: list[float], spectrum: _Spectrum, span: float) -> list[float]:
    """The calendar's periods that show in the spectrum, or that are too few turns to rule out."""
    kept: list[float] = []
    for period in periods:
        orders = np.arange(1, min(int(period / 2 + 1e-3), CALENDAR_ORDERS) + 1)
        # The seventh harmonic of a week is a day.
        orders = orders[[all(abs(n * shorter - period) > 1e-3 for shorter in kept) for n in orders]]
        too_few = period <= SHORT_PERIOD and span < TURNS_TO_TELL * period
        if too_few or spectrum.score(orders / period).max() > EXPECTED_PEAK:
            kept.append(period)
    return kept


def _peaks(spectrum: _Spectrum) -> list[float]:
    """The periods of the peaks that noise would not raise, highest first."""
    frequency, height = spectrum.frequency, spectrum.height
    width = math.ceil(2 * spectrum.resolution / frequency[1])
    tall = height > max(1 + SEARCHED_PEAK * spectrum.scatter, LEAST_HEIGHT)
    tall &= frequency > FEWEST_SEARCHED_TURNS * spectrum.resolution
    bins = np.flatnonzero(tall[:-1])
    undifferenced = spectrum.power / np.maximum(frequency, 4 * spectrum.resolution) ** 2
    periods = []
    for peak in bins[np.argsort(-height[bins], kind="stable")]:
        near = slice(max(peak - width, 0), peak + width + 1)
        share = max(power[near].sum() / power.sum() for power in (spectrum.power, undifferenced))
        if height[peak] == height[near].max() and share > LEAST_SHARE:
            period = 1 / (_vertex(height, peak) * frequency[1])
            is_whole = abs(1 / period - 1 / round(period)) < spectrum.resolution / 6
            periods.append(float(round(period) if is_whole else round(period, 4)))
    return periods


def _with_period(periods: list[float], kept: int, new: float, resolution: float) -> list[float]:
    """Add a period that is no harmonic of another, and drop its harmonics but the first `kept`."""

    def is_harmonic(short: float, long: float) -> bool:
        order = round(long / short)
        near = abs(1 / short - order / long) < max(resolution, 0.1 / long)
        return near and 1 <= order <= HIGHEST_ORDER

    if any(is_harmonic(new, period) for period in periods):
        return periods
    others = [period for period in periods[kept:] if not is_harmonic(period, new)]
    replaces = len(others) < len(periods) - kept
    return periods[:kept] + ([new, *others] if replaces else [*others, new])


def _whole_period(signals: list[Signal]) -> float | None:
    """The whole number of steps whose phases differ most, by an analysis of variance.

    A short series with a spiky season has a peak at every frequency, so its spectrum shows none.
    """
    signals = signals[:30]
    length = int(np.median([len(signal) for signal in signals]))
    periods = np.arange(2, (length + 1) // 2 + 1)
    signals = [signal[-length:] for signal in signals if len(signal) >= length]
    changes = np.array(signals) - np.mean(signals, axis=1, keepdims=True)
    total = (changes**2).sum(axis=1) + 1e-12
    log_ratios = np.zeros(len(periods))
    for index, period in enumerate(periods):
        phases = np.arange(length)[:, None] % period == np.arange(period)
        explained = ((changes @ phases) ** 2 / phases.sum(axis=0)).sum(axis=1)
        rest = np.maximum(total - explained, 1e-3 * total)
        ratio = explained / (period - 1) / (rest / (length - period))
        log_ratios[index] = np.log(ratio + 0.01).mean()
    # That of one signal, since the others may all repeat it.
    error = np.sqrt(2 / (periods - 1) + 2 / (length - periods))
    passes = log_ratios > WHOLE_PERIOD_SCORE * error
    if not passes.any():
        return None
    # A divisor of the season can have the higher ratio, and a multiple never explains much more.
    evidence = np.where(passes, log_ratios + np.log(periods - 1) / 2, -np.inf)
    return float(periods[np.argmax(evidence)])


def _choose_harmonics(
    periods: Float[np.ndarray, " period"],
    followed: Bool[np.ndarray, " period"],
    spectrum: _Spectrum,
) -> Seasons:
    scored: dict[float, tuple[float, int, int]] = {}
    for index, period in zip(np.flatnonzero(followed).tolist(), periods[followed], strict=True):
        orders = np.arange(1, min(int(period / 2 + 1e-3), HIGHEST_ORDER) + 1)
        scores = spectrum.score(orders / period)
        is_short = period <= SHORT_PERIOD and abs(period - round(period)) < 1e-3
        wanted = (scores > EXPECTED_PEAK) | is_short
        # Changes hide a slow wave, so each period has its first two harmonics whatever they score.
        scores[:2], wanted[:2] = np.inf, True
        for order, score in zip(orders[wanted], scores[wanted], strict=True):
            # Of equal heights the slower is the larger wave. A frequency belongs to one period.
            scored.setdefault(round(order / period, 7), (score * period / order, index, order))
    best = sorted(scored.values(), key=lambda each: -each[0])[:MOST_HARMONICS]
    period_of, order = np.array(sorted(each[1:] for each in best), int).reshape(-1, 2).T
    return Seasons(periods, period_of, order)


def typical_step(series: Ragged) -> float:
    """The median time between neighbouring rows, or 1 if no series has two."""
    steps = series.steps
    return float(np.median(steps)) if len(steps) else 1.0


def _detrended(series: Series, step: float) -> list[Signal]:
    """Each variable of each series at even steps, less its trend.

    Straight lines fill the gaps. Zeros would put peaks at the rhythm of the sampling itself.
    """
    chosen = np.unique(np.linspace(0, len(series) - 1, RANKED_SERIES).astype(int))
    variables = np.argsort(-series.observed.sum(axis=0), kind="stable")[:RANKED_VARIABLES]
    signals = []
    for index in chosen:
        rows = slice(*series.offsets[index : index + 2])
        for values in series.values[rows, variables].T:
            time, values = series.time[rows][~np.isnan(values)], values[~np.isnan(values)]
            enough = len(time) >= FEWEST_RANKED_POINTS and np.ptp(values)
            if enough and time[-1] - time[0] >= FEWEST_RANKED_POINTS * step:
                grid = np.arange(min((time[-1] - time[0]) // step + 1, MOST_POINTS))
                values = np.clip(values, *np.quantile(values, [0.01, 0.99]))
                signal = np.interp(time[0] + step * grid, time, values)
                rest = signal - np.polyval(np.polyfit(grid, signal, 1), grid)
                if rest.std() > ROUNDING * abs(signal).max():
                    signals.append(rest / rest.std())
    return signals


def strongest_periods(series: Series) -> tuple[float, ...]:
    """The strongest periods in the mean spectrum of the series, in the unit of their time."""
    step = typical_step(series)
    signals = _detrended(series, step) if series.values.ndim == 2 else []
    if not signals:
        return ()
    lengths = np.array([len(signal) for signal in signals])
    size = OVERSAMPLING * int(lengths.max())
    power = _periodogram((signal * _hann(len(signal)) for signal in signals), size)
    # Half the width of a sine's peak, in bins.
    width = round(2 * size / np.average(lengths, weights=lengths))
    # Noise raises higher peaks where fewer series are averaged. A series' variables move together.
    needed = LEAST_RANKED_HEIGHT + 16 / min(len(series), len(signals))

    bins = np.arange(FEWEST_RANKED_TURNS * width // 2, int(0.4 * size))
    peaks = bins[(power[bins] > power[bins - 1]) & (power[bins] >= power[bins + 1])]
    found: list[float] = []
    for peak in peaks[np.argsort(-power[peaks])][:200]:
        reach = max(peak // 4, 3 * width)
        below = power[max(peak - reach, 0) : peak - width + 1]
        above = power[peak + width : peak + reach]
        floor = max(np.median(below), np.median(above))
        near = power[peak - width : peak + width + 1]
        share = (near - floor).sum() / power.sum()
        if power[peak] == near.max() and power[peak] > needed * floor and share > LEAST_SHARE:
            found.append(step * size / _vertex(power, peak))
    return tuple(float(f"{period:.6g}") for period in found[:MOST_SEARCHED])


def season_of(periods: Sequence[float], step: float, *, dates: bool) -> float | None:
    """The strongest of `periods`, or else the shortest of day, week and year that spans steps."""
    if not dates:
        return next(iter(periods), None)
    for period in periods:
        for season in CALENDAR_PERIODS:
            if abs(period / season - 1) < SEASON_TOLERANCE:
                return season
    seasons = [season for season in CALENDAR_PERIODS if season > FEWEST_SEASON_STEPS * step]
    return next(iter([*seasons, *periods]), None)


def fourier_features(
    time: Float[np.ndarray, " row"], periods: tuple[float, ...]
) -> Float[np.ndarray, "row covariate"]:
    """The sine and cosine of time at each period."""
    angle = 2 * np.pi * time[:, None] / np.array(periods, np.float64)
    return np.concatenate([np.sin(angle), np.cos(angle)], axis=1).astype(np.float32)
