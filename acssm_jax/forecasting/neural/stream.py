"""Live predictions: each series keeps its filter's state and its last row, and nothing older."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.forecasting import answers
from acssm_jax.forecasting.neural.predictor import NeuralPredictor, at_queries
from acssm_jax.forecasting.notes import tell
from acssm_jax.nn.batch import Context, Prediction, Queries
from acssm_jax.nn.exact import State
from acssm_jax.tables import Table, read_against, read_queries, time_columns
from acssm_jax.tables.report import quote
from acssm_jax.tables.sources import Source
from acssm_jax.training.compiling import Compiled
from acssm_jax.training.models import Model

# Rows and queries go through the network in blocks of two sizes, each compiled once.
FEW, MANY = 4, 256


class _Series(NamedTuple):
    """The last row stays outside the state, since more of its time stamp may yet arrive."""

    origin: float
    state: State
    state_time: float
    time: float
    values: Float[np.ndarray, " variable"]
    counts: Int[np.ndarray, " variable"]
    # The latest value of each variable that never changes, and NaN for the others.
    fixed: Float[np.ndarray, " variable"]


@functools.lru_cache(maxsize=8)
def _compiled(network: Model, method: str) -> Compiled:
    return Compiled(jax.jit(functools.partial(network.apply, method=method)))


def _blocks(count: int) -> list[tuple[slice, int]]:
    room = FEW if count <= 16 * FEW else MANY
    return [(slice(start, start + room), room) for start in range(0, count, room)]


def _one_series(rows: np.ndarray, room: int) -> np.ndarray:
    padded = np.zeros((1, room, *rows.shape[1:]), np.float32 if rows.dtype == float else rows.dtype)
    padded[0, : len(rows)] = rows
    return padded


class Stream:
    """Takes rows as they come. An update's cost does not grow with the history."""

    def __init__(self, predictor: NeuralPredictor) -> None:
        self._predictor = predictor
        self._variables = {"params": jax.device_put(predictor.params)}
        self._advance = _compiled(predictor.network, "advance")
        self._series: dict[tuple[str, ...], _Series] = {}
        count = len(predictor.schema.variables)
        nothing = self._context(np.inf, np.zeros(1), np.empty((0, count)), FEW)
        shapes = jax.eval_shape(
            functools.partial(predictor.network.apply, method="advance"), self._variables, nothing
        )
        prior = [
            type(each)(np.zeros(each.mean.shape, each.mean.dtype), np.ones(each.var.shape, "f4"))
            for each in shapes
        ]
        self._advance(self._variables, nothing, prior)  # Compiles now, and not in an update.
        missing = np.full(count, np.nan), np.zeros(count, int), np.full(count, np.nan)
        self._unobserved = _Series(np.inf, prior, -np.inf, -np.inf, *missing)

    def update(self, rows: Source, **reading: Any) -> None:
        """Add rows of any series. None may be older than its series' last; else nothing changes."""
        if isinstance(rows, pd.DataFrame) and not len(rows):
            return
        table = read_against(rows, self._predictor.schema, **reading)
        # An update need not hold every variable.
        tell(dataclasses.replace(table.report, absent=[]).notes())
        self._series |= {key: self._extended(table, k) for k, key in enumerate(table.keys)}

    def predict(self, at: Source, **reading: Any) -> pd.DataFrame:
        """What `FittedModel.predict` gives on all rows so far, at or after a series' last one."""
        predictor = self._predictor
        queries = read_queries(at, predictor.schema, **reading)
        answers.check_size(predictor.schema, len(queries.time))
        if unknown := [key for key in queries.keys if key not in self._series]:
            raise answers.no_history(unknown)
        known, parts = [self._series[key] for key in queries.keys], []
        for index, series in enumerate(known):
            time = queries.time[queries.rows(index)]
            self._check_order(queries, index, time[0], "Use the model's predict for the past.")
            parts += [self._answer(series, time[block], room) for block, room in _blocks(len(time))]
        raw = Prediction(*map(np.concatenate, zip(*parts, strict=True)))
        lead = queries.time - np.array([series.time for series in known])[queries.series]
        values = np.array([series.values for series in known])[queries.series]
        fixed = np.array([series.fixed for series in known])[queries.series]
        certain = np.where((lead[:, None] > 0) | np.isnan(values), fixed, values)
        found = answers.keep_certain(predictor.calibrated(raw, lead > 0), certain)
        tell(queries.report.notes() + predictor.cautions(lead))
        return answers.summary_frame(predictor.schema, at_queries(queries), found)

    def _check_order(self, table: Table, index: int, time: float, cure: str) -> None:
        key = table.keys[index]
        last = self._series.get(key, self._unobserved).time
        if time < last:
            stamps = time_columns(table.schema, np.array([time, last])).astype(str)
            given, reached = stamps.agg(" ".join, axis=1)
            name = f"series {quote(', '.join(key))}" if key else "the series"
            raise InputError(f"The stream has {name} up to {reached}, and {given} is older. {cure}")

    def _extended(self, table: Table, index: int) -> _Series:
        series = self._series.get(table.keys[index], self._unobserved)
        rows = table.offsets[index] + np.flatnonzero(table.counts[table.rows(index)].any(axis=1))
        if not len(rows):
            return series
        time, values, counts = table.time[rows], table.values[rows], table.counts[rows]
        cure = "Nothing was changed. Start a new stream to take that row in."
        self._check_order(table, index, time[0], cure)
        if time[0] == series.time:
            total = counts[0] + series.counts
            sums = (
                np.nan_to_num(values[0]) * counts[0] + np.nan_to_num(series.values) * series.counts
            )
            values[0], counts[0] = sums / np.where(total, total, np.nan), total
        elif series is not self._unobserved:
            time, values = np.append(series.time, time), np.vstack([series.values, values])

        origin, state = min(series.origin, time[0]), series.state
        stamps = np.append(series.state_time, time[:-1])
        for block, room in _blocks(len(time) - 1):
            context = self._context(
                origin, stamps[block.start : block.stop + 1], values[:-1][block], room
            )
            state = self._advance(self._variables, context, state)
        fixed = series.fixed.copy()
        for variable in self._predictor.preprocessing.fixed:
            if len(known := values[~np.isnan(values[:, variable]), variable]):
                fixed[variable] = known[-1]
        last = time[-1], values[-1].copy(), counts[-1].copy()
        return _Series(origin, state, stamps[-1], *last, fixed)

    def _context(
        self,
        origin: float,
        stamps: Float[np.ndarray, " row+1"],
        values: Float[np.ndarray, "row variable"],
        room: int,
    ) -> Context:
        """Rows at `stamps[1:]`, for a state at `stamps[0]`, which is -inf before any row."""
        preprocessing, time = self._predictor.preprocessing, stamps[1:]
        dt = np.diff(np.maximum(stamps, origin)) / preprocessing.step if len(time) else time
        fields = (dt, dt, preprocessing.standardised(values), ~np.isnan(values))
        return Context(
            *(_one_series(x, room) for x in (*fields, preprocessing.covariates(time, origin)))
        )

    def _answer(self, series: _Series, time: Float[np.ndarray, " query"], room: int) -> Prediction:
        preprocessing, seen = self._predictor.preprocessing, int(series is not self._unobserved)
        stamps = np.array([series.state_time, series.time])[: 1 + seen]
        context = self._context(series.origin, stamps, series.values[None][:seen], 1)
        since = (time - series.time) / preprocessing.step if seen else np.zeros_like(time)
        fields = (np.full(len(time), seen, np.int32), since, np.zeros_like(time))
        covariates = preprocessing.covariates(time, series.origin)
        queries = Queries(*(_one_series(x, room) for x in (*fields, covariates)))
        resume = _compiled(self._predictor.network, "resume")
        found = resume(self._variables, context, queries, series.state)
        return Prediction(*(np.asarray(x)[0, : len(time)] for x in found))
