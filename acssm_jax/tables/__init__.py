"""Reading and writing users' tables. Nothing here imports JAX."""

from acssm_jax.tables.columns import Columns
from acssm_jax.tables.read import read_against, read_queries, read_table
from acssm_jax.tables.report import Report
from acssm_jax.tables.restore import key_columns, time_columns
from acssm_jax.tables.schema import Schema, TimeFormat
from acssm_jax.tables.spans import Span, forecast_times, parse_span
from acssm_jax.tables.summary import describe, summarize
from acssm_jax.tables.table import Table
from acssm_jax.tables.write import check_destination, write_table

__all__ = [
    "Columns",
    "Report",
    "Schema",
    "Span",
    "Table",
    "TimeFormat",
    "check_destination",
    "describe",
    "forecast_times",
    "key_columns",
    "parse_span",
    "read_against",
    "read_queries",
    "read_table",
    "summarize",
    "time_columns",
    "write_table",
]
