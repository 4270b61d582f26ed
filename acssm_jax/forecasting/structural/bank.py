"""The fixed set of filters, from "nothing changes" to "everything does". None is optimised."""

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


ROBUST = 2.5
FILTERS = (
    Filter(1, 1e-6),
    Filter(1e-4, 1),
    Filter(0.1, 1),
    Filter(1, 0.2, slope=(0.1, 1e-5, 0.005)),
    Filter(0.05, 0.02, slope=(10, 1, 0.03)),
    Filter(0.3, 0.1, slope=(2, 0.1, 0.1)),
    Filter(1e-4, 0.5, memory=(1, 0.3), season=(2, 0.01)),
    Filter(0.01, 1, slope=(0.003, 1e-6, 0.01), season=(0.5, 0.01), outlier_threshold=ROBUST),
    Filter(0.1, 1, slope=(0.01, 1e-5, 0.01), season=(3, 0.02), outlier_threshold=ROBUST),
    Filter(0.05, 0.5, slope=(0.02, 1e-5, 0.01), season=(30, 0.3)),
    Filter(1, 0.5, slope=(0.05, 1e-5, 0.01), season=(10, 0.05)),
    Filter(0.3, 0.5, slope=(0.2, 0.02, 0.08), season=(30, 0.08)),
    Filter(0.01, 0.3, slope=(0.02, 1e-6, 0.005), memory=(3, 0.1), season=(15, 0.1)),
    Filter(0.02, 0.05, slope=(0.6, 0.5, 0.4), memory=(25, 0.02), season=(1000, 5)),
    Filter(0.02, 1, slope=(0.05, 3e-4, 0.01), season=(10, 0.02)),
    Filter(0.003, 0.7, slope=(0.1, 1e-6, 0.001), memory=(0.5, 0.4), season=(300, 0.1)),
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
    shortest = seasons.periods[0] if len(seasons.periods) else 0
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
