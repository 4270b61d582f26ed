"""Reading a table's sample, and reading each partition just as the sample was read."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import dask
import pandas as pd

from acssm_jax.forecasting.distributed.partitions import Origin, open_partitioned
from acssm_jax.forecasting.distributed.reporting import has_count
from acssm_jax.forecasting.distributed.sampling import Sample, draw_sample
from acssm_jax.forecasting.notes import tell
from acssm_jax.tables import (
    Calendar,
    Columns,
    NoRowsError,
    Report,
    Schema,
    Table,
    calendar_of,
    read_against,
    read_events,
    read_queries,
    read_table,
)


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

    def general_notes(self) -> list[str]:
        """The notes that hold for the whole table. The partitions will count its rows."""
        report = self.table.report
        warnings = [warning for warning in report.warnings if not has_count(warning)]
        return Report(left_out=report.left_out, absent=report.absent, warnings=warnings).notes()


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
    given.setdefault("encoding", None)  # How one file was saved binds no other.
    columns = dataclasses.replace(schema.columns, **given)
    sample = draw_sample(open_partitioned(source, columns, schema), columns, include)
    read = read_queries if queries else read_against
    return Sampled(sample, read(sample.table.origin.sheet(sample.rows), schema, **reading))


class PartitionReader(NamedTuple):
    """What was decided from the sample, for all partitions of one table.

    Attributes:
        choices: the user's keywords, and those that leave a partition nothing to decide.
        calendar: that of a history. None for queries.
        text_ids: the id columns that hold more than integers somewhere in a table of text.
    """

    origin: Origin
    schema: Schema
    choices: Mapping[str, Any]
    calendar: Calendar | None
    text_ids: Sequence[str]

    @classmethod
    def like(cls, sampled: Sampled, reading: Mapping[str, Any], *, queries: bool = False) -> Self:
        """The reader that follows a sample."""
        (frame, origin), table, schema = sampled.sample.table, sampled.table, sampled.table.schema
        choices: dict[str, Any] = {
            "date_order": schema.time.date_order,
            "time_zone": schema.time.zone,
            "decimal": schema.decimal,
        }
        choices |= {name: choice for name, choice in reading.items() if choice is not None}
        text_ids = [name for name, ids in table.id_arrays.items() if ids.dtype == object]
        calendar = None if queries else calendar_of(table)
        reader = cls(origin, schema, choices, calendar, text_ids if origin.is_text else [])
        if calendar and schema.aggregation:
            # Every series gets steps up to the table's last event, which the sample may lack.
            shared = dask.delayed(reader, traverse=False)
            lasts = [dask.delayed(_last_event)(part, shared) for part in frame.to_delayed()]
            return reader._replace(calendar=calendar._replace(last=max(dask.compute(*lasts))))
        return reader

    def read(self, rows: pd.DataFrame | None) -> Table | None:
        """Read whole series. None if no row has an id and a time."""
        if rows is None or not len(rows):
            return None
        sheet = self.origin.sheet(rows)
        try:
            if self.calendar:
                table = read_against(sheet, self.schema, calendar=self.calendar, **self.choices)
            else:
                table = read_queries(sheet, self.schema, **self.choices)
        except NoRowsError as error:
            tell(_of_rows(error.report).notes())
            return None
        ids = {name: table.id_arrays[name].astype(str).astype(object) for name in self.text_ids}
        return dataclasses.replace(
            table,
            schema=self.schema,
            id_arrays=table.id_arrays | ids,
            report=_of_rows(table.report),
        )


def _of_rows(report: Report) -> Report:
    """Whether a column is absent or unused is for the sample to say, which has all of them."""
    return dataclasses.replace(report, absent=[], left_out={})


def _last_event(rows: pd.DataFrame, reader: PartitionReader) -> float:
    try:
        return read_events(reader.origin.sheet(rows), reader.schema, **reader.choices).last_time
    except NoRowsError:
        return -math.inf
