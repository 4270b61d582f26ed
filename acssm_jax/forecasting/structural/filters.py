"""A fixed set of Kalman filters, from "nothing changes" to "everything does". None is fitted.

Each follows a trend, the seasons, and a series' own gain on each covariate's pooled effect.
`core/filter_bank.py` has their equations.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.core import filter_bank
from acssm_jax.core.filter_bank import Bank, BankState, Forecasts
from acssm_jax.forecasting.structural.effects import Effects
from acssm_jax.forecasting.structural.histories import Cases, Histories
from acssm_jax.forecasting.structural.scales import Scales
from acssm_jax.series.seasonality import Seasons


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
# How far a series' own gain on a covariate strays from the pooled one, and how fast it drifts.
GAIN_VARIANCE, GAIN_DIFFUSION = 0.2, 1e-4
# Errors are remembered for this many observations, or for this many turns of the shortest season.
EVIDENCE_MEMORY, EVIDENCE_TURNS = 50, 4


class Filters(NamedTuple):
    """The filters of one table, which run on each variable in each view."""

    bank: Bank
    first_variance: Float[np.ndarray, "coordinate filter"]
    scales: Scales
    effects: Effects

    @classmethod
    def of(cls, seasons: Seasons, scales: Scales, effects: Effects) -> Self:
        """The filters for these seasons and effects."""
        return cls(*_bank(seasons, effects.gains), scales, effects)

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of filters."""
        return len(self.bank.discount)

    @property
    def used(self) -> Bool[np.ndarray, "coordinate filter"]:
        """The coordinates of each filter's state that are not always zero."""
        bank = self.bank
        level = np.ones(self.count)
        noise = np.vstack(
            [level, bank.slope_diffusion, bank.memory_variance, bank.coefficient_diffusion]
        )
        return self.first_variance + noise > 0

    def blank_state(self) -> BankState:
        """The filters before a series' first value."""
        size, filters = self.first_variance.shape
        covariance = np.eye(size)[..., None] * self.first_variance
        record = filter_bank.Record(*np.zeros((3, filters)))
        return BankState(np.zeros((size, filters)), covariance, record, False)

    def forecast(self, histories: Histories, variable: int, view: int, cases: Cases) -> Forecasts:
        """Each filter's forecasts in a view, with the covariates' pooled effect added."""
        design, effect = self._design(histories, variable, view, *cases)
        found = self.run(histories, variable, view, cases, design)
        variance = found.variance
        if (doubt := self.effects.doubt(histories, variable, view, cases)).any():
            # Variances are relative to the square of a filter's mean error.
            count, error, _ = found.record
            ratio = np.divide(doubt[:, None] * count, error, out=0 * error, where=error > 0)
            variance = variance + ratio**2
        return Forecasts(found.mean + effect[:, None], variance, found.record)

    def states_after(self, histories: Histories, variable: int, view: int) -> list[BankState]:
        """Each series' filters in a stream, once they have taken in all its rows."""
        assert histories.absorbed is not None
        measured, _ = self._measurements(histories, variable, view)
        none = np.zeros(0, int)
        requests = filter_bank.Requests(0 * measured.offsets, none, none, measured.design[:0])
        states = histories.absorbed.states(variable, view)
        return filter_bank.run_each(self.bank, states, measured, requests)[1]

    def run(
        self,
        histories: Histories,
        variable: int,
        view: int,
        cases: Cases,
        design: Float[np.ndarray, "case coefficient"],
    ) -> Forecasts:
        """Each filter's forecasts with these regressors, and without the pooled effect."""
        measured, rows = self._measurements(histories, variable, view)
        series = histories.panel.owner[cases.row]
        offsets = np.searchsorted(series, np.arange(len(measured.offsets)))
        _, lead = histories.seen(variable, cases)
        requests = filter_bank.Requests(offsets, np.searchsorted(rows, cases.stop), lead, design)
        if histories.absorbed is None:
            return filter_bank.run(self.bank, self.blank_state(), measured, requests)[0]
        states = histories.absorbed.states(variable, view)
        return filter_bank.run_each(self.bank, states, measured, requests)[0]

    def _design(
        self,
        histories: Histories,
        variable: int,
        view: int,
        rows: Int[np.ndarray, " n"],
        stop: Int[np.ndarray, " n"] | None = None,
    ) -> tuple[Float[np.ndarray, "n coefficient"], Float[np.ndarray, " n"]]:
        """The filters' regressors at some rows, and the covariates' pooled effect."""
        effects = self.effects.by_gain(histories, variable, view, rows, stop)
        gains = effects / self.effects.gain_units(variable, view)
        return np.hstack([histories.seasonal[rows], gains]), effects.sum(axis=1)

    def _measurements(
        self, histories: Histories, variable: int, view: int
    ) -> tuple[filter_bank.Measurements, Int[np.ndarray, " observation"]]:
        """What the filters have yet to take in, and the rows that it is from."""
        observed, absorbed = histories.observations[variable], histories.absorbed
        new = observed.rows >= histories.first_new_row[observed.owner]
        rows, owner, time = observed.rows[new], observed.owner[new], observed.time[new]
        earlier = np.nan if absorbed is None else absorbed.last_time[owner, variable]
        previous = np.where(np.diff(owner, prepend=-1) == 0, np.roll(time, 1), earlier)
        value = observed.values[new] / self.scales.series_units(histories, variable)[owner]
        design, effect = self._design(histories, variable, view, rows)
        measured = filter_bank.Measurements(
            offsets=np.searchsorted(rows, histories.panel.offsets),
            dt=np.nan_to_num(time - previous),
            value=self.scales.to_view(variable, view, value) - effect,
            log_unit=np.log(self.scales.slope(variable, view, value)),
            design=design,
        )
        return measured, rows


def _bank(seasons: Seasons, gains: int) -> tuple[Bank, np.ndarray]:
    """The filters for these seasons and this many gains, and their states' first variances."""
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
    bank = Bank(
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
