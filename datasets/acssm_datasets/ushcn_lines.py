"""The fixed-width lines of USHCN, in GHCN-Daily's layout and in CDIAC's.

A line is one month of one variable: the station, year (4 characters), month (2) and variable
(4), then for each of 31 days a value (5) and its measurement, quality and source flags.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from acssm_datasets.streams import Lines, archive_members, line_error, quoted, text_lines

VARIABLES = ("PRCP", "SNOW", "SNWD", "TMAX", "TMIN")
FIRST_YEAR, END_YEAR = 1990, 1994

_MONTHS = np.arange(f"{FIRST_YEAR}-01", f"{END_YEAR}-02", dtype="datetime64[M]")
_MONTH_STARTS = (_MONTHS.astype("datetime64[D]") - np.datetime64(f"{FIRST_YEAR}-01-01")).astype(int)
_COLUMNS = {name.encode(): column for column, name in enumerate(VARIABLES)}
_DAY = np.dtype([("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")])
_MISSING = -9999


class LineLayout(NamedTuple):
    """The width of a station's id, and for each variable `(raw - zero) * unit` in mm or °C."""

    id_width: int
    zero: tuple[float, ...]
    unit: tuple[float, ...]


GHCN = LineLayout(11, zero=(0, 0, 0, 0, 0), unit=(0.1, 1, 1, 0.1, 0.1))
CDIAC = LineLayout(6, zero=(0, 0, 0, 32, 32), unit=(0.254, 2.54, 25.4, 5 / 9, 5 / 9))


class Station(NamedTuple):
    """A station's days of 1990-93 in mm and °C, and the years that its lines span."""

    id: str
    first_year: int
    last_year: int
    values: Float[np.ndarray, "day variable"]


def read_stations(paths: list[Path]) -> Iterator[Station]:
    """Yield the stations of GHCN's archive or of CDIAC's state files, one at a time."""
    seen = set()
    for path in paths:
        layout = GHCN if path.name.endswith(".tar.gz") else CDIAC
        parts = archive_members(path, ".dly") if layout is GHCN else [(str(path), text_lines(path))]
        for source, lines in parts:
            for group in _by_station(lines, layout):
                station = _read_station(source, group, layout)
                if station.id in seen:
                    problem = f"station {station.id} has come before; its lines must be together"
                    raise line_error(source, group[0][0], problem)
                seen.add(station.id)
                yield station


def _by_station(lines: Lines, layout: LineLayout) -> Iterator[list[tuple[int, bytes]]]:
    id_width = layout.id_width
    for _, group in itertools.groupby(lines, key=lambda numbered: numbered[1][:id_width]):
        yield list(group)


def _read_station(source: str, lines: list[tuple[int, bytes]], layout: LineLayout) -> Station:
    start = layout.id_width
    width = start + 10 + 31 * _DAY.itemsize
    years = set()
    months: dict[tuple[int, int], tuple[int, bytes]] = {}
    for number, line in lines:
        if len(line) != width:
            raise line_error(source, number, f"it has {len(line)} characters instead of {width}")
        date = line[start : start + 6]
        year, month = divmod(int(date), 100) if date.isdigit() else (0, 0)
        if not 1 <= month <= 12:
            raise line_error(source, number, f"{quoted(date)} is not a year and month")
        years.add(year)
        if FIRST_YEAR <= year < END_YEAR and (name := line[start + 6 : start + 10]) in _COLUMNS:
            key = (12 * (year - FIRST_YEAR) + month - 1, _COLUMNS[name])
            if key in months:
                raise line_error(source, number, f"it repeats the month of line {months[key][0]}")
            months[key] = (number, line[start + 10 :])
    number, line = lines[0]
    if not line[:start].isalnum():
        raise line_error(source, number, f"{quoted(line[:start])} is not a station's id")
    values = (_read_days(source, months) - layout.zero) * layout.unit
    return Station(line[:start].decode(), min(years), max(years), values)


def _read_days(
    source: str, months: dict[tuple[int, int], tuple[int, bytes]]
) -> Float[np.ndarray, "day variable"]:
    """Lay out lines, keyed by month and column, as days; NaN where missing or quality-flagged."""
    numbers = [number for number, _ in months.values()]
    days = np.frombuffer(b"".join(text for _, text in months.values()), _DAY).reshape(-1, 31)
    try:
        raw = days["value"].astype(np.int64)
    except ValueError:
        for (row, day), text in np.ndenumerate(days["value"]):
            if not text.strip().removeprefix(b"-").isdigit():
                problem = f"{quoted(bytes(text))}, the value of day {day + 1}, is not a number"
                raise line_error(source, numbers[row], problem) from None
        raise
    row, day = np.nonzero((raw != _MISSING) & (days["quality"] == b" "))
    month, column = np.array(list(months), np.int64).reshape(-1, 2)[row].T
    time = _MONTH_STARTS[month] + day
    if (beyond := np.flatnonzero(time >= _MONTH_STARTS[month + 1])).size:
        problem = f"it has a value for day {day[beyond[0]] + 1}, which that month does not have"
        raise line_error(source, numbers[row[beyond[0]]], problem)
    values = np.full((_MONTH_STARTS[-1], len(VARIABLES)), np.nan)
    values[time, column] = raw[row, day]
    return values
