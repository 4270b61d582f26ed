"""Excel and OpenDocument workbooks, as cells."""

import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import python_calamine

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.formats.cells import Column, Sheet, Typed
from acssm_jax.tables.formats.frames import as_text, from_objects
from acssm_jax.tables.formats.header import SEARCHED_ROWS, Header, find_header
from acssm_jax.tables.names import find, tidy_header
from acssm_jax.tables.report import Report, flag, plural, quote, quote_all

_DAMAGE = (
    python_calamine.CalamineError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


def read_excel(
    data: bytes,
    source: str,
    wanted: Sequence[str],
    sheet: str | None,
    usual_sheet: str | None,
    report: Report,
) -> Sheet:
    """Read `sheet`, or else the one sheet that has the `wanted` columns."""
    sheets = _load(data, source, sheet)
    if not sheets:
        raise InputError(f"{source} is empty.")
    headers = {name: _header(rows, wanted) for name, rows in sheets.items()}
    most = max(header.fit[0] for header in headers.values())
    fitting = [name for name, header in headers.items() if header.fit[0] == most]
    name = find(usual_sheet, fitting, source) if usual_sheet else None
    if name is None and most and len(fitting) > 1:
        raise InputError(
            f"{source}: the sheets {quote_all(fitting)} all have these columns. "
            f"Choose one, as in {flag('sheet', fitting[0])}."
        )
    name = name or fitting[0]
    if len(sheets) > 1:
        others = quote_all([other for other in sheets if other != name])
        report.warn(f"{source}: read the sheet {quote(name)}, and not {others}.")
    rows, above = sheets[name], headers[name].row
    if any(cell != "" for row in rows[:above] for cell in row):
        report.warn(f"{source}: skipped {plural(above, 'row')} above the header.")
    names = tidy_header([as_text(cell) for cell in rows[above]])
    body = rows[above + 1 :]
    columns = [_column(title, [row[index] for row in body]) for index, title in enumerate(names)]
    return Sheet(source, columns, lambda row: f"sheet {quote(name)}, row {above + row + 2}")


def _load(data: bytes, source: str, sheet: str | None) -> dict[str, list[list[Any]]]:
    try:
        if data.startswith(b"PK"):
            _check_archive(data, source)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if sheet is not None:
            if (found := find(sheet, names, source)) is None:
                raise InputError(f"{source} has no sheet {quote(sheet)}, only {quote_all(names)}.")
            names = [found]
        sheets = {}
        for name in names:
            cells = book.get_sheet_by_name(name)
            if cells.end is not None:
                limits.check_cells(source, cells.end[0] + 1, cells.end[1] + 1, excel=True)
                sheets[name] = cells.to_python(skip_empty_area=False)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source} cannot be read as a workbook ({error}). If it is a zip archive, unpack it; "
            "if it has a password, save it without one."
        ) from None
    return sheets


def _check_archive(data: bytes, source: str) -> None:
    """Check the sizes that the workbook states, since one far cell makes a sheet a huge grid."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_expansion(source, len(data), sum(item.file_size for item in archive.filelist))
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            with archive.open(name) as part:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', part.read(4096))
            if corner:
                width = sum((byte - 64) * 26**place for place, byte in enumerate(corner[1][::-1]))
                limits.check_cells(source, int(corner[2]), width, excel=True)


def _header(rows: list[list[Any]], wanted: Sequence[str]) -> Header:
    return find_header([[as_text(cell) for cell in row] for row in rows[:SEARCHED_ROWS]], wanted)


def _column(name: str, cells: list[Any]) -> Column:
    if all(cell == "" or type(cell) in (float, int) for cell in cells):
        return Typed(name, np.array([np.nan if cell == "" else cell for cell in cells], float))
    return from_objects(name, np.array(cells, object))
