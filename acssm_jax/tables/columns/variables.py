"""The variables: which columns they are, their values, and merging those of one time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.columns import checks
from acssm_jax.tables.columns.fields import SheetFields, disagree
from acssm_jax.tables.columns.numbers import NumberReader
from acssm_jax.tables.formats.cells import Column, Sheet, Text
from acssm_jax.tables.names import find, fold
from acssm_jax.tables.options import ADDITIVE, Columns
from acssm_jax.tables.report import Report, flag, plural, quote, quote_all
from acssm_jax.tables.schema import Schema

_COUNTER_NAME = re.compile(r"row(names?|id|no|num|number)?|index|unnamed:\d+|column1|\.\.\.1|#")
# The one variable of a wide table whose rows are counted.
ROW_COUNT = "count"
# Rows may be events if so many of the values, and such a share, repeat a series and a time.
_FEWEST_EVENTS, _SHARE_OF_EVENTS = 5, 0.05


class RowValues(NamedTuple):
    """`values[row, k]` is of the variable `which[row, k]`, after broadcasting; -1 is of none."""

    names: tuple[str, ...]
    which: Int[np.ndarray, "#rows per_row"]
    values: Float[np.ndarray, "rows per_row"]


def no_values(rows: int) -> RowValues:
    """Return what a table of queries holds."""
    return RowValues((), np.empty((1, 0), int), np.empty((rows, 0)))


def read_values(fields: SheetFields, saved: Schema | None) -> RowValues:
    """Read a model's variables, or else those that the user chose or that hold numbers."""
    observed = _long(fields, saved) if fields.is_long else _wide(fields.numbers, saved)
    if not observed.names:
        raise _no_variables(fields.sheet.source, fields.numbers.report)
    return observed


def _wide(numbers: NumberReader, saved: Schema | None) -> RowValues:
    sheet, columns, report = numbers.sheet, numbers.columns, numbers.report
    others = other_columns(sheet, columns)
    counts_rows = not (saved.columns.values or saved.columns.variable if saved else columns.values)
    if columns.aggregate == "count" and counts_rows:
        read = {ROW_COUNT: np.ones(len(sheet))}
        report.left_out |= {
            column.name: "rows are counted, and it is not in --values" for column in others
        }
    elif saved:
        read = _saved_columns(others, saved.variables, numbers)
    elif columns.values:
        read = {name: _cells(numbers, sheet[name]) for name in columns.values}
        report.left_out |= {column.name: "it is not in --values" for column in others}
        for name in [name for name, values in read.items() if np.isnan(values).all()]:
            report.left_out[name] = "it is empty"
            del read[name]
    else:
        read = _numeric_columns(numbers)
    names = saved.variables if saved else tuple(read)
    which = np.array([[names.index(name) for name in read]], int)
    return RowValues(names, which, np.array([*read.values()]).reshape(-1, len(sheet)).T)


def _cells(numbers: NumberReader, column: Column) -> np.ndarray:
    """Read a column's numbers. If its cells are only to be counted, they may hold anything."""
    if numbers.columns.aggregate == "count" and not numbers.is_numeric(column):
        return np.where(column.blank(numbers.words), np.nan, 1.0)
    return numbers.measurements(column)


def _saved_columns(
    others: list[Column], names: Sequence[str], numbers: NumberReader
) -> dict[str, np.ndarray]:
    source, report = numbers.sheet.source, numbers.report
    unused = {column.name: column for column in others}
    # A column that is one variable exactly must not stand in for another that differs in case.
    spelt = [column.name for column in others]
    inexact = [name for name in spelt if name not in names]
    read = {}
    for name in names:
        found = find(name, spelt if name in unused else inexact, source)
        if found is None or found not in unused:
            report.absent.append(name)
        else:
            read[name] = _cells(numbers, unused.pop(found))
    if unused and not read:
        raise InputError(
            f"{source} has none of the model's variables, {quote_all(list(names))}. "
            f"Its other columns are {quote_all(list(unused))}."
        )
    report.left_out |= dict.fromkeys(unused, "it is not in the model")
    return read


