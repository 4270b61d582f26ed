"""Reading a table's sample, and reading each partition just as the sample was read."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import pandas as pd

from acssm_jax.forecasting.distributed.partitions import Origin, open_partitioned
from acssm_jax.forecasting.distributed.reporting import has_count
from acssm_jax.forecasting.distributed.sampling import Sample, draw_sample
from acssm_jax.forecasting.notes import tell
from acssm_jax.tables import Columns, Schema, Table, read_against, read_queries, read_table
from acssm_jax.tables.columns.rows import NoRowsError


class Sampled(NamedTuple):
    """A table's sample, and that sample once read."""

    sample: Sample
    table: Table

    def notes(self) -> list[str]:
        """What reading left out, with no count that could be taken for the whole table's."""
        notes = self.table.report.notes()
        if self.sample.is_whole:
            return notes
        return [f"{note} (Counted in the sample.)" if has_count(note) else note for note in notes]


def read_first(source: Any, columns: Columns) -> Sampled:
    """Draw a table's sample and read it, for a fit."""
    sample = draw_sample(open_partitioned(source, columns, None), columns)
    return Sampled(sample, read_table(sample.table.origin.sheet(sample.rows), columns))


def read_later(
    source: Any,
    schema: Schema,
    reading: Mapping[str, Any],
    *,
    queries: bool = False,
    include: Sequence[int] = (),
) -> Sampled:
    """Draw the sample of a history or of `queries`, and read it in a model's terms."""
    given = {name: choice for name, choice in reading.items() if choice not in (None, [])}
    columns = dataclasses.replace(schema.columns, **{"encoding": None, **given})
    sample = draw_sample(open_partitioned(source, columns, schema), columns, include)
    read = read_queries if queries else read_against
    return Sampled(sample, read(sample.table.origin.sheet(sample.rows), schema, **reading))


class PartitionReader(NamedTuple):
    """What was decided from the sample, for all partitions of one table.

    Attributes:
        choices: the user's keywords, and those that leave a partition nothing to decide.
        text_ids: the id columns that hold more than integers somewhere in the table.
    """

    origin: Origin
    schema: Schema
    choices: Mapping[str, Any]
    text_ids: Sequence[str]
    queries: bool

    @classmethod
    def like(cls, sampled: Sampled, reading: Mapping[str, Any], *, queries: bool = False) -> Self:
        """The reader that follows a sample."""
        sample, table = sampled
        schema = table.schema
        choices = {
            "date_order": schema.time.date_order,
            "time_zone": schema.time.zone,
            "decimal": schema.decimal,
        }
        choices |= {name: choice for name, choice in reading.items() if choice is not None}
        origin = sample.table.origin
        text_ids = [name for name, ids in table.id_arrays.items() if ids.dtype == object]
        return cls(origin, schema, choices, text_ids if origin.is_text else (), queries)

    def read(self, rows: pd.DataFrame | None) -> Table | None:
        """Read whole series. None if no row has an id and a time."""
        if rows is None or not len(rows):
            return None
        read = read_queries if self.queries else read_against
        try:
            table = read(self.origin.sheet(rows), self.schema, **self.choices)
        except NoRowsError as error:
            tell(error.report.notes())
            return None
        # Whether a column is absent or unused is for the sample to say: it has all of them.
        table.report.absent.clear()
        table.report.left_out.clear()
        ids = {name: table.id_arrays[name].astype(str).astype(object) for name in self.text_ids}
        return dataclasses.replace(table, schema=self.schema, id_arrays=table.id_arrays | ids)
