"""Opening a folder of Parquet or CSV files as one Dask frame."""

import contextlib
import dataclasses
import os
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from acssm_jax.errors import InputError
from acssm_jax.forecasting.distributed.reporting import Mailbox
from acssm_jax.forecasting.notes import tell
from acssm_jax.tables import Columns, Report, Schema
from acssm_jax.tables.formats.annotations import without_annotations
from acssm_jax.tables.formats.cells import Sheet, Text
from acssm_jax.tables.formats.sources import open_source
from acssm_jax.tables.names import fold, folded, require_all
from acssm_jax.tables.report import plural, quote, quote_all

# A Parquet file is split between its row groups, into partitions of about this many cells.
PARTITION_CELLS = 6_000_000
TEXT = pd.StringDtype("pyarrow")
_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_TEXT_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")


class Piece(NamedTuple):
    """One partition: a text file, or some row groups of a Parquet file."""

    file: str  # within the folder
    row_groups: Sequence[int] = ()
    first_row: int = 0


@dataclasses.dataclass(frozen=True)
class Folder:
    """What a worker needs to read any partition of a folder, and to say where a row is."""

    name: str  # as the user spelt it
    path: Path
    columns: Columns
    saved: Schema | None
    pieces: Sequence[Piece]
    # The columns and types of Parquet files. None for text files.
    types: pa.Schema | None = None
    # The columns and the delimiter of the first text file.
    header: Sequence[str] = ()
    delimiter: str | None = None

    def locate(self, partition: int, row: int) -> str:
        """A row's file, and its line or row there."""
        piece = self.pieces[partition]
        if self.types is None:
            return f"{piece.file}, {self.open_text(piece.file, Report()).locate(row)}"
        return f"{piece.file}, row {piece.first_row + row + 1}"

    def open_text(self, file: str, report: Report) -> Sheet:
        """The cells of a text file, without its comments, units and totals."""
        keys = self._keys_in_path(file)
        sheet = open_source(self.path / file, self.columns, self.saved, report)
        names = [*sheet.names, *keys]
        roles: dict[str, Any] = {
            role: require_all(getattr(self.columns, role), names, sheet.source, role)
            for role in ("time", "id")
        }
        rows = len(sheet)
        given = [Text.encode(name, pa.repeat(value, rows)) for name, value in keys.items()]
        columns = [*sheet.columns, *(each for each in given if each.name not in sheet.names)]
        sheet = dataclasses.replace(sheet, columns=columns)
        return without_annotations(sheet, dataclasses.replace(self.columns, **roles), report)

    def read(self, partition: int, mailbox: Mailbox) -> pd.DataFrame:
        """The rows of one partition."""
        piece, report = self.pieces[partition], Report()
        if self.types is not None:
            with _parquet(self.path / piece.file) as file:
                rows = file.read_row_groups(piece.row_groups, use_threads=False)
                return self.as_frame(rows, piece.file)
        sheet = self.open_text(piece.file, report)
        check_same_columns(self.name, (self.pieces[0].file, self.header), (piece.file, sheet.names))
        mailbox.post(partition, report.notes())
        return cells_as_frame(sheet)[list(self.header)]

    def as_frame(self, rows: pa.Table, file: str) -> pd.DataFrame:
        """Rows of a Parquet file, in types that do not depend on what this file holds."""
        assert self.types is not None
        rows = rows.select(self.types.names).cast(self.types)
        frame = rows.to_pandas(ignore_metadata=True, types_mapper=_type_with_gaps)
        keys = {name: key for name, key in self._keys_in_path(file).items() if name not in frame}
        return frame.assign(**keys).astype(dict.fromkeys(keys, TEXT))

    def _keys_in_path(self, file: str) -> dict[str, str]:
        """The columns with a role that Spark or Hive put in folder names, as in shop=7/."""
        parts = (urllib.parse.unquote(part).partition("=") for part in Path(file).parts[:-1])
        keys = {
            name: key.replace("__HIVE_DEFAULT_PARTITION__", "") for name, _, key in parts if key
        }
        return {name: keys[name] for name in keys if fold(name) in folded(self.columns.named)}


def open_folder(
    source: str | os.PathLike[str], columns: Columns, saved: Schema | None
) -> tuple[dd.DataFrame, Folder]:
    """Return the rows of all files in and below a folder. Text stays text, to be parsed later."""
    name, path = os.fspath(source), Path(source).expanduser().resolve()
    parquet, text = _list_files(name, path)
    folder = Folder(name, path, columns, saved, [Piece(file) for file in text])
    if text:
        header, delimiter = dask.delayed(_header)(dask.delayed(folder, traverse=False)).compute()
        folder = dataclasses.replace(folder, header=header, delimiter=delimiter)
        empty = pd.DataFrame(columns=header, dtype=TEXT)
    else:
        footers = dict(zip(parquet, (_footer(path, file) for file in parquet), strict=True))
        types = _common_types(name, {file: own for file, (own, _) in footers.items()}, columns)
        pieces = [piece for _, own in footers.values() for piece in own]
        folder = dataclasses.replace(folder, pieces=pieces, types=types)
        empty = folder.as_frame(types.empty_table(), parquet[0])
        for file in parquet:
            keys = [(each, list(folder._keys_in_path(each))) for each in (parquet[0], file)]
            check_same_columns(name, *keys)
    count = len(folder.pieces)
    # As tasks of their own, these two go to a worker once, and not with every partition.
    shared = [dask.delayed(each, traverse=False) for each in (folder, Mailbox(count, list(empty)))]
    parts = [dask.delayed(Folder.read)(shared[0], index, shared[1]) for index in range(count)]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts, empty, verify_meta=False), folder


