"""The variables' values, from a wide or a long sheet, and their mean at each time point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.columns import variables
from acssm_jax.tables.columns.layout import Layout
from acssm_jax.tables.columns.numbers import NumberReader
from acssm_jax.tables.formats.cells import Column, Sheet, Text
from acssm_jax.tables.names import find
from acssm_jax.tables.report import Report, plural, quote, quote_all
from acssm_jax.tables.schema import Schema

# Values that differ by less than this share of their size are the same but for rounding.
_SAME = 1e-9


class Observations(NamedTuple):
    """`values[row, k]` is of the variable `which[row, k]`, after broadcasting; -1 is of none."""

    names: tuple[str, ...]
    which: Int[np.ndarray, "#rows per_row"]
    values: Float[np.ndarray, "rows per_row"]


def no_observations(rows: int) -> Observations:
    """Return what a table of queries holds."""
    return Observations((), np.empty((1, 0), int), np.empty((rows, 0)))


def read_observations(layout: Layout, saved: Schema | None) -> Observations:
    """Read a model's variables, or else those that the user chose or that hold numbers."""
    observed = _long(layout, saved) if layout.is_long else _wide(layout.numbers, saved)
    if not observed.names:
        raise variables.no_variables(layout.sheet.source, layout.numbers.report)
    return observed


def _wide(numbers: NumberReader, saved: Schema | None) -> Observations:
    sheet, columns, report = numbers.sheet, numbers.columns, numbers.report
    others = variables.other_columns(sheet, columns)
    if saved:
        read = _saved_columns(others, saved.variables, numbers)
    elif columns.values:
        read = {name: numbers.measurements(sheet[name]) for name in columns.values}
        report.left_out |= {column.name: "it is not in --values" for column in others}
        for name in [name for name, values in read.items() if np.isnan(values).all()]:
            report.left_out[name] = "it is empty"
            del read[name]
    else:
        read = variables.numeric_columns(numbers)
    names = saved.variables if saved else tuple(read)
    which = np.array([[names.index(name) for name in read]], int)
    return Observations(names, which, np.array([*read.values()]).reshape(-1, len(sheet)).T)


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
            read[name] = numbers.measurements(unused.pop(found))
    if unused and not read:
        raise InputError(
            f"{source} has none of the model's variables, {quote_all(list(names))}. "
            f"Its other columns are {quote_all(list(unused))}."
        )
    report.left_out |= dict.fromkeys(unused, "it is not in the model")
    return read


def _long(layout: Layout, saved: Schema | None) -> Observations:
    sheet, columns, report = layout.sheet, layout.numbers.columns, layout.numbers.report
    found, codes, set_aside = layout.variables, layout.codes, layout.set_aside()
    for column in variables.other_columns(sheet, columns):
        report.left_out[column.name] = "a long table's values are all in --value"
    wanted = np.array([name not in set_aside for name in found])
    if saved:
        position = variables.match_variables(found, saved.variables, sheet.source)
        chosen, why = position >= 0, "it is not in the model"
    else:
        chosen = np.array([name in (columns.values or [name]) for name in found])
        why = "it is not in --values"
    report.left_out |= {found[index]: why for index in np.flatnonzero(wanted & ~chosen)}
    wanted &= chosen
    values = _long_values(layout, wanted, by_default=not (saved or columns.values))
    if saved:
        names, present = saved.variables, set(position.tolist())
        report.absent += [name for index, name in enumerate(names) if index not in present]
    else:
        filled = np.bincount(codes[~np.isnan(values)], minlength=len(found)) > 0
        for index in np.flatnonzero(wanted & ~filled):
            report.left_out.setdefault(found[index], "it is empty")
        position = np.where(filled, np.cumsum(filled, dtype=np.int32) - 1, -1)
        names = tuple(found[index] for index in np.flatnonzero(filled))
        variables.warn_of_lookalikes([*names, *columns.set_aside], "variables", report)
    return Observations(names, position[codes][:, None], values[:, None])


def _long_values(layout: Layout, wanted: np.ndarray, *, by_default: bool) -> np.ndarray:
    """Read the rows of the `wanted` variables. Other rows may hold anything, such as labels.

    Variables of plain numbers are read at once. Each of the others is read as a column of its own
    would be, since one may be on or off, another in kg, and a third mere text.
    """
    numbers, codes = layout.numbers, layout.codes
    column = layout.sheet[str(numbers.columns.value)]
    values, odd = np.full(len(codes), np.nan), np.zeros(len(wanted), bool)
    if isinstance(column, Text):
        odd[codes[~numbers.plain_levels(column)[column.codes]]] = True
    if (plain := wanted & ~odd).any():
        field = layout.values_in(plain[codes])
        values[field.rows] = field.numbers.measurements(field.column)
    for index in np.flatnonzero(wanted & odd):
        name, cells, reader, rows = layout.values_in(codes == index, layout.variables[index])
        is_switch = isinstance(cells, Text) and reader.is_switch(cells)
        if by_default and not (is_switch or reader.is_numeric(cells)):
            numbers.report.left_out[name] = variables.why_not_numeric(cells, reader)
        else:
            cure = " To leave the variable out, list others in --values." if by_default else ""
            values[rows] = reader.measurements(cells, cure)
    return values


def average(
    observed: Observations,
    points: Int[np.ndarray, " rows"],
    size: int,
    sheet: Sheet,
    report: Report,
) -> tuple[Float[np.ndarray, "size variables"], Int[np.ndarray, "size variables"]]:
    """Return the mean and the number of each variable's values at each of `size` time points."""
    width = len(observed.names)
    filled = ~np.isnan(observed.values)
    cells, values = (points[:, None] * width + observed.which)[filled], observed.values[filled]
    means, counts = np.zeros(size * width), np.zeros(size * width, np.int32)
    np.add.at(means, cells, values)
    np.add.at(counts, cells, np.int32(1))
    with np.errstate(invalid="ignore"):  # 0 / 0 is the NaN of a cell with no values
        means /= counts
    report.repeats = len(cells) - int(np.count_nonzero(counts))
    if report.repeats and (apart := disagree(values, means[cells])).any():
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
            "--id; if it is an input such as a dose, pass it to --known."
        )
    return means.reshape(size, width), counts.reshape(size, width)


def disagree(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Mark the values that differ from `others` by more than rounding. NaN differs from none."""
    return np.abs(values - others) > _SAME * np.abs(others)
