"""Reading a table: a first one by the user's choices, and later ones by a saved schema."""

import dataclasses
from typing import Any

import numpy as np

from acssm_jax.errors import InputError
from acssm_jax.tables import advice, aggregation, exclusion, limits
from acssm_jax.tables.columns import checks, variables
from acssm_jax.tables.columns.covariates import read_known, read_static
from acssm_jax.tables.columns.fields import SheetFields
from acssm_jax.tables.columns.ids import rank, read_series
from acssm_jax.tables.columns.numbers import NumberReader
from acssm_jax.tables.columns.roles import first_roles, later_roles
from acssm_jax.tables.columns.rows import keep_observations
from acssm_jax.tables.columns.targets import read_outcome, read_target
from acssm_jax.tables.formats.cells import Sheet
from acssm_jax.tables.formats.sources import Source, open_source
from acssm_jax.tables.options import Columns, as_ranges
from acssm_jax.tables.report import Report, flag, quote, quote_all
from acssm_jax.tables.schema import Schema, TimeFormat
from acssm_jax.tables.table import Calendar, Places, Table
from acssm_jax.tables.times.parse import TimeReader
from acssm_jax.tables.times.zones import get_zone, to_microseconds, to_stamps

# How one file was saved binds no other, so these are only fallbacks for a later table.
_PER_FILE: dict[str, Any] = dict.fromkeys(("date_order", "decimal", "encoding", "sheet"))
_SUNDAY = 6
_KEYWORDS = [field.name for field in dataclasses.fields(Columns)]


def read_table(source: Source, columns: Columns) -> Table:
    """Read a table for the first time.

    Args:
        source: the path of a CSV, TSV, Parquet or Excel file, a pandas DataFrame, or any frame
            with an Arrow stream, such as polars'.
        columns: which column is what.

    Returns:
        The table. Its `report` says what was left out or assumed, and its `schema` reads later
        tables in the same way.

    Raises:
        InputError: for bad or ambiguous input, with its place and the cure.

    Example:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"day": [1, 2], "promo": [False, True], "sold": [90, 190]})
        >>> table = read_table(frame, Columns(time="day", known="promo"))
        >>> table.schema.variables, table.known.tolist()
        (('sold',), [[0.0], [1.0]])
    """
    report = Report()
    sheet = open_source(source, columns, None, report)
    table = _assemble(sheet, first_roles(sheet, columns), None, report, queries=False)
    if columns.aggregate:
        table = dataclasses.replace(table, schema=aggregation.settle_steps(table))
    elif not report.repeats:
        advice.warn_of_absent_zeros(table)
    return _finish(table, columns.exclude)


def read_against(
    source: Source, schema: Schema, *, calendar: Calendar | None = None, **choices: Any
) -> Table:
    """Read a later table in a model's terms. Any column but the ids and times may be absent.

    Args:
        source: as for `read_table`.
        schema: that of the table on which the model was fitted.
        calendar: if this is a part of a larger table, what `calendar_of` gave for the whole.
        **choices: fields of `Columns` that differ for this table, such as `encoding`. `missing`
            and `exclude` add to the schema's.

    Returns:
        A table with the schema's variables, covariates and classes, in the schema's order.

    Raises:
        InputError: for bad or ambiguous input, or times of another kind than the schema's.

    Example:
        >>> import pandas as pd
        >>> first = read_table(pd.DataFrame({"t": [1], "a": [2], "b": [3]}), Columns(time="t"))
        >>> read_against(pd.DataFrame({"t": [2], "b": [5]}), first.schema).values.tolist()
        [[nan, 5.0]]
    """
    events = dataclasses.replace(read_events(source, schema, **choices), calendar=calendar)
    return _finish(events, choices.get("exclude"))


