"""The structural model as a `Predictor`, on tables that are already read."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.errors import InputError
from acssm_jax.forecasting.bounds import score_tasks
from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.imputation import DeferredImputer
from acssm_jax.forecasting.inputs import as_panel
from acssm_jax.forecasting.predictor import Components, QuerySet, Saved
from acssm_jax.forecasting.saved import Arrays
from acssm_jax.forecasting.structural import sampling, saving
from acssm_jax.forecasting.structural.components import components, describe_effects
from acssm_jax.forecasting.structural.forecaster import BaseForecasts
from acssm_jax.forecasting.structural.histories import Histories
from acssm_jax.forecasting.structural.model import StructuralForecast, StructuralModel, informative
from acssm_jax.forecasting.structural.network import KNOTS, Quantiles
from acssm_jax.forecasting.structural.one_step import one_step_ahead
from acssm_jax.forecasting.structural.online import StructuralOnlineState
from acssm_jax.series.neighbours import Neighbours
from acssm_jax.series.ragged import offsets_of
from acssm_jax.stats.metrics import Scored
from acssm_jax.tables import Table
from acssm_jax.tables.report import plural, quote_all

SCORED_LEVELS = (0.05, 0.5, 0.95)


class StructuralPredictor(StructuralModel):
    """Predicts, draws paths, evaluates, streams and saves."""

    kind = "structural"

    @functools.cached_property
    def scores(self) -> dict[str, Any]:
        """The scores on held-out rows. Asking for them fits the imputer, if nothing else has."""
        if not isinstance(self.imputer, DeferredImputer):
            return self.known_scores
        imputations = constrained_imputations(self.imputer.fitted[1], self.constraints)
        return self.known_scores | score_tasks(self.schema, {"impute": imputations})

    def forecast(self, history: Table, queries: QuerySet) -> StructuralForecast:
        """Predict from `history`. Where that has a value, it is the answer."""
        panel = as_panel(history, self.clock).select(history.find_series(queries.table))
        violated = self.constraints.violations(panel.values, panel.offsets)
        return self.forecast_panel(panel, None, violated, queries, history)

    def components(self, history: Table, queries: QuerySet) -> Components:
        """The trend, the seasons and the covariates' effects, at times after the history."""
        panel = as_panel(history, self.clock).select(history.find_series(queries.table))
        return components(self, *self.with_queries(panel, queries))

    def paths(
        self, forecast: StructuralForecast, num_samples: int, seed: int
    ) -> Float[np.ndarray, "sample query variable"]:
        """Draw joint paths through a forecast's queries."""
        series = forecast.queries.series
        scores = self.copula.draw(series, forecast.neighbours, num_samples, seed)
        values = forecast.distribution.at_scores(scores)
        offsets = offsets_of(np.bincount(series, minlength=len(forecast.running_total)))
        for index, variable in np.argwhere(forecast.running_total):
            # Sorting makes a total rise and, unlike a running maximum, does not bias it upwards.
            values[offsets[index] : offsets[index + 1], variable].sort(axis=0)
        return values.transpose(2, 0, 1)

    def one_step_ahead(
        self, history: Table, levels: Sequence[float]
    ) -> Float[np.ndarray, "row variable level"]:
        """The quantiles of each value, as forecast from the rows before its own."""
        return one_step_ahead(self, as_panel(history, self.clock), levels)

    def evaluate(self, table: Table) -> dict[str, Any]:
        """Forecast the table's latest rows, or all later rows of a study's, and impute some."""
        rng, forecaster = np.random.default_rng(0), self.forecaster
        panel = sampling.manageable(informative(as_panel(table, self.clock)), rng)
        horizon, targets = forecaster.spec.layout.horizon, np.ones(len(panel.time), bool)
        if self.findings.shared and len(panel.valued):
            targets = sampling.hold_out(panel, horizon, rng, shared=True)
        cases = sampling.draw_for_variables(panel, targets, horizon, sampling.SCORED_SHARE, rng)
        histories = forecaster.spec.histories(panel)
        base = forecaster.base_of_each(histories, cases)
        base = base.take(base.seen > 0)
        if not len(base.row):
            raise InputError("There is nothing to score. Give series with at least two values.")
        quantiles = forecaster.calibrated(base)
        tasks = {
            "forecast": scored_forecasts(histories, self.constraints, base, quantiles),
            "impute": constrained_imputations(self.imputer.score(panel, 0), self.constraints),
        }
        return score_tasks(self.schema, tasks)

    def outcome(self, history: Table) -> Any:
        """Each series' outcome, from its rows so far."""
        assert self.outcome_model is not None
        return self.outcome_model.predict(informative(as_panel(history, self.clock)))

    def describe(self) -> list[str]:
        """What the fit found."""
        forecaster, variables = self.forecaster, self.schema.variables
        periods = ", ".join(self.length_text(each) for each in forecaster.spec.seasons.followed)
        filters = plural(forecaster.ensemble.filters.count, "Kalman filter")
        weight = forecaster.calibration.blend_weight.mean()
        stages = [f"{filters} on each variable and its logarithm"]
        stages += ["the pretrained prior"] * (forecaster.prior is not None)
        stages += [f"the table's own network, with weight {weight:.2f}"] * bool(forecaster.networks)
        calibrated = self.length_text(self.findings.calibrated)
        lines = [
            f"{', corrected by '.join(stages)}.",
            f"The usual step is {self.length_text(1)}. Seasonality: {periods or 'none'}.",
            f"Prediction intervals are calibrated up to {calibrated} ahead.",
        ]
        if sized := [variables[k] for k in np.flatnonzero(forecaster.ensemble.scales.sized)]:
            lines.append(f"The series differ in the size of {quote_all(sized)}.")
        return lines + describe_effects(self) + self.constraints.describe(variables)

    def online_state(self, saved: Saved | None = None) -> StructuralOnlineState:
        """A state that has seen nothing, or one that carries on from `saved`."""
        return StructuralOnlineState(self, saved)

    def to_saved(self) -> Saved:
        """Everything, as JSON content and plain arrays."""
        content, arrays = saving.to_saved(self)
        return content | {"scores": self.scores}, arrays

    @classmethod
    def from_saved(cls, content: dict[str, Any], arrays: Arrays) -> Self:
        """The inverse of `to_saved`."""
        return cls(**saving.fields_from(content, arrays))


