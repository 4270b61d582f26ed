"""Fit an outcome model by cross-fitting, and score it on series that it did not see."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.errors import InputError
from acssm_jax.forecasting.outcomes.calibration import ErrorQuantiles, Stack, mix_candidates
from acssm_jax.forecasting.outcomes.features import (
    Prefixes,
    Summariser,
    draw_prefixes,
    summarise_prefixes,
)
from acssm_jax.forecasting.outcomes.linear import AdditiveBasis, Linear, fit_linear, relevance
from acssm_jax.forecasting.outcomes.model import OutcomeModel
from acssm_jax.forecasting.outcomes.scores import (
    fence_notes,
    label_scores,
    number_scores,
    outcome_notes,
    verdict,
)
from acssm_jax.forecasting.outcomes.targets import (
    MIN_SERIES,
    NumberScale,
    check_outcome,
    expected,
    losses,
)
from acssm_jax.forecasting.outcomes.trees import Forest, fit_forest
from acssm_jax.series.ragged import Panel
from acssm_jax.series.records import take

FOLDS = 5
ENOUGH_HELD_OUT = 10_000  # Once this many series have been held out, no further fold is fitted.
# Each series is cut at up to MAX_DRAWS landmarks, and at fewer where that gives WANTED_EXAMPLES.
MIN_DRAWS, MAX_DRAWS, WANTED_EXAMPLES = 2, 12, 30_000
MAX_CELLS = 200_000_000  # Examples times features: 800 MB. Series beyond that are left out.
EARLY = 0.5  # The progress up to which a prefix counts in the early scores.
MAX_FEATURES = 400  # A fold's learners read the features most related to its outcomes.
MAX_LINEAR_EXAMPLES = 30_000  # More would cost much, and move a few hundred slopes little.
# One additive model serves all stages. Another weights an example by its progress to this power,
# so that the doubt of the early stages does not blunt the answer for a whole series.
LATE_POWER = 8
NEGLIGIBLE = 0.02  # An example with less than this share of the greatest weight is skipped.


class _Summaries(NamedTuple):
    """Summarised prefixes. Whole series that are only there to be scored have no weight."""

    series: Int[np.ndarray, " example"]
    features: Float[np.ndarray, "example feature"]
    progress: Float[np.ndarray, " example"]
    target: Float[np.ndarray, "example output"]
    weights: Float[np.ndarray, " example"]

    def stage_weights(self) -> list[Float[np.ndarray, " example"]]:
        """Weights for all stages, and for late ones. Each adds up to its number of series."""
        lateness = np.maximum(self.progress, 0) ** LATE_POWER + np.finfo(np.float32).tiny
        result = []
        for weights in (self.weights, self.weights * lateness):
            used = weights > NEGLIGIBLE * weights.max()
            series = len(np.unique(self.series[used]))
            result.append(used * weights * series / weights[used].sum())
        return result


class _Learners(NamedTuple):
    """The three members of the blend. Each holds several candidate models."""

    overall: Linear
    late: Linear
    forest: Forest

    def predict(
        self, basis: AdditiveBasis, features: Float[np.ndarray, "example feature"]
    ) -> list[Float[np.ndarray, "example _model output"]]:
        """The predictions of each member's candidates."""
        by_column = np.asfortranarray(features)
        additive = [linear.predict(basis, by_column) for linear in (self.overall, self.late)]
        return [*additive, self.forest.predict(features)]


class _CrossFitted(NamedTuple):
    """Examples, with each member's candidates' predictions from a fit without their series."""

    examples: _Summaries
    candidates: list[Float[np.ndarray, "example _model output"]]

    def take(self, chosen: Bool[np.ndarray, " example"]) -> "_CrossFitted":
        return _CrossFitted(
            take(self.examples, chosen), [member[chosen] for member in self.candidates]
        )

    def members(self, mixes: list[np.ndarray]) -> Float[np.ndarray, "example member output"]:
        pairs = zip(mixes, self.candidates, strict=True)
        return np.stack([np.einsum("m,emo->eo", mix, member) for mix, member in pairs], axis=1)


