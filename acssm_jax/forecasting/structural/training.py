"""Fitting a forecaster: first without the held-out rows, to be judged on them, and then on all."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.structural import corrector, sampling
from acssm_jax.forecasting.structural.calibration import MOST_PER_PERIOD, Calibration, HeldOut, cross_correlation
from acssm_jax.forecasting.structural.controls import Controls
from acssm_jax.forecasting.structural.drafts import Drafts
from acssm_jax.forecasting.structural.experts import Experts
from acssm_jax.forecasting.structural.features import Layout
from acssm_jax.forecasting.structural.forecaster import Design, Forecaster, Statics, candidates
from acssm_jax.forecasting.structural.histories import Cases, Histories
from acssm_jax.forecasting.structural.rules import Rules
from acssm_jax.forecasting.structural.scales import Scales
from acssm_jax.series.panel import Panel
from acssm_jax.series.perceptron import Perceptron, Schedule
from acssm_jax.series.seasons import Seasons

# With fewer independent values than this, a network would only learn their noise.
FEWEST_VALUES = 200
# Before any is held out, a network that learned from this many is trusted by half.
HALF_TRUST_VALUES = 400
STEPS_PER_ROOT_VALUE, MOST_STEPS = 8, 3000
WIDTH, BATCH_SIZE = 64, 256
NETWORKS = 1
LEARNING_RATE, WEIGHT_DECAY, DROPOUT = 3e-3, 1.0, 0.1
WEIGHTING_SHARE = 0.1
RECENCY = 6.0
# Forecasts this share of the horizon apart count as independent.
OVERLAP = 0.3

# Takes a stage's name and the work that gives its network, which it may skip if that was saved.
Resume = Callable[[str, Callable[[], Perceptron]], Perceptron]


class Plan(NamedTuple):
    """What a fit settles before it trains."""

    seasons: Seasons
    horizon: float
    # Whether the series share a calendar.
    shared: bool
    held_out: Bool[np.ndarray, " row"]
    rules: Rules
    epochs: int | None
    seed: int


class Validation(NamedTuple):
    """The forecasts of held-out rows, by a model that had not seen them."""

    drafts: Drafts
    held_out: HeldOut
    # Those that calibration may learn from.
    usable: Bool[np.ndarray, " draft"]
    expected_trust: float

    def calibration(self, variables: int, among: Bool[np.ndarray, " draft"] | bool) -> Calibration:
        """The calibration that some of the forecasts call for."""
        held_out = self.held_out.take(self.usable & among)
        return Calibration.fit(held_out, variables, self.expected_trust)


class _Lessons(NamedTuple):
    """Drafts to learn from, with what came true in scales."""

    drafts: Drafts
    truth: Float[np.ndarray, " draft"]
    importance: Float[np.ndarray, " draft"]


def fit_forecaster(panel: Panel, plan: Plan, resume: Resume) -> tuple[Forecaster, Validation]:
    """Train, validate and calibrate a forecaster, and then let it learn from all rows."""
    scales = Scales.of(panel, plan.rules.counts, shared=plan.shared)
    layout = Layout.of(
        panel,
        plan.seasons.periods,
        plan.horizon,
        scales.knee * scales.unit,
        ~scales.sized & (not plan.shared),
        reads_age=not plan.shared,
    )
    design = Design(plan.seasons, Controls.of(panel), Statics.of(panel), layout)
    everything, earlier = design.histories(panel), design.histories(panel.keep(~plan.held_out))

    experts, correlation = _experts(earlier, scales, plan)
    lessons = _lessons(experts, layout, earlier, plan)
    values = _independent_values(earlier.panel, correlation)
    networks: tuple[Perceptron, ...] = ()
    if lessons and values >= FEWEST_VALUES:
        networks = _trained((None,) * NETWORKS, lessons, values, plan, resume, stage=1)
    trust = values / (values + HALF_TRUST_VALUES) if networks else 0.0
    validation = _validate(experts, layout, networks, everything, plan, correlation, trust)
    calibration = validation.calibration(panel.values.shape[1], among=True)

    experts, correlation = _experts(everything, scales, plan)
    if networks and (lessons := _lessons(experts, layout, everything, plan)):
        values = _independent_values(panel, correlation)
        networks = _trained(networks, lessons, values, plan, resume, stage=2)
    return Forecaster(design, experts, networks, calibration), validation


def _targets(panel: Panel, drafts: Drafts, plan: Plan, rng: np.random.Generator) -> np.ndarray:
    """What came true, in scales, blurred so that quantiles can be rounded and cut off at zero."""
    truth = panel.values[drafts.row, drafts.variable]
    blur = rng.random(len(truth))
    is_count = plan.rules.counts[drafts.variable]
    at_floor = plan.rules.never_negative[drafts.variable] & (truth == 0) & ~is_count
    return drafts.in_scales(truth + is_count * (blur - 0.5)) - at_floor * blur


def _lessons(experts: Experts, layout: Layout, histories: Histories, plan: Plan) -> _Lessons | None:
    panel, rng = histories.panel, np.random.default_rng([plan.seed, len(histories.panel.time)])
    anywhere = np.ones(len(panel.time), bool)
    cases = sampling.draw_cases(panel, anywhere, plan.horizon, sampling.case_budget(panel), rng)
    if not len(cases.row):
        return None
    drafts = Drafts.of_observed(experts, layout, histories, cases)
    drafts = drafts.take(_teaches(experts, histories, drafts, plan))
    if not len(drafts.row):
        return None
    # A rare variable counts for more than its share of the drafts, but not for as much as any.
    importance = np.bincount(drafts.variable)[drafts.variable] ** -0.5
    if plan.shared:
        time = panel.time[drafts.row]
        importance = importance * RECENCY ** ((time - time.max()) / (np.ptp(time) + 1))
    return _Lessons(drafts, _targets(panel, drafts, plan, rng), importance / importance.mean())


def _teaches(experts: Experts, histories: Histories, drafts: Drafts, plan: Plan) -> np.ndarray:
    """Leave out fixed variables, and forecasts that had to guess their series' size."""
    usable = np.zeros(len(drafts.row), bool)
    for variable in np.flatnonzero(~plan.rules.fixed):
        own = drafts.variable == variable
        cases = Cases(drafts.row[own], drafts.stop[own])
        usable[own] = experts.knows_unit(histories, variable, cases)
    return usable


