"""Writing a table, whole or not at all, so that it is safe to open in a spreadsheet."""

import csv
import gzip
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from acssm_jax.errors import InputError
from acssm_jax.files import replacing
from acssm_jax.tables.formats.cells import escape_formula
from acssm_jax.tables.formats.frames import as_text

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".csv.gz": ",", ".tsv.gz": "\t"}
_SUFFIXES = (*_DELIMITERS, ".parquet")
# A spreadsheet may split at any of these, and so start a formula in the middle of bare text.
_NEEDS_QUOTES = frozenset(',;\t"\r\n')


def check_destination(path: str | os.PathLike[str]) -> None:
    """Check that `write_table` can write to a path. Call it before long work.

    Args:
        path: the file to be written.

    Raises:
        InputError: if the suffix is of no known format, or the folder does not exist.

    Example:
        >>> check_destination("forecast.csv")
    """
    path = Path(path)
    if not path.name.lower().endswith(_SUFFIXES):
        raise InputError(f"Cannot write {path}: end its name with one of {', '.join(_SUFFIXES)}.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame, whole or not at all. Text that a spreadsheet would run stays text.

    Args:
        frame: the table. Its index is not written.
        path: a name that ends in .csv, .tsv (either with .gz) or .parquet.

    Raises:
        InputError: if the file cannot be written. An older file is then left as it was.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_table(pd.DataFrame({"label": ["007", "=A1"]}), f"{folder}/out.csv")
        ...     Path(folder, "out.csv").read_text().split()
        ['label', '007', "'=A1"]
    """
    path = Path(path)
    check_destination(path)
    suffix = next(suffix for suffix in _SUFFIXES if path.name.lower().endswith(suffix))
    try:
        with replacing(path) as scratch:
            if suffix == ".parquet":
                _with_one_type_per_column(frame).to_parquet(scratch, index=False)
            else:
                _write_delimited(frame, scratch, _DELIMITERS[suffix], suffix.endswith(".gz"))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _with_one_type_per_column(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.rename(columns=str)
    for name, column in frame.items():
        if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
            frame[name] = column.map(as_text, na_action="ignore")
    return frame


def _write_delimited(frame: pd.DataFrame, path: Path, delimiter: str, packed: bool) -> None:
    names = [escape_formula(str(name)) for name in frame.columns]
    header = io.StringIO()
    csv.writer(
        header,
        delimiter=delimiter,
        lineterminator="\n",
        quoting=csv.QUOTE_ALL if _NEEDS_QUOTES.intersection("".join(names)) else csv.QUOTE_MINIMAL,
    ).writerow(names)
    cells = [_cells(column) for _, column in frame.items()]
    options = pyarrow.csv.WriteOptions(
        include_header=False,
        delimiter=delimiter,
        quoting_style="needed" if any(quoted for _, quoted in cells) else "none",
    )
    with gzip.open(path, "wb", compresslevel=6) if packed else path.open("wb") as file:
        file.write(header.getvalue().encode())
        pyarrow.csv.write_csv(pa.table([array for array, _ in cells], names), file, options)


def _cells(column: pd.Series) -> tuple[pa.Array, bool]:
    """Return a column as Arrow should write it, and whether any cell needs quotes."""
    if column.dtype.kind in "iuf":
        return pa.array(column, from_pandas=True), False
    codes, distinct = pd.factorize(column)
    if isinstance(distinct, pd.DatetimeIndex):
        texts = distinct.astype(str).tolist()
    elif isinstance(distinct, pd.TimedeltaIndex):
        texts = [as_text(duration) for duration in distinct]
    else:
        texts = [escape_formula(str(cell)) for cell in distinct]
    cells = pa.array(texts, pa.large_string()).take(pa.array(codes, mask=np.less(codes, 0)))
    return cells, any(_NEEDS_QUOTES.intersection(text) for text in texts)
