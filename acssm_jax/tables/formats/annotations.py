"""Rows that speak of a table and are no part of it: comments, units, formats, totals, footnotes."""

import re

import numpy as np
from jaxtyping import Bool

from acssm_jax.tables.formats.cells import MISSING_WORDS, Column, Sheet, Text
from acssm_jax.tables.formats.header import COMMENT
from acssm_jax.tables.formats.patterns import matching
from acssm_jax.tables.names import month_number
from acssm_jax.tables.options import Columns
from acssm_jax.tables.report import Report, plural

# How many rows at the top, and at the bottom, may be annotations.
_MOST_ABOVE, _MOST_BELOW = 8, 20
TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|gesamt|summe)\b", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?[\d.,]*\d")
_FORMAT_CODE = re.compile(r"\d+[a-z]|\(?(utc|gmt)\b.*", re.IGNORECASE)
_WORD_OF_A_TIME = re.compile(
    r"[aehmpqstwz]|[ap]m|at|st|nd|rd|th|utc|gmt|days?|wk|week|qtr|quarter|[a-z]{1,3}[sd]?t"
    r"|(mon|tue|wed|thu|fri|sat|sun)[a-z]*"
)

Rows = Bool[np.ndarray, " rows"]


def without_annotations(sheet: Sheet, columns: Columns, report: Report) -> Sheet:
    """Return the other rows. Each kind of annotation is counted in a warning."""
    kinds = {
        "repeat of the header": _repeated_headers,
        "comment": _comments,
        "row of units or formats": _below_header,
        "footnote": _footnotes,
        "row of totals": _totals,
    }
    for kind, find_rows in kinds.items() if len(sheet) > 1 else ():
        marked = find_rows(sheet, columns)
        if marked is None or not marked.any():
            continue
        noun, _, rest = kind.partition(" ")
        skipped = f"{plural(int(marked.sum()), noun)} {rest}".strip()
        report.warn(f"{sheet.source}, {sheet.locate(int(marked.argmax()))}: skipped {skipped}.")
        sheet = sheet.without(marked)
    return sheet


def could_be_time(text: str) -> bool:
    """Say whether text is made of nothing but what times, or their parts, are made of."""
    words = re.findall(r"[a-z]+", text.lower())
    if not re.search(r"\d", text):
        return len(words) == 1 and bool(month_number(words[0]))
    known = all(_WORD_OF_A_TIME.fullmatch(word) or month_number(word) for word in words)
    return known and not _FORMAT_CODE.fullmatch(text)


def _repeated_headers(sheet: Sheet, columns: Columns) -> Rows | None:
    time = sheet[columns.time[0]]
    return time.blank(frozenset({time.name.lower()})) if isinstance(time, Text) else None


def _comments(sheet: Sheet, columns: Columns) -> Rows | None:
    """A row that begins with # is a comment, unless that is its id and it has a time."""
    first, time = sheet.columns[0], sheet[columns.time[0]]
    if not isinstance(first, Text) or not (begins := matching(first.levels, COMMENT)).any():
        return None
    marked = (begins & ~first.levels_among(MISSING_WORDS))[first.codes]
    if first is time:
        return marked
    if not isinstance(time, Text):
        return marked & time.blank()
    codes = np.unique(time.codes[marked])
    timed = [code for code in codes if could_be_time(time.levels[int(code)].as_py())]
    return marked & ~np.isin(time.codes, timed)


def _below_header(sheet: Sheet, columns: Columns) -> Rows | None:
    """Mark the first rows, if they hold no time and no number, and a row with a time follows."""
    time, marked = sheet[columns.time[0]], np.zeros(len(sheet), bool)
    if not isinstance(time, Text):
        return None
    for row in range(min(_MOST_ABOVE + 1, len(sheet))):
        cells = [column.cell(row) for column in sheet.columns]
        if could_be_time(time.cell(row)) or any(map(_NUMBER.fullmatch, cells)):
            return marked
        marked[row] = any(cell.lower() not in MISSING_WORDS for cell in cells)
    return None


def _footnotes(sheet: Sheet, columns: Columns) -> Rows | None:
    """Mark the last rows, if each is some words in the time column, and no number beside them."""
    time, marked = sheet[columns.time[0]], np.zeros(len(sheet), bool)
    if not isinstance(time, Text) or time is not sheet.columns[0] or len(sheet.columns) < 2:
        return None
    for row in range(len(sheet) - 1, max(len(sheet) - 2 - _MOST_BELOW, -1), -1):
        text = time.cell(row)
        others = any(_is_filled(column, row) for column in sheet.columns[1:])
        if others or could_be_time(text) or TOTAL.match(text):
            return marked
        marked[row] = bool(text)
    return None


def _totals(sheet: Sheet, columns: Columns) -> Rows | None:
    time = sheet[columns.time[0]]
    if isinstance(time, Text) and len(filled := np.flatnonzero(~time.blank(MISSING_WORDS))) > 1:  # noqa: SIM102
        if TOTAL.match(time.cell(int(filled[-1]))):
            return np.arange(len(sheet)) == filled[-1]
    return _totals_by_id(sheet, columns)


def _totals_by_id(sheet: Sheet, columns: Columns) -> Rows | None:
    """Mark a last row that has "Total" for its id, and in which the times were summed as well."""
    ids = sheet[columns.id[0]] if columns.id else None
    if not isinstance(ids, Text) or ids.original is not None or len(sheet) < 3:
        return None
    marked = ids.blank(frozenset({"total", "totals", "grand total", "sum"}))
    row = int(marked.argmax())
    if marked.sum() != 1 or not ids.blank()[row + 1 :].all():
        return None
    time = sheet[columns.time[0]]
    stamps = time.codes if isinstance(time, Text) else time.values
    # A series that is called "Total" shares its times with the others.
    return marked if (stamps == stamps[row]).sum() == 1 else None


def _is_filled(column: Column, row: int) -> bool:
    return column.cell(row).lower() not in ("", "nan", "nat")