def _long(fields: SheetFields, saved: Schema | None) -> RowValues:
    sheet, columns, report = fields.sheet, fields.numbers.columns, fields.numbers.report
    found, codes, set_aside = fields.variables, fields.codes, fields.set_aside()
    for column in other_columns(sheet, columns):
        report.left_out[column.name] = "a long table's values are all in --value"
    wanted = np.array([name not in set_aside for name in found])
    if saved:
        position = _match_variables(found, saved.variables, sheet.source)
        chosen, why = position >= 0, "it is not in the model"
    else:
        chosen = np.array([name in (columns.values or [name]) for name in found])
        why = "it is not in --values"
    report.left_out |= {found[index]: why for index in np.flatnonzero(wanted & ~chosen)}
    wanted &= chosen
    values = _long_values(fields, wanted, by_default=not (saved or columns.values))
    if saved:
        names, present = saved.variables, set(position.tolist())
        if columns.aggregate not in ADDITIVE:  # under which a variable with no row is 0
            report.absent += [name for index, name in enumerate(names) if index not in present]
    else:
        filled = np.bincount(codes[~np.isnan(values)], minlength=len(found)) > 0
        for index in np.flatnonzero(wanted & ~filled):
            report.left_out.setdefault(found[index], "it is empty")
        position = np.where(filled, np.cumsum(filled, dtype=np.int32) - 1, -1)
        names = tuple(found[index] for index in np.flatnonzero(filled))
        checks.warn_of_lookalikes([*names, *columns.set_aside], "variables", report)
    return RowValues(names, position[codes][:, None], values[:, None])


def _long_values(fields: SheetFields, wanted: np.ndarray, *, by_default: bool) -> np.ndarray:
    """Read the rows of the `wanted` variables. Other rows may hold anything, such as labels.

    Variables of plain numbers are read at once. Each of the others is read as a column of its own
    would be, since one may be on or off, another in kg, and a third mere text.
    """
    numbers, codes = fields.numbers, fields.codes
    column = fields.sheet[str(numbers.columns.value)]
    values, odd = np.full(len(codes), np.nan), np.zeros(len(wanted), bool)
    if isinstance(column, Text):
        odd[codes[~numbers.plain_levels(column)[column.codes]]] = True
    if (plain := wanted & ~odd).any():
        field = fields.values_in(plain[codes])
        values[field.rows] = field.numbers.measurements(field.column)
    for index in np.flatnonzero(wanted & odd):
        name, cells, reader, rows = fields.values_in(codes == index, fields.variables[index])
        is_switch = isinstance(cells, Text) and reader.is_switch(cells)
        if by_default and not (is_switch or reader.is_numeric(cells)):
            numbers.report.left_out[name] = _why_not_numeric(cells, reader)
        else:
            cure = " To leave the variable out, list others in --values." if by_default else ""
            values[rows] = reader.measurements(cells, cure)
    return values


def merge_repeats(
    observed: RowValues, points: Int[np.ndarray, " rows"], size: int, numbers: NumberReader
) -> tuple[Float[np.ndarray, "size variables"], Int[np.ndarray, "size variables"]]:
    """Return each variable's value at each of `size` time points, and how many it is made of.

    Values of one time are merged as `aggregate` says, and without it averaged.
    """
    sheet, report, how = numbers.sheet, numbers.report, numbers.columns.aggregate
    width, filled = len(observed.names), ~np.isnan(observed.values)
    every_cell = points[:, None] * width + observed.which
    cells, values = every_cell[filled], observed.values[filled]
    sums = np.bincount(cells, values, size * width).astype(float, copy=False)
    counts = np.bincount(cells, minlength=size * width).astype(np.int32)
    with np.errstate(invalid="ignore"):  # 0 / 0 is the NaN of a cell with no values
        merged = sums / counts
    if how != "count":
        checks.warn_of_missing_codes(merged.reshape(size, width), observed.names, report)
    if how == "last":
        latest = len(cells) - 1 - np.unique(cells[::-1], return_index=True)[1]
        merged[cells[latest]] = values[latest]
    elif how in ADDITIVE:
        # A variable of a long table that has no row at a time is 0, and one that is blank missing.
        merged = np.where(counts > 0, sums if how == "sum" else counts, 0.0)
        blank = every_cell[~filled & (observed.which >= 0)]
        merged[blank[counts[blank] == 0]] = np.nan
        report.blanks_in_sums = int(np.count_nonzero(counts[blank])) if how == "sum" else 0
        if numbers.columns.variable is None:
            merged[counts == 0] = np.nan
    elif how is None:
        _report_repeats(observed, cells, merged, counts, sheet, report)
    return merged.reshape(size, width), counts.reshape(size, width)


