"""From what a user asks for, a horizon, a grid or a table of queries, to a model's result."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Final, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax import tables
from acssm_jax.errors import InputError
from acssm_jax.forecasting.checks import check_size, no_history
from acssm_jax.forecasting.notes import tell
from acssm_jax.forecasting.predictor import Predictor, QuerySet
from acssm_jax.forecasting.reading import read_times
from acssm_jax.forecasting.results import Result
from acssm_jax.series.seasonality import DAY
from acssm_jax.tables import Source, Span, Table
from acssm_jax.tables.report import plural, quote_all

# Times that differ by fewer units in the last place than this are one time.
ROUNDING_UNITS: Final = 8
# An event may act on this many days, or longer steps, before it.
LONGEST_EVE: Final = 3.5


class Request(NamedTuple):
    """What to predict, and from what. Queries that are not `wanted` only bring known covariates."""

    history: Table
    queries: QuerySet
    wanted: Int[np.ndarray, " query"] | slice

    def predict(self, predictor: Predictor) -> Result:
        """Have a model predict, and tell the user its notes."""
        check_size(predictor.schema, len(self.queries.time))
        forecast = predictor.forecast(self.history, self.queries)
        tell(forecast.notes)
        return Result(predictor, forecast, self.wanted)


def length_of(horizon: Span, table: Table) -> float:
    """A horizon in the unit of `Table.time`, with a warning if it may be a slip."""
    length = tables.span_length(horizon, table.schema)
    tell(tables.span_notes(table, horizon=horizon))
    return length


def every_row(table: Table) -> QuerySet:
    """Ask at each row of a table."""
    return QuerySet(table, table.series, table.time, table.known)


def at_rows(history: Table, source: Source, reading: Mapping[str, Any]) -> Request:
    """Ask at the rows of a table of queries."""
    queries = read_times(source, history.schema, reading)
    owner = history.find_series(queries)
    if (owner < 0).any():
        raise no_history([queries.keys[index] for index in np.flatnonzero(owner < 0)])
    known = tables.known_at(queries, history, owner[queries.series], queries.time)
    return Request(history, every_row(queries)._replace(known=known), slice(None))


def within(history: Table, every: Span | None) -> Request:
    """Ask at the history's own rows, or on an even grid over each series."""
    if every is None:
        tell(filter(None, [tables.absent_rows_note(history)]))
        return Request(history, every_row(history), slice(None))
    tell(tables.span_notes(history, every=every))
    series, time = tables.grid_times(history, every)
    rows = history.find_rows(series, time)
    between = [0.0 if each.marks_events else np.nan for each in history.schema.known]
    known = np.where(rows[:, None] >= 0, history.known[rows], between)
    return Request(history, _query_set(history, series, time, known), slice(None))


def ahead(
    history: Table,
    horizon: Span,
    every: Span | None,
    future: Source | None,
    reading: Mapping[str, Any],
) -> Request:
    """Ask at even steps after each series' last row, with the known covariates of `future`."""
    tell(tables.span_notes(history, horizon=horizon, every=every))
    plan = None if future is None else read_times(future, history.schema, reading)
    if all(each.past for each in history.schema.known):
        if plan is not None:
            tell(["The model has no known covariates, so --future is unused. Fit with --known."])
        series, time = tables.future_times(history, horizon, every, tell)
        unknown = np.full((len(time), len(history.schema.known)), np.nan)
        return Request(history, _query_set(history, series, time, unknown), slice(None))
    if plan is None:
        history = dataclasses.replace(history, calendar=tables.calendar_of(history))
        history, plan = _split_off_plan(history)
    series, time = tables.future_times(history, horizon, every, tell)
    steps = len(time)
    owner, rows = _between_steps(plan, history, series, time)
    series, time = np.append(series, owner), np.append(time, plan.time[rows])
    order = np.lexsort((time, series))
    series, time = series[order], time[order]
    queries = _query_set(history, series, time, tables.known_at(plan, history, series, time))
    return Request(history, queries, np.flatnonzero(order < steps))


