"""Covariates as a design matrix: each known one's value, its lags, and its fading sums.

Every kind of model reads its covariates through these. `holidays` and `lags` make further ones from
a country's calendar and from the past covariates.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.forecasting.saved import Part
from acssm_jax.series.ragged import Panel
from acssm_jax.stats.recurrence import carried_forward, linear_recurrence

# In steps. Sums of these decays come close to any response that fades.
TIME_SCALES = (1.0, 3.0, 9.0, 27.0, 81.0)
# With more columns than this, as from text with many categories, there are fewer time scales.
MANY_COLUMNS, FEWER_TIME_SCALES = 12, (1.0, 9.0)
# A number's effect may bend at these of its quantiles, if it takes more than a few values.
BEND_LEVELS, FEW_VALUES = (0.25, 0.5, 0.75), 12


class CovariateSettings(NamedTuple):
    """The tunable numbers of the design matrix."""

    # In steps.
    lags: tuple[int, ...] = (1, 2, 3)
    # A row counts as one lag ago if its time is off by less than this many steps.
    lag_tolerance: float = 0.25
    # A static covariate further than this many deviations from its mean is read as that far.
    largest_static: float = 4.0


class SignalState(NamedTuple):
    """The signals that depend on earlier rows, at one row of each series. NaN stands for none."""

    held: Float[np.ndarray, "series known"]
    smoothed: Float[np.ndarray, "series 2 scale known"]


class Signals(NamedTuple):
    """What the known covariates amount to at each row, in units of their spread."""

    # The last value given. A row without one changes nothing.
    held: Float[np.ndarray, "row known"]
    # The held value smoothed exponentially, as for a rate, and then the fading sum of the values
    # given, as for doses.
    smoothed: Float[np.ndarray, "row 2 scale known"]
    # The held value at each lag, and then its parts above each bend.
    instant: Float[np.ndarray, "row signal known"]

    def basis(self) -> Float[np.ndarray, "row signal known"]:
        """All signals side by side."""
        rows, kinds, scales, columns = self.smoothed.shape
        smoothed = self.smoothed.reshape(rows, kinds * scales, columns)
        return np.concatenate([self.held[:, None], smoothed, self.instant], axis=1)


class CovariateEncoder(NamedTuple):
    """Standardises a panel's covariates, and turns the known ones into `Signals`."""

    # The value that stands for "nothing happens", which also holds before a series' first row.
    rest: Float[np.ndarray, " known"]
    spread: Float[np.ndarray, " known"]
    # Infinite where the effect does not bend.
    bends: Float[np.ndarray, "bend known"]
    time_scales: Float[np.ndarray, " scale"]
    static_mean: Float[np.ndarray, " static"]
    static_spread: Float[np.ndarray, " static"]
    settings: CovariateSettings = CovariateSettings()

    @classmethod
    def of(cls, panel: Panel, past: int = 0) -> Self:
        """Measure a panel's covariates. The last `past` columns of `known` are never read."""
        count = panel.known.shape[1] - past
        rest, spread = np.zeros(count), np.ones(count)
        bends = np.full((len(BEND_LEVELS), count), np.inf)
        for index, column in enumerate(panel.known.T[:count]):
            if not len(given := column[~np.isnan(column)]):
                continue
            # A dose or a flag rests at zero. A price or a temperature rests at its usual value.
            rests_at_zero = given.min() == 0 or not np.ptp(given)
            rest[index] = 0 if rests_at_zero else np.median(given)
            spread[index] = np.sqrt(np.mean((given - rest[index]) ** 2)) or 1.0
            if not rests_at_zero and len(np.unique(given)) > FEW_VALUES:
                bends[:, index] = (np.quantile(given, BEND_LEVELS) - rest[index]) / spread[index]
        bends = bends[np.isfinite(bends).any(axis=1)]
        time_scales = np.array(TIME_SCALES if count <= MANY_COLUMNS else FEWER_TIME_SCALES)

        static = np.ma.masked_invalid(panel.static)
        is_flag = np.isin(static.filled(0), (0, 1)).all(axis=0)
        static_spread = np.where(is_flag, 0.5, static.std(axis=0).filled(0))
        static_spread = np.where(static_spread > 0, static_spread, np.inf)
        return cls(rest, spread, bends, time_scales, static.mean(axis=0).filled(0), static_spread)

    def static(self, static: Float[np.ndarray, "series static"]) -> np.ndarray:
        """Standardise static covariates, with the mean for what is missing."""
        scaled = np.nan_to_num((static - self.static_mean) / self.static_spread)
        return scaled.clip(-self.settings.largest_static, self.settings.largest_static)

    def signals(self, panel: Panel, reach: int, start: SignalState | None = None) -> Signals:
        """The signals at each row, from that row and earlier ones.

        Args:
            panel: the series.
            reach: the most rows that a lag looks back.
            start: the state at each series' first row, if other rows came before it.
        """
        started, known = panel.lengths > 0, panel.known[:, : len(self.rest)]
        first, scaled = panel.offsets[:-1][started], (known - self.rest) / self.spread
        pulses, given = np.nan_to_num(scaled), ~np.isnan(scaled)
        given[first] = True
        if start is not None:
            pulses[first] = _or_else(start.held[started], pulses[first])
        held = carried_forward(pulses, given)

        dt = np.diff(panel.time, prepend=0.0)
        dt[first] = np.inf
        kept = np.exp(-dt[:, None] / self.time_scales)[:, None, :, None]
        as_rate = (1 - kept[:, 0]) * np.roll(held, 1, axis=0)[:, None]
        as_rate[first] = 0
        added = np.stack([as_rate, pulses[:, None] / self.time_scales[:, None]], axis=1)
        if start is not None:
            added[first] = _or_else(start.smoothed[started], added[first])
        smoothed = linear_recurrence(kept, added) if added.size else added

        lagged = [self._lagged(panel, held, lag, reach) for lag in self.settings.lags]
        bent = [np.maximum(held - bend, 0) for bend in self.bends]
        return Signals(held, smoothed, np.stack(lagged + bent, axis=1))

    def _lagged(
        self, panel: Panel, held: Float[np.ndarray, "row known"], lag: float, reach: int
    ) -> Float[np.ndarray, "row known"]:
        """The values `lag` steps before each row, or at rest if that is out of reach."""
        if not held.size:
            return held
        then = panel.time - lag + self.settings.lag_tolerance
        source = panel.rows_through(panel.owner, then) - 1
        earliest = np.maximum(panel.offsets[panel.owner], np.arange(len(source)) - reach)
        return np.where((source >= earliest)[:, None], held[source], 0)


COVARIATES = Part(
    CovariateEncoder,
    "",
    rest="controls/rest",
    spread="controls/spread",
    bends="controls/bends",
    time_scales="controls/time_scales",
    static_mean="statics/mean",
    static_spread="statics/spread",
    settings=Part(
        CovariateSettings,
        "controls",
        lags="lags",
        lag_tolerance="lag_tolerance",
        largest_static="largest_static",
    ),
)


def _or_else(values: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), fallback, values)
