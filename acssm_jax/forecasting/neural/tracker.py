"""Live predictions: each series keeps its filter's state and its last row, and nothing older."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.neural.evidence import Evidence
from acssm_jax.forecasting.neural.rules import keep_certain
from acssm_jax.forecasting.predictor import Asked, Outlook, Saved
from acssm_jax.nn.batch import Context, Prediction, Queries
from acssm_jax.nn.exact import State
from acssm_jax.tables import Table
from acssm_jax.training.compiling import Compiled
from acssm_jax.training.models import Model

if TYPE_CHECKING:
    from acssm_jax.forecasting.neural.predictor import NeuralPredictor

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
    # Of the rows in the state, as one series.
    evidence: Evidence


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


class NeuralTracker:
    """The exact model's `Tracker`. An update's cost does not grow with the history."""

    def __init__(self, predictor: "NeuralPredictor", saved: Saved | None = None) -> None:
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
        missing = np.full(count, np.nan)
        last_row = -np.inf, missing, np.zeros(count, int)
        evidence = self._evidence(np.zeros(1), missing[None])
        self._unobserved = _Series(np.inf, prior, -np.inf, *last_row, evidence)
        if saved:
            content, arrays = saved
            structure: Any = jax.tree.structure(self._unobserved)
            leaves = [arrays[f"leaf{index}"] for index in range(structure.num_leaves)]
            for index, key in enumerate(content["keys"]):
                self._series[tuple(key)] = structure.unflatten([leaf[index] for leaf in leaves])

    def to_saved(self) -> Saved:
        """The series' keys, and each part of their states stacked in that order."""
        # One more series, so that a tracker with none has arrays too.
        states = [jax.tree.leaves(each) for each in (*self._series.values(), self._unobserved)]
        parts = enumerate(zip(*states, strict=True))
        arrays = {f"leaf{index}": np.stack(part)[:-1] for index, part in parts}
        return {"keys": list(self._series)}, arrays

    def last_time(self, key: tuple[str, ...]) -> float | None:
        """The time of a series' last value: -inf if it has none, None for an unknown series."""
        return float(self._series[key].time) if key in self._series else None

    def update(self, table: Table) -> None:
        """Take in rows at or after each series' last time."""
        self._series |= {key: self._extended(table, k) for k, key in enumerate(table.keys)}

    def outlook(self, asked: Asked) -> Outlook:
        """Predict series that the tracker has, at or after their last times."""
        known, parts = [self._series[key] for key in asked.table.keys], []
        times = np.split(asked.time, np.flatnonzero(np.diff(asked.series)) + 1)
        for series, time in zip(known, times, strict=True):
            parts += [self._answer(series, time[block], room) for block, room in _blocks(len(time))]
        raw = Prediction(*map(np.concatenate, zip(*parts, strict=True)))

        each = [
            series.evidence.followed_by(
                self._evidence(np.array([series.time]), series.values[None])
            )
            for series in known
        ]
        evidence = Evidence(*map(np.concatenate, zip(*each, strict=True))).select(asked.series)
        lead = asked.time - np.array([series.time for series in known])[asked.series]
        found, rules = self._predictor.calibrated(raw, lead > 0, evidence, asked.time)
        values = np.array([series.values for series in known])[asked.series]
        fixed = np.where(rules.fixed[:, : values.shape[1]], evidence.last, np.nan)
        found = keep_certain(found, np.where((lead[:, None] > 0) | np.isnan(values), fixed, values))
        distribution, probabilities, notes = self._predictor.finished(found, lead, rules)
        return Outlook(asked, distribution, probabilities, None, notes)

    def _evidence(
        self, time: Float[np.ndarray, " row"], values: Float[np.ndarray, "row variable"]
    ) -> Evidence:
        return Evidence.of(self._predictor.preprocessing, np.zeros(len(time), int), time, values)

    def _extended(self, table: Table, index: int) -> _Series:
        series = self._series.get(table.keys[index], self._unobserved)
        rows = table.offsets[index] + np.flatnonzero(table.counts[table.rows(index)].any(axis=1))
        if not len(rows):
            return series
        time, values, counts = table.time[rows], table.values[rows], table.counts[rows]
        if time[0] == series.time:
            total = counts[0] + series.counts
            sums = (
                np.nan_to_num(values[0]) * counts[0] + np.nan_to_num(series.values) * series.counts
            )
            values[0], counts[0] = sums / np.where(total, total, np.nan), total
        elif np.isfinite(series.time):
            time, values = np.append(series.time, time), np.vstack([series.values, values])

        origin, state = min(series.origin, time[0]), series.state
        stamps = np.append(series.state_time, time[:-1])
        for block, room in _blocks(len(time) - 1):
            context = self._context(
                origin, stamps[block.start : block.stop + 1], values[:-1][block], room
            )
            state = self._advance(self._variables, context, state)
        evidence = series.evidence
        if len(time) > 1:
            evidence = evidence.followed_by(self._evidence(time[:-1], values[:-1]))
        last = time[-1], values[-1].copy(), counts[-1].copy()
        return _Series(origin, state, stamps[-1], *last, evidence)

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
        preprocessing, seen = self._predictor.preprocessing, int(np.isfinite(series.time))
        stamps = np.array([series.state_time, series.time])[: 1 + seen]
        context = self._context(series.origin, stamps, series.values[None][:seen], 1)
        since = (time - series.time) / preprocessing.step if seen else np.zeros_like(time)
        fields = (np.full(len(time), seen, np.int32), since, np.zeros_like(time))
        covariates = preprocessing.covariates(time, series.origin)
        queries = Queries(*(_one_series(x, room) for x in (*fields, covariates)))
        resume = _compiled(self._predictor.network, "resume")
        found = resume(self._variables, context, queries, series.state)
        return Prediction(*(np.asarray(x)[0, : len(time)] for x in found))
