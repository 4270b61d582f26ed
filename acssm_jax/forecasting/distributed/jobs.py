"""A call of a model's method, made ready to run on any whole series of a partitioned table."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import UInt64

from acssm_jax.forecasting.checks import no_history
from acssm_jax.forecasting.distributed.partitions import SERIES
from acssm_jax.forecasting.distributed.reading import PartitionReader, Sampled, read_later
from acssm_jax.forecasting.distributed.sampling import Sample
from acssm_jax.forecasting.notes import tell
from acssm_jax.tables import Report, Schema, Table

# The arguments that may hold a second table, with rows of the same series.
SECOND_TABLES = ("at", "future")
# A call is first tried on this many series of each table.
TRIAL_SERIES = 10
_NEVER = 1e300


@dataclasses.dataclass(frozen=True)
class Job:
    """What a worker needs to answer a partition.

    Attributes:
        method: bound to the model. It takes a history, and `options`.
        second: the keyword that takes a second table, if one was given, and that table's reader.
        plan_row: one row of the second table, if it is a plan.
    """

    method: Callable[..., Any]
    options: Mapping[str, Any]
    history: PartitionReader
    second: tuple[str, PartitionReader] | None = None
    plan_row: Table | None = None

    def answer(self, rows: pd.DataFrame, second_rows: pd.DataFrame | None = None) -> Any:
        """The method's result for some whole series, or None if nothing is asked of them."""
        history, options = self.history.read(rows), dict(self.options)
        if self.second:
            name, reader = self.second
            options[name] = reader.read(second_rows)
            if history is None and options[name] is not None:
                raise no_history(list(options[name].keys))
            if history is not None and options[name] is None:
                if self.plan_row is None:
                    tell(history.report.notes())
                    return None
                # The plan has no row of these series. A table needs one, so it gets one too late.
                options[name] = dataclasses.replace(
                    self.plan_row, keys=history.keys[:1], time=np.array([_NEVER]), report=Report()
                )
        return None if history is None else self.method(history, **options)

    def reseeded(self, partition: int) -> "Job":
        """With a partition's own seed, or the paths of different series would move together."""
        if "seed" not in self.options:
            return self
        seed = np.random.default_rng([self.options["seed"], partition]).integers(2**31)
        return dataclasses.replace(self, options={**self.options, "seed": int(seed)})


class Prepared(NamedTuple):
    """A job, its tables' samples, the hashes of a few of their series, and the notes told."""

    job: Job
    samples: list[Sample]
    few: UInt64[np.ndarray, " series"]
    told: list[str]

    def trial(self) -> Any:
        """The result for a few series. A request that is wrong fails here, before the long work."""
        rows = [sample.rows for sample in self.samples]
        answer = self.job.answer(*(each[each[SERIES].isin(self.few)] for each in rows))
        return self.job.answer(*rows) if answer is None else answer


def prepare(
    method: Callable[..., Any],
    schema: Schema,
    history: Any,
    options: Mapping[str, Any],
    reading: Mapping[str, Any],
) -> Prepared:
    """Draw and read the samples of a call's tables.

    Args:
        method: bound to the model.
        schema: the model's.
        history: a table, or the `Sampled` that a fit has just read.
        options: the method's other arguments.
        reading: the keywords that say how to read the tables.
    """
    name = next((name for name in SECOND_TABLES if options.get(name) is not None), None)
    second = read_later(options[name], schema, reading, queries=True) if name else None
    asked = _typical(second.sample) if second else np.array([], np.uint64)
    if not isinstance(history, Sampled):
        history = read_later(history, schema, reading, include=asked.tolist())

    told = history.general_notes() + (second.general_notes() if second else [])
    tell(told)

    others = {key: value for key, value in options.items() if key != name}
    job, samples = Job(method, others, PartitionReader.like(history, reading)), [history.sample]
    if name and second:
        reader = PartitionReader.like(second, reading, queries=True)
        first_row = second.table.select(np.arange(len(second.table.time)) == 0)
        plan_row = first_row if name == "future" else None
        job = dataclasses.replace(job, second=(name, reader), plan_row=plan_row)
        samples.append(second.sample)
    return Prepared(job, samples, np.concatenate([_typical(history.sample), asked]), told)


def _typical(sample: Sample) -> UInt64[np.ndarray, " series"]:
    """The hashes of a few series of the sample, which are neither very short nor very long."""
    sizes = sample.rows[SERIES].value_counts().sort_index()
    return (sizes - sizes.median()).abs().nsmallest(TRIAL_SERIES).index.to_numpy()
