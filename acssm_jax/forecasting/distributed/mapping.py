"""Running a job on each partition, once Dask has brought each series' rows together."""

import math

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from jaxtyping import UInt64

from acssm_jax.errors import InputError
from acssm_jax.forecasting.distributed.jobs import Job, Prepared
from acssm_jax.forecasting.distributed.memory import reusing_memory
from acssm_jax.forecasting.distributed.partitions import SERIES
from acssm_jax.forecasting.distributed.reporting import Mailbox
from acssm_jax.forecasting.distributed.sampling import Sample
from acssm_jax.forecasting.notes import collecting
from acssm_jax.tables.report import quote_all

# After the shuffle a partition has about this many rows or series, whichever makes it smaller.
PARTITION_ROWS, PARTITION_SERIES = 1_000_000, 5_000
# A small table stays in as many partitions as it came in, up to this many.
FEWEST_PARTITIONS = 4
# This many series for each partition are dealt out in turn. The rest fall by their hashes.
DEALT_SERIES = 20
PARTITION = "__partition"


def map_series(prepared: Prepared) -> dd.DataFrame:
    """A job's results for all series, as a lazy frame."""
    job, samples = prepared.job, prepared.samples
    with collecting():
        empty = _promised(prepared.trial())
    count = _count_partitions(samples[0])
    dealt = samples[0].census.series.index.to_numpy()[: DEALT_SERIES * count]
    history, *second = (_by_series(sample.table.frame, dealt, count) for sample in samples)
    mailbox = Mailbox(count, [*history.columns, *job.history.schema.variables], prepared.told)
    # As a task of its own, the model goes to a worker once, and not with every partition.
    shared = dask.delayed((job, empty, mailbox), traverse=False)
    return history.map_partitions(
        _answer, shared, *second, meta=empty, enforce_metadata=False, clear_divisions=True
    )


def _promised(trial: pd.DataFrame) -> pd.DataFrame:
    """The result with no rows, and with no column of Python objects, which Dask cannot write."""
    types = {}
    for name, column in trial.items():
        if column.dtype == object:
            is_date = pd.api.types.infer_dtype(column) == "date"
            types[name] = "date32[pyarrow]" if is_date else "string[pyarrow]"
    return dd.utils.clear_known_categories(trial.iloc[:0].astype(types))


def _count_partitions(sample: Sample) -> int:
    """How many partitions to answer in. Each has two series or more, if the table has."""
    census = sample.census
    needed = max(census.rows / PARTITION_ROWS, census.num_series / PARTITION_SERIES)
    count = max(math.ceil(needed), min(sample.table.frame.npartitions, FEWEST_PARTITIONS))
    return max(min(count, len(census.series) // 2), 1)


def _by_series(frame: dd.DataFrame, dealt: UInt64[np.ndarray, " some"], count: int) -> dd.DataFrame:
    """Shuffle each series into one of `count` partitions, whose number becomes the index."""
    empty = dd.utils.make_meta(frame).assign(**{PARTITION: np.int32(0)})
    shared = dask.delayed(dealt, traverse=False)
    frame = frame.map_partitions(_with_partition, shared, count, meta=empty, enforce_metadata=False)
    return frame.set_index(PARTITION, divisions=[*range(count), count - 1])


def _with_partition(rows: pd.DataFrame, dealt: np.ndarray, count: int) -> pd.DataFrame:
    """Dealing the series with the lowest hashes leaves no partition empty, and few series even."""
    turn = rows[SERIES].to_numpy().copy()
    is_dealt = turn <= dealt[-1]
    turn[is_dealt] = np.searchsorted(dealt, turn[is_dealt])
    return rows.assign(**{PARTITION: (turn % count).astype(np.int32)})


def _answer(
    rows: pd.DataFrame, shared: tuple[Job, pd.DataFrame, Mailbox], *second_rows: pd.DataFrame
) -> pd.DataFrame:
    job, empty, mailbox = shared
    partition = int(rows.index[0])
    with collecting() as notes, reusing_memory():
        answer = job.reseeded(partition).answer(rows, *second_rows)
    mailbox.post(partition, notes)
    return empty if answer is None else _in_types_of(empty, answer)


def _in_types_of(empty: pd.DataFrame, answer: pd.DataFrame) -> pd.DataFrame:
    """Give a partition the types that Dask was promised, if that changes no value."""
    if list(answer) != list(empty):
        raise InputError(
            f"Some series' results have the columns {quote_all(list(answer))}, and others "
            f"{quote_all(list(empty))}. Use no column as both an id and a time."
        )
    for name, usual in empty.dtypes.items():
        column = answer[name]
        if column.dtype != usual and not isinstance(usual, pd.CategoricalDtype):
            answer[name] = column.astype(usual)
            if column.dtype != object and not ((answer[name] == column) | column.isna()).all():
                raise InputError(
                    f"In some series the result's {quote_all([str(name)])} is {column.dtype}, and "
                    f"in others {usual}. Give the table's column the type {column.dtype}."
                )
    return answer
