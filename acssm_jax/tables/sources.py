"""Opening a path or a DataFrame. A file's content says what it is, whatever its suffix."""

import dataclasses
import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.cells import Sheet
from acssm_jax.tables.columns import Columns
from acssm_jax.tables.decode import read_bytes, to_utf8
from acssm_jax.tables.delimited import read_delimited
from acssm_jax.tables.excel import read_excel
from acssm_jax.tables.frames import from_frame
from acssm_jax.tables.report import Report
from acssm_jax.tables.schema import Schema

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def open_source(source: Source, columns: Columns, saved: Schema | None, report: Report) -> Sheet:
    wanted = columns.named
    if isinstance(source, pd.DataFrame):
        return from_frame(source, "The DataFrame", wanted)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table is a path or a pandas DataFrame, not {type(source).__name__}.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises on "~$book.xlsx")
    try:
        data = read_bytes(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    name, usual = str(path), saved.columns if saved else columns
    if data.startswith(b"PAR1\x15"):
        return _read_parquet(data, name, wanted)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_excel(data, name, wanted, columns.sheet, usual.sheet, report)
    data = to_utf8(data, name, columns.encoding, usual.encoding, report)
    return read_delimited(data, name, wanted, report)


def _read_parquet(data: bytes, source: str, wanted: list[str]) -> Sheet:
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.check_cells(source, about.num_rows, about.num_columns)
        groups = (about.row_group(group) for group in range(about.num_row_groups))
        limits.check_bytes(source, sum(group.total_byte_size for group in groups))
        frame = file.read().to_pandas(integer_object_nulls=True)
    except InputError:
        raise
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Save it again.") from None
    return dataclasses.replace(
        from_frame(frame, source, wanted), locate=lambda row: f"row {row + 1}"
    )
