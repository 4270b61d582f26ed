"""The fitted forecaster on panels: from cases to base forecasts, and on to calibrated quantiles."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.covariates import CovariateEncoder, SignalState
from acssm_jax.forecasting.guard import Extent, Limits
from acssm_jax.forecasting.lags import PastLags
from acssm_jax.forecasting.structural import network, prior
from acssm_jax.forecasting.structural.calibration import Candidates, ForecastCalibration
from acssm_jax.forecasting.structural.ensemble import Ensemble, MemberForecasts
from acssm_jax.forecasting.structural.events import EventCoder, Events
from acssm_jax.forecasting.structural.features import FeatureLayout, features, naive_forecasts
from acssm_jax.forecasting.structural.histories import Absorbed, Cases, Histories
from acssm_jax.forecasting.structural.network import Choices, NetworkSettings, QuantileForecast
from acssm_jax.forecasting.structural.scales import LOGARITHMIC, PLAIN
from acssm_jax.series import records
from acssm_jax.series.ragged import Panel
from acssm_jax.series.seasonality import Seasons
from acssm_jax.stats.perceptron import Features, Perceptron

# Cases are forecast this many at a time, which bounds the memory of their features.
CASES_AT_ONCE = 50_000

ByForecast = Float[np.ndarray, " forecast"]


class Specification(NamedTuple):
    """What a forecaster reads of a panel. It is settled before any forecast is made."""

    seasons: Seasons
    covariates: CovariateEncoder
    layout: FeatureLayout
    network: NetworkSettings = NetworkSettings()
    events: EventCoder | None = None
    lags: PastLags | None = None

    @property
    def has_effects(self) -> bool:
        """Whether there is any covariate, date or lag that might have an effect."""
        return len(self.covariates.rest) > 0 or self.events is not None or self.lags is not None

    def histories(self, panel: Panel, absorbed: Absorbed | None = None) -> Histories:
        """Prepare a panel for forecasts."""
        start = None if absorbed is None else SignalState(absorbed.held, absorbed.smoothed)
        signals = self.covariates.signals(panel, self.layout.window, start)
        static, seasonal = self.covariates.static(panel.static), self.seasons.design(panel.calendar)
        events = None if self.events is None else Events(self.events, panel)
        past = panel.known[:, len(self.covariates.rest) :]
        lagged = None if self.lags is None else self.lags.read(panel, past)
        return Histories(panel, signals, static, seasonal, absorbed, events, lagged)


class BaseForecasts(NamedTuple):
    """Forecasts of some cases and variables, as a table's own network receives them."""

    variable: Int[np.ndarray, " forecast"]
    row: Int[np.ndarray, " forecast"]
    stop: Int[np.ndarray, " forecast"]
    # Steps from the series' last value of any variable.
    lead: ByForecast
    # The values of this variable that the forecast has seen.
    seen: Int[np.ndarray, " forecast"]
    limits: Limits
    # These two and the limits are in the user's units. The rest is in scales from the centre.
    centre: ByForecast
    scale: ByForecast
    # The ensemble's forecast, as the prior has corrected it.
    start: QuantileForecast
    # The last value, and then that of a season ago for each period.
    naive: Float[np.ndarray, "forecast baseline"]
    features: Features
    # Those of the stage before, then `naive`, and last the value usual in all series.
    choices: Choices
    # For an intermittent variable, the value below which it is zero. Otherwise NaN.
    zero_edge: ByForecast

    def take(self, chosen: Bool[np.ndarray, " forecast"] | Int[np.ndarray, " some"]) -> Self:
        """Some of the forecasts."""
        return records.take(self, chosen)

    def in_scales(self, values: ByForecast) -> ByForecast:
        """From the user's units to scales from the centre."""
        return (values - self.centre) / self.scale

    def in_units(self, quantiles: Float[np.ndarray, "forecast level"]) -> np.ndarray:
        """The inverse of `in_scales`, for several values of each forecast."""
        return self.centre[:, None] + self.scale[:, None] * quantiles

    def candidates(self, networks: tuple[Perceptron, ...], settings: NetworkSettings) -> Candidates:
        """Their quantiles without the table's networks, and the mean of those with each."""
        corrected = self.start
        if networks:
            each = [
                network.head(f(self.features), self.start, self.choices, settings) for f in networks
            ]
            quantiles, odds = zip(*each, strict=True)
            # The odds of the mean of their chances.
            zero, other = (
                np.logaddexp.reduce(-np.logaddexp(0, x)) for x in (-np.array(odds), odds)
            )
            corrected = QuantileForecast(np.mean(quantiles, axis=0), zero - other)
        return Candidates(
            self.variable, self.lead, self.start, corrected, self.naive, self.zero_edge
        )