def cells_as_frame(sheet: Sheet) -> pd.DataFrame:
    """A sheet's cells as they are, in a form that Dask can move."""
    columns = {}
    for column in sheet.columns:
        if column.original is not None:
            columns[column.name] = column.original
        elif isinstance(column, Text):
            columns[column.name] = pd.array(column.levels.take(column.codes), TEXT)
        else:
            columns[column.name] = column.values
    return pd.DataFrame(columns)


def check_same_columns(
    source: str, first: tuple[str, Sequence[str]], other: tuple[str, Sequence[str]]
) -> None:
    """Refuse two parts of a table, each a name and its columns, whose columns differ."""
    for (has, own), (lacks, others) in ((first, other), (other, first)):
        if extra := [name for name in own if name not in others]:
            raise InputError(
                f"{source}: {lacks} lacks the column{'s' * (len(extra) > 1)} {quote_all(extra)}, "
                f"which {has} has. Give all of them the same columns."
            )


def _list_files(name: str, path: Path) -> tuple[list[str], list[str]]:
    """The Parquet files and the text files, of which a folder may hold only one kind."""
    parquet: list[str] = []
    text: list[str] = []
    others: list[str] = []
    for parent, folders, files in os.walk(path, onerror=_raise, followlinks=True):
        # Writers mark what is no data, or not yet, with these: _SUCCESS, _temporary, .part-0.crc.
        folders[:] = [each for each in folders if not each.startswith((".", "_"))]
        for file in (Path(parent, each) for each in files if not each.startswith((".", "_"))):
            relative = str(file.relative_to(path))
            if file.name.lower().endswith(_TEXT_SUFFIXES):
                (text if file.stat().st_size else others).append(relative)
            else:
                (parquet if _is_parquet(file) else others).append(relative)
    if not parquet and not text:
        raise InputError(f"The folder {name} holds no Parquet, CSV or TSV file. Check its name.")
    if parquet and text:
        raise InputError(
            f"The folder {name} holds both Parquet files ({min(parquet)}) and text files "
            f"({min(text)}). Keep one kind in it."
        )
    if others:
        what = f"{plural(len(others), 'file')} of {name}"
        tell(
            [f"Left out {what}, empty or not Parquet, CSV or TSV: {quote_all(sorted(others), 4)}."]
        )
    return sorted(parquet), sorted(text)


def _raise(error: OSError) -> None:
    raise error


def _is_parquet(file: Path) -> bool:
    if file.name.lower().endswith(_PARQUET_SUFFIXES):
        return True
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"


def _header(folder: Folder) -> tuple[list[str], str | None]:
    sheet = folder.open_text(folder.pieces[0].file, Report())
    return sheet.names, sheet.delimiter


@contextlib.contextmanager
def _parquet(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path) as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"Cannot find {path}. Every worker must see it at that path.") from None
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot read {path} as Parquet ({error}). Save it again.") from None


def _footer(folder: Path, name: str) -> tuple[pa.Schema, list[Piece]]:
    """A Parquet file's types, and its partitions. A file with no rows has one too."""
    with _parquet(folder / name) as file:
        types, about = file.schema_arrow, file.metadata
    groups: list[int] = []
    pieces, row = [Piece(name, groups)], 0
    for group in range(about.num_row_groups):
        rows = about.row_group(group).num_rows
        if groups and (row + rows - pieces[-1].first_row) * len(types) > PARTITION_CELLS:
            groups = []
            pieces.append(Piece(name, groups, row))
        groups.append(group)
        row += rows
    return types, pieces


def _common_types(source: str, files: dict[str, pa.Schema], columns: Columns) -> pa.Schema:
    """Types that hold the values of all files: integers and floats become floats, for example."""
    fields = {file: _fields(types, columns) for file, types in files.items()}
    first = next(iter(fields))
    for file, own in fields.items():
        check_same_columns(source, (first, list(fields[first])), (file, list(own)))
    common = []
    for name in fields[first]:
        # Each type with the first file that has it. A column with no value has none.
        examples = {fields[file][name]: file for file in reversed(fields)}
        kinds = sorted(examples.keys() - {pa.null()}, key=examples.__getitem__) or [pa.float64()]
        found = " and ".join(f"{kind} in {examples.get(kind)}" for kind in kinds)
        try:
            schemas = [pa.schema([(name, kind)]) for kind in kinds]
            common.append(pa.unify_schemas(schemas, promote_options="permissive").field(0))
        except pa.ArrowException:
            raise InputError(
                f"{source}: column {quote(name)} is {found}. Give it one type in all files."
            ) from None
        if len(kinds) > 1:
            tell([f"Column {quote(name)} is {found}. All were read as {common[-1].type}."])
    return pa.schema(common)


def _fields(types: pa.Schema, columns: Columns) -> dict[str, pa.DataType]:
    """Each column's type, however it is stored. A pandas index counts only if it has a role."""
    index = (types.pandas_metadata or {}).get("index_columns", [])
    fields = {}
    for field in types:
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        if field.name not in index or fold(field.name) in folded(columns.named):
            fields[field.name] = (
                pa.string() if kind in (pa.large_string(), pa.string_view()) else kind
            )
    return fields


def _type_with_gaps(kind: pa.DataType) -> object:
    """A pandas type that is the same whether or not a value is missing. None is the usual one."""
    if pa.types.is_string(kind):
        return TEXT
    keep = pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_date(kind)
    return pd.ArrowDtype(kind) if keep else None
