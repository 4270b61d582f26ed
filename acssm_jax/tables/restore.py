"""From series and internal times back to the user's id and time columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.formats.frames import clock_text
from acssm_jax.tables.options import PACKED_UNITS, TICKS_PER_SECOND
from acssm_jax.tables.schema import Schema, TimeFormat
from acssm_jax.tables.table import Table
from acssm_jax.tables.times import parts, zones
from acssm_jax.tables.times.parts import in_order
from acssm_jax.tables.times.zones import (
    DAY,
    EXCEL_EPOCH_DAYS,
    HOUR,
    SECOND,
    Microseconds,
    to_microseconds,
)


def key_columns(
    table: Table, series: Int[np.ndarray, " rows"], time: Float[np.ndarray, " rows"]
) -> pd.DataFrame:
    """Return the id and time columns, each once, for rows of `table`'s series at `time`.

    A column that is both id and time, such as `year`, holds the time. If that differs from the id
    in any row, as after New Year, the id is kept beside it as `series_year`.

    Args:
        table: the table that `series` indexes.
        series: each row's series.
        time: each row's time, in the terms of `Table.time`.

    Returns:
        The columns under the user's names, and in the user's types.

    Raises:
        InputError: as `time_columns` does.

    Example:
        >>> from acssm_jax.tables import Columns, read_table
        >>> frame = pd.DataFrame({"shop": ["a"], "day": [1], "x": [2]})
        >>> table = read_table(frame, Columns(id="shop", time="day"))
        >>> key_columns(table, np.array([0]), np.array([2.0])).to_dict("list")
        {'shop': ['a'], 'day': [2]}
    """
    frame = table.ids.take(series).reset_index(drop=True)
    for name, values in time_columns(table.schema, time).items():
        if name in frame:
            if _same_cells(frame[name], values):
                continue
            spare = f"series_{name}"
            while spare in frame or spare in table.schema.columns.time:
                spare += "_"
            frame = frame.rename(columns={name: spare})
        frame[name] = values
    return frame


def time_columns(schema: Schema, time: Float[np.ndarray, " rows"]) -> pd.DataFrame:
    """Return the user's time columns, such that reading them gives `time` again.

    Args:
        schema: that of the table whose times these are.
        time: times in the terms of `Table.time`.

    Returns:
        The columns under the user's names, and in the user's types.

    Raises:
        InputError: if a date is not within the years 1 to 9999, or the columns cannot tell the
            two passes of a repeated hour apart.

    Example:
        >>> from acssm_jax.tables import Columns, read_table
        >>> frame = pd.DataFrame({"year": [2024], "quarter": ["Q4"], "x": [2]})
        >>> table = read_table(frame, Columns(time="year,quarter"))
        >>> time_columns(table.schema, table.time).to_dict("list")
        {'year': [2024], 'quarter': ['Q4']}
    """
    form, names = schema.time, schema.columns.time
    time = np.asarray(time, np.float64)
    columns: list[Any]
    if form.kind == "number":
        whole = form.dtype == "int64" and not (time % 1).any()
        fits = np.abs(time + form.origin).max(initial=0) < 2**63
        columns = [(time.astype(np.int64) if whole and fits else time) + form.origin]
    elif form.kind == "duration":
        columns = [_in_unit(pd.TimedeltaIndex(to_microseconds(time).view("m8[us]")), form.dtype)]
    else:
        columns = _date_columns(to_microseconds(time), form, len(names))
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def time_text(schema: Schema, time: float) -> str:
    """Spell a time for a message."""
    times = np.array([time])
    if schema.time.kind == "date":
        return str(pd.Timestamp(local_times(schema, times)[0])).removesuffix(" 00:00:00")
    if schema.time.kind == "duration":
        return clock_text(int(to_microseconds(times)[0]))
    return str(time_columns(schema, times).iloc[0, 0])


def local_times(schema: Schema, time: Float[np.ndarray, " rows"]) -> np.ndarray:
    """Return what the clock on the wall shows at a table's times, which must be dates.

    Args:
        schema: that of the table whose times these are.
        time: times in the terms of `Table.time`.

    Returns:
        An array of `datetime64[us]` with no zone. Over a clock change it skips or repeats an hour.

    Example:
        >>> from acssm_jax.tables import Columns, read_table
        >>> frame = pd.DataFrame({"t": ["2024-07-01 07:00Z"], "x": [1]})
        >>> table = read_table(frame, Columns(time="t", time_zone="Europe/Paris"))
        >>> str(local_times(table.schema, table.time)[0])
        '2024-07-01T09:00:00.000000'
    """
    return zones.to_local(schema.time.zone, time).view("M8[us]")


def _date_columns(instants: Microseconds, form: TimeFormat, count: int) -> list[Any]:
    if count == 1 and form.unit in TICKS_PER_SECOND:
        ticks = TICKS_PER_SECOND[form.unit]
        if ticks > SECOND:
            fits = np.abs(instants).max(initial=0) < 2**63 // 1000
            return [instants * (1000 if fits else 1000.0)]
        return [_quotient(instants, SECOND // ticks, form.dtype == "int64")]
    if count == 1 and form.unit is None:
        return [_stamps(instants, form.zone, form.dtype)]
    wall = zones.to_wall(instants, form.zone)
    twice = form.zone is not None and np.not_equal(*zones.both_readings(wall, form.zone)).any()
    has_date = count == 2 and (form.unit is not None or form.dtype != "int64")
    names = form.parts or parts.NAMES[:count]
    ordered = [names[index] for index in in_order(names)]
    if count == 1 or not (has_date or ordered[-1] == "hour"):
        if twice:
            raise InputError(
                f"Some of these times come twice in {form.zone}, as the clocks go back, and the "
                "time columns cannot tell them apart. Use one column of dates with offsets."
            )
        if count == 1:
            return [_counted(wall, form)]
        return _as_written(parts.split(wall, ordered), ordered, names, form)
    time_of_day = wall % DAY
    midnight = wall - time_of_day
    # A bare hour cannot tell the two passes of a repeated hour apart; a clock with an offset can.
    hour = (
        _clocks(wall, instants, form) if form.clock or twice else _quotient(time_of_day, HOUR, True)
    )
    if has_date:
        day = _counted(midnight, form) if form.unit else _stamps(midnight, None, form.dtype)
        return [day, hour]
    return _as_written([*parts.split(midnight, ordered[:-1]), hour], ordered, names, form)


def _as_written(
    values: list[Any], ordered: Sequence[str], names: Sequence[str], form: TimeFormat
) -> list[Any]:
    """Put the parts in the user's order, and a period's number behind its letter, as in Q1."""
    if form.prefix and values[1].dtype.kind == "i":
        spelt = [f"{form.prefix}{number:0{form.digits}}" for number in range(367)]
        values[1] = np.array(spelt, object)[values[1]]
    return [values[ordered.index(name)] for name in names]


def _clocks(wall: Microseconds, instants: Microseconds, form: TimeFormat) -> pd.Series:
    time_of_day = wall % DAY
    clock = pd.Series(time_of_day).map(
        {tick: clock_text(tick) for tick in set(time_of_day.tolist())}
    )
    if form.zone is not None and len(wall):
        offsets = wall - instants
        clock += pd.Series(offsets).map(
            {gap: zones.offset_text(gap) for gap in set(offsets.tolist())}
        )
    return clock


def _counted(wall: Microseconds, form: TimeFormat) -> np.ndarray:
    if form.unit in PACKED_UNITS:
        return parts.pack(wall, form.unit, form.parts)
    return _quotient(wall + EXCEL_EPOCH_DAYS * DAY, DAY, form.dtype == "int64")


def _quotient(microseconds: Microseconds, unit: int, prefer_integers: bool) -> np.ndarray:
    whole, rest = np.divmod(microseconds, unit)
    return whole if prefer_integers and not rest.any() else whole + rest / unit


def _stamps(instants: Microseconds, zone: str | None, dtype: str) -> Any:
    stamps = zones.to_stamps(instants, zone)
    if dtype == "date" and zone is None and not (instants % DAY).any():
        return stamps.date
    if zone is not None and zones.parse_offset(zone) is None:
        stamps = stamps.tz_convert(zone)  # to the kind of zone object that this pandas makes
    return _in_unit(stamps, dtype)


def _in_unit(times: Any, dtype: str) -> Any:
    """Return times in the resolution of `dtype`, unless that would change them."""
    try:
        unit = dtype.partition("[")[2].rstrip("]") or "us"
        return type(times)(times.array.as_unit(unit, round_ok=False))
    except ValueError:
        return times


def _same_cells(ids: pd.Series, times: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(times):
        return bool((pd.to_numeric(ids.astype(object), errors="coerce") == times).all())
    return bool((ids.astype(str) == times.astype(str)).all())
