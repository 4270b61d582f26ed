"""Tables with a column for each time, turned into ones with a row for each."""

import dataclasses
import difflib
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.formats.annotations import TOTAL, could_be_time
from acssm_jax.tables.formats.cells import Column, Sheet, Text, Typed
from acssm_jax.tables.formats.frames import from_objects
from acssm_jax.tables.names import find, fold, folded
from acssm_jax.tables.options import Columns
from acssm_jax.tables.report import Report, plural, quote, quote_all

_YEAR = r"(?:1[5-9]|2[01])\d\d"
# X2010 from R, Y2010, and "2010 [YR2010]".
_DRESSED_YEAR = re.compile(rf"(?:x|y|yr|fy)?({_YEAR})(?: ?[\[(].*[\])])?", re.IGNORECASE)
_NAME_AND_NUMBER = re.compile(r"(\D*?)[ _.]?(\d+(?:\.\d+)?)")
_DATE = re.compile(rf"\d+[-/.:]\d+[-/.:]\d+|{_YEAR}-\d\d")
_FEWEST_TIMES = 2


def with_times_in_rows(
    sheet: Sheet, columns: Columns, usual: Sequence[str], report: Report
) -> Sheet:
    """Reshape a sheet that lacks a time column but has times in its header; return others as is.

    The values go in a column named by their header (pop_2010), by `--value` or `--values`, by the
    model's one variable in `usual`, or else "value".
    """
    absent = _absent(columns.time, sheet)
    if len(absent) != 1:
        return sheet
    (time,), wanted = absent, folded(columns.named)
    others = [column for column in sheet.columns if fold(column.name) not in wanted]
    if _has_own_time(time, others, len(sheet)):
        return sheet
    stacks: dict[str, dict[str, Column]] = {}
    for column in others:
        if found := _stem_and_time(column.name, time):
            stacks.setdefault(found[0], {})[found[1]] = column
    stacks = {stem: stack for stem, stack in stacks.items() if len(stack) >= _FEWEST_TIMES}
    if not stacks:
        _advise_if_numbered(sheet, time, others)
        return sheet
    if "" in stacks:
        names = _absent([*filter(None, [columns.value]), *columns.values], sheet)
        stacks[[*names, *(usual if len(usual) == 1 else ()), "value"][0]] = stacks.pop("")
    stacked = {column.name for stack in stacks.values() for column in stack.values()}
    for column in others:
        if column.name not in stacked:
            report.left_out[column.name] = "it is not one of the times across the header"
    kept = [column for column in sheet.columns if fold(column.name) in wanted]
    if clash := [stem for stem in stacks if stem in (time, *(column.name for column in kept))]:
        raise InputError(
            f"{sheet.source}: rename the column {quote(clash[0])}, or name the values."
        )
    times = list(dict.fromkeys(label for stack in stacks.values() for label in stack))
    report.warn(
        f"{sheet.source} has no column {quote(time)}, so its header, from {quote(times[0])} to "
        f"{quote(times[-1])}, was read as the times of {quote_all(list(stacks))}."
    )
    long = _stacked(sheet, kept, time, times, stacks)
    return long.without(np.tile(_footers(sheet, stacked, kept, report), len(times)))


def _footers(sheet: Sheet, stacked: set[str], kept: list[Column], report: Report) -> np.ndarray:
    """Mark the last rows if they hold no values, and warn of a row of totals above them."""
    filled = np.flatnonzero(~np.all([sheet[name].blank() for name in stacked], axis=0))
    if not len(filled):
        return np.zeros(len(sheet), bool)
    last = int(filled[-1])
    if last + 1 < len(sheet):
        skipped = plural(len(sheet) - last - 1, "row")
        report.warn(f"{sheet.source}, {sheet.locate(last + 1)}: skipped {skipped} with no values.")
    if kept and TOTAL.match(kept[0].cell(last)):
        report.warn(f"{sheet.point_at(kept[0], last)} may be a row of totals, but was kept.")
    return np.arange(len(sheet)) > last