def read_events(source: Source, schema: Schema, **choices: Any) -> Table:
    """Read a later table as `read_against` does, but neither aggregate nor exclude its rows yet.

    Args:
        source: as for `read_table`.
        schema: that of the table on which the model was fitted.
        **choices: as for `read_against`.

    Returns:
        A row for each series and time that the source has.

    Example:
        >>> import pandas as pd
        >>> log = pd.DataFrame({"t": [1, 2, 4, 4], "sold": [1, 1, 2, 3]})
        >>> table = read_table(log, Columns(time="t", aggregate="sum"))
        >>> table.values.T.tolist(), read_events(log, table.schema).values.T.tolist()
        ([[1.0, 1.0, 0.0, 5.0]], [[1.0, 1.0, 5.0]])
    """
    return _read_later(source, schema, choices, queries=False)


def read_queries(source: Source, schema: Schema, **choices: Any) -> Table:
    """Read the ids, times and covariates of the rows to predict at, or of a plan for the future.

    Args:
        source: as for `read_table`.
        schema: that of the table on which the model was fitted.
        **choices: fields of `Columns` that differ for this table, such as `encoding`.

    Returns:
        A table whose `values` have no columns. Its report lists the columns that were not used.
        A covariate that a row lacks is NaN, for `known_at` to fill from the history or refuse.

    Raises:
        InputError: as `read_against` does.

    Example:
        >>> import pandas as pd
        >>> first = read_table(pd.DataFrame({"t": [1], "a": [2]}), Columns(time="t"))
        >>> read_queries(pd.DataFrame({"t": [3, 2]}), first.schema).time.tolist()
        [2.0, 3.0]
    """
    queries = _read_later(source, schema, choices, queries=True)
    return aggregation.to_steps(queries) if schema.aggregation else queries


def _finish(table: Table, exclude: Any) -> Table:
    """Aggregate the rows, and mask the schema's excluded times and those of `exclude`."""
    if table.schema.aggregation:
        table = aggregation.aggregated(table, table.last_time)
    if exclude := as_ranges(exclude):
        ranges = exclusion.parse_ranges(exclude, table.schema)
        schema = dataclasses.replace(table.schema, excluded=table.schema.excluded + ranges)
        table = dataclasses.replace(table, schema=schema)
        if not table.calendar:
            exclusion.check_ranges(table, ranges)
    table = exclusion.without_excluded(table)
    if not table.calendar:
        advice.warn_of_partial_step(table)
    return table


def _read_later(source: Source, saved: Schema, choices: dict[str, Any], *, queries: bool) -> Table:
    if unknown := [keyword for keyword in choices if keyword not in _KEYWORDS]:
        raise TypeError(f"{quote(unknown[0])} is not one of {quote_all(_KEYWORDS, 20)}.")
    report = Report()
    given = {keyword: choice for keyword, choice in choices.items() if _is_given(choice)}
    if given.get("aggregate", saved.columns.aggregate) != saved.columns.aggregate:
        raise InputError(
            f"The model was not fitted with --aggregate {given['aggregate']}. "
            "Leave that out, or fit again with it."
        )
    columns = dataclasses.replace(saved.columns, **(_PER_FILE | given))
    if "missing" in given:
        columns = dataclasses.replace(columns, missing=(*saved.columns.missing, *columns.missing))
    sheet = open_source(source, columns, saved, report)
    columns = later_roles(sheet, columns, saved, queries=queries)
    return _assemble(sheet, columns, saved, report, queries=queries)


def _is_given(choice: Any) -> bool:
    return choice is not None and not (isinstance(choice, list) and not choice)


