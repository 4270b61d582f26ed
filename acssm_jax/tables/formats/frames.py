"""DataFrames, and columns of Python objects, as cells."""

import contextlib
import dataclasses
import datetime
import decimal
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.formats.cells import Column, Sheet, Text, Typed
from acssm_jax.tables.names import fold, folded, tidy_header

_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def from_frame(frame: pd.DataFrame, source: str, wanted: Sequence[str]) -> Sheet:
    """Return the frame's columns, and those levels of its index that are `wanted`."""
    limits.check_cells(source, *frame.shape)
    index = frame.index
    labels, arrays = frame.columns.tolist(), _arrays(frame)
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in labels]
    asked = folded(wanted) - set(map(fold, names))
    for level, label in enumerate(index.names):
        name = "index" if label is None else str(label)
        if fold(name) in asked:
            names.append(name)
            arrays.append(index.get_level_values(level).array)
    if not names:
        raise InputError(f"{source} has no columns.")
    columns = [_column(name, array) for name, array in zip(tidy_header(names), arrays, strict=True)]
    return Sheet(source, columns, lambda row: f"row {row + 1} (index {index[row]})")


def from_arrow(table: pa.Table, source: str, wanted: Sequence[str]) -> Sheet:
    """Return an Arrow table's columns, as the same data in a pandas frame would give them."""
    limits.check_cells(source, table.num_rows, table.num_columns)
    for index, field in enumerate(table.schema):
        if (plain := _without_views(table.column(index))).type != field.type:
            table = table.set_column(index, field.name, plain)
    sheet = from_frame(table.to_pandas(integer_object_nulls=True), source, wanted)
    return dataclasses.replace(sheet, locate=lambda row: f"row {row + 1}")


def _without_views(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Recast the types that polars uses for text, which pandas does not take from Arrow."""
    kind = column.type
    if pa.types.is_string_view(kind):
        try:
            return column.cast(pa.large_string())
        except pa.ArrowNotImplementedError:  # before Arrow 18
            return pa.chunked_array([column.to_pylist()], pa.large_string())
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        chunks = [
            pa.DictionaryArray.from_arrays(
                chunk.indices.cast(pa.int32()), pa.array(chunk.dictionary.to_pylist(), pa.string())
            )
            for chunk in column.chunks
        ]
        return pa.chunked_array(chunks, pa.dictionary(pa.int32(), pa.string()))
    return column


def _arrays(frame: pd.DataFrame) -> list[Any]:
    # The public way builds a Series for each column, which is half the cost of a live update.
    quick = getattr(frame, "_iter_column_arrays", None)
    return list(quick()) if quick else [series.array for _, series in frame.items()]


def _column(name: str, array: Any) -> Column:
    dtype = array.dtype
    if isinstance(dtype, pd.StringDtype):
        return Text.encode(name, pa.array(array), array)
    if isinstance(dtype, pd.PeriodDtype):
        return Typed(name, array.to_timestamp().to_numpy(), array)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return Typed(name, array.tz_convert(None).to_numpy(), array, dtype.tz)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "mM":
        return _column(name, pa.array(array).to_pandas().array)
    if isinstance(array, np.ndarray | pd.arrays.NumpyExtensionArray) or dtype.kind in "mM":
        if dtype.kind in "biufmM":
            return Typed(name, np.asarray(array), array)
    elif dtype.kind == "f":
        return Typed(name, array.to_numpy(np.float64, na_value=np.nan), array)
    elif dtype.kind in "biu" and not array.isna().any():
        return Typed(name, np.asarray(array.to_numpy()), array)
    # Integers with gaps go this way too, since floats would round long ids and times.
    return from_objects(name, array, array)


def from_objects(name: str, cells: Any, original: Any = None) -> Text:
    codes, distinct = np.arange(len(cells)), cells
    if isinstance(cells, pd.arrays.NumpyExtensionArray):
        cells = np.asarray(cells)  # pandas 2.2 warns of factorising its own wrapper
    if len(cells) > 1:
        with contextlib.suppress(TypeError, NotImplementedError):  # lists have no hash
            codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    levels = pa.array([as_text(cell) for cell in distinct], pa.string())
    return Text(name, levels, codes, original)


def as_text(cell: Any) -> str:
    """Spell an object so that parsing the text gives it back."""
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating | decimal.Decimal):
        text = "" if pd.isna(cell) else str(cell).removesuffix(".0")
        # A fourth decimal keeps a real 1.234 from being taken for a thousand and more.
        return f"{text}0" if _LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(cell, datetime.timedelta):
        return clock_text(cell // datetime.timedelta(microseconds=1))
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace").strip()
    return str(cell).encode(errors="backslashreplace").decode().strip()


def clock_text(microseconds: int) -> str:
    """Spell a duration as HH:MM:SS, with as many hours as it takes."""
    seconds, fraction = divmod(abs(microseconds), 10**6)
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return ("-" if microseconds < 0 else "") + text + (f".{fraction:06}" if fraction else "")
