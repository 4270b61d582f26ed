"""Fitting a forecaster: first without the held-out rows, to be judged on them, and then on all."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.structural import sampling
from acssm_jax.forecasting.structural.calibration import (
    MOST_PER_PERIOD,
    ForecastCalibration,
    HeldOut,
    cross_correlation,
    persistence,
)
from acssm_jax.forecasting.structural.covariates import CovariateEncoder
from acssm_jax.forecasting.structural.ensemble import Ensemble
from acssm_jax.forecasting.structural.features import FeatureLayout
from acssm_jax.forecasting.structural.forecaster import BaseForecasts, Forecaster, Specification
from acssm_jax.forecasting.structural.histories import Cases, Histories
from acssm_jax.forecasting.structural.network import (
    NetworkSettings,
    NetworkTargets,
    Quantiles,
    train_network,
    untrained,
)
from acssm_jax.forecasting.structural.scales import Scales
from acssm_jax.series.perceptron import Perceptron, Schedule
from acssm_jax.series.ragged import Panel
from acssm_jax.series.seasonality import Seasons


class TrainingBudget(NamedTuple):
    """How to train. The steps are a budget of work, not of time, so any machine fits alike."""

    steps_per_root_value: float
    weight_decay: float
    dropout: float


# Most tables are mostly noise. Training is thorough only if caution has already brought the
# held-out error under this share of the ensemble's, and thoroughness then lowers it further.
CAUTIOUS, THOROUGH = TrainingBudget(8, 1.0, 0.1), TrainingBudget(16, 0.2, 0.02)
MUCH_TO_LEARN = 0.8
MOST_ROOT_VALUES = 350
BATCH_SIZE, LEARNING_RATE = 256, 3e-3
# One network serves all variables, so it is wider where there are more than a few.
WIDTH, WIDE, FEW_VARIABLES = 64, 128, 6
# With fewer independent values than this, a network would only learn their noise.
FEWEST_VALUES = 200
# Before validation, a network that learned from this many has a blend weight of a half.
# On a calendar the values must also span many horizons, since overlapping forecasts are alike.
HALF_WEIGHT_VALUES, HALF_WEIGHT_HORIZONS = 400, 5
# No filter knows the shape of a variable that is often zero, nor the course that the subjects of
# a study share. A value is worth this many times as much to a network there.
EXTRA_WORTH = 5
# The ensemble's weights are fitted to this share as many forecasts as the network is.
WEIGHTING_SHARE = 0.1
# Forecasts count as independent if this share of their errors' persistence lies between them.
OVERLAP = 0.7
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
    epochs: int | None
    seed: int


class TrainingSet(NamedTuple):
    """An ensemble fitted to some rows, and its forecasts of those rows for a network to correct."""

    ensemble: Ensemble
    base: BaseForecasts
    targets: NetworkTargets
    # How alike two series' losses at one time are, and how many values that leaves independent.
    correlation: float
    values: float
    # The steps over which errors repeat each other.
    persistence: float

    @classmethod
    def of(cls, histories: Histories, scales: Scales, spec: Specification, plan: FitPlan) -> Self:
        """Fit the ensemble, and draw forecasts from origins all through the rows."""
        panel, rng = histories.panel, np.random.default_rng(plan.seed)
        ensemble = Ensemble.fit(histories, plan.seasons, scales)
        cases = _draw(panel, plan, WEIGHTING_SHARE, rng)
        side_by_side = len(panel) if plan.shared else 1
        correlation, lasting = _dependence(ensemble, histories, cases, plan.horizon)
        correlation = correlation if plan.shared else 0.0
        alike = 1 + (side_by_side - 1) * correlation
        overlap = max(OVERLAP * lasting, 1) * max(alike, side_by_side / MOST_PER_PERIOD)
        ensemble = ensemble.stacked(histories, cases, 1 / overlap)

        base = BaseForecasts.of_each(ensemble, spec, histories, _draw(panel, plan, 1, rng))
        base = base.take(_informative(ensemble, histories, base, plan.constraints))
        truth = panel.values[base.row, base.variable]
        targets = NetworkTargets(
            _blurred_truth(panel, base, plan.constraints, rng),
            np.where(np.isnan(base.zero_edge), np.nan, truth == 0),
            _importance(panel, base, scales, shared=plan.shared),
        )
        values = (~np.isnan(panel.values[:, ~plan.constraints.fixed])).sum() / alike
        values = float(values) if len(truth) else 0.0
        return cls(ensemble, base, targets, correlation, values, lasting)


class Validation(NamedTuple):
    """The forecasts of held-out rows, by a model that had not seen them."""

    base: BaseForecasts
    held_out: HeldOut
    # Those that calibration may learn from.
    usable: Bool[np.ndarray, " forecast"]
    expected_weight: float

    @classmethod
    def of(
        cls, training: TrainingSet, spec: Specification, histories: Histories, plan: FitPlan
    ) -> Self:
        """The ensemble's own forecasts, with no network."""
        panel, rng = histories.panel, np.random.default_rng(plan.seed)
        share = sampling.SCORED_SHARE
        cases = sampling.draw_for_variables(panel, plan.held_out, plan.horizon, share, rng)
        base = BaseForecasts.of_each(training.ensemble, spec, histories, cases)
        base = base.take(base.seen > 0)
        held_out = HeldOut(
            base.candidates((), spec.network),
            _blurred_truth(panel, base, plan.constraints, rng),
            panel.owner[base.row],
            panel.time[base.row],
            training.correlation,
            plan.shared,
        )
        return cls(
            base, held_out, _informative(training.ensemble, histories, base, plan.constraints), 0.0
        )

    def with_network(
        self, network: Perceptron, settings: NetworkSettings, expected_weight: float
    ) -> Self:
        """The same forecasts, as a network corrects them."""
        held_out = self.held_out._replace(candidates=self.base.candidates((network,), settings))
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
        quantiles = np.zeros_like(held_out.candidates.base)
        if len(quantiles):
            by = held_out.time if held_out.shared else held_out.series
            first = by <= np.median(by)
            for half in (first, ~first):
                calibration = self.calibration(variables, among=~half)
                quantiles[half] = calibration.apply(held_out.take(half).candidates)
        return quantiles