def fit_outcome(
    panel: Panel, outcome: Float[np.ndarray, " series"], classes: int, seed: int
) -> tuple[OutcomeModel, dict[str, Any]]:
    """Learn to predict each series' outcome from any first part of the series.

    Args:
        panel: the training series. None of its columns may hold the outcome.
        outcome: each series' number, or the index of its class. NaN is unknown.
        classes: the number of classes, or 0 for a number.
        seed: fixes the folds, the prefixes and the trees.

    Returns:
        The model, and its scores on held-out series as a dict that JSON can hold. `accuracy`,
        `log_loss` and `auroc` (two classes only), or `mae` and `coverage`, are for whole series.
        `baseline` has those of the base rate or the median, and `early` the same for prefixes.
        `series` counts the series scored, and `notes` lists what a user should know.

    Raises:
        InputError: if fewer than `MIN_SERIES` outcomes are known, all of them are the same, or
            there are more than `MAX_CLASSES` classes.

    Example:
        Sixty series of two rows, whose class is whether they rise.

        >>> values = np.random.default_rng(0).normal(size=(120, 1))
        >>> time, nothing = np.tile([0.0, 1.0], 60), np.zeros((120, 0))
        >>> panel = Panel(np.arange(0, 121, 2), time, time, values, nothing, nothing[:60])
        >>> rises = 1.0 * (values[1::2, 0] > values[::2, 0])
        >>> model, scores = fit_outcome(panel, rises, classes=2, seed=0)
        >>> scores["auroc"] > 0.95, model.predict(panel).probabilities.shape
        (True, (60, 2))
    """
    check_outcome(outcome, classes)
    rng = np.random.default_rng(seed)
    chosen = _choose_series(panel, outcome, rng)
    notes = outcome_notes(outcome, len(chosen), classes)
    panel, outcome = panel.select(chosen), outcome[chosen].astype(np.float64)

    scale = None if classes else NumberScale.of(outcome)
    if scale is None:
        truth, target = None, np.eye(classes)[outcome.astype(int)]
    else:
        truth = scale.standardise(outcome)
        target = np.clip(truth, *scale.fences)[:, None]
        notes += fence_notes(outcome[truth != target[:, 0]])
    summariser = Summariser.of(panel)
    examples = _examples(summariser, panel, target, rng)
    basis = AdditiveBasis.of(examples.features)
    # Dealing the series out in order of outcome gives every group its share of each class.
    group = np.argsort(np.argsort(outcome, kind="stable")) % (2 * FOLDS)
    learners, held_out = _cross_fit(basis, examples, group % FOLDS, rng)

    answers = _held_out_answers(held_out, group, truth)
    scores = _scores(answers, held_out.examples, outcome, classes, scale)
    scores["notes"] = notes + verdict(scores)
    mixes, stack, spread = _calibrate(held_out, truth)
    linear, forest = _average(learners, mixes)
    return OutcomeModel(summariser, basis, linear, forest, stack, spread, scale), scores


def _choose_series(
    panel: Panel, outcome: Float[np.ndarray, " series"], rng: np.random.Generator
) -> Int[np.ndarray, " chosen"]:
    """The series with an outcome in random order, or as many of them as `MAX_CELLS` allows."""
    known = rng.permutation(np.flatnonzero(~np.isnan(outcome)))
    one = panel.select(known[:1])
    room = MAX_CELLS // (Summariser.of(one).features(one).size * (MIN_DRAWS + 1))
    if len(known) <= max(room, MIN_SERIES):
        return known
    # Even steps through the sorted outcomes keep their distribution, both extremes included.
    places = np.linspace(0, len(known) - 1, max(room, MIN_SERIES)).round().astype(int)
    return known[np.sort(np.argsort(outcome[known], kind="stable")[places])]


