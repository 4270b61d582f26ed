"""`bounds=` for any kind of model, which sees a bounded variable only on its `BoundedScale`.

A clip alone would let a share run straight into its cap. On that scale it levels off.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Final, NamedTuple

import numpy as np
from jaxtyping import Float

from acssm_jax.errors import InputError
from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.predictor import TREND, Components, Forecast, QuerySet, Saved
from acssm_jax.stats.metrics import Scored, summarise
from acssm_jax.stats.quantiles import CELLS_AT_ONCE, NODES, Distribution, moments_at_nodes
from acssm_jax.tables import Schema, Table, time_columns
from acssm_jax.tables.bounds import BoundedScale, straight_scales
from acssm_jax.tables.report import plural, quote

# A scale ends this share of its width past a bound. Where a larger share of the values lies on a
# bound, it ends that much further, and so is straighter: such a variable runs into its bound.
LEAST_MARGIN = 1e-3
# A bound this many times the values' range away from them does not bend their scale.
FAR_RANGES = 100.0
# A value that is this share of a bound past it is on it, but for rounding.
ROUNDING: Final = 1e-12


def fit_scales(table: Table) -> tuple[BoundedScale, ...]:
    """A scale for each variable that was given bounds."""
    straight = straight_scales(table.schema.columns.bounds, table.schema.variables)
    return tuple(_fitted_scale(table, scale) for scale in straight)


def _fitted_scale(table: Table, scale: BoundedScale) -> BoundedScale:
    column, (low, high) = _checked(table, scale), scale.ends
    values = column[~np.isnan(column)]
    integer = bool(Constraints.of(column[:, None], table.series).integer[0])
    far = FAR_RANGES * np.ptp(values) if len(values) else 0
    if not far or high - values.max() > far:
        # With nothing to shift, the model sees the whole numbers itself.
        return dataclasses.replace(scale, integer=integer and low > 0)
    curve = "ceiling" if values.min() - low > far else "logit"
    width = float(high - (low if curve == "logit" else values.min()))
    on_bounds = float(np.isin(values, scale.ends).mean())
    # A whole number stands for all that would round to it.
    margin = max(width * LEAST_MARGIN, width * on_bounds, 0.5 * integer)
    return dataclasses.replace(scale, curve=curve, width=width, margin=margin, integer=integer)


def _checked(table: Table, scale: BoundedScale) -> Float[np.ndarray, " row"]:
    """A variable's values, unless one breaks its bounds."""
    column = table.values[:, scale.variable]
    inside = column.clip(*scale.ends)
    if len(rows := np.flatnonzero(abs(column - inside) > ROUNDING * abs(inside))):
        value, bound, key = column[rows[0]], inside[rows[0]], table.keys[table.series[rows[0]]]
        when = " ".join(time_columns(table.schema, table.time[rows[:1]]).astype(str).iloc[0])
        where = f" in series {quote(', '.join(key))}" if key else ""
        side = "below its lower" if value < bound else "above its upper"
        raise InputError(
            f"{quote(table.schema.variables[scale.variable])} is {value:.12g} at {when}{where}, "
            f"{side} bound of {bound:.12g}, with {plural(len(rows), 'value')} outside its bounds "
            "in all. Correct the table, or fit with wider --bounds. If that value means missing, "
            f"pass --missing {value:.12g}."
        )
    return inside


def scaled(table: Table, scales: tuple[BoundedScale, ...]) -> Table:
    """The table as a model sees it, with the `scales` in its schema."""
    if not scales:
        return table
    values, schema = table.values.astype(float), dataclasses.replace(table.schema, bounds=scales)
    for scale in scales:
        values[:, scale.variable] = scale.apply(_checked(table, scale))
    return dataclasses.replace(table, values=values, schema=schema)


def restored(
    scales: Sequence[BoundedScale], values: Float[np.ndarray, "query output *more"]
) -> Float[np.ndarray, "query output *more"]:
    """From what a model gives to the user's units."""
    values = values.astype(float)
    for scale in scales:
        values[:, scale.variable] = scale.restore(values[:, scale.variable])
    return values


def score_tasks(schema: Schema, tasks: Mapping[str, Scored]) -> dict[str, Any]:
    """`summarise` what a model gave, in the user's units."""

    def in_units(scored: Scored) -> Scored:
        numbers = np.array([scored.truth, scored.low, scored.median, scored.high], float)
        numbers = np.vstack([numbers, *scored.baselines.values()])
        for scale in schema.bounds:
            own = scored.variable == scale.variable
            numbers[:, own] = scale.restore(numbers[:, own])
        baselines = dict(zip(scored.baselines, numbers[4:], strict=True))
        return Scored._make([scored.series, scored.variable, *numbers[:4], baselines])

    return summarise(schema.variables, {task: in_units(each) for task, each in tasks.items()})


class BoundedDistribution(NamedTuple):
    """A `Distribution` on the scales, as one in the user's units."""

    inner: Distribution
    scales: Sequence[BoundedScale]
    # The history's own values, which the way there and back would round. Elsewhere NaN.
    observed: Float[np.ndarray, "query output"]
    mean: Float[np.ndarray, "query output"]
    std: Float[np.ndarray, "query output"]

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "query output level"]:
        """The quantiles at `levels`."""
        return self.restore(self.inner.quantiles(levels))

    def restore(
        self, values: Float[np.ndarray, "query output n"]
    ) -> Float[np.ndarray, "query output n"]:
        """Some values of `inner` in the user's units."""
        observed = self.observed[..., None]
        return np.where(np.isnan(observed), restored(self.scales, values), observed)