def fit_forecaster(panel: Panel, plan: FitPlan, resume: Resume) -> tuple[Forecaster, Validation]:
    """Train, validate and calibrate a forecaster, and then let it learn from all rows."""
    scales = Scales.of(panel, plan.constraints, shared=plan.shared)
    layout = FeatureLayout.of(panel, plan.seasons.periods, plan.horizon, scales, shared=plan.shared)
    spec = Specification(plan.seasons, CovariateEncoder.of(panel), layout)
    everything, earlier = spec.histories(panel), spec.histories(panel.keep(~plan.held_out))

    def train(
        stage: str, start: Perceptron | None, training: TrainingSet, budget: TrainingBudget
    ) -> Perceptron:
        rng = np.random.default_rng([plan.seed, *stage.encode()])
        return resume(
            stage, lambda: _trained(start, training, spec.network, budget, plan.epochs, rng)
        )

    training = TrainingSet.of(earlier, scales, spec, plan)
    plain = validation = Validation.of(training, spec, everything, plan)
    beyond_filters = scales.intermittent.any() or scales.comparable.any()
    worth = training.values * (EXTRA_WORTH if beyond_filters else 1)
    network, budget = None, CAUTIOUS
    if worth >= FEWEST_VALUES:
        weight = worth / (worth + HALF_WEIGHT_VALUES)
        if plan.shared:
            weight *= worth / (worth + HALF_WEIGHT_HORIZONS * training.persistence)
        network = train("cautious", None, training, CAUTIOUS)
        validation = plain.with_network(network, spec.network, weight)
        if validation.error() < MUCH_TO_LEARN * plain.error():
            further = train("thorough", network, training, THOROUGH)
            second = plain.with_network(further, spec.network, weight)
            if second.error() < validation.error():
                network, budget, validation = further, THOROUGH, second
    calibration = validation.calibration(panel.values.shape[1], among=True)

    training = TrainingSet.of(everything, scales, spec, plan)
    starts = {} if network is None else {"continued": network, "fresh": None}
    networks = tuple(train(stage, start, training, budget) for stage, start in starts.items())
    return Forecaster(spec, training.ensemble, networks, calibration), validation