class Forecaster(NamedTuple):
    """An ensemble, the pretrained prior, the table's own networks, and their calibration.

    Each network corrects the forecast before it. A model may lack either kind.
    """

    spec: Specification
    ensemble: Ensemble
    prior: Perceptron | None
    networks: tuple[Perceptron, ...]
    calibration: ForecastCalibration

    def extent(self, histories: Histories, variable: int, cases: Cases) -> Extent:
        """What each case's series has done, or in a study any subject."""
        own = histories.extent(variable, cases)
        return own.including(*self.spec.layout.study_range[variable])

    def limits(
        self, histories: Histories, variable: int, cases: Cases, time: ByForecast | None = None
    ) -> Limits:
        """The guard's limits, which allow for the covariates. By default at the cases' times."""
        ensemble, own = self.ensemble, histories.extent(variable, cases)
        origin = np.where(own.size > 0, cases.stop - 1, cases.row)
        at_target, at_origin = (
            ensemble.filters.effects.total(histories, variable, PLAIN, rows, cases.stop)
            for rows in (cases.row, origin)
        )
        change = (at_target - at_origin) * ensemble.scales.case_units(histories, variable, cases)
        moved = own.including(own.low + change, own.high + change)
        moved = moved.including(*self.spec.layout.study_range[variable])
        return moved.limits(histories.panel.time[cases.row] if time is None else time)

    def prior_inputs(
        self, histories: Histories, variable: int, cases: Cases, members: MemberForecasts
    ) -> tuple[Features, Choices]:
        """What the prior reads, and the forecasts that it may give weight to."""
        layout, scales = self.spec.layout, self.ensemble.scales
        shown, observed = (
            layout.lookback(histories, variable, cases),
            histories.observations[variable],
        )

        def net(values: np.ndarray, *rows: np.ndarray) -> np.ndarray:
            effect = self.ensemble.filters.effects.total(histories, variable, LOGARITHMIC, *rows)
            seen = scales.to_view(variable, LOGARITHMIC, values)
            return np.where(effect, scales.from_view(variable, LOGARITHMIC, seen - effect), values)

        units = scales.series_units(histories, variable)[observed.owner]
        history = dataclasses.replace(observed, values=net(observed.values / units, observed.rows))
        unit = scales.case_units(histories, variable, cases)
        centre = net(members.centre / unit, *cases)
        slopes = [scales.slope(variable, LOGARITHMIC, x) for x in (centre, members.centre / unit)]
        scale = members.scale / unit * slopes[0] / slopes[1]
        read, naive = prior.prior_features(
            shown,
            prior.NetOfEffects(shown._replace(observed=history), centre, scale),
            layout.prior_periods,
            members,
            histories.extent(variable, cases),
            counts=scales.counts[variable],
        )
        choices = Choices(members.deviation, members.log_weight)
        return read, choices.with_naive(naive, self.spec.network)

    def base(self, histories: Histories, variable: int, cases: Cases) -> BaseForecasts:
        """One variable's forecasts by the ensemble and the prior."""
        layout, settings, scales = self.spec.layout, self.spec.network, self.ensemble.scales
        limits = self.limits(histories, variable, cases)
        members = self.ensemble.forecast(histories, variable, cases, limits)
        guesses = naive_forecasts(layout, histories, variable, cases)
        guesses = np.column_stack([guesses, np.full(len(guesses), layout.usual(variable))])
        stage = prior.Stage.of(members, settings)
        if self.prior is not None:
            read, choices = self.prior_inputs(histories, variable, cases, members)
            # It has nothing to go on where the window holds no last value.
            stage = stage.corrected(self.prior(read), choices, ~np.isnan(guesses[:, 0]), settings)
        members = stage.members
        naive = (guesses - members.centre[:, None]) / members.scale[:, None]
        choices = stage.choices.with_naive(naive, settings)
        has_effects = self.spec.has_effects
        read = features(layout, histories, variable, cases, members, has_effects=has_effects)
        edge = 0.5 if scales.counts[variable] else 0.0
        edge = edge if scales.intermittent[variable] else np.nan
        return BaseForecasts(
            np.full(len(cases.row), variable),
            *cases,
            histories.panel.time[cases.row] - histories.origin(cases),
            members.seen,
            limits,
            members.centre,
            members.scale,
            stage.forecast,
            naive[:, :-1],
            np.hstack([read, stage.features], dtype=np.float32),
            choices if self.prior is None else choices.centred(),
            (edge - members.centre) / members.scale,
        )

    def base_of_each(self, histories: Histories, cases: list[Cases]) -> BaseForecasts:
        """The base forecasts of each variable's own cases."""
        return records.concatenate([self.base(histories, *each) for each in enumerate(cases)])

    def calibrated(self, base: BaseForecasts) -> Float[np.ndarray, "forecast level"]:
        """The quantiles at `network.LEVELS`, in scales from the centre."""
        return self.calibration.apply(base.candidates(self.networks, self.spec.network))

    def quantiles(
        self, histories: Histories, variable: int, cases: Cases
    ) -> Float[np.ndarray, "case level"]:
        """One variable's quantiles at `network.LEVELS`, in the user's units.

        They are NaN for a series that has not shown the variable, if its size could be any.
        """
        result = np.empty((len(cases.row), len(network.LEVELS)))
        for part in records.batches(len(result), CASES_AT_ONCE):
            base = self.base(histories, variable, records.take(cases, part))
            found = base.in_units(self.calibrated(base))
            found[(base.seen == 0) & self.ensemble.scales.sized[variable]] = np.nan
            result[part] = found
        return result
