"""Predictions at a user's queries, and the tables that they are handed back in."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.forecasting.neural.preprocessing import Preprocessing
from acssm_jax.nn.batch import Prediction
from acssm_jax.series import baselines
from acssm_jax.series.hiding import Episode
from acssm_jax.series.metrics import Q05, Q50, Q95, standard_deviation
from acssm_jax.tables import Schema, Table, key_columns
from acssm_jax.tables.report import quote_all

# Some 100 bytes each, while they are made.
MOST_VALUES = 50_000_000
_COLUMNS = ("variable", "mean", "std", "q05", "q50", "q95", "label", "probability")


class Asked(NamedTuple):
    """Times of series of `table`, in order of series and then time, each once."""

    table: Table
    series: Int[np.ndarray, " query"]
    time: Float[np.ndarray, " query"]


def output_names(schema: Schema) -> list[str]:
    """The variables, and then the target if it is a number."""
    target = schema.columns.target
    return [*schema.variables, *([target] if target and schema.classes is None else [])]


def check_size(schema: Schema, queries: int, samples: int = 1) -> None:
    """Refuse a result that memory would not hold."""
    if (count := queries * samples * len(output_names(schema))) > MOST_VALUES:
        raise InputError(
            f"That asks for {count:,} values, past the limit of {MOST_VALUES:,} at a time. "
            "Ask for fewer series, times or samples."
        )


def no_history(keys: list[tuple[str, ...]]) -> InputError:
    """The error for queries about series of which nothing is known."""
    return InputError(
        f"The history has no row of the series {quote_all([', '.join(key) for key in keys])}. "
        "Check the ids, or give each a row, even one with no values."
    )


def certain_values(
    preprocessing: Preprocessing, episode: Episode, values: Float[np.ndarray, "row variable"]
) -> Float[np.ndarray, "query variable"]:
    """What needs no model: a value that is shown, or one that never changes. Elsewhere NaN."""
    certain = np.where(episode.shown[episode.asked], values[episode.asked], np.nan)
    if fixed := preprocessing.fixed:
        episode = dataclasses.replace(episode, shown=episode.shown[:, fixed])
        nowhere = np.full(len(fixed), np.nan)
        certain[:, fixed] = baselines.naive(baselines.linear, episode, values[:, fixed], nowhere)
    return certain


def keep_certain(found: Prediction, values: Float[np.ndarray, "query variable"]) -> Prediction:
    """Put each certain value in place of its prediction, with no spread."""
    mean, quantiles, cells = np.array(found.mean), np.array(found.quantiles), np.isfinite(values)
    mean[np.nonzero(cells)], quantiles[np.nonzero(cells)] = values[cells], values[cells, None]
    return found._replace(mean=mean, quantiles=quantiles)


def _frame(asked: Asked, each: int, columns: dict[str, object]) -> pd.DataFrame:
    """The id and time columns, with `each` rows for a query, and then `columns`."""
    keys = key_columns(asked.table, asked.series, asked.time)
    # An id or time column may be called "value", say. The result's own columns keep their names.
    keys = keys.rename(columns=lambda name: f"{name}_" if name in columns else name)
    keys = keys.take(np.repeat(np.arange(len(keys)), each)).reset_index(drop=True)
    return pd.concat([keys, pd.DataFrame(columns)], axis=1)


def summary_frame(schema: Schema, asked: Asked, found: Prediction) -> pd.DataFrame:
    """One row for each query and output. A label gets a row too, and two more columns."""
    names, quantiles = output_names(schema), np.asarray(found.quantiles)
    numbers: list[np.ndarray] = [found.mean, standard_deviation(quantiles)]
    numbers += [quantiles[..., level] for level in (Q05, Q50, Q95)]
    if schema.classes:
        names.append(str(schema.columns.target))
        numbers = [np.pad(x, ((0, 0), (0, 1)), constant_values=np.nan) for x in numbers]
        label, probability = np.full(numbers[0].shape, None), np.full(numbers[0].shape, np.nan)
        label[:, -1] = np.array(schema.classes, object)[found.probabilities.argmax(axis=1)]
        probability[:, -1] = found.probabilities.max(axis=1)
        numbers += [label, probability]
    variable = pd.array(names).take(np.tile(np.arange(len(names)), len(asked.time)))
    columns = dict(zip(_COLUMNS, [variable, *(x.ravel() for x in numbers)], strict=False))
    return _frame(asked, len(names), columns)


def paths_frame(
    schema: Schema, asked: Asked, paths: Float[np.ndarray, "sample query output"]
) -> pd.DataFrame:
    """One row for each query, output and sample."""
    samples, queries, outputs = paths.shape
    which = np.tile(np.repeat(np.arange(outputs), samples), queries)
    columns = {
        "variable": pd.array(output_names(schema)).take(which),
        "sample": np.tile(np.arange(samples), queries * outputs),
        "value": paths.transpose(1, 2, 0).ravel(),
    }
    return _frame(asked, outputs * samples, columns)
