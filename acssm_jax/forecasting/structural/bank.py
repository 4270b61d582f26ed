"""The fixed set of filters, from "nothing changes" to "everything does". None is fitted."""

from typing import NamedTuple

import numpy as np

from acssm_jax.core import filter_bank
from acssm_jax.series.seasons import Seasons


class Filter(NamedTuple):
    """One filter's variances, relative to each other. Rates and diffusions are per step."""

    level_diffusion: float
    noise_variance: float
    # The slope's variance at the start, its diffusion, and how fast it dies away.
    slope: tuple[float, float, float] = (0.0, 0.0, 1.0)
    # The variance of passing swings, and how fast they pass.
    memory: tuple[float, float] = (0.0, 1.0)
    # Each season's variance at the start, and what one turn adds to it.
    season: tuple[float, float] = (0.0, 0.0)
    outlier_threshold: float = 1e9


# The first three were set by hand. The rest were picked from 256 random filters, one at a time, by
# what each added on the training parts of a dozen public tables, from half-hourly to yearly.
FILTERS = (
    # The last value, the mean, and a straight line with a firm season.
    Filter(1, 1e-6),
    Filter(1e-4, 1),
    Filter(0.003, 0.7, slope=(0.1, 1e-6, 0.001), memory=(0.5, 0.4), season=(300, 0.1)),
    # Trends without a season.
    Filter(0.007, 0.2, slope=(0.4, 4e-5, 0.002), memory=(7, 0.05)),
    Filter(0.05, 0.02, slope=(10, 1, 0.03)),
    # Seasons about a level.
    Filter(0.001, 0.6, memory=(20, 0.1), season=(10, 3), outlier_threshold=1.5),
    Filter(0.2, 0.4, (0.03, 3e-7, 0.2), (8, 0.3), season=(0.1, 0.06), outlier_threshold=1.5),
    Filter(0.05, 0.9, slope=(0.01, 2e-6, 0.1), season=(0.7, 0.02), outlier_threshold=2.5),
    Filter(0.01, 0.9, slope=(0.03, 0.008, 0.3), season=(0.9, 0.06), outlier_threshold=2.5),
    # Seasons about a steady trend.
    Filter(0.005, 0.6, slope=(0.007, 1e-7, 0.001), memory=(1, 0.2), season=(100, 0.01)),
    Filter(0.01, 0.3, slope=(0.02, 1e-6, 0.005), memory=(3, 0.1), season=(15, 0.1)),
    Filter(0.01, 0.4, (0.07, 4e-6, 0.004), (0.4, 0.5), season=(7, 0.005), outlier_threshold=2.5),
    # Seasons about a trend that turns.
    Filter(0.002, 0.4, (0.2, 4e-4, 0.02), (0.3, 0.08), season=(30, 0.3), outlier_threshold=1.5),
    Filter(0.3, 0.4, slope=(0.2, 0.001, 0.01), season=(20, 0.6)),
    Filter(0.03, 0.5, slope=(0.04, 0.002, 0.004), season=(70, 1), outlier_threshold=1.5),
    Filter(0.005, 0.4, slope=(1, 0.3, 0.1), season=(20, 0.6), outlier_threshold=2.5),
)
# How far a series' own gain on a known input strays from the pooled one, and how fast it drifts.
GAIN_VARIANCE, GAIN_DIFFUSION = 0.2, 1e-4
# Errors are remembered for this many observations, or for this many turns of the shortest season.
EVIDENCE_MEMORY, EVIDENCE_TURNS = 50, 4


def build_bank(seasons: Seasons, gains: int) -> tuple[filter_bank.Bank, np.ndarray]:
    """The filters for these seasons and this many responses, and their states' first variances."""
    level, noise, slope, memory, season, threshold = (
        np.array(field, float).T for field in zip(*FILTERS, strict=True)
    )
    # A season's variance is shared out over its harmonics, with most for the slowest.
    share = 1 / seasons.order
    share = share / np.bincount(seasons.period_of, share)[seasons.period_of]
    share = np.tile(share, 2)[:, None]
    period = np.tile(seasons.periods[seasons.period_of], 2)[:, None]
    each_gain = np.ones((gains, len(FILTERS)))
    shortest = seasons.followed[0] if len(seasons.followed) else 0
    memory_span = np.clip(EVIDENCE_TURNS * shortest, EVIDENCE_MEMORY, 10 * EVIDENCE_MEMORY)
    bank = filter_bank.Bank(
        level_diffusion=level,
        slope_diffusion=slope[1],
        slope_rate=slope[2],
        memory_variance=memory[0],
        memory_rate=memory[1],
        noise_variance=noise,
        outlier_threshold=threshold,
        discount=np.full(len(FILTERS), 1 - 1 / memory_span),
        coefficient_diffusion=np.vstack([season[1] * share / period, GAIN_DIFFUSION * each_gain]),
    )
    first = [0 * level, slope[0], memory[0], season[0] * share, GAIN_VARIANCE * each_gain]
    return bank, np.vstack(first)
