"""The exact model's streams: each series keeps its filter's state and its last row."""

import functools
from typing import Final, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from acssm_jax.core.moments import Moments
from acssm_jax.forecasting.constraints import FIXED, LISTED, NEVER_NEGATIVE
from acssm_jax.forecasting.covariates import SignalState
from acssm_jax.forecasting.guard import Extent
from acssm_jax.forecasting.inputs import as_numbers
from acssm_jax.forecasting.neural.calibration import Factors
from acssm_jax.forecasting.neural.covariates import (
    NetworkCovariates,
    RecentCovariates,
    covariates_of,
)
from acssm_jax.forecasting.neural.postprocessing import Postprocessing, Shown, as_outputs
from acssm_jax.forecasting.neural.random_walk import WalkSummary
from acssm_jax.forecasting.online import OnlineState, pooled_row
from acssm_jax.forecasting.predictor import Forecast, QuerySet, Saved
from acssm_jax.forecasting.saved import Arrays
from acssm_jax.nn.batch import Context, Prediction, Queries
from acssm_jax.nn.exact import State
from acssm_jax.series.neighbours import Neighbours
from acssm_jax.tables import Table
from acssm_jax.training.compiling import Compiled
from acssm_jax.training.models import Model

# Rows and queries go through the network in blocks of two sizes, each compiled once.
FEW: Final = 4
MANY: Final = 256


class ExactSummary(NamedTuple):
    """One series. Its last row with a value is not yet in `state`, `walk` and the like."""

    origin: float
    state: State
    state_time: float
    time: float
    values: Float[np.ndarray, " variable"]
    counts: Int[np.ndarray, " variable"]
    # With an axis for one series, and times in the unit of `Table.time`.
    walk: WalkSummary
    extent: Float[np.ndarray, "1 output figure"]
    violations: Bool[np.ndarray, "1 output constraint"]
    # The covariates' columns at that last row, and what those of later rows are made from.
    columns: Float[np.ndarray, " covariate"]
    recent: RecentCovariates


def _keys(tracks: int) -> ExactSummary:
    """The key under which each array of a summary is saved."""
    walk = ("first", "first_time", "last", "last_time", "total", "squared_changes")
    state = [Moments._make([f"state{k}/mean", f"state{k}/var"]) for k in range(tracks)]
    row = ("state_time", "time", "values", "counts")
    walk_keys = WalkSummary._make(f"walk/{key}" for key in walk)
    start = SignalState._make(["recent/held", "recent/smoothed"])
    recent = RecentCovariates._make(["recent/rows", start, "recent/static"])
    return ExactSummary._make(
        ["origin", state, *row, walk_keys, "extent", "violations", "columns", recent]
    )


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


