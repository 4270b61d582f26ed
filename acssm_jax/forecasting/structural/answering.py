"""From histories and queries to distributions: forecasts after the last value, and filled gaps."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.core import levels
from acssm_jax.forecasting.imputation import GapFiller
from acssm_jax.forecasting.structural.corrector import LEVELS, NORMAL_SCORES
from acssm_jax.forecasting.structural.forecaster import Forecaster
from acssm_jax.forecasting.structural.histories import Cases, Neighbours, Past
from acssm_jax.forecasting.structural.marginals import interpolate
from acssm_jax.forecasting.structural.sampling import row_weight
from acssm_jax.series.panel import Panel
from acssm_jax.series.ragged import offsets_of

# Series are answered in groups of about this many rows, which bounds memory.
ROWS_AT_ONCE = 200_000


class Answer(NamedTuple):
    """Quantiles before any rule, with NaN where the history says nothing of a variable."""

    quantiles: Float[np.ndarray, "query variable level"]
    # Each field has the shape (query, variable).
    neighbours: Neighbours
    # Steps past the series' last value: zero or less in a gap, and NaN if it has no value.
    lead: Float[np.ndarray, " query"]


def informative(panel: Panel) -> Panel:
    """Without the rows that hold neither a value nor a known input."""
    return panel.keep(~(np.isnan(panel.values).all(axis=1) & np.isnan(panel.known).all(axis=1)))


def answer(
    forecaster: Forecaster, filler: GapFiller, history: Panel, queries: Panel, past: Past | None
) -> Answer:
    """Predict every variable at the rows of `queries`, which has the series of `history`."""
    group = np.cumsum(history.lengths + queries.lengths) * row_weight(history) // ROWS_AT_ONCE
    edges = [0, *(np.flatnonzero(np.diff(group)) + 1), len(history)]
    parts = []
    for series in itertools.starmap(np.arange, itertools.pairwise(edges)):
        own_past = None if past is None else Past._make(field[series] for field in past)
        panels = (informative(history.select(series)), queries.select(series))
        parts.append(_answer_group(forecaster, filler, *panels, own_past))
    quantiles, neighbours, leads = zip(*parts, strict=True)
    around = Neighbours._make(np.concatenate(field) for field in zip(*neighbours, strict=True))
    return Answer(np.concatenate(quantiles), around, np.concatenate(leads))


def _answer_group(
    forecaster: Forecaster, filler: GapFiller, history: Panel, queries: Panel, past: Past | None
) -> Answer:
    variables, series = history.values.shape[1], queries.owner
    last = np.full(len(history), np.nan)
    last[history.owner[history.valued]] = history.time[history.valued]
    lead = queries.time - last[series]
    ahead = ~(lead <= 0)
    timeline = _with_queries(history, queries.keep(ahead))
    histories = forecaster.design.histories(timeline, past)
    around = [histories.neighbours(k, series, queries.time) for k in range(variables)]
    neighbours = Neighbours._make(np.column_stack(field) for field in zip(*around, strict=True))

    quantiles = np.full((len(series), variables, len(LEVELS)), np.nan)
    missing = neighbours.since != 0
    to_fill = ~ahead & missing.any(axis=1)
    if to_fill.any():
        quantiles[to_fill] = _filled(filler, history, queries, to_fill)
    # A stream keeps only the filler's `memory` of rows. What they lack is forecast, even at lead 0.
    oldest = np.maximum(history.offsets[1:] - filler.memory, history.offsets[:-1])
    remembered = np.append(history.time, np.nan)[oldest][series]
    forgotten = (lead == 0)[:, None] & ~(neighbours.since <= (queries.time - remembered)[:, None])
    stops = timeline.offsets[:-1].copy()
    stops[timeline.owner[timeline.valued]] = timeline.valued + 1
    cases = Cases(timeline.rows_through(series, queries.time) - 1, stops[series])
    for variable in range(variables):
        own = ahead | forgotten[:, variable]
        quantiles[own, variable] = forecaster.quantiles(histories, variable, cases.take(own))
    return Answer(quantiles, neighbours, lead)


def _with_queries(history: Panel, queries: Panel) -> Panel:
    """The history with a row at each query. A query's known inputs prevail."""
    old, new = history.owner + 1j * history.time, queries.owner + 1j * queries.time
    _, distinct = np.unique(new, return_index=True)
    added = distinct[~np.isin(new[distinct], old)]
    places = np.searchsorted(old, new[added])

    def merged(name: str) -> np.ndarray:
        return np.insert(getattr(history, name), places, getattr(queries, name)[added], axis=0)

    lengths = history.lengths + np.bincount(queries.owner[added], minlength=len(history))
    fields = {name: merged(name) for name in ("time", "calendar", "values", "known")}
    timeline = dataclasses.replace(history, offsets=offsets_of(lengths), **fields)
    rows = timeline.rows_through(queries.owner, queries.time) - 1
    timeline.known[rows] = np.where(np.isnan(queries.known), timeline.known[rows], queries.known)
    return timeline


def _filled(
    filler: GapFiller, history: Panel, queries: Panel, chosen: Bool[np.ndarray, " query"]
) -> Float[np.ndarray, "chosen variable level"]:
    series = np.unique(queries.owner[chosen])
    stated = filler.quantiles(history.select(series), queries.keep(chosen).select(series))
    knots = levels.NORMAL_SCORES.astype(float)
    found = interpolate(stated.reshape(-1, len(knots)), NORMAL_SCORES[None], knots)
    return found.reshape(*stated.shape[:2], -1)
