"""What `fit` and the methods of `FittedModel` do with a partitioned table."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import dask.dataframe as dd

from acssm_jax.forecasting.distributed.jobs import prepare
from acssm_jax.forecasting.distributed.mapping import map_series
from acssm_jax.forecasting.distributed.reading import read_first, read_later
from acssm_jax.forecasting.notes import tell
from acssm_jax.tables import Columns, Schema, Table

Keywords = Mapping[str, Any]


def sample_to_fit(source: Any, columns: Columns, *, quiet: bool) -> Table:
    """The sample that a model learns from."""
    sampled = read_first(source, columns)
    if not (quiet or sampled.sample.is_whole):
        print(f"Learning from {sampled.sample.describe()}.", file=sys.stderr)
    tell(sampled.notes())
    return sampled.table


def on_all_series(
    method: Callable[..., Any], schema: Schema, history: Any, options: Keywords, reading: Keywords
) -> dd.DataFrame:
    """Predict lazily. Only the samples are read now."""
    return map_series(prepare(method, schema, history, options, reading))


def on_a_few_series(
    method: Callable[..., Any], schema: Schema, history: Any, options: Keywords, reading: Keywords
) -> Any:
    """Plot, which shows only a few series anyway."""
    return prepare(method, schema, history, options, reading).trial()


def on_the_sample(
    method: Callable[..., Any], schema: Schema, history: Any, options: Keywords, reading: Keywords
) -> dict[str, Any]:
    """Evaluate. If the sample is not the whole table, the scores' "notes" say so."""
    sampled = read_later(history, schema, reading)
    tell(sampled.notes())
    scores = method(sampled.table, **options)
    if not sampled.sample.is_whole:
        scores["notes"] = [*scores.get("notes", ()), f"Scored {sampled.sample.describe()}."]
    return scores