class ExactOnlineState(OnlineState[ExactSummary]):
    """An update's cost does not grow with the history."""

    def __init__(
        self,
        covariates: NetworkCovariates,
        network: Model,
        params: PyTree,
        postprocessing: Postprocessing,
        factors: Factors,
        saved: Saved | None,
    ) -> None:
        self._network, self._post, self._factors = network, postprocessing, factors
        self._covariates, self._variables = covariates, {"params": jax.device_put(params)}
        self._advance = _compiled(network, "advance")
        schema, count = postprocessing.schema, len(postprocessing.schema.variables)
        recent = RecentCovariates.blank(covariates, postprocessing.preprocessing.window)
        _, columns = recent.extended(
            covariates, schema, np.zeros_like(recent.rows[:1]), recent.static[0]
        )
        nothing = self._context(np.inf, np.zeros(1), np.empty((0, count)), columns[:0], FEW)
        advance = functools.partial(network.apply, method="advance")
        prior = [
            type(each)(np.zeros(each.mean.shape, each.mean.dtype), np.ones(each.var.shape, "f4"))
            for each in jax.eval_shape(advance, self._variables, nothing)
        ]
        self._advance(self._variables, nothing, prior)  # Compiles now, and not in an update.
        self._keys = _keys(len(prior))
        missing, constraints = np.full(count, np.nan), postprocessing.constraints
        walk = WalkSummary.of(np.zeros(1, int), np.zeros(1), as_outputs(missing[None], constraints))
        last_row = -np.inf, missing, np.zeros(count, int)
        violations = np.zeros_like(constraints.learned[None])
        extent = Extent.empty(*walk.total.shape).packed()
        blank = ExactSummary(
            np.inf, prior, -np.inf, *last_row, walk, extent, violations, columns[0], recent
        )
        super().__init__(blank, saved)

    def time_of(self, summary: ExactSummary) -> float:
        """The time of a summary's last row, or -inf."""
        return float(np.fmax(summary.time, summary.recent.rows[-1, 0]))

    def pack(self, summaries: list[ExactSummary]) -> Arrays:
        """Each of a summary's arrays, stacked over the series."""
        columns = zip(*map(jax.tree.leaves, [self._keys, *summaries]), strict=True)
        return {key: np.stack(arrays) for key, *arrays in columns}

    def unpack(self, arrays: Arrays, count: int) -> list[ExactSummary]:
        """The inverse of `pack`, in any format."""
        if count and "leaf0" in arrays:
            arrays = self._from_format_1(arrays)
        keys, structure = jax.tree.flatten(self._keys)
        return [jax.tree.unflatten(structure, [arrays[k][n] for k in keys]) for n in range(count)]

    def _from_format_1(self, arrays: Arrays) -> Arrays:
        """It numbered its arrays, flagged two violations, and lacked what the blank fills in."""
        *leaves, negative, unlisted = (arrays[f"leaf{index}"] for index in range(len(arrays)))
        named = dict(zip(jax.tree.leaves(self._keys), leaves, strict=False))
        learned, variables = self._post.constraints.learned, negative.shape[-1]
        violations = np.zeros((len(negative), 1, *learned.shape), bool)
        flags = {NEVER_NEGATIVE: negative, FIXED: named["walk/squared_changes"], LISTED: unlisted}
        for constraint, violated in flags.items():
            violations[..., :variables, constraint] = violated
        for key, blank in zip(self._keys.walk, self.blank.walk, strict=True):
            target = np.tile(blank[:, variables:], (len(negative), 1, 1))
            named[key] = np.concatenate([named[key], target], axis=-1)
        return (
            self.pack([self.blank] * len(negative)) | named | {"violations": violations & learned}
        )

    def update(self, table: Table) -> None:
        """Take in rows at or after each series' last time."""
        known, static = covariates_of(table)
        rows, updated = np.column_stack([table.time, known]), {}
        valued = table.counts.sum(axis=1) > 0
        informative = valued | ~np.isnan(known).all(axis=1)
        for index, key in enumerate(table.keys):
            summary = self.series.get(key, self.blank)
            own = table.offsets[index] + np.flatnonzero(informative[table.rows(index)])
            recent, columns = summary.recent.extended(
                self._covariates, table.schema, rows[own], static[index]
            )
            # A covariate may come late for the last row, with no value.
            new = valued[own] | (table.time[own] == summary.time)
            updated[key] = self._extended(
                summary._replace(recent=recent), table, own[new], columns[new]
            )
        self.series |= updated

    def forecast(self, queries: QuerySet) -> Forecast:
        """Predict series that the state has, at or after their last times."""
        summaries, parts = [self.series[key] for key in queries.table.keys], []
        schema = self._post.schema
        rows = np.column_stack([queries.time, as_numbers(schema.known, queries.known)])
        by_series = np.split(rows, np.flatnonzero(np.diff(queries.series)) + 1)
        static = as_numbers(schema.static, queries.table.static)
        for each, own, given in zip(summaries, by_series, static, strict=True):
            columns = self._columns_ahead(each, own, given)
            for block, room in _blocks(len(own)):
                parts.append(self._predict(each, own[block, 0], columns[block], room))
        raw = Prediction(*map(np.concatenate, zip(*parts, strict=True)))

        whole = [self._noted(each, np.array([each.time]), each.values[None]) for each in summaries]
        walk = WalkSummary(*map(np.concatenate, zip(*(each.walk for each in whole), strict=True)))
        since = queries.time[:, None] - walk.last_time[queries.series]
        none = np.full_like(since, np.nan)
        neighbours = Neighbours(since, walk.last[queries.series], none, none)
        violations = np.concatenate([each.violations for each in whole])
        extent = Extent.unpacked(np.concatenate([each.extent for each in whole]))
        shown = Shown(queries.series, queries.time, neighbours, walk, extent, violations)
        lead = queries.time - np.array([each.time for each in summaries])[queries.series]
        distribution = self._post.distribution(raw, self._factors[(lead > 0).astype(int)], shown)
        probabilities = raw.probabilities if self._post.schema.classes else None
        notes = self._post.notes(queries, distribution, shown, lead)
        return Forecast(queries, distribution, probabilities, None, notes)

    def _columns_ahead(
        self,
        summary: ExactSummary,
        rows: Float[np.ndarray, "query column"],
        static: Float[np.ndarray, " static"],
    ) -> Float[np.ndarray, "query covariate"]:
        """The covariates' columns at some queries, from no past value after the origin."""
        recent, kept = summary.recent, summary.recent.rows
        known = self._covariates.until(kept[:, 1:], kept[:, 0] > summary.time)
        recent = recent._replace(rows=np.column_stack([kept[:, 0], known]))
        static = np.where(np.isnan(recent.static[0]), static, np.nan)
        return recent.extended(self._covariates, self._post.schema, rows, static)[1]

    def _noted(
        self,
        summary: ExactSummary,
        time: Float[np.ndarray, " row"],
        values: Float[np.ndarray, "row variable"],
    ) -> ExactSummary:
        """With these rows in its walk, its extent and its violations."""
        if not len(time):
            return summary
        constraints, walk = self._post.constraints, summary.walk
        values = as_outputs(values, constraints)
        violations = constraints.violations(values, np.array([0, len(time)]), walk.last)
        owner = np.zeros(len(time), int)
        return summary._replace(
            walk=walk.followed_by(WalkSummary.of(owner, time, values)),
            extent=Extent.unpacked(summary.extent).after(owner, time, values).packed(),
            violations=summary.violations | violations,
        )

    def _extended(
        self,
        summary: ExactSummary,
        table: Table,
        rows: Int[np.ndarray, " row"],
        columns: Float[np.ndarray, "row covariate"],
    ) -> ExactSummary:
        if not len(rows):
            return summary
        time, values, counts = table.time[rows], table.values[rows], table.counts[rows]
        if time[0] == summary.time:
            values[0], counts[0] = pooled_row(summary.values, summary.counts, values[0], counts[0])
        elif np.isfinite(summary.time):
            time, values = np.append(summary.time, time), np.vstack([summary.values, values])
            columns = np.vstack([summary.columns, columns])

        origin, state = min(summary.origin, time[0]), summary.state
        stamps = np.append(summary.state_time, time[:-1])
        for block, room in _blocks(len(time) - 1):
            context = self._context(
                origin,
                stamps[block.start : block.stop + 1],
                values[:-1][block],
                columns[:-1][block],
                room,
            )
            state = self._advance(self._variables, context, state)
        return self._noted(summary, time[:-1], values[:-1])._replace(
            origin=origin,
            state=state,
            state_time=stamps[-1],
            time=time[-1],
            values=values[-1].copy(),
            counts=counts[-1].copy(),
            columns=columns[-1].copy(),
        )

    def _context(
        self,
        origin: float,
        stamps: Float[np.ndarray, " row+1"],
        values: Float[np.ndarray, "row variable"],
        columns: Float[np.ndarray, "row covariate"],
        room: int,
    ) -> Context:
        """Rows at `stamps[1:]`, for a state at `stamps[0]`, which is -inf before any row."""
        preprocessing, time = self._post.preprocessing, stamps[1:]
        dt = np.diff(np.maximum(stamps, origin)) / preprocessing.step if len(time) else time
        fields = (dt, dt, preprocessing.standardised(values), ~np.isnan(values))
        covariates = np.hstack([preprocessing.time_features(time, origin), columns])
        return Context(*(_one_series(x, room) for x in (*fields, covariates)))

    def _predict(
        self,
        summary: ExactSummary,
        time: Float[np.ndarray, " query"],
        columns: Float[np.ndarray, "query covariate"],
        room: int,
    ) -> Prediction:
        preprocessing, seen = self._post.preprocessing, int(np.isfinite(summary.time))
        stamps = np.array([summary.state_time, summary.time])[: 1 + seen]
        context = self._context(
            summary.origin, stamps, summary.values[None][:seen], summary.columns[None][:seen], 1
        )
        since = (time - summary.time) / preprocessing.step if seen else np.zeros_like(time)
        fields = (np.full(len(time), seen, np.int32), since, np.zeros_like(time))
        covariates = np.hstack([preprocessing.time_features(time, summary.origin), columns])
        queries = Queries(*(_one_series(x, room) for x in (*fields, covariates)))
        resume = _compiled(self._network, "resume")
        found = resume(self._variables, context, queries, summary.state)
        return Prediction(*(np.asarray(x)[0, : len(time)] for x in found))
