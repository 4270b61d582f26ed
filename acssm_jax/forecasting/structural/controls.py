"""Known inputs as the SDE's control: signals that hold, lag and fade, and their joint effect."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.series.panel import Panel

# In steps. Sums of these decays come close to any response that fades.
TIME_SCALES = (1.0, 3.0, 9.0, 27.0, 81.0)
DELAYS = (1, 2, 3)
# A number's effect may bend at these of its quantiles, if it takes more than a few values.
BEND_LEVELS, FEW_VALUES = (0.25, 0.5, 0.75), 12
# With more columns than this, as from text with many categories, only two time scales are kept.
MANY_COLUMNS = 12
# Rows whose times differ by less than this many steps count as one delay apart.
SLACK = 0.25
# A product of decays below this adds nothing to a float64.
NEGLIGIBLE = 1e-17


def linear_recurrence(
    kept: Float[np.ndarray, "row *#column"], added: Float[np.ndarray, "row *column"]
) -> Float[np.ndarray, "row *column"]:
    """Solve `x[i] = kept[i] * x[i - 1] + added[i]` by a parallel scan. `kept[0]` must be zero."""
    kept, total, shift = kept.copy(), added.copy(), 1
    while kept.max(initial=0) > NEGLIGIBLE:
        total[shift:] += kept[shift:] * total[:-shift]
        kept[shift:] = kept[shift:] * kept[:-shift]
        shift *= 2
    return total


def first_rows(panel: Panel) -> Int[np.ndarray, " started"]:
    """The first row of each series that has one."""
    return panel.offsets[:-1][panel.lengths > 0]


class Signals(NamedTuple):
    """What the known inputs amount to at each row, in units of their spread."""

    # The last value given. A row without one changes nothing.
    held: Float[np.ndarray, "row known"]
    # The held value through a first-order lag, as for a rate, and then the fading sum of the
    # values given, as for doses.
    smoothed: Float[np.ndarray, "row 2 scale known"]
    # The held value some steps ago, and its parts above each bend.
    instant: Float[np.ndarray, "row signal known"]

    def basis(self) -> Float[np.ndarray, "row signal known"]:
        """All signals side by side."""
        rows, kinds, scales, columns = self.smoothed.shape
        smoothed = self.smoothed.reshape(rows, kinds * scales, columns)
        return np.concatenate([self.held[:, None], smoothed, self.instant], axis=1)


class Controls(NamedTuple):
    """How known inputs become `Signals`."""

    # The value that stands for "nothing happens", which also holds before a series' first row.
    rest: Float[np.ndarray, " known"]
    spread: Float[np.ndarray, " known"]
    # Infinite where the effect does not bend.
    bends: Float[np.ndarray, "bend known"]
    time_scales: Float[np.ndarray, " scale"]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """Measure each known input of a panel."""
        count = panel.known.shape[1]
        rest, spread = np.zeros(count), np.ones(count)
        bends = np.full((len(BEND_LEVELS), count), np.inf)
        for index, column in enumerate(panel.known.T):
            if not len(given := column[~np.isnan(column)]):
                continue
            # A dose or a flag rests at zero. A price or a temperature rests at its usual value.
            rests_at_zero = given.min() == 0 or not np.ptp(given)
            rest[index] = 0 if rests_at_zero else np.median(given)
            spread[index] = np.sqrt(np.mean((given - rest[index]) ** 2)) or 1.0
            if not rests_at_zero and len(np.unique(given)) > FEW_VALUES:
                bends[:, index] = (np.quantile(given, BEND_LEVELS) - rest[index]) / spread[index]
        scales = TIME_SCALES if count <= MANY_COLUMNS else TIME_SCALES[:3:2]
        return cls(rest, spread, bends[np.isfinite(bends).any(axis=1)], np.array(scales))

    def signals(
        self, panel: Panel, reach: int, start: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Signals:
        """The signals at each row, from that row and earlier ones.

        Args:
            panel: the series.
            reach: the most rows that a delay looks back.
            start: `held` and `smoothed` at each series' first row, or NaN if none came before it.
        """
        first, scaled = first_rows(panel), (panel.known - self.rest) / self.spread
        pulses, given = np.nan_to_num(scaled), ~np.isnan(scaled)
        given[first] = True
        if start is not None:
            start_held, start_smoothed = (each[panel.lengths > 0] for each in start)
            pulses[first] = np.where(np.isnan(start_held), pulses[first], start_held)
        held = _carried_forward(pulses, given)

        dt = np.diff(panel.time, prepend=0.0)
        dt[first] = np.inf
        kept = np.exp(-dt[:, None] / self.time_scales)[:, None, :, None]
        lagged = (1 - kept[:, 0]) * np.roll(held, 1, axis=0)[:, None]
        lagged[first] = 0
        added = np.stack([lagged, pulses[:, None] / self.time_scales[:, None]], axis=1)
        if start is not None:
            added[first] = np.where(np.isnan(start_smoothed), added[first], start_smoothed)
        smoothed = linear_recurrence(kept, added) if added.size else added

        delayed = [held_before(panel, held, delay, reach) for delay in DELAYS]
        bent = [np.maximum(held - bend, 0) for bend in self.bends]
        return Signals(held, smoothed, np.stack(delayed + bent, axis=1))


def _carried_forward(
    values: Float[np.ndarray, "row column"], given: Bool[np.ndarray, "row column"]
) -> Float[np.ndarray, "row column"]:
    source = np.maximum.accumulate(np.where(given, np.arange(len(values))[:, None], 0), axis=0)
    return np.take_along_axis(values, source, axis=0)


def held_before(
    panel: Panel, held: Float[np.ndarray, "row known"], delay: float, reach: int
) -> Float[np.ndarray, "row known"]:
    """The values `delay` steps before each row, or at rest if that is out of reach."""
    if not held.size:
        return held
    source = panel.rows_through(panel.owner, panel.time - delay + SLACK) - 1
    earliest = np.maximum(panel.offsets[panel.owner], np.arange(len(source)) - reach)
    return np.where((source >= earliest)[:, None], held[source], 0)
