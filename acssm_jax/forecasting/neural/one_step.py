"""A network's forecast of each row of a history, from the rows before that one."""

import dataclasses
from typing import Final

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, PyTree

from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.guard import Extent
from acssm_jax.forecasting.neural.postprocessing import Shown, as_outputs
from acssm_jax.forecasting.neural.random_walk import WalkSummary
from acssm_jax.nn.batch import Prediction
from acssm_jax.series import records
from acssm_jax.series.masking import Episode, split_rows
from acssm_jax.series.neighbours import Neighbours
from acssm_jax.series.ragged import Observations, Series
from acssm_jax.training.models import Model
from acssm_jax.training.step import predict

# Attention reads both ways, so each forecast takes a pass of its own, over this many last rows.
ATTENDED_ROWS: Final = 64
WINDOWS_AT_ONCE: Final = 4096

Rows = Int[np.ndarray, " query"]


def by_filtering(network: Model, params: PyTree, series: Series, rows: Rows) -> Prediction:
    """The exact model's output at some rows. One pass of its filter serves them all."""
    episode = Episode(series, series.observed, rows, np.ones(len(rows)), horizon=rows)
    return predict(network, params, episode)


def by_windows(network: Model, params: PyTree, series: Series, rows: Rows) -> Prediction:
    """The amortized model's output at some rows, each of which has a value and follows another."""
    has_value = np.asarray(series.observed.any(axis=1))
    valued, stops = series.keep(has_value), np.cumsum(has_value)[rows]
    starts = np.maximum(stops - 1 - ATTENDED_ROWS, valued.offsets[series.owner[rows]])
    parts = []
    for some in records.batches(len(rows), WINDOWS_AT_ONCE):
        windows = valued.windows(starts[some], stops[some])
        windows = dataclasses.replace(windows, time=windows.elapsed)
        is_last = windows.position == windows.lengths[windows.owner] - 1
        parts.append(predict(network, params, split_rows(windows, ~is_last, is_last)))
    return records.concatenate(parts)


def shown_before(series: Series, rows: Rows, constraints: Constraints) -> Shown:
    """What the rows before each of `rows` show, as if each were a series of its own."""
    outputs = as_outputs(series.values, constraints)
    summaries = np.stack([_summaries_before(series, each, rows) for each in outputs.T], axis=1)
    walk, extent = np.split(summaries, [len(WalkSummary._fields)], axis=-1)
    return Shown(
        np.arange(len(rows)),
        series.time[rows],
        records.take(Neighbours.before_rows(series.owner, series.time, outputs), rows),
        WalkSummary._make(np.moveaxis(walk, -1, 0)),
        Extent.unpacked(extent),
        constraints.violations_before(series, outputs)[rows],
    )


def _summaries_before(
    series: Series, column: Float[np.ndarray, " row"], rows: Rows
) -> Float[np.ndarray, "query figure"]:
    """One output's `WalkSummary` and then its packed `Extent`, or NaN before its first value."""
    seen = Observations.of(series, column)
    first = seen.offsets[seen.owner]
    changes = np.where(seen.position > 0, np.diff(seen.values, prepend=0), 0)
    sums = pd.DataFrame(np.column_stack([seen.values, changes**2])).groupby(seen.owner).cumsum()
    walk = [seen.values[first], seen.time[first], seen.values, seen.time, sums.to_numpy()]
    extent = Extent.empty(len(seen)).running(seen.owner, seen.time, seen.values)
    running = np.column_stack([*walk, extent.packed()])
    last = seen.count_before(rows) - 1
    exists = last >= seen.offsets[series.owner[rows]]
    summaries = np.full((len(rows), running.shape[1]), np.nan)
    summaries[exists] = running[last[exists]]
    return summaries
