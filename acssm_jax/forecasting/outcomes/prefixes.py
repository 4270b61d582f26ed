"""Training examples: series cut short at times that say nothing of what follows.

Cutting a series at a share of its own length would leak that length, and so would giving its last
row extra weight: where death ends a record, the model would learn that short records mean death.
So we cut at landmarks, as survival analysis does: times drawn without a look at the series.
The prefix ends at the first row at or after it, and a series that ends sooner gives no example.
Whether a prefix is taken then depends on its own rows alone, so the outcomes of the examples
follow P(outcome | rows so far).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.outcomes.summaries import Summariser, durations, elapsed
from acssm_jax.series.panel import Panel

# The share of landmarks before the first row, and the share at a time when some series ends.
# The rest fall part way through.
EMPTY_SHARE, END_SHARE = 0.03, 0.5
TIME_TOLERANCE = 1e-9  # Relative. A row at the landmark reaches it, whatever the rounding.
BATCH_CELLS = 4_000_000  # Prefixes are copied this many cells at a time, to bound the memory.


class Prefixes(NamedTuple):
    """The first `rows` rows of each of `series`."""

    series: Int[np.ndarray, " example"]
    rows: Int[np.ndarray, " example"]


def draw_prefixes(panel: Panel, draws: int, rng: np.random.Generator) -> Prefixes:
    """Cut each series at `draws` stratified landmarks. Those past its end are left out."""
    series = np.repeat(np.arange(len(panel)), draws)
    stratum = np.tile(np.arange(draws), len(panel))
    position = (stratum + rng.random(len(series))) / draws
    share = np.minimum((position - EMPTY_SHARE) / (1 - END_SHARE - EMPTY_SHARE), 1)
    other = (series + rng.integers(1, len(panel), len(series))) % len(panel)
    landmark = share * durations(panel)[other] * (1 - TIME_TOLERANCE)

    # Complex numbers sort by real part, then imaginary: by series, then by time.
    reached = np.searchsorted(panel.owner + 1j * elapsed(panel), series + 1j * landmark)
    rows = np.where(share < 0, 0, reached + 1 - panel.offsets[series])
    within = rows <= panel.lengths[series]
    return Prefixes(series[within], rows[within])


def summarise_prefixes(
    summariser: Summariser, panel: Panel, prefixes: Prefixes
) -> tuple[Float[np.ndarray, "example feature"], Float[np.ndarray, " example"]]:
    """The features and the progress of each prefix, as if the series ended there."""
    width = 1 + panel.values.shape[1] + panel.known.shape[1]
    batch = np.cumsum(prefixes.rows * width) // BATCH_CELLS
    features, progress = [], []
    for chosen in np.split(np.arange(len(batch)), np.flatnonzero(np.diff(batch)) + 1):
        starts = panel.offsets[prefixes.series[chosen]]
        cut = panel.stretches(prefixes.series[chosen], starts, starts + prefixes.rows[chosen])
        features.append(summariser.features(cut))
        progress.append(summariser.progress(cut))
    return np.concatenate(features), np.concatenate(progress)
