"""Reading a table: a first one by the user's choices, and later ones by a saved schema."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables import limits, variables
from acssm_jax.tables.cells import Column, Sheet
from acssm_jax.tables.columns import Columns
from acssm_jax.tables.ids import rank, read_series, spellings
from acssm_jax.tables.names import find, require, require_all
from acssm_jax.tables.numbers import NumberReader
from acssm_jax.tables.report import Report, quote, quote_all
from acssm_jax.tables.rows import keep_observations
from acssm_jax.tables.schema import Schema
from acssm_jax.tables.sources import Source, open_source
from acssm_jax.tables.table import Table
from acssm_jax.tables.target import merge_target, read_target
from acssm_jax.tables.times import TimeReader
from acssm_jax.tables.zones import get_zone

# How one file was saved binds no other, so these are only fallbacks for a later table.
_PER_FILE: dict[str, Any] = dict.fromkeys(("date_order", "decimal", "encoding", "sheet"))


class _Observations(NamedTuple):
    """`values[row, k]` is of the variable `which[row, k]`, after broadcasting; -1 is of none."""

    names: tuple[str, ...]
    which: Int[np.ndarray, "#rows per_row"]
    values: Float[np.ndarray, "rows per_row"]


def read_table(source: Source, columns: Columns) -> Table:
    """Read a CSV, TSV, Parquet or Excel file, or a DataFrame. Bad input raises `InputError`."""
    report = Report()
    sheet = open_source(source, columns, None, report)
    columns = _resolve(sheet, columns)
    sheet = keep_observations(sheet, columns, report)
    return _assemble(sheet, columns, None, report)


def read_against(source: Source, schema: Schema, **choices: Any) -> Table:
    """Read a later table in the terms of `schema`. Variables and the target may be absent.

    `choices` are fields of `Columns` that differ for this table, such as `encoding`.
    """
    return _read_later(source, schema, choices, keys_only=False)


def read_queries(source: Source, schema: Schema, **choices: Any) -> Table:
    """Read only the id and time columns of a later table. Its `values` have no columns."""
    return _read_later(source, schema, choices, keys_only=True)


def _read_later(source: Source, saved: Schema, choices: dict[str, Any], keys_only: bool) -> Table:
    report = Report()
    given = {keyword: choice for keyword, choice in choices.items() if choice not in (None, [])}
    columns = dataclasses.replace(saved.columns, **(_PER_FILE | given))
    if "missing" in given:
        columns = dataclasses.replace(columns, missing=(*saved.columns.missing, *columns.missing))
    sheet = open_source(source, columns, saved, report)
    names, where = sheet.names, sheet.source
    roles: dict[str, Any] = {
        "time": require_all(columns.time, names, where, "time"),
        "id": require_all(columns.id, names, where, "id"),
        "values": (),
        "variable": None,
        "value": None,
        "target": None,
    }
    if not keys_only:
        roles["target"] = columns.target and (find(columns.target, names, where) or columns.target)
        # A model of a long table also takes wide ones.
        if columns.variable and columns.value and find(columns.variable, names, where):
            roles["variable"] = require(columns.variable, names, where, "variable")
            roles["value"] = require(columns.value, names, where, "value")
    columns = dataclasses.replace(columns, **roles)
    sheet = keep_observations(sheet, columns, report)
    return _assemble(sheet, columns, saved, report, keys_only=keys_only)


def _resolve(sheet: Sheet, columns: Columns) -> Columns:
    """Spell each name as the sheet does, and check that no column has two roles."""
    names, source = sheet.names, sheet.source
    roles: dict[str, Any] = {
        role: require_all(getattr(columns, role), names, source, role)
        for role in ("time", "id", "values")
    }
    for role in ("variable", "value", "target"):
        name = getattr(columns, role)
        # A long table's target may be one of its variables instead of a column.
        if name is not None and not (role == "target" and columns.variable):
            name = require(name, names, source, role)
        roles[role] = name and (find(name, names, source) or name)
    roles["values"] = tuple(name for name in roles["values"] if name != roles["target"])
    if columns.values and not roles["values"]:
        raise InputError("--values lists only the target, which is never an input. Add others.")
    taken: dict[str, str] = {}
    for role, chosen in roles.items():
        for name in [chosen] if isinstance(chosen, str) else chosen or ():
            part_of_date = role == "id" and len(roles["time"]) > 1
            if name in taken and not part_of_date:
                raise InputError(f"Column {quote(name)} is in both --{taken[name]} and --{role}.")
            taken[name] = role
    return dataclasses.replace(columns, **roles)


def _assemble(
    sheet: Sheet, columns: Columns, saved: Schema | None, report: Report, *, keys_only: bool = False
) -> Table:
    if columns.time_zone:
        get_zone(columns.time_zone)
    numbers = NumberReader(sheet, columns, saved.decimal if saved else None, report)
    series = read_series(sheet, columns.id)
    groups = series.codes
    target_column = sheet[columns.target] if columns.target in sheet.names else None
    target_rows: Any = slice(None)
    if columns.variable and columns.value:
        codes, names = spellings(sheet[columns.variable])
        limits.check_pivot(sheet.source, 1, len(names))
        if columns.time_zone:
            groups = groups.astype(np.int64) * len(names) + codes
    row_time, time_format = TimeReader(numbers, groups, saved.time if saved else None).read()

    target, classes = None, saved.classes if saved else None
    if keys_only:
        observed = _Observations((), np.empty((1, 0), int), np.empty((len(sheet), 0)))
    elif columns.variable and columns.value:
        value, skipped = sheet[columns.value], None
        if columns.target and target_column is None:
            skipped = find(columns.target, names, sheet.source)
            if skipped is not None:
                target_rows = codes == names.index(skipped)
            elif not saved:
                require(columns.target, [*sheet.names, *names], sheet.source, "target")
        observed = _long(numbers, value, codes, names, skipped, saved)
        if skipped is not None:
            part = NumberReader(sheet.without(~target_rows), columns, numbers.mark, report)
            target, classes = read_target(part.sheet[value.name], part, saved)
    else:
        observed = _wide(numbers, saved)
    if target_column is not None:
        target, classes = read_target(target_column, numbers, saved)
    if columns.target and target is None:
        report.absent.append(columns.target)

    # A time point is a distinct pair of series and time.
    time_codes, times = rank(row_time + 0.0)  # adding zero makes -0.0 plain zero
    points, pairs = rank(series.codes.astype(np.int64) * len(times) + time_codes)
    limits.check_pivot(sheet.source, len(pairs), len(observed.names))
    values, counts = _average(observed, points, len(pairs), report)
    variables.warn_of_missing_codes(values, observed.names, report)
    if target is not None:
        target = merge_target(target, points[target_rows], len(pairs), classes is not None, report)
        if not saved and np.isnan(target).all():
            raise InputError(f"{sheet.source}: the target {quote(str(columns.target))} is empty.")
        if classes is None:
            variables.warn_of_missing_codes(target[:, None], [str(columns.target)], report)

    if saved:
        schema = dataclasses.replace(saved, time=time_format)
        ids = dict(zip(saved.columns.id, series.ids.values(), strict=False))
        _check_same_keys(columns, saved.columns)
    else:
        schema, ids = (
            Schema(columns, observed.names, time_format, classes, numbers.mark),
            series.ids,
        )
    offsets = np.searchsorted(pairs, np.arange(len(series.keys) + 1) * len(times))
    time = times[pairs % len(times)]
    return Table(schema, series.keys, ids, offsets, time, values, counts, target, report)


def _check_same_keys(columns: Columns, saved: Columns) -> None:
    if (len(columns.id), len(columns.time)) != (len(saved.id), len(saved.time)):
        raise InputError(
            "The id and time columns must match the model's in number: "
            f"{quote_all([*saved.id, *saved.time])}."
        )


def _wide(numbers: NumberReader, saved: Schema | None) -> _Observations:
    sheet, columns, report = numbers.sheet, numbers.columns, numbers.report
    others = variables.other_columns(sheet, columns)
    if saved:
        names = saved.variables
        read = _known_columns(others, names, numbers)
    elif columns.values:
        read = {name: numbers.measurements(sheet[name]) for name in columns.values}
        report.left_out |= {column.name: "it is not in --values" for column in others}
        for name in [name for name, values in read.items() if np.isnan(values).all()]:
            report.left_out[name] = "it is empty"
            del read[name]
        names = tuple(read)
    else:
        read = variables.numeric_columns(numbers)
        names = tuple(read)
    if not names:
        raise variables.no_variables(sheet.source, report)
    which = np.array([[names.index(name) for name in read]], int)
    return _Observations(names, which, np.array([*read.values()]).reshape(-1, len(sheet)).T)


def _known_columns(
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


def _long(
    numbers: NumberReader,
    value: Column,
    codes: np.ndarray,
    found: list[str],
    target: str | None,
    saved: Schema | None,
) -> _Observations:
    sheet, report = numbers.sheet, numbers.report
    for column in variables.other_columns(sheet, numbers.columns):
        report.left_out[column.name] = "a long table's values are all in --value"
    if saved:
        position = variables.match_variables(found, saved.variables, sheet.source)
        wanted = position >= 0
    else:
        wanted = np.array([name != target for name in found])
        variables.warn_of_lookalikes(found, report)
    # Rows of other variables may hold anything, such as the target's labels.
    rows = wanted[codes]
    part = numbers
    if not rows.all():
        part = NumberReader(sheet.without(~rows), numbers.columns, numbers.usual_mark, report)
    values = np.full(len(sheet), np.nan)
    if rows.any():
        values[rows] = part.measurements(part.sheet[value.name])
    numbers.mark = numbers.mark or part.mark
    if saved:
        names, why = saved.variables, "it is not in the model"
        present = set(position.tolist())
        report.absent += [name for index, name in enumerate(names) if index not in present]
    else:
        wanted = np.bincount(codes[~np.isnan(values)], minlength=len(found)) > 0
        position = np.where(wanted, np.cumsum(wanted, dtype=np.int32) - 1, -1)
        names, why = tuple(np.array(found, object)[wanted]), "it is empty"
    for name, kept in zip(found, wanted, strict=True):
        if not kept and name != target:
            report.left_out[name] = why
    if not names:
        raise variables.no_variables(sheet.source, report)
    return _Observations(names, position[codes][:, None], values[:, None])


def _average(
    observed: _Observations, points: Int[np.ndarray, " rows"], size: int, report: Report
) -> tuple[Float[np.ndarray, "size variables"], Int[np.ndarray, "size variables"]]:
    width = len(observed.names)
    known = ~np.isnan(observed.values)
    cells = (points[:, None] * width + observed.which)[known]
    means, counts = np.zeros(size * width), np.zeros(size * width, np.int32)
    np.add.at(means, cells, observed.values[known])
    np.add.at(counts, cells, np.int32(1))
    with np.errstate(invalid="ignore"):  # 0 / 0 is the NaN of a cell with no values
        means /= counts
    report.repeats = len(cells) - int(np.count_nonzero(counts))
    return means.reshape(size, width), counts.reshape(size, width)