def _experts(histories: Histories, scales: Scales, plan: Plan) -> tuple[Experts, float]:
    """Experts with fitted weightings, and how alike two series' errors at one time are."""
    panel, rng = histories.panel, np.random.default_rng(plan.seed)
    experts = Experts.fit(histories, plan.seasons, scales)
    budget = sampling.case_budget(panel, WEIGHTING_SHARE)
    cases = sampling.draw_cases(panel, np.ones(len(panel.time), bool), plan.horizon, budget, rng)
    correlation = _correlation(experts, histories, cases) if plan.shared and len(panel) > 1 else 0.0
    alike = max(1 + (len(panel) - 1) * correlation, plan.shared * len(panel) / MOST_PER_PERIOD)
    overlap = max(OVERLAP * plan.horizon, 1) * alike
    return experts.weighted(histories, cases, 1 / overlap), correlation


def _correlation(experts: Experts, histories: Histories, cases: Cases) -> float:
    """The correlation of different series' errors at one time, for the commonest variable."""
    panel = histories.panel
    variable = int(np.argmax([len(track.rows) for track in histories.tracks]))
    cases = cases.take(~np.isnan(panel.values[cases.row, variable]))
    cases = cases.take(experts.knows_unit(histories, variable, cases))
    cases = cases.take(np.sort(np.unique(cases.row, return_index=True)[1]))
    found = experts.opinions(histories, variable, cases)
    error = (panel.values[cases.row, variable] - found.centre) / found.scale
    return cross_correlation(np.round(panel.time[cases.row]), error)


def _independent_values(panel: Panel, correlation: float) -> float:
    values = (~np.isnan(panel.values)).sum()
    return float(values / (1 + (len(panel) - 1) * correlation))


def _trained(
    networks: tuple[Perceptron | None, ...],
    lessons: _Lessons,
    values: float,
    plan: Plan,
    resume: Resume,
    stage: int,
) -> tuple[Perceptron, ...]:
    """Train each network further, or a new one in the place of None."""
    examples, count = lessons.drafts.examples, len(lessons.truth)
    steps = min(STEPS_PER_ROOT_VALUE * values**0.5, MOST_STEPS)
    steps = steps if plan.epochs is None else plan.epochs * count / BATCH_SIZE
    schedule = Schedule(int(steps) + 1, BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY, DROPOUT)

    def work(index: int) -> Callable[[], Perceptron]:
        rng = np.random.default_rng([plan.seed, stage, index])
        start = networks[index] or corrector.untrained(examples, WIDTH, rng)
        return lambda: corrector.train(
            start, examples, lessons.truth, lessons.importance, np.arange(count), schedule, rng
        )

    return tuple(resume(f"{stage}-{index}", work(index)) for index in range(len(networks)))


def _validate(
    experts: Experts,
    layout: Layout,
    networks: tuple[Perceptron, ...],
    histories: Histories,
    plan: Plan,
    correlation: float,
    trust: float,
) -> Validation:
    panel, rng = histories.panel, np.random.default_rng(plan.seed)
    budget = sampling.case_budget(panel, sampling.SCORED_SHARE)
    cases = sampling.draw_cases(panel, plan.held_out, plan.horizon, budget, rng)
    drafts = Drafts.of_observed(experts, layout, histories, cases)
    drafts = drafts.take(drafts.count > 0)
    where = (panel.owner[drafts.row], panel.time[drafts.row])
    truth = _targets(panel, drafts, plan, rng)
    held_out = HeldOut(candidates(drafts, networks), truth, *where, correlation, plan.shared)
    return Validation(drafts, held_out, _teaches(experts, histories, drafts, plan), trust)