@dataclasses.dataclass(frozen=True, eq=False)
class BoundedForecast(Forecast):
    """With the model's own forecast, from which paths are drawn."""

    inner: Forecast


def _bounded_forecast(schema: Schema, inner: Forecast, history: Table | None) -> BoundedForecast:
    queries, distribution = inner.queries, inner.distribution
    mean, std = distribution.mean.astype(float), distribution.std.astype(float)
    observed, outputs = np.full(mean.shape, np.nan), mean.shape[1]
    for scale in schema.bounds:
        for start in range(0, len(mean), CELLS_AT_ONCE):
            some = np.arange(start, min(start + CELLS_AT_ONCE, len(mean)))
            marginals = distribution.marginals.take(some * outputs + scale.variable)
            means, variances = moments_at_nodes(scale.restore(marginals.at_scores(NODES[None])))
            mean[some, scale.variable] = means.clip(*scale.ends)
            std[some, scale.variable] = np.sqrt(variances)
    if history is not None:
        rows = history.find_rows(history.find_series(queries.table)[queries.series], queries.time)
        observed[rows >= 0, : history.values.shape[1]] = history.values[rows[rows >= 0]]
    mean = np.where(np.isnan(observed), mean, observed)
    bounded: Any = BoundedDistribution(distribution, schema.bounds, observed, mean, std)
    return BoundedForecast(queries, bounded, inner.probabilities, history, inner.notes, inner)


class BoundedPredictor:
    """A `Predictor` in the user's units, around one that was fitted to a `scaled` table."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner
        self.schema, self.kind, self.known_scores = inner.schema, inner.kind, inner.known_scores
        self.fingerprint, self.to_saved = inner.fingerprint, inner.to_saved

    @property
    def scores(self) -> dict[str, Any]:
        """The model's scores on held-out rows."""
        return self._inner.scores

    def forecast(self, history: Table, queries: QuerySet) -> BoundedForecast:
        """Predict from `history`."""
        inner = self._inner.forecast(scaled(history, self.schema.bounds), queries)
        return _bounded_forecast(self.schema, inner, history)

    def components(self, history: Table, queries: QuerySet) -> Components:
        """The model's effects keep their proportions, and get their joint size in units."""
        scales = self.schema.bounds
        found = self._inner.components(scaled(history, scales), queries)
        trend = found.pop(TREND)
        rest = sum(found.values(), 0 * trend)
        start, end = restored(scales, trend), restored(scales, trend + rest)
        slope = np.divide(end - start, rest, out=np.zeros_like(rest), where=abs(rest) > 0)
        return {TREND: start} | {name: slope * effect for name, effect in found.items()}

    def paths(
        self, forecast: Any, num_samples: int, seed: int
    ) -> Float[np.ndarray, "sample query output"]:
        """Draw joint paths through a forecast's queries."""
        paths = self._inner.paths(forecast.inner, num_samples, seed)
        return forecast.distribution.restore(paths.transpose(1, 2, 0)).transpose(2, 0, 1)

    def one_step_ahead(
        self, history: Table, levels: Sequence[float]
    ) -> Float[np.ndarray, "row variable level"]:
        """The quantiles of each value, as forecast from the rows before its own."""
        scales = self.schema.bounds
        return restored(scales, self._inner.one_step_ahead(scaled(history, scales), levels))

    def evaluate(self, table: Table) -> dict[str, Any]:
        """The model's scores, which `score_tasks` puts in the user's units."""
        return self._inner.evaluate(scaled(table, self.schema.bounds))

    def outcome(self, history: Table) -> Any:
        """Each series' outcome."""
        return self._inner.outcome(scaled(history, self.schema.bounds))

    def describe(self) -> list[str]:
        """What the fit found, and the bounds."""
        lines = []
        for scale in self.schema.bounds:
            ends = {"at least": scale.low, "at most": scale.high}
            limits = [f"{words} {end:.12g}" for words, end in ends.items() if end is not None]
            name = quote(self.schema.variables[scale.variable])
            lines.append(f"Bounds: {name} is {' and '.join(limits)}.")
        return self._inner.describe() + lines

    def online_state(self, saved: Saved | None = None) -> "BoundedOnlineState":
        """A state that has seen nothing, or one that carries on from `saved`."""
        return BoundedOnlineState(self.schema, self._inner.online_state(saved))


class BoundedOnlineState:
    """An `OnlineState` in the user's units, around one on the scales."""

    def __init__(self, schema: Schema, inner: Any) -> None:
        self._schema, self._inner = schema, inner
        self.last_time, self.to_saved = inner.last_time, inner.to_saved

    def fork(self, keys: Sequence[tuple[str, ...]]) -> "BoundedOnlineState":
        """A state of these series alone."""
        return BoundedOnlineState(self._schema, self._inner.fork(keys))

    def update(self, table: Table) -> None:
        """Take in rows, unless one breaks a bound."""
        self._inner.update(scaled(table, self._schema.bounds))

    def forecast(self, queries: QuerySet) -> BoundedForecast:
        """Predict series that the state has."""
        return _bounded_forecast(self._schema, self._inner.forecast(queries), None)


def within_bounds(predictor: Any) -> Any:
    """The `Predictor` that a user meets, from one that was fitted to a `scaled` table."""
    return BoundedPredictor(predictor) if predictor.schema.bounds else predictor