def _report_repeats(
    observed: RowValues,
    cells: np.ndarray,
    means: np.ndarray,
    counts: np.ndarray,
    sheet: Sheet,
    report: Report,
) -> None:
    report.repeats = len(cells) - int(np.count_nonzero(counts))
    if not report.repeats:
        return
    width, filled = len(observed.names), ~np.isnan(observed.values)
    values = observed.values[filled]
    if (apart := disagree(values, means[cells])).any():
        disputed = np.unique(cells[apart])
        names = [observed.names[index] for index in np.unique(disputed % width)]
        first = cells[apart.argmax()]
        row = int(np.nonzero(filled)[0][apart.argmax()])
        own = values[cells == first]
        report.warn(
            f"{sheet.source}: values of {quote_all(names, 4)} that disagree were averaged, in "
            f"{plural(len(disputed), 'place')}. From {sheet.locate(row)}, "
            f"{quote(observed.names[first % width])} has {own.min():g} and {own.max():g} at one "
            f"time, which became {means[first]:g}. If the rows are of different series, add to "
            "--id; if it is a covariate such as a dose, pass it to --known."
        )
    if report.repeats >= max(_FEWEST_EVENTS, _SHARE_OF_EVENTS * len(cells)):
        report.warn(
            f"Many rows share a series and a time. If each is an event, such as an order, add them "
            f"up with {flag('aggregate', 'sum')}."
        )


def other_columns(sheet: Sheet, columns: Columns) -> list[Column]:
    """Return the columns that the user gave no role."""
    named = set(columns.named)
    return [column for column in sheet.columns if column.name not in named]


def _numeric_columns(numbers: NumberReader) -> dict[str, Float[np.ndarray, " rows"]]:
    """Read every column that holds numbers and has no other role, except row counters."""
    sheet, left_out = numbers.sheet, numbers.report.left_out
    chosen = {}
    for column in other_columns(sheet, numbers.columns):
        if not numbers.is_numeric(column):
            left_out[column.name] = _why_not_numeric(column, numbers)
            continue
        values = numbers.measurements(column, " To leave the column out, list others in --values.")
        if np.isnan(values).all():
            left_out[column.name] = "it is empty"
        elif _counts_rows(column.name, values, column is sheet.columns[0]):
            left_out[column.name] = "it counts the rows (list it in --values to use it)"
        else:
            chosen[column.name] = values
    return chosen


def _why_not_numeric(column: Column, numbers: NumberReader) -> str:
    """Return the reason for leaving out a column that `is_numeric` refuses."""
    what = "text" if isinstance(column, Text) else "times"
    why = f"it holds {what}, such as {quote(column.cell(numbers.odd_cell(column)))}"
    if isinstance(column, Text) and numbers.is_switch(column):
        why += " (list it in --values to read it as 0 and 1)"
    return why


def _counts_rows(name: str, values: np.ndarray, is_first: bool) -> bool:
    if (values != np.floor(values)).any():
        return False
    if _COUNTER_NAME.fullmatch(fold(name)):
        # Filtered or repeated rows keep their old numbers, which are still mostly distinct.
        return 2 * len(np.unique(values)) >= len(values)
    # In a short table a measurement may run 1, 2, 3 by chance.
    if len(values) < (3 if is_first else 20) or values.min() not in (0, 1):
        return False
    return values.max() - values.min() == len(values) - 1 == len(np.unique(values)) - 1


def _match_variables(
    names: Sequence[str], variables: Sequence[str], source: str
) -> Int[np.ndarray, " names"]:
    """Return each name's position among `variables`, or -1."""
    found = [find(name, variables, source) for name in names]
    return np.array([-1 if name is None else variables.index(name) for name in found], np.int32)


def _no_variables(source: str, report: Report) -> InputError:
    reasons = "".join(f" {quote(name)}: {why}." for name, why in [*report.left_out.items()][:8])
    return InputError(
        f"{source} has no numbers to model.{reasons} Name the columns with --values, or those of "
        "a long table with --variable and --value. To count its rows, pass --aggregate count."
    )