def any_of(
    history: Table,
    queries: Source | None,
    horizon: Span | None,
    every: Span | None,
    future: Source | None,
    reading: Mapping[str, Any],
) -> Request:
    """Ask at the rows of `queries`, or `ahead` to the horizon, or else `within` the history."""
    if future is not None and horizon is None:
        raise InputError(
            "--future goes with --horizon. A table of queries holds its own covariates."
        )
    if queries is not None and (horizon is not None or every is not None):
        raise InputError("--at names the times to predict at, so leave out --horizon and --every.")
    if queries is not None:
        return at_rows(history, queries, reading)
    if horizon is not None:
        return ahead(history, horizon, every, future, reading)
    return within(history, every)


def _query_set(
    history: Table,
    series: Int[np.ndarray, " query"],
    time: Float[np.ndarray, " query"],
    known: Float[np.ndarray, "query known"],
) -> QuerySet:
    """Queries about the history's series, of which a grid may miss the shortest."""
    present, index = np.unique(series, return_inverse=True)
    if missed := history.num_series - len(present):
        tell([f"Left out {missed:,} series with no time on that grid."])
        history = history.select(np.isin(history.series, present))
    return QuerySet(history, index, time, known)


def _split_off_plan(table: Table) -> tuple[Table, Table]:
    """The history, and the rows after each series' last value, which hold only known covariates."""
    rows = np.arange(len(table.time))
    observed = table.counts.any(axis=1) | tables.is_excluded(table.schema, table.time)
    last = np.maximum.reduceat(np.where(observed, rows, -1), table.offsets[:-1])
    names = np.array([each.name for each in table.schema.known])
    is_past = np.array([each.past for each in table.schema.known])
    planned = (rows > last[table.series]) & ~np.isnan(table.known[:, ~is_past]).any(axis=1)
    if (last < 0).any() or len(np.unique(table.series[planned])) < table.num_series:
        raise InputError(
            f"The model has the known covariate {quote_all(names[~is_past].tolist())}, which the "
            "future lacks from its first row on. Give --future (in Python, future=) a table of the "
            "ids, the times and those covariates."
        )
    # In a column that marks events, a blank was read as 0.
    blank = [0.0 if each.marks_events else np.nan for each in table.schema.known]
    given = ~np.isnan(table.known[planned]) & (table.known[planned] != blank)
    if early := names[is_past & given.any(axis=0)].tolist():
        raise InputError(
            f"The past covariate {quote_all(early)} has values in the rows of the future, after "
            "the last value of any variable. Empty those cells, or fit with it in --known."
        )
    tell([f"Took the {plural(int(planned.sum()), 'row')} after the last values as the future."])
    return table.select(rows <= last[table.series]), table.select(planned)


def _between_steps(
    plan: Table,
    history: Table,
    series: Int[np.ndarray, " query"],
    time: Float[np.ndarray, " query"],
) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"]]:
    """The plan's rows that bear on a forecast and are none of its steps, and their series."""
    owner = history.find_series(plan)[plan.series]
    origin = history.time[history.offsets[1:] - 1]
    end = np.full(history.num_series, -np.inf)
    np.maximum.at(end, series, time)
    if strangers := int((owner < 0).sum()):
        tell([f"Left out {plural(strangers, 'row')} of the future, of series with no history."])
    if early := int(((owner >= 0) & (plan.time <= origin[owner])).sum()):
        tell([f"Left out {plural(early, 'row')} of the future, at times that the history covers."])
    inside = (plan.time < end[owner]) | _next_event(plan, end[owner])
    inside &= (owner >= 0) & (plan.time > origin[owner])
    rounding = ROUNDING_UNITS * np.spacing(abs(time).max())
    on_steps = plan.find_rows(plan.find_series(history)[series], time, rounding)
    inside[on_steps[on_steps >= 0]] = False
    return owner[inside], np.flatnonzero(inside)


def _next_event(plan: Table, end: Float[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
    """The rows just after a forecast's `end` where a flag or text changes. It may end on an eve."""
    is_text = np.array([each.categories is not None for each in plan.schema.known])
    discrete = plan.known[:, is_text | np.isin(plan.known, (0, 1)).all(axis=0)]
    changes = (abs(np.diff(discrete, axis=0, prepend=discrete[:1])) > 0).any(axis=1)
    step = np.diff(plan.time, prepend=plan.time[:1])
    unit = np.maximum(step, DAY if plan.schema.time.kind == "date" else 0)
    return changes & (plan.time > end) & (plan.time - end <= LONGEST_EVE * unit)
