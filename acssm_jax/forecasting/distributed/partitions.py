"""A table in partitions, whose rows know their series and where they came from."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import UInt64

from acssm_jax.errors import InputError
from acssm_jax.forecasting.destinations import is_folder
from acssm_jax.forecasting.distributed.folders import (
    Folder,
    cells_as_frame,
    check_same_columns,
    open_folder,
)
from acssm_jax.forecasting.notes import tell
from acssm_jax.tables import Columns, Report, Schema
from acssm_jax.tables.formats.cells import Sheet
from acssm_jax.tables.formats.frames import from_frame
from acssm_jax.tables.formats.sources import open_source
from acssm_jax.tables.names import fold, folded, require_all
from acssm_jax.tables.report import quote

# Two columns are added: the hash of a row's ids, and its partition and row as one number.
SERIES, PLACE = "__series", "__place"
ROWS_PER_PARTITION = 2**32
# A frame that is in memory already is cut into partitions of this many rows.
SLICE_ROWS = 1_000_000
_KINDS = dict.fromkeys("biuf", "numbers") | {"M": "dates", "m": "durations"}


@dataclasses.dataclass(frozen=True)
class Origin:
    """Where a table's rows came from, so that a message can name the file and the series."""

    name: str
    ids: Sequence[str]
    folder: Folder | None = None
    # Whether its cells were text in a file, so that an id such as 7 is given back as a number.
    is_text: bool = False

    def sheet(self, rows: pd.DataFrame) -> Sheet:
        """Some marked rows for the reader, in the table's own order."""
        # The order tells the two passes of a repeated hour apart, and a shuffle does not keep it.
        if not rows[PLACE].is_monotonic_increasing:
            rows = rows.sort_values(PLACE, kind="stable")
        places = rows[PLACE].to_numpy()
        sheet = from_frame(rows.drop(columns=[SERIES, PLACE]), self.name, ())

        def locate(row: int) -> str:
            partition, within = divmod(int(places[row]), ROWS_PER_PARTITION)
            place = f"partition {partition}, row {within + 1}"
            if self.folder:
                place = self.folder.locate(partition, within)
            series = ", ".join(str(rows[name].iloc[row]) for name in self.ids)
            return f"{place} (series {quote(series)})" if self.ids else place

        columns = sheet.columns
        if self.is_text:
            columns = [dataclasses.replace(column, original=None) for column in columns]
        return Sheet(self.name, columns, locate, self.folder.delimiter if self.folder else None)


class Partitioned(NamedTuple):
    """A lazy table, with the columns `SERIES` and `PLACE` beside the user's."""

    frame: dd.DataFrame
    origin: Origin


def open_partitioned(source: Any, columns: Columns, saved: Schema | None) -> Partitioned:
    """Open a Dask frame, a folder, or any table that `read_table` takes."""
    folder, is_text = None, False
    if isinstance(source, dd.DataFrame):
        frame, name = source, "The Dask frame"
        if frame.index.name is not None and fold(str(frame.index.name)) in folded(columns.named):
            frame = frame if frame.index.name in frame.columns else frame.reset_index()
    elif is_folder(source):
        frame, folder = open_folder(source, columns, saved)
        name, is_text = folder.name, folder.types is None
    else:
        report = Report()
        sheet = open_source(source, columns, saved, report)
        tell(report.notes())
        name, is_text = sheet.source, sheet.columns[0].original is None
        with dask.config.set({"dataframe.convert-string": False}):
            frame = dd.from_pandas(cells_as_frame(sheet), chunksize=SLICE_ROWS)
    empty = dd.utils.make_meta(frame).rename(columns=str).reset_index(drop=True)
    origin = Origin(name, require_all(columns.id, list(empty), name, "id"), folder, is_text)
    marked = frame.map_partitions(
        _marked,
        _Expected(name, origin.ids, empty),
        meta=empty.assign(**{SERIES: np.uint64(0), PLACE: np.int64(0)}),
        enforce_metadata=False,
        clear_divisions=True,
    )
    return Partitioned(marked, origin)


@dataclasses.dataclass(frozen=True)
class _Expected:
    """What every partition of a table must agree with."""

    source: str
    ids: Sequence[str]
    empty: pd.DataFrame

    def check(self, rows: pd.DataFrame, partition: str) -> None:
        check_same_columns(self.source, ("the frame", list(self.empty)), (partition, list(rows)))
        for name, usual in self.empty.dtypes.items():
            kinds = {_KINDS.get(usual.kind, "text"), _KINDS.get(rows[name].dtype.kind, "text")}
            # Objects and categories may be of any kind.
            is_open = {str(usual), str(rows[name].dtype)} & {"object", "category"}
            if len(kinds) > 1 and not is_open and rows[name].notna().any():
                raise InputError(
                    f"{self.source}: column {quote(str(name))} is {rows[name].dtype} in "
                    f"{partition}, but {usual} in the frame. Give it one type throughout."
                )


def _marked(rows: pd.DataFrame, expected: _Expected, partition_info: Any = None) -> pd.DataFrame:
    number = partition_info["number"]
    rows = rows.rename(columns=str).reset_index(drop=True) if len(rows) else expected.empty
    expected.check(rows, f"partition {number}")
    series = np.zeros(len(rows), np.uint64)
    for name in expected.ids:
        series = pd.util.hash_array(series) ^ hash_ids(rows[name])
    places = number * ROWS_PER_PARTITION + np.arange(len(rows))
    return rows[list(expected.empty)].assign(**{SERIES: series, PLACE: places})


def hash_ids(ids: pd.Series) -> UInt64[np.ndarray, " row"]:
    """A hash that is equal wherever the reader finds one id, as in 7, 7.0 and " 7"."""
    if ids.dtype.kind == "i" and not ids.hasnans:
        return pd.util.hash_array(ids.to_numpy(np.int64))
    codes, distinct = pd.factorize(ids)
    if not isinstance(distinct.dtype, pd.StringDtype):
        distinct = pd.Index([_spelt(each) for each in distinct], dtype=object)
    texts = pc.utf8_normalize(pc.utf8_trim_whitespace(pa.array(distinct, pa.string())), "NFC")
    texts = pc.replace_substring_regex(texts, r"(\.0| 00:00:00)$", "")
    is_integer = pc.match_substring_regex(texts, r"^-?\d{1,19}$")
    # Decimals take any 19 digits, and the unchecked cast wraps those past the last integer.
    integers = pc.if_else(is_integer, texts, "0").cast(pa.decimal128(19)).cast(pa.int64(), False)
    hashes = np.where(
        is_integer.to_numpy(zero_copy_only=False),
        pd.util.hash_array(integers.to_numpy()),
        pd.util.hash_array(texts.to_numpy(zero_copy_only=False), categorize=False),
    )
    return np.append(hashes, np.uint64(0))[codes]  # A missing id has the code -1.


def _spelt(cell: object) -> str:
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
