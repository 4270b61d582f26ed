"""The fitted forecaster on panels: from cases to base forecasts, and on to calibrated quantiles."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.structural import network
from acssm_jax.forecasting.structural.calibration import Candidates, ForecastCalibration
from acssm_jax.forecasting.structural.covariates import CovariateEncoder, SignalState
from acssm_jax.forecasting.structural.ensemble import Ensemble
from acssm_jax.forecasting.structural.features import FeatureLayout, features, naive_forecasts
from acssm_jax.forecasting.structural.histories import Absorbed, Cases, Histories
from acssm_jax.forecasting.structural.network import NetworkInputs, NetworkSettings
from acssm_jax.series.perceptron import Perceptron
from acssm_jax.series.ragged import Panel
from acssm_jax.series.seasonality import Seasons

# Cases are forecast this many at a time, which bounds the memory of their features.
CASES_AT_ONCE = 50_000

ByForecast = Float[np.ndarray, " forecast"]


class Specification(NamedTuple):
    """What a forecaster reads of a panel. It is settled before any forecast is made."""

    seasons: Seasons
    covariates: CovariateEncoder
    layout: FeatureLayout
    network: NetworkSettings = NetworkSettings()

    def histories(self, panel: Panel, absorbed: Absorbed | None = None) -> Histories:
        """Prepare a panel for forecasts."""
        start = None if absorbed is None else SignalState(absorbed.held, absorbed.smoothed)
        signals = self.covariates.signals(panel, self.layout.window, start)
        static, seasonal = self.covariates.static(panel.static), self.seasons.design(panel.calendar)
        return Histories(panel, signals, static, seasonal, absorbed)


class BaseForecasts(NamedTuple):
    """The ensemble's forecasts, one for each case and variable, as the network receives them."""

    variable: Int[np.ndarray, " forecast"]
    row: Int[np.ndarray, " forecast"]
    stop: Int[np.ndarray, " forecast"]
    # Steps from the series' last value of any variable.
    lead: ByForecast
    # The values of this variable that the forecast has seen.
    seen: Int[np.ndarray, " forecast"]
    # In the user's units.
    centre: ByForecast
    scale: ByForecast
    # The last value, and then that of a season ago for each period, in scales from the centre.
    naive: Float[np.ndarray, "forecast baseline"]
    features: Float[np.ndarray, "forecast feature"]
    # Of the members, then of the naive forecasts, and last of the value usual in all series.
    deviation: Float[np.ndarray, "forecast member"]
    log_weight: Float[np.ndarray, "forecast member"]
    skew: ByForecast
    # For an intermittent variable, the value below which it is zero, in scales. Otherwise NaN.
    zero_edge: ByForecast

    @classmethod
    def of(
        cls,
        ensemble: Ensemble,
        spec: Specification,
        histories: Histories,
        variable: int,
        cases: Cases,
    ) -> Self:
        """Forecast one variable."""
        members, layout = ensemble.forecast(histories, variable, cases), spec.layout
        guesses = naive_forecasts(layout, histories, variable, cases)
        naive = (guesses - members.centre[:, None]) / members.scale[:, None]
        usual = (layout.usual(variable) - members.centre) / members.scale
        limit = spec.network.largest_naive_deviation
        extra = np.nan_to_num(np.column_stack([naive, usual])).clip(-limit, limit)
        extra_weight = np.full(extra.shape, spec.network.naive_log_weight)
        edge = 0.5 if ensemble.scales.counts[variable] else 0.0
        edge = edge if ensemble.scales.intermittent[variable] else np.nan
        return cls(
            np.full(len(cases.row), variable),
            *cases,
            histories.panel.time[cases.row] - histories.origin(cases),
            members.seen,
            members.centre,
            members.scale,
            naive,
            features(layout, histories, variable, cases, members),
            np.column_stack([members.deviation, extra]).astype(np.float32),
            np.column_stack([members.log_weight, extra_weight]).astype(np.float32),
            members.skew,
            (edge - members.centre) / members.scale,
        )

    @classmethod
    def of_each(
        cls, ensemble: Ensemble, spec: Specification, histories: Histories, cases: list[Cases]
    ) -> Self:
        """Forecast each variable's own cases."""
        parts = [
            cls.of(ensemble, spec, histories, variable, own) for variable, own in enumerate(cases)
        ]
        return cls._make(np.concatenate(field) for field in zip(*parts, strict=True))

    @property
    def inputs(self) -> NetworkInputs:
        """The part that the network reads."""
        return NetworkInputs(self.features, self.deviation, self.log_weight, self.skew)

    def take(self, chosen: Bool[np.ndarray, " forecast"] | Int[np.ndarray, " some"]) -> Self:
        """Some of the forecasts."""
        return type(self)._make(field[chosen] for field in self)

    def in_scales(self, values: ByForecast) -> ByForecast:
        """From the user's units to scales from the centre."""
        return (values - self.centre) / self.scale

    def in_units(self, quantiles: Float[np.ndarray, "forecast level"]) -> np.ndarray:
        """The inverse of `in_scales`, for several values of each forecast."""
        return self.centre[:, None] + self.scale[:, None] * quantiles

    def candidates(self, networks: tuple[Perceptron, ...], settings: NetworkSettings) -> Candidates:
        """Their quantiles without the networks, and with them."""
        base = network.base_quantiles(self.skew, settings)
        corrected, zero_chance = base, np.zeros(len(base))
        if networks:
            corrected, zero_chance = network.corrected(networks, self.inputs, settings)
        zeros = (zero_chance, self.zero_edge)
        return Candidates(self.variable, self.lead, base, corrected, self.naive, *zeros)


class Forecaster(NamedTuple):
    """An ensemble, the networks that correct it, and their calibration."""

    spec: Specification
    ensemble: Ensemble
    networks: tuple[Perceptron, ...]
    calibration: ForecastCalibration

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
        for start in range(0, len(result), CASES_AT_ONCE):
            part = np.arange(start, min(start + CASES_AT_ONCE, len(result)))
            base = BaseForecasts.of(self.ensemble, self.spec, histories, variable, cases.take(part))
            found = base.in_units(self.calibrated(base))
            found[(base.seen == 0) & self.ensemble.scales.sized[variable]] = np.nan
            result[part] = found
        return result