def _assemble(
    sheet: Sheet, columns: Columns, saved: Schema | None, report: Report, *, queries: bool
) -> Table:
    if columns.time_zone:
        get_zone(columns.time_zone)
    sheet = keep_observations(sheet, columns, report)
    numbers = NumberReader(sheet, columns, saved, report)
    fields, series = SheetFields(numbers), read_series(sheet, columns.id)
    if not saved:
        for name in columns.set_aside:
            if name not in (*sheet.names, *fields.variables):
                raise InputError(f"{sheet.source}: no row of {quote(name)} has an id and a time.")
    for position in range(len(columns.id)):
        ids = dict.fromkeys(key[position] for key in series.keys)
        checks.warn_of_lookalikes(list(ids), "ids", report)
    groups = series.codes
    if fields.is_long and columns.time_zone:
        groups = groups.astype(np.int64) * len(fields.variables) + fields.codes
    row_time, time_format = TimeReader(numbers, groups, saved.time if saved else None).read()

    # A time point is a distinct pair of series and time.
    time_codes, times = rank(row_time + 0.0)  # adding zero makes -0.0 plain zero
    # Most pairs are distinct, so the hash table of `rank` would be several times their size.
    pairs, points = np.unique(
        series.codes.astype(np.int64) * len(times) + time_codes, return_inverse=True
    )
    owner, time_index = np.divmod(pairs, len(times))
    num_series = len(series.keys)

    known = read_known(fields, points, owner, saved.known if saved else None, queries=queries)
    static = read_static(
        fields, series.codes, num_series, saved.static if saved else None, queries=queries
    )
    if queries and saved:
        observed = variables.no_values(len(sheet))
        _note_unused(sheet, columns, saved, report)
    else:
        observed = variables.read_values(fields, saved)
    limits.check_pivot(sheet.source, len(pairs), len(observed.names))
    values, counts = variables.merge_repeats(observed, points, len(pairs), numbers)
    _note_clock_change(counts, times[time_index], time_format, report)

    target = classes = outcome = outcome_classes = None
    if field := fields.find(columns.target):
        target, classes = read_target(field, points, len(pairs), saved)
    elif columns.target:
        report.absent.append(columns.target)
    if field := fields.find(columns.outcome):
        outcome, outcome_classes = read_outcome(field, series.codes, num_series, saved)

    if saved:
        schema = dataclasses.replace(saved, time=time_format, decimal=numbers.mark or saved.decimal)
    else:
        found = (classes, numbers.mark, known.covariates, static.covariates, outcome_classes)
        units = tuple(numbers.units.items())
        schema = Schema(columns, observed.names, time_format, *found, units)
    return Table(
        schema=schema,
        keys=series.keys,
        id_arrays=dict(zip(schema.columns.id, series.ids.values(), strict=True)),
        offsets=np.searchsorted(owner, np.arange(num_series + 1)),
        time=times[time_index],
        values=values,
        counts=counts,
        target=target,
        report=report,
        known=known.values,
        static=static.values,
        outcome=outcome,
        places=_places(sheet, points) if queries else None,
    )


def _note_clock_change(
    counts: np.ndarray, time: np.ndarray, form: TimeFormat, report: Report
) -> None:
    """Offer --time-zone if all repeated times are in the small hours of a Sunday."""
    if not report.repeats or form.kind != "date" or form.zone:
        return
    repeated = to_stamps(to_microseconds(time[(counts > 1).any(axis=1)]), None)
    if (np.isin(repeated.hour, (1, 2, 3)) & (repeated.day_of_week == _SUNDAY)).all():
        report.warn(
            f"Times such as {repeated[0]} come twice. If the clocks went back then, name their "
            f"zone, as in {flag('time_zone', 'America/New_York')}."
        )


def _places(sheet: Sheet, points: np.ndarray) -> Places:
    return Places(sheet.source, np.unique(points, return_index=True)[1], sheet.locate)


def _note_unused(sheet: Sheet, columns: Columns, saved: Schema, report: Report) -> None:
    """List the columns of a query that might be expected to steer its answer, but do not."""
    for column in variables.other_columns(sheet, columns):
        if column.name in (saved.columns.variable, saved.columns.value) or column.blank().all():
            continue
        why = "the model does not use it in a query. For a covariate, fit with --known"
        if column.name in (saved.columns.target, saved.columns.outcome):
            why = "it is predicted, and never an input"
        report.left_out[column.name] = why
