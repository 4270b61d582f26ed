"""Fitting a forecaster: first without the held-out rows, to be judged on them, and then on all."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.covariates import CovariateEncoder
from acssm_jax.forecasting.lags import PastLags
from acssm_jax.forecasting.structural import network, sampling
from acssm_jax.forecasting.structural.calibration import (
    ForecastCalibration,
    HeldOut,
    cross_correlation,
)
from acssm_jax.forecasting.structural.ensemble import Ensemble
from acssm_jax.forecasting.structural.events import EventCoder
from acssm_jax.forecasting.structural.features import FeatureLayout
from acssm_jax.forecasting.structural.forecaster import (
    BaseForecasts,
    ByForecast,
    Forecaster,
    Specification,
)
from acssm_jax.forecasting.structural.histories import Cases, Histories
from acssm_jax.forecasting.structural.network import NetworkTargets, Quantiles
from acssm_jax.forecasting.structural.scales import Scales
from acssm_jax.series import records
from acssm_jax.series.ragged import Panel
from acssm_jax.series.seasonality import Seasons
from acssm_jax.stats.perceptron import Features, Perceptron, Schedule


class TrainingBudget(NamedTuple):
    """How to train. The steps are a budget of work, not of time, so any machine fits alike."""

    steps_per_root_value: float
    weight_decay: float
    dropout: float


# Most tables are mostly noise. Training is thorough only if caution has already brought the
# held-out error under this share of the prior's.
CAUTIOUS, THOROUGH = TrainingBudget(6, 3.0, 0.15), TrainingBudget(20, 0.2, 0.02)
MUCH_TO_LEARN = 0.8
MOST_ROOT_VALUES = 250
BATCH_SIZE, LEARNING_RATE = 256, 3e-3
# One network serves all variables, so it is wider where there are more than a few.
WIDTH, WIDE, FEW_VARIABLES = 64, 128, 6
# With fewer independent values than this, a table has the prior alone, and loads no JAX.
FEWEST_VALUES = 1000
# No prior knows the course that the subjects of a study share, so a value is worth more there.
WORTH_IN_A_STUDY = 10
# Before validation, a network has half the blend weight if it learned from this many values. So it
# has if the calendar spans this many horizons, since it may know what happened in each by heart.
HALF_WEIGHT_VALUES, HALF_WEIGHT_HORIZONS = 1000, 4
# On a shared calendar, the newest row counts this many times as much as the oldest.
RECENCY = 12.0
LARGEST_IMPORTANCE = 5.0

# Takes a stage's name and the work that gives its network, which it may skip if that was saved.
Resume = Callable[[str, Callable[[], Perceptron]], Perceptron]


class FitPlan(NamedTuple):
    """What a fit settles before it trains."""

    seasons: Seasons
    horizon: float
    # Whether the series share a calendar.
    shared: bool
    held_out: Bool[np.ndarray, " row"]
    constraints: Constraints
    # The network's passes over its examples, where 0 trains none. By default the size decides.
    epochs: int | None
    seed: int
    prior: Perceptron | None = None
    events: EventCoder | None = None
    # How many of the last known columns are past covariates, and the lags by which they lead.
    past: int = 0
    lags: PastLags | None = None
    calendar_periods: tuple[float, ...] = ()


class TrainingSet(NamedTuple):
    """Base forecasts from origins all through a table, with what came true."""

    features: Features
    targets: NetworkTargets
    row: Int[np.ndarray, " forecast"]

    @classmethod
    def of(cls, forecaster: Forecaster, histories: Histories, plan: FitPlan) -> Self:
        """Draw the forecasts."""
        panel, rng = histories.panel, np.random.default_rng(plan.seed)
        anywhere, scales = np.ones(len(panel.time), bool), forecaster.ensemble.scales
        cases = sampling.draw_for_variables(panel, anywhere, plan.horizon, 1, rng)
        base = forecaster.base_of_each(histories, cases)
        base = base.take(_informative(scales, histories, base, plan.constraints))
        targets = NetworkTargets(
            base.start,
            base.choices,
            _blurred_truth(panel, base, plan.constraints, rng),
            np.where(np.isnan(base.zero_edge), np.nan, panel.values[base.row, base.variable] == 0),
            _importance(panel, base, scales, shared=plan.shared),
        )
        return cls(base.features, targets, base.row)


class Validation(NamedTuple):
    """The forecasts of held-out rows, by a model that had not seen them."""

    base: BaseForecasts
    held_out: HeldOut
    # Those that calibration may learn from.
    usable: Bool[np.ndarray, " forecast"]
    expected_weight: float

    @classmethod
    def of(cls, forecaster: Forecaster, histories: Histories, plan: FitPlan) -> Self:
        """The base forecasts, with no network of the table's own."""
        panel, rng = histories.panel, np.random.default_rng(plan.seed)
        share = sampling.SCORED_SHARE
        cases = sampling.draw_for_variables(panel, plan.held_out, plan.horizon, share, rng)
        base = forecaster.base_of_each(histories, cases)
        base = base.take(base.seen > 0)
        truth, time = _blurred_truth(panel, base, plan.constraints, rng), panel.time[base.row]
        # One forecast of each value, grouped with those of the other series at its time.
        _, once = np.unique(base.row + 1j * base.variable, return_index=True)
        error = truth - base.start.quantiles[:, network.MEDIAN]
        alike = cross_correlation((np.round(time) + 1j * base.variable)[once], error[once])
        candidates = base.candidates((), forecaster.spec.network)
        held_out = HeldOut(
            candidates, truth, panel.owner[base.row], time, alike * plan.shared, plan.shared
        )
        usable = _informative(forecaster.ensemble.scales, histories, base, plan.constraints)
        return cls(base, held_out, usable, 0.0)

    def with_network(self, own: Perceptron, spec: Specification, expected_weight: float) -> Self:
        """The same forecasts, as a network corrects them."""
        held_out = self.held_out._replace(candidates=self.base.candidates((own,), spec.network))
        return self._replace(held_out=held_out, expected_weight=expected_weight)

    def error(self) -> float:
        """The error of the corrected median."""
        return self.held_out.take(self.usable).error(blend_weight=1)

    def calibration(
        self, variables: int, among: Bool[np.ndarray, " forecast"] | bool
    ) -> ForecastCalibration:
        """The calibration that some of the forecasts call for."""
        held_out = self.held_out.take(self.usable & among)
        return ForecastCalibration.fit(held_out, variables, self.expected_weight)

    def cross_calibrated(self, variables: int) -> Quantiles:
        """Each half of the forecasts as the other half would calibrate it, in scales."""
        held_out = self.held_out
        quantiles = np.zeros_like(held_out.candidates.base.quantiles)
        if len(quantiles):
            by = held_out.time if held_out.shared else held_out.series
            first = by <= np.median(by)
            for half in (first, ~first):
                calibration = self.calibration(variables, among=~half)
                quantiles[half] = calibration.apply(held_out.take(half).candidates)
        return quantiles


