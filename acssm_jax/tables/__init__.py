"""Reading and writing users' tables. Nothing here imports JAX.

`read.py` takes a file or a frame, with the user's `Columns` (`options.py`), through three stages:

1. `formats/` opens it as a `Sheet` of cells;
2. `columns/` gives each column its role, and reads numbers, ids and labels;
3. `times/` parses its dates and times.

If asked, `aggregation.py` then merges events into even steps, and `exclusion.py` masks ranges of
time; `advice.py` warns of a table that needs either.

Out comes a `Table` (`table.py`), with a `Report` of all that was left out or assumed, and a
`Schema` that reads later tables alike. On the way back, `times/grids.py` makes the times to
predict at, `future.py` finds their covariates, `restore.py` spells ids and times as the user did,
and `formats/write.py` writes the result.

Other packages import from here, and the wording of messages from `report.py`. Streams and
partitions, which read a table piece by piece, call some of the stages themselves.
"""

from acssm_jax.tables.columns.rows import NoRowsError
from acssm_jax.tables.exclusion import is_excluded
from acssm_jax.tables.formats.sources import Source
from acssm_jax.tables.formats.write import check_destination, write_table
from acssm_jax.tables.future import known_at
from acssm_jax.tables.options import Columns, Span
from acssm_jax.tables.read import read_against, read_events, read_queries, read_table
from acssm_jax.tables.report import Report
from acssm_jax.tables.restore import key_columns, local_times, time_columns
from acssm_jax.tables.schema import Covariate, Schema, TimeFormat
from acssm_jax.tables.summary import describe, summarize
from acssm_jax.tables.table import Calendar, Table
from acssm_jax.tables.times.grids import absent_rows_note, forecast_times, future_times, grid_times
from acssm_jax.tables.times.spans import parse_span, span_length
from acssm_jax.tables.times.steps import calendar_of, own_step, span_notes

__all__ = [
    "Calendar",
    "Columns",
    "Covariate",
    "NoRowsError",
    "Report",
    "Schema",
    "Source",
    "Span",
    "Table",
    "TimeFormat",
    "absent_rows_note",
    "calendar_of",
    "check_destination",
    "describe",
    "forecast_times",
    "future_times",
    "grid_times",
    "is_excluded",
    "key_columns",
    "known_at",
    "local_times",
    "own_step",
    "parse_span",
    "read_against",
    "read_events",
    "read_queries",
    "read_table",
    "span_length",
    "span_notes",
    "summarize",
    "time_columns",
    "write_table",
]