def _trained(
    start: Perceptron | None,
    training: TrainingSet,
    settings: NetworkSettings,
    budget: TrainingBudget,
    epochs: int | None,
    rng: np.random.Generator,
) -> Perceptron:
    inputs = training.base.inputs
    steps = budget.steps_per_root_value * min(training.values**0.5, MOST_ROOT_VALUES)
    steps = steps if epochs is None else epochs * len(inputs.features) / BATCH_SIZE
    schedule = Schedule(
        int(steps) + 1, BATCH_SIZE, LEARNING_RATE, budget.weight_decay, budget.dropout
    )
    width = WIDE if len(training.ensemble.scales.unit) > FEW_VARIABLES else WIDTH
    network = start or untrained(inputs, width, rng)
    return train_network(network, inputs, training.targets, settings, schedule, rng)


def _draw(panel: Panel, plan: FitPlan, share: float, rng: np.random.Generator) -> list[Cases]:
    anywhere = np.ones(len(panel.time), bool)
    return sampling.draw_for_variables(panel, anywhere, plan.horizon, share, rng)


def _dependence(
    ensemble: Ensemble, histories: Histories, each: list[Cases], horizon: float
) -> tuple[float, float]:
    """For the commonest variable: how alike two series' losses are, and how long errors last."""
    panel = histories.panel
    variable = int(np.argmax([len(observed.rows) for observed in histories.observations]))
    cases = each[variable].take(ensemble.scales.knows_unit(histories, variable, each[variable]))
    cases = cases.take(np.sort(np.unique(cases.row, return_index=True)[1]))
    found = ensemble.forecast(histories, variable, cases)
    error = (panel.values[cases.row, variable] - found.centre) / found.scale
    series, time = panel.owner[cases.row], panel.time[cases.row]
    return cross_correlation(np.round(time), error), persistence(series, time, error, horizon)


def _informative(
    ensemble: Ensemble, histories: Histories, base: BaseForecasts, constraints: Constraints
) -> Bool[np.ndarray, " forecast"]:
    """Leave out fixed variables, and forecasts that had to guess their series' size."""
    usable = np.zeros(len(base.row), bool)
    for variable in np.flatnonzero(~constraints.fixed).tolist():
        own = base.variable == variable
        cases = Cases(base.row[own], base.stop[own])
        usable[own] = ensemble.scales.knows_unit(histories, variable, cases)
    return usable


def _blurred_truth(
    panel: Panel, base: BaseForecasts, constraints: Constraints, rng: np.random.Generator
) -> Float[np.ndarray, " forecast"]:
    """What came true, in scales, blurred so that quantiles can be rounded and cut off at zero."""
    truth = panel.values[base.row, base.variable]
    blur, is_count = rng.random(len(truth)), constraints.integer[base.variable]
    at_floor = constraints.never_negative[base.variable] & (truth == 0) & ~is_count
    return base.in_scales(truth + is_count * (blur - 0.5)) - at_floor * blur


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
    elif scales.comparable.all():
        # The subjects of a study are judged in the variable's unit, and not each in its own.
        mean = np.bincount(base.variable, base.scale) / np.bincount(base.variable).clip(1)
        importance *= np.minimum(base.scale / mean[base.variable], LARGEST_IMPORTANCE)
    return importance / importance.mean()