def base_forecaster(panel: Panel, rows: Bool[np.ndarray, " row"], plan: FitPlan) -> Forecaster:
    """A forecaster for a panel with no network of its own, whose ensemble learns from some rows."""
    scales = Scales.of(panel, plan.constraints, shared=plan.shared)
    layout = FeatureLayout.of(
        panel, plan.seasons, plan.calendar_periods, plan.horizon, scales, shared=plan.shared
    )
    covariates = CovariateEncoder.of(panel, plan.past)
    spec = Specification(plan.seasons, covariates, layout, events=plan.events, lags=plan.lags)
    ensemble = Ensemble.fit(spec.histories(panel.keep(rows)), plan.seasons, scales)
    neutral = ForecastCalibration.neutral(panel.values.shape[1], 0.0)
    return Forecaster(spec, ensemble, plan.prior, (), neutral)


def fit_forecaster(panel: Panel, plan: FitPlan, resume: Resume) -> tuple[Forecaster, Validation]:
    """Train, validate and calibrate a forecaster, and then let it learn from all rows."""
    forecaster = base_forecaster(panel, ~plan.held_out, plan)
    histories, scales = forecaster.spec.histories(panel), forecaster.ensemble.scales
    validation = Validation.of(forecaster, histories, plan)
    forecaster = forecaster._replace(ensemble=Ensemble.fit(histories, plan.seasons, scales))

    # If all series move together, they count as one.
    alike = 1 + (len(panel) - 1) * validation.held_out.correlation
    values = (~np.isnan(panel.values[:, ~plan.constraints.fixed])).sum() / alike
    worth = values * (WORTH_IN_A_STUDY if scales.comparable.any() else 1)
    if worth >= FEWEST_VALUES and plan.epochs != 0:
        training = TrainingSet.of(forecaster, histories, plan)
        earlier = records.take(training, ~plan.held_out[training.row])

        def train(stage: str, start: Perceptron | None, examples: TrainingSet) -> Perceptron:
            rng = np.random.default_rng([plan.seed, *stage.encode()])
            schedule = _schedule(budget, values, len(examples.row), plan.epochs)
            width = WIDE if len(scales.unit) > FEW_VARIABLES else WIDTH
            return resume(stage, lambda: _trained(start, examples, width, schedule, rng))

        if len(earlier.row):
            plain, weight, budget = validation, _expected_weight(panel, plan, worth), CAUTIOUS
            own = train("cautious", None, earlier)
            validation = plain.with_network(own, forecaster.spec, weight)
            if validation.error() < MUCH_TO_LEARN * plain.error():
                budget = THOROUGH
                own = train("thorough", own, earlier)
                validation = plain.with_network(own, forecaster.spec, weight)
            networks = (train("continued", own, training), train("fresh", None, training))
            forecaster = forecaster._replace(networks=networks)
    calibration = validation.calibration(panel.values.shape[1], among=True)
    return forecaster._replace(calibration=calibration), validation


