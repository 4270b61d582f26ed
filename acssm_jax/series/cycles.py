"""Finding the periods at which series repeat, whatever their phases and sampling times."""

import numpy as np
from jaxtyping import Float

from acssm_jax.series.ragged import Series

MOST_CYCLES = 3
# Enough to average a spectrum's noise away; more would only take longer.
MOST_SERIES, MOST_VARIABLES, MOST_POINTS = 200, 16, 2**15
# A peak counts if it holds this share of the variance and stands this far above its surroundings.
LEAST_SHARE, LEAST_HEIGHT = 0.02, 4.0
FEWEST_TURNS = 3
OVERSAMPLING = 4
# What a straight line leaves is rounding if it is below this share of the values, in float32.
ROUNDING = 1e-7


def typical_step(series: Series) -> float:
    """The median time between neighbouring rows, or 1 if no series has two."""
    steps = np.diff(series.time)[np.diff(series.owner) == 0]
    return float(np.median(steps)) if len(steps) else 1.0


def _on_grid(series: Series, step: float) -> list[Float[np.ndarray, " point"]]:
    """Each variable of each series at even steps, less its trend.

    Straight lines fill the gaps. Zeros would put peaks at the rhythm of the sampling itself.
    """
    chosen = np.unique(np.linspace(0, len(series) - 1, MOST_SERIES).astype(int))
    variables = np.argsort(-series.observed.sum(axis=0), kind="stable")[:MOST_VARIABLES]
    signals = []
    for index in chosen:
        rows = slice(*series.offsets[index : index + 2])
        for values in series.values[rows, variables].T:
            time, values = series.time[rows][~np.isnan(values)], values[~np.isnan(values)]
            if len(time) >= 16 and time[-1] - time[0] >= 16 * step and np.ptp(values):
                grid = np.arange(min((time[-1] - time[0]) // step + 1, MOST_POINTS))
                values = np.clip(values, *np.quantile(values, [0.01, 0.99]))
                signal = np.interp(time[0] + step * grid, time, values)
                rest = signal - np.polyval(np.polyfit(grid, signal, 1), grid)
                if rest.std() > ROUNDING * abs(signal).max():
                    signals.append(rest / rest.std())
    return signals


def find_cycles(series: Series) -> tuple[float, ...]:
    """The strongest periods in the mean spectrum of the series, in the unit of their time."""
    step = typical_step(series)
    signals = _on_grid(series, step) if series.values.ndim == 2 else []
    if not signals:
        return ()
    lengths = np.array([len(signal) for signal in signals])
    size = OVERSAMPLING * int(lengths.max())
    power = np.zeros(size // 2 + 1)
    for signal in signals:
        power += abs(np.fft.rfft(signal * np.hanning(len(signal) + 2)[1:-1], size)) ** 2
    # Half the width of a pure cycle's peak, in bins.
    width = round(2 * size / np.average(lengths, weights=lengths))
    # Noise raises higher peaks where fewer series are averaged. A series' variables move together.
    needed = LEAST_HEIGHT + 16 / min(len(series), len(signals))

    bins = np.arange(FEWEST_TURNS * width // 2, int(0.4 * size))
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
            left, top, right = np.log(power[peak - 1 : peak + 2])
            found.append(step * size / (peak + (right - left) / (2 * (2 * top - left - right))))
    return tuple(float(f"{period:.6g}") for period in found[:MOST_CYCLES])
