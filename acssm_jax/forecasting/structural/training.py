"""Fitting a forecaster: first without the held-out rows, to be judged on them, and then on all."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from acssm_jax.forecasting.structural import corrector, sampling
from acssm_jax.forecasting.structural.calibration import Calibration, HeldOut
from acssm_jax.forecasting.structural.controls import Controls
from acssm_jax.forecasting.structural.drafts import Drafts
from acssm_jax.forecasting.structural.features import Layout
from acssm_jax.forecasting.structural.forecaster import Design, Forecaster, Statics, candidates
from acssm_jax.forecasting.structural.histories import Histories
from acssm_jax.forecasting.structural.lessons import Lessons, Plan, blurred_truth, teaches
from acssm_jax.forecasting.structural.scales import Scales
from acssm_jax.series.panel import Panel
from acssm_jax.series.perceptron import Perceptron, Schedule


class Recipe(NamedTuple):
    """How to train. The steps are a budget of work, not of time, so any machine fits alike."""

    steps_per_root_value: float
    weight_decay: float
    dropout: float


# Most tables are mostly noise. Training is thorough only if caution has already brought the
# held-out error under this share of the experts', and thoroughness then lowers it further.
CAUTIOUS, THOROUGH = Recipe(8, 1.0, 0.1), Recipe(16, 0.2, 0.02)
MUCH_TO_LEARN = 0.8
MOST_ROOT_VALUES = 350
BATCH_SIZE, LEARNING_RATE = 256, 3e-3
# One network serves all variables, so it is wider where there are more than a few.
WIDTH, WIDE, FEW_VARIABLES = 64, 128, 6
# With fewer independent values than this, a network would only learn their noise.
FEWEST_VALUES = 200
# Before any is held out, a network that learned from this many is trusted by half.
# On a calendar the values must also span many horizons, since overlapping forecasts are alike.
HALF_TRUST_VALUES, HALF_TRUST_HORIZONS = 400, 5
# No filter knows the shape of a variable that is often zero, nor the course that the subjects of
# a study share. A value is worth this many times as much to a network there.
EXTRA_WORTH = 5

# Takes a stage's name and the work that gives its network, which it may skip if that was saved.
Resume = Callable[[str, Callable[[], Perceptron]], Perceptron]


class Validation(NamedTuple):
    """The forecasts of held-out rows, by a model that had not seen them."""

    drafts: Drafts
    held_out: HeldOut
    # Those that calibration may learn from.
    usable: Bool[np.ndarray, " draft"]
    expected_trust: float

    @classmethod
    def of(cls, lessons: Lessons, layout: Layout, histories: Histories, plan: Plan) -> Self:
        """The experts' own forecasts, with no network."""
        panel, rng = histories.panel, np.random.default_rng(plan.seed)
        share = sampling.SCORED_SHARE
        cases = sampling.draw_for_variables(panel, plan.held_out, plan.horizon, share, rng)
        drafts = Drafts.of_each(lessons.experts, layout, histories, cases)
        drafts = drafts.take(drafts.seen > 0)
        held_out = HeldOut(
            candidates(drafts, ()),
            blurred_truth(panel, drafts, plan.rules, rng),
            panel.owner[drafts.row],
            panel.time[drafts.row],
            lessons.correlation,
            plan.shared,
        )
        return cls(drafts, held_out, teaches(lessons.experts, histories, drafts, plan.rules), 0.0)

    def with_network(self, network: Perceptron, expected_trust: float) -> Self:
        """The same forecasts, as a network corrects them."""
        held_out = self.held_out._replace(candidates=candidates(self.drafts, (network,)))
        return self._replace(held_out=held_out, expected_trust=expected_trust)

    def error(self) -> float:
        """The error of the corrected median."""
        return self.held_out.take(self.usable).error(trust=1)

    def calibration(self, variables: int, among: Bool[np.ndarray, " draft"] | bool) -> Calibration:
        """The calibration that some of the forecasts call for."""
        held_out = self.held_out.take(self.usable & among)
        return Calibration.fit(held_out, variables, self.expected_trust)


def fit_forecaster(panel: Panel, plan: Plan, resume: Resume) -> tuple[Forecaster, Validation]:
    """Train, validate and calibrate a forecaster, and then let it learn from all rows."""
    scales = Scales.of(panel, plan.rules, shared=plan.shared)
    layout = Layout.of(panel, plan.seasons.periods, plan.horizon, scales, shared=plan.shared)
    design = Design(plan.seasons, Controls.of(panel), Statics.of(panel), layout)
    everything, earlier = design.histories(panel), design.histories(panel.keep(~plan.held_out))

    def train(stage: str, start: Perceptron | None, lessons: Lessons, recipe: Recipe) -> Perceptron:
        rng = np.random.default_rng([plan.seed, *stage.encode()])
        return resume(stage, lambda: _trained(start, lessons, recipe, plan.epochs, rng))

    lessons = Lessons.of(earlier, scales, layout, plan)
    plain = validation = Validation.of(lessons, layout, everything, plan)
    beyond_filters = scales.intermittent.any() or scales.comparable.any()
    worth = lessons.values * (EXTRA_WORTH if beyond_filters else 1)
    network, recipe = None, CAUTIOUS
    if worth >= FEWEST_VALUES:
        trust = worth / (worth + HALF_TRUST_VALUES)
        if plan.shared:
            trust *= worth / (worth + HALF_TRUST_HORIZONS * lessons.persistence)
        network = train("cautious", None, lessons, CAUTIOUS)
        validation = plain.with_network(network, trust)
        if validation.error() < MUCH_TO_LEARN * plain.error():
            further = train("thorough", network, lessons, THOROUGH)
            if (second := plain.with_network(further, trust)).error() < validation.error():
                network, recipe, validation = further, THOROUGH, second
    calibration = validation.calibration(panel.values.shape[1], among=True)

    lessons = Lessons.of(everything, scales, layout, plan)
    starts = {} if network is None else {"continued": network, "fresh": None}
    networks = tuple(train(stage, start, lessons, recipe) for stage, start in starts.items())
    return Forecaster(design, lessons.experts, networks, calibration), validation


def _trained(
    start: Perceptron | None,
    lessons: Lessons,
    recipe: Recipe,
    epochs: int | None,
    rng: np.random.Generator,
) -> Perceptron:
    examples = lessons.drafts.examples
    steps = recipe.steps_per_root_value * min(lessons.values**0.5, MOST_ROOT_VALUES)
    steps = steps if epochs is None else epochs * len(examples.features) / BATCH_SIZE
    schedule = Schedule(
        int(steps) + 1, BATCH_SIZE, LEARNING_RATE, recipe.weight_decay, recipe.dropout
    )
    width = WIDE if len(lessons.experts.scales.unit) > FEW_VARIABLES else WIDTH
    network = start or corrector.untrained(examples, width, rng)
    return corrector.train(network, examples, lessons.targets, schedule, rng)