def _expected_weight(panel: Panel, plan: FitPlan, values: float) -> float:
    horizons = np.quantile(sampling.spans(panel), 0.9) / plan.horizon if plan.shared else np.inf
    return float(1 / (1 + HALF_WEIGHT_VALUES / values) / (1 + HALF_WEIGHT_HORIZONS / horizons))


def _schedule(budget: TrainingBudget, values: float, examples: int, epochs: int | None) -> Schedule:
    steps = budget.steps_per_root_value * min(values**0.5, MOST_ROOT_VALUES)
    steps = steps if epochs is None else epochs * examples / BATCH_SIZE
    return Schedule(int(steps) + 1, BATCH_SIZE, LEARNING_RATE, budget.weight_decay, budget.dropout)


def _trained(
    start: Perceptron | None,
    examples: TrainingSet,
    width: int,
    schedule: Schedule,
    rng: np.random.Generator,
) -> Perceptron:
    from acssm_jax.training.perceptron import train  # Here, since it loads JAX.

    features, targets, _ = examples
    start = start or network.untrained(features, targets.choices, (width, width), rng)
    return train(start, features, targets, network.loss, schedule, rng)


def _informative(
    scales: Scales, histories: Histories, base: BaseForecasts, constraints: Constraints
) -> Bool[np.ndarray, " forecast"]:
    """Leave out fixed variables, and forecasts that had to guess their series' size."""
    usable = np.zeros(len(base.row), bool)
    for variable in np.flatnonzero(~constraints.fixed).tolist():
        own = base.variable == variable
        cases = Cases(base.row[own], base.stop[own])
        usable[own] = scales.knows_unit(histories, variable, cases)
    return usable


def blurred(
    truth: ByForecast,
    centre: ByForecast,
    scale: ByForecast,
    constraints: Constraints,
    variable: Int[np.ndarray, " forecast"],
    rng: np.random.Generator,
) -> ByForecast:
    """What came true, in scales, blurred so that quantiles can be rounded and cut off at zero."""
    blur, is_count = rng.random(len(truth)), constraints.integer[variable]
    at_floor = constraints.never_negative[variable] & (truth == 0) & ~is_count
    return (truth + is_count * (blur - 0.5) - centre) / scale - at_floor * blur


def _blurred_truth(
    panel: Panel, base: BaseForecasts, constraints: Constraints, rng: np.random.Generator
) -> ByForecast:
    truth = panel.values[base.row, base.variable]
    return blurred(truth, base.centre, base.scale, constraints, base.variable, rng)


def _importance(
    panel: Panel, base: BaseForecasts, scales: Scales, *, shared: bool
) -> Float[np.ndarray, " forecast"]:
    # A rare variable counts for more than its share of the forecasts, but not for as much as any.
    importance = np.bincount(base.variable)[base.variable] ** -0.5
    if not len(importance):
        return importance
    if shared:
        time = panel.time[base.row]
        importance *= RECENCY ** ((time - time.max()) / (np.ptp(time) + 1))
    # Errors are judged in a series' unit, or in a study in the variable's, and not in scales.
    owner = 0 if scales.comparable.all() else panel.owner[base.row]
    _, group = np.unique(owner + 1j * base.variable, return_inverse=True)
    usual = np.bincount(group, base.scale) / np.bincount(group)
    importance *= np.minimum(base.scale / usual[group], LARGEST_IMPORTANCE) ** (
        0.5 if shared else 1
    )
    return importance / importance.mean()
