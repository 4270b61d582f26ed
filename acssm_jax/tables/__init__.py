"""Reading and writing users' tables. Nothing here imports JAX."""

from acssm_jax.tables.columns.choices import Columns
from acssm_jax.tables.formats.sources import Source
from acssm_jax.tables.formats.write import check_destination, write_table
from acssm_jax.tables.read import read_against, read_queries, read_table
from acssm_jax.tables.report import Report
from acssm_jax.tables.restore import key_columns, time_columns
from acssm_jax.tables.schema import Input, Schema, TimeFormat
from acssm_jax.tables.shapes import input_shaped, known_at
from acssm_jax.tables.summary import describe, summarize
from acssm_jax.tables.table import Table
from acssm_jax.tables.times.grids import absent_rows_note, forecast_times, future_times, grid_times
from acssm_jax.tables.times.spans import Span, parse_span, span_length
from acssm_jax.tables.times.steps import own_step, span_notes

__all__ = [
    "Columns",
    "Input",
    "Report",
    "Schema",
    "Source",
    "Span",
    "Table",
    "TimeFormat",
    "absent_rows_note",
    "check_destination",
    "describe",
    "forecast_times",
    "future_times",
    "grid_times",
    "input_shaped",
    "key_columns",
    "known_at",
    "own_step",
    "parse_span",
    "read_against",
    "read_queries",
    "read_table",
    "span_length",
    "span_notes",
    "summarize",
    "time_columns",
    "write_table",
]
