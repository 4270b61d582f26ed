"""Drawing stretches of a table, and hiding cells and outages in them to learn from."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.series.panel import Panel
from acssm_jax.series.ragged import offsets_of, ranges

# The shares of cells that are hidden singly and in outages, in one variable or in all at once.
SINGLE_SHARE, OUTAGE_SHARE, ALL_VARIABLES = 0.07, 0.1, 0.2
HIDDEN_SHARE = SINGLE_SHARE + OUTAGE_SHARE
# The chance that a stretch loses its start, and that it loses its end, in a variable.
EDGE_CHANCE = 0.1
# In rows. An outage lasts up to two turns of the shortest cycle, or as long as the table's own long
# gaps, within these bounds...
LONGEST_OUTAGE = (48, 192)
# ...and up to this share of its stretch.
LARGEST_OUTAGE_SHARE = 0.15
# Long series are cut into stretches of this many turns of the longest cycle, within these bounds.
STRETCH_TURNS, STRETCH_ROWS = 12, (768, 4096)
# The share of the missing time that lies in gaps no longer than a long one.
LONG_GAP_SHARE = 0.75
# Taken off the time between two observations before it is cut to a whole number of missing steps.
ROUNDING_MARGIN = 0.45
MOST_CELLS = 4_000_000


class Sample(NamedTuple):
    """Stretches of a table as series of their own, and the table's flat row for each of theirs."""

    panel: Panel
    source: Int[np.ndarray, " row"]
    # In steps: the length of the longer gaps that the table has of its own.
    long_gap: float


class Hidden(NamedTuple):
    """A sample with cells taken out, and for each variable the rows to fill and their values."""

    shown: Panel
    source: Int[np.ndarray, " row"]
    rows: list[Int[np.ndarray, " cell"]]
    truth: list[Float[np.ndarray, " cell"]]


def draw(
    panel: Panel,
    periods: tuple[float, ...],
    wanted: Bool[np.ndarray, " row"],
    count: float,
    rng: np.random.Generator,
) -> Sample:
    """Draw stretches that hold about `count` of the `wanted` rows, in turn and with repeats."""
    longest = np.clip(STRETCH_TURNS * max(periods, default=0), *STRETCH_ROWS)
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
        most_rows = MOST_CELLS / max(panel.values.shape[1] + panel.known.shape[1], 8)
        short = offsets_of(useful[order])[:-1] < count
        order = np.sort(order[short & (offsets_of((stops - starts)[order])[:-1] < most_rows)])
    starts, stops = starts[order], stops[order]
    drawn = panel.stretches(series[order], starts, stops)
    return Sample(drawn, ranges(starts, stops), _long_gap(drawn))


def _long_gap(panel: Panel) -> float:
    """The length of gap within which most of the missing time lies, over all variables."""
    missing = np.zeros(LONGEST_OUTAGE[1] + 1)
    for values in panel.values.T:
        rows = np.flatnonzero(~np.isnan(values))
        gaps = np.diff(panel.time[rows])[np.diff(panel.owner[rows]) == 0]
        lengths = (gaps - ROUNDING_MARGIN).clip(0, LONGEST_OUTAGE[1]).astype(int)
        missing += np.bincount(lengths, lengths, len(missing))
    return float(np.searchsorted(missing.cumsum(), LONG_GAP_SHARE * missing.sum()))


def without(sample: Sample, rows: Bool[np.ndarray, " table_row"]) -> Sample:
    """The sample with no value in some of the table's rows."""
    values = np.where(rows[sample.source, None], np.nan, sample.panel.values)
    return sample._replace(panel=dataclasses.replace(sample.panel, values=values))


def hide(
    sample: Sample,
    periods: tuple[float, ...],
    allowed: Bool[np.ndarray, " table_row"],
    most: int,
    rng: np.random.Generator,
) -> Hidden:
    """Hide cells in the `allowed` rows, and pick at `most` so many of each variable to fill."""
    panel, variables = sample.panel, sample.panel.values.shape[1]
    longest = np.clip(max(2 * min(periods, default=0), sample.long_gap), *LONGEST_OUTAGE)
    longest = (LARGEST_OUTAGE_SHARE * panel.lengths).clip(2, longest)
    together = ALL_VARIABLES if variables > 1 else 0
    shared = _pattern(panel, longest, together, rng)
    shown, chosen, truth = panel.values.astype(float), [], []
    for values in shown.T:
        observed = ~np.isnan(values)
        hidden = shared | _pattern(panel, longest, 1 - together, rng)
        hidden &= observed & allowed[sample.source]
        remains = np.bincount(panel.owner[observed & ~hidden], minlength=len(panel)) > 0
        rows = np.flatnonzero(hidden & remains[panel.owner])
        chosen.append(np.sort(rng.choice(rows, min(most, len(rows)), replace=False)))
        truth.append(values[chosen[-1]])
        values[rows] = np.nan
    return Hidden(dataclasses.replace(panel, values=shown), sample.source, chosen, truth)


def _pattern(
    panel: Panel, longest: Float[np.ndarray, " series"], share: float, rng: np.random.Generator
) -> Bool[np.ndarray, " row"]:
    """Single rows, outages whose lengths are log-uniform from 2 to `longest`, and lost edges."""
    hidden = rng.random(len(panel.time)) < share * SINGLE_SHARE

    def lengths(series: Int[np.ndarray, " n"], least: float) -> Int[np.ndarray, " n"]:
        drawn = least * (longest[series] / least) ** rng.random(len(series))
        return np.minimum(drawn.round().astype(int), panel.lengths[series])

    mean_length = (longest - 1.99) / np.log(longest / 1.99)
    chance = share * OUTAGE_SHARE / mean_length[panel.owner]
    starts = np.flatnonzero(rng.random(len(hidden)) < chance)
    series = panel.owner[starts]
    hidden[ranges(starts, np.minimum(starts + lengths(series, 2), panel.offsets[series + 1]))] = 1
    # Long stretches have few edges for their rows, so they lose them more often.
    chance = share * EDGE_CHANCE * np.sqrt(longest / 2)
    heads, tails = (np.flatnonzero(rng.random(len(panel)) < chance) for _ in range(2))
    hidden[ranges(panel.offsets[heads], panel.offsets[heads] + lengths(heads, 0.6))] = True
    hidden[ranges(panel.offsets[tails + 1] - lengths(tails, 0.6), panel.offsets[tails + 1])] = True
    return hidden
