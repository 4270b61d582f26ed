"""From histories and queries to distributions: forecasts after the last value, else imputations."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.core import levels
from acssm_jax.forecasting.constraints import (
    RUNNING_TOTAL,
    Constraints,
    Violations,
    violation_warnings,
)
from acssm_jax.forecasting.guard import WATCHED_LEVELS, Extent, Limits, far_notes
from acssm_jax.forecasting.imputation import DeferredImputer, Imputer
from acssm_jax.forecasting.inputs import Clock, as_numbers
from acssm_jax.forecasting.outcomes import OutcomeModel
from acssm_jax.forecasting.predictor import Forecast, QuerySet
from acssm_jax.forecasting.score_text import length_text
from acssm_jax.forecasting.structural.cold_start import ColdStart
from acssm_jax.forecasting.structural.events import Events
from acssm_jax.forecasting.structural.forecaster import Forecaster
from acssm_jax.forecasting.structural.histories import Absorbed, Cases, Histories
from acssm_jax.forecasting.structural.network import KNOTS
from acssm_jax.forecasting.structural.sampling import row_weight
from acssm_jax.forecasting.structural.scales import LOGARITHMIC
from acssm_jax.series import records
from acssm_jax.series.neighbours import Neighbours
from acssm_jax.series.ragged import Panel, offsets_of
from acssm_jax.stats.copula import Copula
from acssm_jax.stats.quantiles import Distribution, interpolate
from acssm_jax.tables import Schema, Table

# Series are predicted in groups of about this many rows, which bounds memory.
ROWS_AT_ONCE = 200_000
# Leads count from a series' last value, and horizons from its last row, which may be empty. So a
# warning starts only at this multiple of the calibrated lead.
GRACE = 1.15


class Findings(NamedTuple):
    """What a fit found out about its table, beyond the forecaster."""

    # Whether the series share a calendar.
    shared: bool
    # The longest lead of a held-out forecast, in steps.
    calibrated: float
    # Of all of each variable's values: the forecast for a series that has shown none.
    quantiles: Float[np.ndarray, "variable level"]
    # A better one, if that series has static covariates.
    cold_start: ColdStart | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class StructuralForecast(Forecast):
    """With what joint paths need."""

    neighbours: Neighbours
    running_total: Bool[np.ndarray, "series variable"]


class Unconstrained(NamedTuple):
    """Quantiles before any constraint, with NaN where the history says nothing of a variable."""

    quantiles: Float[np.ndarray, "query variable level"]
    # Each field has the shape (query, variable).
    neighbours: Neighbours
    # Steps past the series' last value: zero or less in a gap, and NaN if it has no value.
    lead: Float[np.ndarray, " query"]
    # The guard's, in the same shape as the neighbours. A warning is judged by the extent.
    limits: Limits
    extent: Extent


@dataclasses.dataclass(frozen=True, eq=False)
class StructuralModel:
    """A forecaster, an imputer, and an outcome model if there is an outcome."""

    schema: Schema
    clock: Clock
    constraints: Constraints
    findings: Findings
    forecaster: Forecaster
    copula: Copula
    imputer: Imputer | DeferredImputer
    outcome_model: OutcomeModel | None
    # Without those of an imputer that is deferred.
    known_scores: dict[str, Any]
    fingerprint: str = ""

    def forecast_panel(
        self,
        panel: Panel,
        absorbed: Absorbed | None,
        violated: Violations,
        queries: QuerySet,
        history: Table | None,
    ) -> StructuralForecast:
        """Predict from a panel of the queried series, and the summary of any rows before it."""
        variables = self.schema.variables
        panel, asked = self.with_queries(panel, queries)
        quantiles, neighbours, lead, limits, extent = self._in_groups(panel, asked, absorbed)
        quantiles = np.where(np.isnan(quantiles), self.findings.quantiles, quantiles)
        marginals = self.constraints.apply(
            quantiles.reshape(-1, len(KNOTS)),
            KNOTS,
            np.tile(np.arange(len(variables)), len(lead)),
            neighbours.ravel(),
            violated[queries.series].reshape(-1, violated.shape[2]),
            Limits._make(map(np.ravel, limits)),
        )
        notes = violation_warnings(variables, violated) + self._distance_notes(lead)
        totals = self.constraints.running_total & ~violated[..., RUNNING_TOTAL]
        distribution = Distribution.of(marginals)
        far = extent.is_far(distribution.quantiles(WATCHED_LEVELS))
        notes += far_notes(far, queries.series, queries.table.keys, variables)
        return StructuralForecast(queries, distribution, None, history, notes, neighbours, totals)

    def with_queries(self, panel: Panel, queries: QuerySet) -> tuple[Panel, Panel]:
        """The panel and the queries as a panel, with the static covariates that either gives."""
        given = as_numbers(self.schema.static, queries.table.static)
        static = np.where(np.isnan(panel.static), given, panel.static)
        asked = Panel(
            offsets_of(np.bincount(queries.series, minlength=len(panel))),
            *self.clock.read(self.schema, queries.time),
            np.full((len(queries.time), len(self.schema.variables)), np.nan),
            as_numbers(self.schema.known, queries.known),
            static,
        )
        return dataclasses.replace(panel, static=static), asked

    def length_text(self, steps: float) -> str:
        """A number of steps in the table's own terms."""
        return length_text(steps * self.clock.length, self.schema)

    def _distance_notes(self, lead: Float[np.ndarray, " query"]) -> list[str]:
        far = int((lead > GRACE * self.findings.calibrated).sum())
        note = (
            f"Warning: {far:,} of the times lie further ahead than the prediction intervals were "
            f"calibrated, which is {self.length_text(self.findings.calibrated)}, so theirs may be "
            "wrong. Fit with a longer --horizon, on series that are several times as long as that."
        )
        return [note] if far else []

    def _in_groups(self, history: Panel, asked: Panel, absorbed: Absorbed | None) -> Unconstrained:
        """Predict every variable at the rows of `asked`, which has the series of `history`."""
        parts = []
        for series in series_groups(history, asked):
            own = None if absorbed is None else Absorbed._make(field[series] for field in absorbed)
            rows = informative(history.select(series))
            parts.append(self._unconstrained(rows, asked.select(series), own))
        return records.concatenate(parts)

    def _unconstrained(
        self, history: Panel, asked: Panel, absorbed: Absorbed | None
    ) -> Unconstrained:
        variables, series = history.values.shape[1], asked.owner
        last = np.full(len(history), np.nan)
        last[history.owner[history.valued]] = history.time[history.valued]
        lead = asked.time - last[series]
        ahead = ~(lead <= 0)
        timeline = joined(history, asked.keep(ahead))
        histories = self.forecaster.spec.histories(timeline, absorbed)
        around = [histories.neighbours(k, series, asked.time) for k in range(variables)]
        neighbours = Neighbours._make(np.column_stack(field) for field in zip(*around, strict=True))

        quantiles = np.full((len(series), variables, len(KNOTS)), np.nan)
        in_gaps = ~ahead & (neighbours.since != 0).any(axis=1)
        if in_gaps.any():
            quantiles[in_gaps] = self._imputed(histories, history, asked.keep(in_gaps))
        # A stream keeps only the imputer's `memory` of rows. What they lack is forecast, even at
        # a lead of 0.
        oldest = np.maximum(history.offsets[1:] - self.imputer.memory, history.offsets[:-1])
        remembered = asked.time - np.append(history.time, np.nan)[oldest][series]
        forgotten = (lead == 0)[:, None] & ~(neighbours.since <= remembered[:, None])
        cases = cases_at(timeline, asked)
        for variable in range(variables):
            own = ahead | forgotten[:, variable]
            quantiles[own, variable] = self.forecaster.quantiles(
                histories, variable, cases.take(own)
            )
        self._start_cold(histories, cases, ahead, np.isnan(lead), quantiles)
        # A gap has the whole history on its two sides, and no row of its own.
        cases = Cases(np.where(ahead, cases.row, cases.stop - 1), cases.stop)
        extents = [self.forecaster.extent(histories, k, cases).packed() for k in range(variables)]
        each = [self.forecaster.limits(histories, k, cases, asked.time) for k in range(variables)]
        limits, extent = Limits(*np.stack(each, axis=-1)), Extent.unpacked(np.stack(extents, 1))
        return Unconstrained(quantiles, neighbours, lead, limits, extent)

    def _start_cold(
        self,
        histories: Histories,
        cases: Cases,
        ahead: Bool[np.ndarray, " query"],
        is_new: Bool[np.ndarray, " query"],
        quantiles: Float[np.ndarray, "query variable level"],
    ) -> None:
        """Put the forecasts of series with no history, but static covariates, in `quantiles`."""
        if (cold_start := self.findings.cold_start) is None:
            return
        panel = histories.panel
        is_described = ahead & ~np.isnan(panel.static).all(axis=1)[panel.owner[cases.row]]
        for variable in range(quantiles.shape[1]):
            # A study's own network knows more of a new subject, if it need not guess a size.
            own = np.isnan(quantiles[:, variable, 0]) | (is_new & self.findings.shared)
            if (own := own & is_described).any():
                quantiles[own, variable] = cold_start.forecast(
                    histories, self.forecaster.ensemble, variable, cases.row[own]
                )

    def _imputed(
        self, histories: Histories, history: Panel, asked: Panel
    ) -> Float[np.ndarray, "query variable level"]:
        """The imputer sees the history without the effects of holidays and dates."""
        net = self._with_calendar(histories, history, history.values[..., None], -1)[..., 0]
        history, series = dataclasses.replace(history, values=net), np.flatnonzero(asked.lengths)
        stated = self.imputer.quantiles(history.select(series), asked.select(series))
        quantiles = interpolate(stated, KNOTS, levels.NORMAL_SCORES.astype(float))
        return self._with_calendar(histories, asked, quantiles, 1)

    def _with_calendar(
        self,
        histories: Histories,
        panel: Panel,
        values: Float[np.ndarray, "row variable n"],
        sign: int,
    ) -> Float[np.ndarray, "row variable n"]:
        """Values at a panel's rows, with the calendar's effects put in or taken out."""
        coder, ensemble = self.forecaster.spec.events, self.forecaster.ensemble
        scales, effects = ensemble.scales, ensemble.filters.effects
        if coder is None or effects.events is None:
            return values
        events, values = Events(coder, panel), values.copy()
        for variable in range(values.shape[1]):
            effect = sign * effects.calendar(events, variable, LOGARITHMIC)
            rows = np.flatnonzero(effect)
            unit = scales.series_units(histories, variable)[panel.owner[rows], None]
            seen = scales.to_view(variable, LOGARITHMIC, values[rows, variable] / unit)
            moved = scales.from_view(variable, LOGARITHMIC, seen + effect[rows, None])
            values[rows, variable] = unit * moved
        return values


