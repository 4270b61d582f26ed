"""From the time columns to one float64 time for each row."""

import dataclasses
import datetime
import re

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.columns.numbers import NumberReader
from acssm_jax.tables.formats.cells import Column, Text, Typed
from acssm_jax.tables.options import PACKED_UNITS, TICKS_PER_SECOND
from acssm_jax.tables.report import flag
from acssm_jax.tables.schema import TimeFormat
from acssm_jax.tables.times import dates, part_columns, parts, zones
from acssm_jax.tables.times.dates import Stamps
from acssm_jax.tables.times.part_columns import shown_parts
from acssm_jax.tables.times.parts import in_order
from acssm_jax.tables.times.zones import (
    DAY,
    EARLIEST,
    EXCEL_EPOCH_DAYS,
    HOUR,
    LATEST,
    SECOND,
    Microseconds,
)

_NUMBER = re.compile(r"(?!\d{1,4}\. ?\d\d?\. ?\d{2})[+\-\u2212]?[\d.,'\s]+([eE][+-]?\d+)?")
_KINDS = {"number": "plain numbers", "date": "dates", "duration": "durations"}
_STAMP = "datetime64[us]"

Times = tuple[Float[np.ndarray, " rows"], TimeFormat]


class TimeReader:
    """Reads a sheet's time columns, in the same terms as `saved` if there is one."""

    def __init__(
        self, numbers: NumberReader, groups: Int[np.ndarray, " rows"], saved: TimeFormat | None
    ) -> None:
        """`groups` numbers the runs of rows within which a time stamp should come only once."""
        self.numbers, self.groups, self.saved = numbers, groups, saved
        self.sheet, self.columns, self.report = numbers.sheet, numbers.columns, numbers.report
        self.cells = [self.sheet[name] for name in self.columns.time]

    def read(self) -> Times:
        time, form = self._single(self.cells[0]) if len(self.cells) == 1 else self._several()
        if self.columns.time_zone and form.kind != "date" and not self.saved:
            problem = "is not a date, so --time-zone cannot apply. For Unix times, add --time-unit."
            raise self._error(0, problem)
        if self.saved and _in_words(form) != _in_words(self.saved):
            cure = "Give the times in the same way."
            if form.kind == self.saved.kind and form.zone is None:
                cure = f"Add the zone, or pass {flag('time_zone', str(self.saved.zone))}."
            raise self._error(
                0,
                f"is one of {_in_words(form)}, but the model was fitted on "
                f"{_in_words(self.saved)}. {cure}",
            )
        return time, form

    def _single(self, column: Column) -> Times:
        if isinstance(column, Typed) and column.values.dtype.kind == "m":
            form = TimeFormat("duration", str(column.values.dtype))
            return self._microseconds(column) / SECOND, form
        if _holds_numbers(column):
            numbers = self._exact_numbers(column)
            unit = self.columns.time_unit or (self.saved and (self.saved.unit or "number"))
            unit = unit or part_columns.evident_unit(self.numbers, column, numbers)
            return self._plain(numbers) if unit == "number" else self._counted(numbers, unit)
        if isinstance(column, Text) and dates.is_duration(column.cell(0)):
            durations = dates.parse_durations(self.sheet, column)
            return durations / SECOND, TimeFormat("duration", "timedelta64[us]")
        if isinstance(column, Typed) and column.zone:
            zone = self.columns.time_zone or zones.zone_name(column.zone)
            form = TimeFormat("date", str(column.values.dtype), zone)
            return zones.to_seconds(self._microseconds(column)), form
        return self._dated(self._stamps(column), TimeFormat("date", _date_type(column)))

    def _several(self) -> Times:
        first, last = self.cells[0], self.cells[-1]
        shown = shown_parts(self.cells)
        is_part = "year" in shown[1:] and shown[0] in parts.PERIODS
        if len(self.cells) > 2 or is_part or self._holds_years(first):
            return self._from_parts()
        day, form = self._day(first)
        if not _holds_numbers(last):
            return self._with_clock(day, last, form)
        hours = self.numbers.times(last)
        if (wrong := (hours < 0) | (hours > 24)).any():
            problem = "is not an hour from 0 to 24, nor a time of day such as 18:30."
            raise self.sheet.error(last, int(wrong.argmax()), problem)
        return self._dated(
            day._replace(wall=day.wall + np.rint(hours * HOUR).astype(np.int64)), form
        )

    def _holds_years(self, column: Column) -> bool:
        """Tell the first of two columns from a whole date, such as 20240131."""
        return _holds_numbers(column) and self.numbers.times(column).min() < 10000

    def _from_parts(self) -> Times:
        names = part_columns.choose_parts(self.numbers, self.cells, self.saved)
        order = in_order(names)
        cells, ordered = [self.cells[i] for i in order], [names[i] for i in order]
        clock = cells.pop() if ordered[-1] == "hour" and not _holds_numbers(cells[-1]) else None
        ordered = ordered[: len(cells)]
        values = [
            part_columns.read_part(self.numbers, cell, name)
            for cell, name in zip(cells, ordered, strict=True)
        ]
        wall, proved = part_columns.join_parts(self.numbers, values, ordered, cells)
        names = tuple(proved[1] if name == ordered[1] else name for name in names)
        prefix, digits = part_columns.period_spelling(cells, ordered)
        unusual = None if names == parts.NAMES[: len(names)] else names
        form = TimeFormat("date", "int64", parts=unusual, prefix=prefix, digits=digits)
        if clock is None:
            return self._dated(Stamps(wall), form)
        return self._with_clock(Stamps(wall), clock, form)

    def _with_clock(self, day: Stamps, column: Column, form: TimeFormat) -> Times:
        clock = self._clock(column)
        stamps = Stamps(day.wall + clock.wall, clock.offset, day.date_order)
        return self._dated(stamps, dataclasses.replace(form, clock=True))

    def _day(self, column: Column) -> tuple[Stamps, TimeFormat]:
        """Read the date that goes with a time of day."""
        form = TimeFormat("date", _date_type(column))
        if _holds_numbers(column):
            unit = "excel" if self.columns.time_unit == "excel" else "yyyymmdd"
            day = Stamps(self._from_count(self.numbers.times(column), unit))
            form = TimeFormat("date", "int64", unit=unit)
        elif isinstance(column, Typed) and column.zone:
            zone = zones.zone_name(column.zone)
            self.columns = dataclasses.replace(self.columns, time_zone=zone)
            day = Stamps(zones.to_wall(self._microseconds(column), zone))
        else:
            day = self._stamps(column)
        if (timed := day.wall % DAY != 0).any():
            problem = "has a time of day already. Pass that column alone to --time."
            raise self._error(int(timed.argmax()), problem)
        return day, form

    def _clock(self, column: Column) -> Stamps:
        if isinstance(column, Text):
            return dates.parse_clocks(self.sheet, column, self.report)
        if column.values.dtype.kind != "m":
            raise self.sheet.error(column, 0, "is not a time of day such as 18:30.")
        return Stamps(self._microseconds(column))

    def _stamps(self, column: Column) -> Stamps:
        if isinstance(column, Text):
            usual = self.saved.date_order if self.saved else None
            order = self.columns.date_order
            return dates.parse_stamps(self.sheet, column, order, usual, self.report)
        if column.values.dtype.kind != "M":
            raise self._error(0, "is not a date.")
        return Stamps(self._microseconds(column))

    def _microseconds(self, column: Typed) -> Microseconds:
        values = column.values
        if np.datetime_data(values.dtype)[0] == "ns":
            return self._from_count(values.view(np.int64), "ns")
        self._check_range(values.astype(f"{values.dtype.kind}8[s]").view(np.int64))
        return values.astype(f"{values.dtype.kind}8[us]").view(np.int64)

    def _exact_numbers(self, column: Column) -> np.ndarray:
        """Return int64 for integers, which may be too long for a float."""
        if isinstance(column, Typed):
            if column.values.dtype.kind in "iu" and column.values.max() < 2**63:
                return column.values.astype(np.int64)
            return self.numbers.times(column)
        numbers = self.numbers.times(column)
        try:
            return column.levels.cast(pa.int64()).to_numpy()[column.codes]
        except pa.ArrowInvalid:
            return numbers

    def _plain(self, numbers: np.ndarray) -> Times:
        origin = self.saved.origin if self.saved else 0
        if numbers.dtype.kind == "f":
            # Spreadsheets store every number as a float, as do DataFrames with gaps.
            whole = self.cells[0].original is None and not (numbers % 1).any()
            return numbers - origin, TimeFormat(
                "number", "int64" if whole else "float64", origin=origin
            )
        low, high = int(numbers.min()), int(numbers.max())
        if not self.saved and max(-low, high) > 2**53:
            origin = low
        reach = max(high - origin, origin - low)
        if float(reach) >= 2**63:
            raise self._error(0, "is too far from the other times. Check the column.")
        shifted = numbers - origin
        time = shifted.astype(np.float64)
        if reach > 2**53 and (time.astype(np.int64) != shifted).any():
            self.report.warn("Times were rounded to 16 significant digits of their span.")
        return time, TimeFormat("number", "int64", origin=origin)

    def _counted(self, numbers: np.ndarray, unit: str) -> Times:
        form = TimeFormat("date", str(numbers.dtype), unit=unit)
        if unit in PACKED_UNITS:
            wall, names = self._unpacked(numbers, unit)
            unusual = None if names == PACKED_UNITS[unit] else names
            return self._dated(Stamps(wall), dataclasses.replace(form, parts=unusual))
        microseconds = self._from_count(numbers, unit)
        if unit not in TICKS_PER_SECOND:
            return self._dated(Stamps(microseconds), form)
        zone = self.columns.time_zone or "UTC"
        return zones.to_seconds(microseconds), dataclasses.replace(form, zone=zone)

    def _unpacked(self, numbers: np.ndarray, unit: str) -> tuple[Microseconds, tuple[str, ...]]:
        names = PACKED_UNITS[unit]
        if self.saved and self.saved.unit == unit:
            names = self.saved.parts or names
        values = parts.unpack(numbers, unit)
        return part_columns.join_parts(self.numbers, values, names, [self.cells[0]] * len(names))

    def _from_count(self, numbers: np.ndarray, unit: str) -> Microseconds:
        if unit in PACKED_UNITS:
            return self._unpacked(numbers, unit)[0]
        if unit == "excel":
            seconds = (numbers - EXCEL_EPOCH_DAYS) * 86400.0
            self._check_range(seconds)
            return np.rint(seconds * 1000).astype(np.int64) * 1000  # spreadsheets keep no more
        ticks = TICKS_PER_SECOND[unit]
        self._check_range(numbers / ticks)
        seconds, rest = np.divmod(numbers, ticks)
        if unit == "ns" and (rest % 1000).any():
            self.report.warn(dates.FINER_THAN_KEPT)
        fraction = np.floor(rest * SECOND / ticks + 0.5)
        return seconds.astype(np.int64) * SECOND + fraction.astype(np.int64)

    def _dated(self, stamps: Stamps, form: TimeFormat) -> Times:
        """Apply the offsets that rows state, and the user's zone to the rows that state none."""
        zone, instants = self.columns.time_zone, stamps.wall.copy()
        self._check_range(instants / SECOND)
        local = np.ones(len(instants), bool) if stamps.offset is None else np.isnan(stamps.offset)
        rows = np.flatnonzero(local)
        if zone and len(rows):
            instants[rows] = zones.from_wall(
                instants[rows],
                zone,
                self.groups[rows],
                lambda row, problem: self._error(int(rows[row]), problem),
                # Events have no order to go by, and an hour seldom moves one to another step.
                self.report.warn if self.columns.aggregate else None,
            )
        if stamps.offset is not None:
            if len(rows) and not zone:
                cure = f"Name its zone, as in {flag('time_zone', 'Europe/Paris')}."
                raise self._error(int(rows[0]), f"has no offset from UTC, but others do. {cure}")
            offsets = stamps.offset[~local].astype(np.int64)
            instants[~local] -= offsets
            fixed = offsets[0] and (offsets == offsets[0]).all()
            zone = zone or (zones.offset_text(int(offsets[0])) if fixed else "UTC")
        form = dataclasses.replace(form, zone=zone, date_order=stamps.date_order)
        return zones.to_seconds(instants), form

    def _check_range(self, seconds: np.ndarray) -> None:
        if (wrong := (seconds < EARLIEST) | (seconds > LATEST)).any():
            problem = "is not between the years 1 and 9999. Mend it, or check --time-unit."
            raise self._error(int(wrong.argmax()), problem)

    def _error(self, row: int, problem: str) -> InputError:
        return self.sheet.error(self.cells[0], row, problem)


def _holds_numbers(column: Column) -> bool:
    if isinstance(column, Typed):
        return column.values.dtype.kind in "iuf"
    sample = column.levels[:25].to_pylist()
    return 2 * sum(bool(_NUMBER.fullmatch(text)) for text in sample) >= len(sample)


def _date_type(column: Column) -> str:
    if isinstance(column, Typed):
        return str(column.values.dtype)
    is_date = column.original is not None and type(column.original[0]) is datetime.date
    return "date" if is_date else _STAMP


def _in_words(form: TimeFormat) -> str:
    if form.kind != "date":
        return _KINDS[form.kind]
    return f"dates {'with' if form.zone else 'without'} a time zone"
