"""Forecasts of the training rows with what came true: what experts and networks learn from."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.structural import sampling
from acssm_jax.forecasting.structural.calibration import (
    MOST_PER_PERIOD,
    cross_correlation,
    persistence,
)
from acssm_jax.forecasting.structural.corrector import Targets
from acssm_jax.forecasting.structural.drafts import Drafts
from acssm_jax.forecasting.structural.experts import Experts
from acssm_jax.forecasting.structural.features import Layout
from acssm_jax.forecasting.structural.histories import Cases, Histories
from acssm_jax.forecasting.structural.rules import Rules
from acssm_jax.forecasting.structural.scales import Scales
from acssm_jax.series.panel import Panel
from acssm_jax.series.seasons import Seasons

# The experts' weightings are fitted to this share as many forecasts as the network is.
WEIGHTING_SHARE = 0.1
# Forecasts count as independent if this share of their errors' persistence lies between them.
OVERLAP = 0.7
# On a shared calendar, the newest row counts this many times as much as the oldest.
RECENCY = 12.0
LARGEST_IMPORTANCE = 5.0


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


class Lessons(NamedTuple):
    """Experts fitted to some rows, and their drafts of those rows for a network to correct."""

    experts: Experts
    drafts: Drafts
    targets: Targets
    # How alike two series' losses at one time are, and how many values that leaves independent.
    correlation: float
    values: float
    # The steps over which errors repeat each other.
    persistence: float

    @classmethod
    def of(cls, histories: Histories, scales: Scales, layout: Layout, plan: Plan) -> Self:
        """Fit the experts, and draw forecasts from origins all through the rows."""
        panel, rng = histories.panel, np.random.default_rng(plan.seed)
        experts = Experts.fit(histories, plan.seasons, scales)
        cases = _draw(panel, plan, WEIGHTING_SHARE, rng)
        side_by_side = len(panel) if plan.shared else 1
        correlation, lasting = _dependence(experts, histories, cases, plan.horizon)
        correlation = correlation if plan.shared else 0.0
        alike = 1 + (side_by_side - 1) * correlation
        overlap = max(OVERLAP * lasting, 1) * max(alike, side_by_side / MOST_PER_PERIOD)
        experts = experts.weighted(histories, cases, 1 / overlap)

        drafts = Drafts.of_each(experts, layout, histories, _draw(panel, plan, 1, rng))
        drafts = drafts.take(teaches(experts, histories, drafts, plan.rules))
        truth = panel.values[drafts.row, drafts.variable]
        targets = Targets(
            blurred_truth(panel, drafts, plan.rules, rng),
            np.where(np.isnan(drafts.zero_edge), np.nan, truth == 0),
            _importance(panel, drafts, scales, shared=plan.shared),
        )
        values = (~np.isnan(panel.values[:, ~plan.rules.fixed])).sum() / alike
        values = float(values) if len(truth) else 0.0
        return cls(experts, drafts, targets, correlation, values, lasting)


def _draw(panel: Panel, plan: Plan, share: float, rng: np.random.Generator) -> list[Cases]:
    anywhere = np.ones(len(panel.time), bool)
    return sampling.draw_for_variables(panel, anywhere, plan.horizon, share, rng)


def _dependence(
    experts: Experts, histories: Histories, each: list[Cases], horizon: float
) -> tuple[float, float]:
    """For the commonest variable: how alike two series' losses are, and how long errors last."""
    panel = histories.panel
    variable = int(np.argmax([len(track.rows) for track in histories.tracks]))
    cases = each[variable].take(experts.knows_unit(histories, variable, each[variable]))
    cases = cases.take(np.sort(np.unique(cases.row, return_index=True)[1]))
    found = experts.opinions(histories, variable, cases)
    error = (panel.values[cases.row, variable] - found.centre) / found.scale
    series, time = panel.owner[cases.row], panel.time[cases.row]
    return cross_correlation(np.round(time), error), persistence(series, time, error, horizon)


def teaches(
    experts: Experts, histories: Histories, drafts: Drafts, rules: Rules
) -> Bool[np.ndarray, " draft"]:
    """Leave out fixed variables, and forecasts that had to guess their series' size."""
    usable = np.zeros(len(drafts.row), bool)
    for variable in np.flatnonzero(~rules.fixed).tolist():
        own = drafts.variable == variable
        cases = Cases(drafts.row[own], drafts.stop[own])
        usable[own] = experts.knows_unit(histories, variable, cases)
    return usable


def blurred_truth(
    panel: Panel, drafts: Drafts, rules: Rules, rng: np.random.Generator
) -> Float[np.ndarray, " draft"]:
    """What came true, in scales, blurred so that quantiles can be rounded and cut off at zero."""
    truth = panel.values[drafts.row, drafts.variable]
    blur, is_count = rng.random(len(truth)), rules.counts[drafts.variable]
    at_floor = rules.never_negative[drafts.variable] & (truth == 0) & ~is_count
    return drafts.in_scales(truth + is_count * (blur - 0.5)) - at_floor * blur


def _importance(
    panel: Panel, drafts: Drafts, scales: Scales, *, shared: bool
) -> Float[np.ndarray, " draft"]:
    # A rare variable counts for more than its share of the drafts, but not for as much as any.
    importance = np.bincount(drafts.variable)[drafts.variable] ** -0.5
    if not len(importance):
        return importance
    if shared:
        time = panel.time[drafts.row]
        importance *= RECENCY ** ((time - time.max()) / (np.ptp(time) + 1))
    elif scales.comparable.all():
        # The subjects of a study are judged in the variable's unit, and not each in its own.
        mean = np.bincount(drafts.variable, drafts.scale) / np.bincount(drafts.variable).clip(1)
        importance *= np.minimum(drafts.scale / mean[drafts.variable], LARGEST_IMPORTANCE)
    return importance / importance.mean()