def informative(panel: Panel) -> Panel:
    """Without the rows that hold neither a value nor a covariate."""
    return panel.keep(~(np.isnan(panel.values).all(axis=1) & np.isnan(panel.known).all(axis=1)))


def series_groups(history: Panel, asked: Panel) -> list[np.ndarray]:
    """Runs of series that are small enough to predict at once."""
    group = np.cumsum(history.lengths + asked.lengths) * row_weight(history) // ROWS_AT_ONCE
    edges = [0, *(np.flatnonzero(np.diff(group)) + 1), len(history)]
    return list(itertools.starmap(np.arange, itertools.pairwise(edges)))


def joined(history: Panel, asked: Panel) -> Panel:
    """The history with a row at each query. A query's known covariates prevail."""
    places = history.rows_before(asked.owner, asked.time)
    is_new = places == history.rows_through(asked.owner, asked.time)
    # Two queries may fall on one time, once it is rounded to steps.
    is_new[1:] &= (np.diff(asked.owner) != 0) | (np.diff(asked.time) != 0)
    fields = {
        name: np.insert(getattr(history, name), places[is_new], getattr(asked, name)[is_new], 0)
        for name in ("time", "calendar", "values", "known")
    }
    lengths = history.lengths + np.bincount(asked.owner[is_new], minlength=len(history))
    timeline = dataclasses.replace(history, offsets=offsets_of(lengths), **fields)
    rows = timeline.rows_through(asked.owner, asked.time) - 1
    timeline.known[rows] = np.where(np.isnan(asked.known), timeline.known[rows], asked.known)
    return timeline


def cases_at(timeline: Panel, asked: Panel) -> Cases:
    """The forecast of each query's row from all of its series' values."""
    stops = timeline.offsets[:-1].copy()
    stops[timeline.owner[timeline.valued]] = timeline.valued + 1
    return Cases(timeline.rows_through(asked.owner, asked.time) - 1, stops[asked.owner])
