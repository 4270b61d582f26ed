"""Predictions at a user's queries, and the tables that they are handed back in."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Final

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.forecasting.checks import DEFAULT_LEVELS, check_count, check_size, output_names
from acssm_jax.forecasting.predictor import OTHER, TREND, Components, Forecast, Predictor, QuerySet
from acssm_jax.stats.quantiles import quantiles_at
from acssm_jax.tables import Table, key_columns

# An outcome's mean is the average of this many evenly spaced quantiles.
MEAN_LEVELS: Final = 200


def level_name(level: float) -> str:
    """A quantile's column: q05, q50, q97.5."""
    return f"q{100 * level:02.12g}"


def beside(keys: pd.DataFrame, each: int, columns: dict[str, Any]) -> pd.DataFrame:
    """Each row of `keys` repeated `each` times, and then `columns`."""
    # An id or time column may be called "value", say. The result's own columns keep their names.
    keys = keys.rename(columns=lambda name: f"{name}_" if name in columns else name)
    keys = keys.take(np.repeat(np.arange(len(keys)), each)).reset_index(drop=True)
    return pd.concat([keys, pd.DataFrame(columns)], axis=1)


def _tiled(names: Sequence[str], times: int, each: int = 1) -> Any:
    return pd.array(list(names)).take(np.tile(np.repeat(np.arange(len(names)), each), times))


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """A forecast, and those of its queries that the user wants. The rest only bring a plan."""

    predictor: Predictor
    forecast: Forecast
    wanted: Int[np.ndarray, " query"] | slice

    @functools.cached_property
    def queries(self) -> QuerySet:
        """The wanted queries."""
        table, *by_query = self.forecast.queries
        return QuerySet(table, *(np.asarray(field)[self.wanted] for field in by_query))

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "query output level"]:
        """The quantiles at `levels`."""
        # The limit counts a value with its three usual quantiles as one.
        each = max(len(levels) // len(DEFAULT_LEVELS), 1)
        check_size(self.predictor.schema, len(self.forecast.queries.time), each)
        return self.forecast.distribution.quantiles(levels)[self.wanted]

    def paths(self, num_samples: int, seed: int) -> Float[np.ndarray, "sample query output"]:
        """Joint paths."""
        check_count("num_samples", num_samples, 1)
        check_count("seed", seed, 0)
        check_size(self.predictor.schema, len(self.forecast.queries.time), num_samples)
        return self.predictor.paths(self.forecast, num_samples, seed)[:, self.wanted]

    def frame(self, levels: Sequence[float], *, wide: bool = False) -> pd.DataFrame:
        """A row for each query and output, or if `wide` a column of medians for each output."""
        return self._wide_frame() if wide else self._long_frame(levels)

    def paths_frame(self, paths: Float[np.ndarray, "sample query output"]) -> pd.DataFrame:
        """One row for each query, output and sample."""
        samples, queries, outputs = paths.shape
        columns = {
            "variable": _tiled(output_names(self.predictor.schema), queries, samples),
            "sample": np.tile(np.arange(samples), queries * outputs),
            "value": paths.transpose(1, 2, 0).ravel(),
        }
        return beside(self._keys(), outputs * samples, columns)

    def components(self) -> Components:
        """The effects that add up to each median. What the model does not name is `OTHER`."""
        assert self.forecast.history is not None
        found = self.predictor.components(self.forecast.history, self.forecast.queries)
        found = {name: effect[self.wanted] for name, effect in found.items()}
        median = self.quantiles([0.5])[..., 0]
        found[TREND] = np.where(np.isnan(found[TREND]), median, found[TREND])
        return found | {OTHER: median - sum(found.values())}

    def components_frame(self, components: Components) -> pd.DataFrame:
        """One row for each query, variable and component."""
        effects = np.stack(list(components.values()), axis=2)
        queries, variables, count = effects.shape
        columns = {
            "variable": _tiled(self.predictor.schema.variables, queries, count),
            "component": _tiled(list(components), queries * variables),
            "effect": effects.ravel(),
        }
        return beside(self._keys(), variables * count, columns)

    def _keys(self) -> pd.DataFrame:
        return key_columns(self.queries.table, self.queries.series, self.queries.time)

    def _labels(self) -> tuple[np.ndarray, Float[np.ndarray, " query"]]:
        """The likeliest class of the target, and its probability."""
        assert self.forecast.probabilities is not None
        probabilities = self.forecast.probabilities[self.wanted]
        classes = np.array(self.predictor.schema.classes, object)
        return classes[probabilities.argmax(axis=1)], probabilities.max(axis=1)

    def _wide_frame(self) -> pd.DataFrame:
        schema = self.predictor.schema
        columns = dict(zip(output_names(schema), self.quantiles([0.5])[..., 0].T, strict=True))
        if schema.classes:
            columns[str(schema.columns.target)] = self._labels()[0]
        return beside(self._keys(), 1, columns)

    def _long_frame(self, levels: Sequence[float]) -> pd.DataFrame:
        """A label gets a row too, and two more columns."""
        schema, distribution = self.predictor.schema, self.forecast.distribution
        names, quantiles = output_names(schema), self.quantiles(levels)
        cells = {"mean": distribution.mean[self.wanted], "std": distribution.std[self.wanted]}
        cells |= {level_name(level): quantiles[..., k] for k, level in enumerate(levels)}
        if schema.classes:
            names.append(str(schema.columns.target))
            one_more = (0, 0), (0, 1)
            cells = {name: np.pad(x, one_more, constant_values=np.nan) for name, x in cells.items()}
            shape = cells["mean"].shape
            cells |= {"label": np.full(shape, None), "probability": np.full(shape, np.nan)}
            cells["label"][:, -1], cells["probability"][:, -1] = self._labels()
        columns = {"variable": _tiled(names, len(quantiles))}
        columns |= {name: values.ravel() for name, values in cells.items()}
        return beside(self._keys(), len(names), columns)


def check_outcome(predictor: Predictor, *, quantiles: bool) -> None:
    """Refuse to give an outcome that the model lacks, or `quantiles` of one that is a class."""
    if not predictor.schema.columns.outcome:
        raise InputError('This model has no outcome. Fit with --outcome COL (outcome="COL").')
    if quantiles and predictor.schema.outcome_classes:
        raise InputError("The outcome is a class, which has no quantiles. Leave them out.")


def outcome_frame(history: Table, predicted: Any, levels: Sequence[float]) -> pd.DataFrame:
    """A row for each series and class, or for each series if the outcome is a number."""
    if classes := history.schema.outcome_classes:
        columns = {
            "label": _tiled(classes, history.num_series),
            "probability": predicted.probabilities.ravel(),
        }
        return beside(history.ids, len(classes), columns)
    even = ((np.arange(MEAN_LEVELS) + 0.5) / MEAN_LEVELS).tolist()
    columns = {"mean": quantiles_at(predicted.quantiles, even).mean(axis=-1)}
    chosen = quantiles_at(predicted.quantiles, levels).T
    return beside(history.ids, 1, columns | dict(zip(map(level_name, levels), chosen, strict=True)))