def scored_forecasts(
    histories: Histories, constraints: Constraints, base: BaseForecasts, quantiles: Quantiles
) -> Scored:
    """Quantiles in scales as the user would get them, beside baselines. Each has seen a value."""
    panel = histories.panel
    series, truth = panel.owner[base.row], panel.values[base.row, base.variable]
    last, mean = np.zeros((2, len(series)))
    for variable in np.unique(base.variable):
        own, observed = base.variable == variable, histories.observations[variable]
        start, stop = observed.offsets[series[own]], observed.count_before(base.stop[own])
        sums = np.append(0, np.cumsum(observed.values, dtype=np.longdouble))
        last[own] = observed.values[stop - 1]
        mean[own] = (sums[stop] - sums[start]) / (stop - start)
    none = np.full(len(last), np.nan)
    marginals = constraints.apply(
        base.in_units(quantiles),
        KNOTS,
        base.variable,
        Neighbours(none, last, none, none),
        constraints.violations(panel.values, panel.offsets)[series, base.variable],
        base.limits,
    )
    baselines = {"last_value": last} | _seasonal_naive(base, truth) | {"series_mean": mean}
    low, median, high = marginals.at_levels(SCORED_LEVELS).T
    return Scored(series, base.variable, truth, low, median, high, baselines)


def _seasonal_naive(base: BaseForecasts, truth: Float[np.ndarray, " forecast"]) -> Arrays:
    """The value a season ago, for the period that suits this baseline best, if there is one."""
    if base.naive.shape[1] < 2 or not len(truth):
        return {}
    guesses = np.where(np.isnan(base.naive), base.naive[:, :1], base.naive)[:, 1:]
    errors = np.nansum(np.arcsinh(abs(guesses - base.in_scales(truth)[:, None])), axis=0)
    return {"seasonal": base.in_units(base.naive)[:, 1 + np.argmin(errors)]}


def constrained_imputations(scored: Scored, constraints: Constraints) -> Scored:
    """Imputations, cut off at zero and rounded where the constraints say so."""
    no_neighbours = Neighbours(*np.full((4, len(scored.truth)), np.nan))

    def constrained(values: np.ndarray) -> np.ndarray:
        same = np.broadcast_to(values[:, None], (len(values), len(KNOTS)))
        return constraints.apply(same, KNOTS, scored.variable, no_neighbours).at_levels([0.5])[:, 0]

    low, median, high = map(constrained, (scored.low, scored.median, scored.high))
    return scored._replace(low=low, median=median, high=high)
