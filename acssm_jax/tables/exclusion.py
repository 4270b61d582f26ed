"""`exclude`: ranges of time whose values count as missing."""

import re
import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Float

from acssm_jax.errors import InputError
from acssm_jax.tables.aggregation import steps_at
from acssm_jax.tables.columns.numbers import NumberReader
from acssm_jax.tables.formats.cells import Sheet, Text
from acssm_jax.tables.options import Columns
from acssm_jax.tables.report import Report, quote
from acssm_jax.tables.restore import time_text
from acssm_jax.tables.schema import Schema
from acssm_jax.tables.table import Table
from acssm_jax.tables.times import dates, zones
from acssm_jax.tables.times.parse import TimeReader

# JSON has no infinity.
_FOREVER = sys.float_info.max
_EXAMPLES = {"date": "2020-03-01..2021-05-31", "number": "10..20", "duration": "12:00:00..36:00:00"}
_COMMA_IN_A_DATE = re.compile(r"([a-z]{3}\.? \d\d?),", re.IGNORECASE)

Ranges = tuple[tuple[float, float], ...]


def parse_ranges(texts: Sequence[str], schema: Schema) -> Ranges:
    """Return the first and last time of each range, in the terms of `Table.time`."""
    parts = (part for text in texts for part in _COMMA_IN_A_DATE.sub(r"\1", text).split(","))
    return tuple(_parse_range(part.strip(), schema) for part in parts)


def is_excluded(
    schema: Schema, time: Float[np.ndarray, " rows"], ranges: Ranges | None = None
) -> Bool[np.ndarray, " rows"]:
    """Mark the times whose values count as missing.

    Args:
        schema: that of the table whose times these are.
        time: times in the terms of `Table.time`.
        ranges: by default, the schema's own.

    Returns:
        Whether each time is in a range. An aggregated step is, if any part of it is.

    Example:
        >>> from acssm_jax.tables import Columns, read_table
        >>> frame = pd.DataFrame({"t": [1, 2, 3], "x": 1})
        >>> table = read_table(frame, Columns(time="t", exclude="2..3"))
        >>> is_excluded(table.schema, table.time).tolist()
        [False, True, True]
    """
    ranges = schema.excluded if ranges is None else ranges
    start, end, marked = time, np.nextafter(time, np.inf), np.zeros(len(time), bool)
    if ranges and schema.aggregation:
        _, start, end = steps_at(schema, time)
    for first, last in ranges:
        marked |= (start <= last) & (end > first)
    return marked


def without_excluded(table: Table) -> Table:
    """Return the table with no values at the excluded times. Their rows stay."""
    marked = is_excluded(table.schema, table.time)
    table.report.excluded = int(np.count_nonzero(table.counts[marked]))
    return table.masked(marked)


def check_ranges(table: Table, ranges: Ranges) -> None:
    """Refuse new ranges that leave the table no value, and warn of any that holds no row."""
    schema = table.schema
    first, last = (time_text(schema, time) for time in (table.time.min(), table.time.max()))
    if not table.counts[~is_excluded(schema, table.time)].any():
        raise InputError(
            f"--exclude covers every value of the table, which runs from {first} to {last}. "
            "Exclude less."
        )
    for number, one in enumerate(ranges, 1):
        if not is_excluded(schema, table.time, (one,)).any():
            which = f"Range {number} of --exclude" if len(ranges) > 1 else "--exclude"
            table.report.warn(
                f"{which} holds no row of the table, which runs from {first} to {last}."
            )


def _parse_range(text: str, schema: Schema) -> tuple[float, float]:
    first, dots, last = (part.strip() for part in text.partition(".."))
    last = last if dots else first
    try:
        if not (first or last) or last.startswith("."):
            raise ValueError("no time")
        start = _period(first, schema)[0] if first else -_FOREVER
        end = _period(last, schema)[1] if last else _FOREVER
    except ValueError:
        example, cure = _EXAMPLES[schema.time.kind], ""
        if schema.time.kind == "number":
            cure = " The times were read as plain numbers. If they are dates, pass --time-unit."
        raise InputError(
            f"--exclude {quote(text)} is not a time of this table's kind, nor a range of them. "
            f"Write one time, such as {example.partition('..')[0]}, or two as in {example}.{cure}"
        ) from None
    if start > end:
        raise InputError(
            f"--exclude {quote(text)} ends before it starts. Put the earlier time first."
        )
    return start, end


def _period(text: str, schema: Schema) -> tuple[float, float]:
    """Return the first and last instant that a time covers: a day, say, or a month."""
    form, name = schema.time, schema.columns.time[0]
    if form.kind != "date":
        return (time := _read_time(text, schema, None)), time
    if re.fullmatch(r"\d{4}", text):
        text, length = f"{text}-01-01", pd.DateOffset(years=1)
    else:
        length = dates.period_length(text, name)
    start = _read_time(text, schema, "yyyymmdd" if re.fullmatch(r"\d{8}", text) else None)
    if length is None:
        return start, start
    end = zones.to_stamps(zones.to_local(form.zone, np.array([start])), None) + length
    after = zones.from_local(form.zone, end.as_unit("us").asi8)[0]
    return start, float(np.nextafter(after, -np.inf))


def _read_time(text: str, schema: Schema, unit: str | None) -> float:
    """Read one time as the table's own are read."""
    name, form = schema.columns.time[0], schema.time
    sheet = Sheet("--exclude", [Text.encode(name, pa.array([text]))], str)
    columns = Columns(time=name, time_zone=form.zone, time_unit=unit, decimal=".")
    numbers = NumberReader(sheet, columns, None, Report())
    return float(TimeReader(numbers, np.zeros(1, int), form).read()[0][0])
