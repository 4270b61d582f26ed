"""Opening a path or a DataFrame. A file's content says what it is, whatever its suffix."""

import os
from pathlib import Path
from typing import Any, Protocol, TypeAlias, runtime_checkable

import pandas as pd
import pyarrow as pa

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.formats.cells import Sheet
from acssm_jax.tables.formats.delimited import read_delimited
from acssm_jax.tables.formats.encodings import read_bytes, to_utf8
from acssm_jax.tables.formats.frames import from_arrow, from_frame
from acssm_jax.tables.formats.header import with_usable_names
from acssm_jax.tables.formats.unpivot import with_times_in_rows
from acssm_jax.tables.options import Columns
from acssm_jax.tables.report import Report
from acssm_jax.tables.schema import Schema


@runtime_checkable
class ArrowStream(Protocol):
    """A frame of any library that can hand its rows to Arrow, as polars and DuckDB do."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | ArrowStream | Sheet


def open_source(source: Source, columns: Columns, saved: Schema | None, report: Report) -> Sheet:
    """Return a source's cells, with a row for each time and a name of its own for each column."""
    sheet = with_usable_names(_open(source, columns, saved, report), columns.named, report)
    return with_times_in_rows(sheet, columns, saved.variables if saved else (), report)


def _open(source: Source, columns: Columns, saved: Schema | None, report: Report) -> Sheet:
    wanted = columns.named
    if isinstance(source, Sheet):
        return source
    if isinstance(source, pd.DataFrame):
        return from_frame(source, "The DataFrame", wanted)
    if not isinstance(source, str | os.PathLike):
        return _read_stream(source, wanted)
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises on "~$book.xlsx")
    try:
        data = read_bytes(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    name, usual = str(path), saved.columns if saved else columns
    if data.startswith(b"PAR1\x15"):
        return _read_parquet(data, name, wanted)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from acssm_jax.tables.formats.excel import read_excel  # only workbooks pay for the import

        return read_excel(data, name, wanted, columns.sheet, usual.sheet, report)
    data = to_utf8(data, name, columns.encoding, usual.encoding, report)
    return read_delimited(data, name, wanted, report)


def _read_stream(source: Any, wanted: list[str]) -> Sheet:
    kind = type(source).__name__
    lazy = [method for method in ("collect", "compute") if hasattr(type(source), method)]
    cure = f" Call its {lazy[0]}() first." if lazy else ""
    try:
        if isinstance(source, ArrowStream):
            table = pa.RecordBatchReader.from_stream(source).read_all()
            return from_arrow(table, "The DataFrame", wanted)
    except pa.ArrowException as error:
        cure = f" Arrow cannot read it: {error}."
    raise InputError(
        f"A table is a path, or a DataFrame of pandas, polars or the like, not {kind}.{cure}"
    )


def _read_parquet(data: bytes, source: str, wanted: list[str]) -> Sheet:
    import pyarrow.parquet  # slow to import, with all of Arrow's file systems

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.check_cells(source, about.num_rows, about.num_columns)
        groups = (about.row_group(group) for group in range(about.num_row_groups))
        limits.check_bytes(source, sum(group.total_byte_size for group in groups))
        sheet = from_arrow(file.read(), source, wanted)
    except InputError:
        raise
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Save it again.") from None
    pa.default_memory_pool().release_unused()  # or Arrow keeps the memory that decoding took
    return sheet