def _absent(wanted: Sequence[str], sheet: Sheet) -> list[str]:
    lacking = [name for name in wanted if not find(name, sheet.names, sheet.source)]
    split = [part.strip() for name in lacking for part in name.split(",")]
    return [name for name in split if not find(name, sheet.names, sheet.source)]


def _has_own_time(time: str, others: list[Column], rows: int) -> bool:
    """Say whether the time column is likelier to be misspelt than to be absent."""
    plain = [column for column in others if not re.search(r"\d", column.name)]
    return bool(
        difflib.get_close_matches(fold(time), [fold(c.name) for c in plain], 1, 0.7)
    ) or any(
        rows > 1 and column.cell(0) != column.cell(1) and _DATE.match(column.cell(0))
        for column in plain[:2]
    )


def _stem_and_time(name: str, time: str) -> tuple[str, str] | None:
    """Split a header such as pop_2010. The stem is empty if it is only a time, or week_3."""
    if match := _DRESSED_YEAR.fullmatch(name):
        return "", match[1]
    if match := _NAME_AND_NUMBER.fullmatch(name):
        stem, number = match.groups()
        if stem and fold(time).startswith(fold(stem)):
            return "", number
        if not stem:
            return ("", number) if re.fullmatch(rf"{_YEAR}(\d\d){{1,2}}", number) else None
        if re.fullmatch(_YEAR, number) and not could_be_time(name):
            return stem, number
        if not re.fullmatch(rf"[qQ][1-4]|.*{_YEAR}|[A-Za-z]{{3}} \d\d", name):
            return None
    return ("", name) if could_be_time(name) else None


def _advise_if_numbered(sheet: Sheet, time: str, others: list[Column]) -> None:
    """Numbered columns may as well be sensors as times, so they are not reshaped unasked."""
    numbered = [column.name for column in others if _NAME_AND_NUMBER.fullmatch(column.name)]
    if len(numbered) >= max(3, len(others) / 2):
        raise InputError(
            f"{sheet.source} has no column {quote(time)} for --time. Its columns are "
            f"{quote_all(sheet.names)}. If the header holds the times, call those columns "
            f"{time}_1, {time}_2 and so on, or reshape the table to a row for each time, as "
            f"pandas.melt(table, id_vars=[...], var_name={quote(time)}) does."
        )


def _stacked(
    sheet: Sheet,
    kept: list[Column],
    time: str,
    times: list[str],
    stacks: dict[str, dict[str, Column]],
) -> Sheet:
    size, locate = len(sheet), sheet.locate
    limits.check_cells(sheet.source, size * len(times), len(kept) + len(stacks) + 1)
    which, rows = np.divmod(np.arange(size * len(times)), max(size, 1))
    blank = Typed("", np.full(size, np.nan))
    columns = [column.take(rows) for column in kept]
    columns.append(Text(time, pa.array(times, pa.string()), which))
    for name, stack in stacks.items():
        columns.append(_joined(name, [stack.get(label, blank) for label in times]))

    def place(row: int) -> str:
        return f"{locate(row % size)}, under {quote(times[row // size])}"

    return dataclasses.replace(sheet, columns=columns, locate=place)


def _joined(name: str, pieces: list[Column]) -> Column:
    """Return the columns one below another."""
    typed = [piece.values for piece in pieces if isinstance(piece, Typed)]
    if len(typed) == len(pieces) and all(values.dtype.kind in "biuf" for values in typed):
        return Typed(name, np.concatenate(typed))
    texts = [
        piece if isinstance(piece, Text) else from_objects(name, piece.values) for piece in pieces
    ]
    cells = [text.levels.cast(pa.large_string()).take(text.codes) for text in texts]
    return Text.encode(name, pa.concat_arrays(cells))
