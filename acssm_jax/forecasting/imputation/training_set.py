"""The cells to learn from: windows drawn from a table, with single cells and outages masked."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.series.masking import OUTAGE_SHARE, SINGLE_SHARE, random_outages
from acssm_jax.series.ragged import Observations, Panel, offsets_of, ranges

MASKED_SHARE = SINGLE_SHARE + OUTAGE_SHARE
# The share of the masking that strikes all variables at once.
ALL_VARIABLES = 0.2
# In rows. An outage lasts up to two turns of the shortest season, or as long as the table's own
# long gaps, within these bounds, and up to this share of its window.
LONGEST_OUTAGE, LARGEST_OUTAGE_SHARE = (48, 192), 0.15
# Long series are cut into windows of this many turns of the longest season, within these bounds.
WINDOW_TURNS, WINDOW_ROWS = 12, (768, 4096)
# The share of the missing time that lies in gaps no longer than a long one.
LONG_GAP_SHARE = 0.75
# Taken off the time between two observations before it is cut to a whole number of missing steps.
ROUNDING_MARGIN = 0.45
# The windows hold at most this many numbers. A row counts as at least so many.
MOST_NUMBERS, LEAST_ROW_SIZE = 4_000_000, 8


class Windows(NamedTuple):
    """Parts of a table as series of their own, and the table's flat row for each of their rows."""

    panel: Panel
    source: Int[np.ndarray, " row"]
    # In steps: the length of the longer gaps that the table has of its own.
    long_gap: float

    def without(self, rows: Bool[np.ndarray, " table_row"]) -> Self:
        """With no value in some of the table's rows."""
        values = np.where(rows[self.source, None], np.nan, self.panel.values)
        return self._replace(panel=dataclasses.replace(self.panel, values=values))


class MaskedCells(NamedTuple):
    """Windows with cells taken out, and for each variable the rows to impute and their values."""

    shown: Panel
    source: Int[np.ndarray, " row"]
    rows: list[Int[np.ndarray, " cell"]]
    truth: list[Float[np.ndarray, " cell"]]


def draw_windows(
    panel: Panel,
    periods: tuple[float, ...],
    wanted: Bool[np.ndarray, " row"],
    count: float,
    rng: np.random.Generator,
) -> Windows:
    """Draw windows that hold about `count` of the `wanted` rows, in turn and with repeats."""
    longest = np.clip(WINDOW_TURNS * max(periods, default=0), *WINDOW_ROWS)
    pieces = np.ceil(panel.lengths / longest).astype(int)
    series = np.repeat(np.arange(len(panel)), pieces)
    place = np.arange(len(series)) - offsets_of(pieces)[series]
    starts, stops = (
        panel.offsets[series] + panel.lengths[series] * edge // pieces[series]
        for edge in (place, place + 1)
    )
    before = offsets_of(wanted)
    useful = before[stops] - before[starts]
    order = rng.permutation(np.flatnonzero(useful))
    if len(order):
        order = np.tile(order, int(np.ceil(count / useful.sum())))
        most_rows = MOST_NUMBERS / max(panel.values.shape[1] + panel.known.shape[1], LEAST_ROW_SIZE)
        short = offsets_of(useful[order])[:-1] < count
        order = np.sort(order[short & (offsets_of((stops - starts)[order])[:-1] < most_rows)])
    drawn = panel.windows(starts[order], stops[order], series[order])
    return Windows(drawn, ranges(starts[order], stops[order]), _long_gap(drawn))


def _long_gap(panel: Panel) -> float:
    """The length of gap within which most of the missing time lies, over all variables."""
    missing = np.zeros(LONGEST_OUTAGE[1] + 1)
    for column in panel.values.T:
        steps = Observations.of(panel, column).steps
        lengths = (steps - ROUNDING_MARGIN).clip(0, LONGEST_OUTAGE[1]).astype(int)
        missing += np.bincount(lengths, lengths, len(missing))
    return float(np.searchsorted(missing.cumsum(), LONG_GAP_SHARE * missing.sum()))


def mask_windows(
    windows: Windows,
    periods: tuple[float, ...],
    allowed: Bool[np.ndarray, " table_row"],
    most: int,
    rng: np.random.Generator,
) -> MaskedCells:
    """Mask cells in the `allowed` rows, and pick at `most` so many of each variable to impute."""
    panel = windows.panel
    longest = np.clip(max(2 * min(periods, default=0), windows.long_gap), *LONGEST_OUTAGE)
    longest = (LARGEST_OUTAGE_SHARE * panel.lengths).clip(2, longest)
    together = ALL_VARIABLES if panel.values.shape[1] > 1 else 0
    shared = random_outages(panel, longest, together, rng)
    shown, chosen, truth = panel.values.astype(float), [], []
    for values in shown.T:
        observed = ~np.isnan(values)
        masked = shared | random_outages(panel, longest, 1 - together, rng)
        masked &= observed & allowed[windows.source]
        remains = np.bincount(panel.owner[observed & ~masked], minlength=len(panel)) > 0
        rows = np.flatnonzero(masked & remains[panel.owner])
        chosen.append(np.sort(rng.choice(rows, min(most, len(rows)), replace=False)))
        truth.append(values[chosen[-1]])
        values[rows] = np.nan
    return MaskedCells(dataclasses.replace(panel, values=shown), windows.source, chosen, truth)