def _examples(
    summariser: Summariser,
    panel: Panel,
    target: Float[np.ndarray, "series output"],
    rng: np.random.Generator,
) -> _Summaries:
    """The prefixes to learn from, and then every whole series, to be scored."""
    one = summariser.features(panel.select(np.arange(1)))
    wanted = min(WANTED_EXAMPLES, MAX_CELLS // one.size - len(panel))
    draws = int(np.clip(wanted // len(panel), MIN_DRAWS, MAX_DRAWS))
    cut = draw_prefixes(panel, draws, rng)
    series = np.concatenate([cut.series, np.arange(len(panel))])
    rows = np.concatenate([cut.rows, panel.lengths])
    features, progress = summarise_prefixes(summariser, panel, Prefixes(series, rows))
    weights = np.repeat([1.0, 0.0], [len(cut.series), len(panel)])
    return _Summaries(series, features, progress, target[series], weights)


def _cross_fit(
    basis: AdditiveBasis,
    examples: _Summaries,
    fold: Int[np.ndarray, " series"],
    rng: np.random.Generator,
) -> tuple[list[_Learners], _CrossFitted]:
    learners, places, predictions = [], [], []
    for index in range(min(FOLDS, math.ceil(ENOUGH_HELD_OUT * FOLDS / len(fold)))):
        held = fold[examples.series] == index
        training = ~held & (examples.weights > 0)
        if training.sum() < MIN_SERIES:
            raise InputError(
                "too few of the series with an outcome have any rows to learn it from. "
                "Add series, or fit without an outcome."
            )
        learners.append(_fit_learners(basis, take(examples, training), rng))
        predictions.append(learners[-1].predict(basis, examples.features[held]))
        places.append(np.flatnonzero(held))
    candidates = [np.concatenate(member) for member in zip(*predictions, strict=True)]
    without_features = examples._replace(features=examples.features[:, :0])
    return learners, _CrossFitted(take(without_features, np.concatenate(places)), candidates)


def _fit_learners(
    basis: AdditiveBasis, examples: _Summaries, rng: np.random.Generator
) -> _Learners:
    """Choose features and fit every member, from these examples alone."""
    some = take(examples, rng.permutation(len(examples.series))[:MAX_LINEAR_EXAMPLES])
    columns = _screen(basis, some)
    additive = []
    for weights in some.stage_weights():
        used = weights > 0
        features = np.asfortranarray(some.features[used])
        additive.append(fit_linear(basis, features, columns, some.target[used], weights[used]))
    series = len(np.unique(examples.series))
    forest = fit_forest(examples.features, columns, examples.target, series, rng)
    return _Learners(additive[0], additive[1], forest)


def _screen(basis: AdditiveBasis, examples: _Summaries) -> Int[np.ndarray, " chosen"]:
    """The features that vary, or the `MAX_FEATURES` of them that say most about the outcome."""
    features = np.asfortranarray(examples.features)
    varies = np.fmax.reduce(features) > np.fmin.reduce(features)
    varies[0] = True  # The elapsed time, which is never missing: a learner needs one column.
    columns = np.flatnonzero(varies)
    if len(columns) <= MAX_FEATURES:
        return columns
    weights = np.mean(examples.stage_weights(), axis=0)
    strength = np.array(
        [relevance(basis.terms(features, i), examples.target, weights).max() for i in columns]
    )
    strength[0] = np.inf
    return np.sort(columns[np.argsort(-strength, kind="stable")[:MAX_FEATURES]])


def _calibrate(
    held_out: _CrossFitted, truth: Float[np.ndarray, " series"] | None
) -> tuple[list[Float[np.ndarray, " _model"]], Stack, ErrorQuantiles | None]:
    """Weigh the candidates and the members. `truth` is the standardised outcome, if a number."""
    held_out = held_out.take(held_out.examples.weights > 0)
    examples = held_out.examples
    weights, late = examples.stage_weights()
    mixes = [
        mix_candidates(losses(member, examples.target[:, None]), by_stage, number=truth is not None)
        for member, by_stage in zip(held_out.candidates, (weights, late, weights), strict=True)
    ]
    members, progress = held_out.members(mixes), examples.progress
    stack = Stack.fit(members, progress, examples.target, weights)
    if truth is None:
        return mixes, stack, None
    centre = stack.apply(members, progress)[:, 0]
    return mixes, stack, ErrorQuantiles.fit(centre, progress, truth[examples.series], weights)


def _held_out_answers(
    held_out: _CrossFitted,
    group: Int[np.ndarray, " series"],
    truth: Float[np.ndarray, " series"] | None,
) -> Float[np.ndarray, "example answer"]:
    """Probabilities or standardised quantiles, each calibrated without its own series."""
    groups = group[held_out.examples.series]
    if len(np.unique(groups % FOLDS)) > 1:
        groups = groups % FOLDS
    places, answers = [], []
    for index in np.unique(groups):
        mixes, stack, spread = _calibrate(held_out.take(groups != index), truth)
        scored = held_out.take(groups == index)
        progress = scored.examples.progress
        prediction = stack.apply(scored.members(mixes), progress)
        answers.append(
            spread.quantiles(prediction[:, 0], progress) if spread else expected(prediction)
        )
        places.append(np.flatnonzero(groups == index))
    return np.concatenate(answers)[np.argsort(np.concatenate(places))]


def _average(learners: list[_Learners], mixes: list[np.ndarray]) -> tuple[Linear, Forest]:
    """The mean of the folds' models, so that every series counts in the final one."""
    overall, late, forests = zip(*learners, strict=True)
    slopes, intercepts = [], []
    for folds, mix in zip((overall, late), mixes[:2], strict=True):
        slopes.append(np.mean([mix @ linear.slopes for linear in folds], axis=0))
        intercepts.append(np.mean([mix @ linear.intercept for linear in folds], axis=0))
    forest = Forest.sum_of([each.mixed(mixes[2] / len(forests)) for each in forests])
    return Linear(np.stack(slopes, axis=2), np.stack(intercepts)), forest


def _scores(
    answers: Float[np.ndarray, "example answer"],
    examples: _Summaries,
    outcome: Float[np.ndarray, " series"],
    classes: int,
    scale: NumberScale | None,
) -> dict[str, Any]:
    def score(chosen: Bool[np.ndarray, " example"]) -> dict[str, Any]:
        truth = outcome[examples.series[chosen]]
        if scale is not None:
            return number_scores(scale.restore(answers[chosen]), truth, float(np.median(outcome)))
        rates = np.bincount(outcome.astype(int), minlength=classes) / len(outcome)
        return label_scores(answers[chosen], truth.astype(int), rates)

    whole = examples.weights == 0
    early = ~whole & (examples.progress >= 0) & (examples.progress <= EARLY)
    scores = {"kind": "label" if classes else "number", "series": int(whole.sum()), **score(whole)}
    return scores | ({"early": score(early)} if early.any() else {})
