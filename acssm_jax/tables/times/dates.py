"""Dates, periods, times of day and durations that are written as text.

A pattern splits each distinct cell into its day, clock and offset. There are few distinct ones of
each, so Python can afford to parse those.
"""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from acssm_jax.errors import InputError
from acssm_jax.tables.formats import patterns
from acssm_jax.tables.formats.cells import Sheet, Text
from acssm_jax.tables.names import month_number
from acssm_jax.tables.report import Report, flag, quote
from acssm_jax.tables.times.part_columns import named_part
from acssm_jax.tables.times.zones import DAY, SECOND, Microseconds, parse_offset

_ZONE = r"\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d{1,2}(?::?\d\d)?)?"
_CLOCK = (
    r"(?P<clock>\d{1,2}[:.h]\d\d(?:[:.]\d\d)?)(?:[.,](?P<fraction>\d+))?"
    rf"\s*(?P<half>[ap]\.?m\.?)?{_ZONE}"
)
_STAMP = rf"(?s)^(?P<day>.*?)(?:(?:t|_|,?\s+(?:at\s+)?){_CLOCK})?$"
# Phones and browsers put a narrow no-break space before AM and PM.
_SPACES = ("[\\s\v\xa0\u2009\u202f]{2,}|[\v\xa0\u2009\u202f]", " ")
_ZONE_NAME = re.compile(r":\d\d\s*(?:[AP]M )?\(?([A-Z]{1,4}T|[A-Z][a-z]+/[\w/]+)\)?(?: \d{4})?$")
_DURATION = re.compile(
    r"(?:(-?\d{1,5}) days?,? \+?)?(-?)(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
FINER_THAN_KEPT = "Times were rounded to the microsecond."
# Periods of a year, such as 2024-W05 or Q1 2024.
_PERIOD = r"(?P<letter>[qhsmw])(?:eek|k|tr)?[ .]?(?P<number>[0-9]{1,2})"
_YEAR = r"(?P<year>[0-9]{4})"
_PERIOD_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/:_ ]?{_PERIOD}(?:-?(?P<weekday>[1-7]))?",
        rf"{_PERIOD}(?:[-/_ ]|, ){_YEAR}",
        rf"(?P<number>[1-4])(?P<letter>[qh])[-/ ]?{_YEAR}",
    )
]
_MONTHS_IN = {"m": 1, "q": 3, "h": 6, "s": 6}
_WITHOUT_LETTER = {"week": r"^(\d{4})[-/_ ](\d\d?)$", "quarter": r"^(\d{4})[-/_ ]([1-4])$"}
# One order of day and month is taken if its dates fill this share of an even calendar, and the
# others' less than that.
_EVEN, _UNEVEN, _FEWEST_EVEN_DATES = 0.7, 0.2, 6


class Stamps(NamedTuple):
    wall: Microseconds  # as written, before any offset is taken off
    offset: Float[np.ndarray, " rows"] | None = None  # NaN in rows that state none
    date_order: str | None = None


def is_duration(text: str) -> bool:
    return bool(_DURATION.fullmatch(text))


def parse_durations(sheet: Sheet, column: Text) -> Microseconds:
    def parse(text: str) -> int | None:
        if not (match := _DURATION.fullmatch(text)):
            return None
        days, sign, hours, minutes, seconds = match.groups()
        clock = (int(hours) * 3600 + int(minutes) * 60) * SECOND + round(float(seconds or 0) * 1e6)
        return int(days or 0) * DAY + (-clock if sign else clock)

    durations = _map_distinct(column.levels, parse)
    _refuse(sheet, column, np.isnan(durations), "a duration such as 36:15:00")
    return durations.astype(np.int64)[column.codes]


def parse_clocks(sheet: Sheet, column: Text, report: Report) -> Stamps:
    """Read a column of times of day. Excel may give them a day, which is ignored."""
    plain = patterns.rewritten(
        column.levels,
        _SPACES,
        (r"^(1899-12-3[01]|1900-01-01)[ t]", ""),
        (r"^(\d{1,2})\s*([ap]m)$", r"\1:00\2"),
    )
    parts = patterns.groups(plain, f"^{_CLOCK}$")
    _refuse(sheet, column, _lengths(parts["clock"]) == 0, "a time of day such as 18:30")
    return _spread(Stamps(*_clock_and_offset(sheet, column, parts, report)), column)


def parse_stamps(
    sheet: Sheet, column: Text, order: str | None, usual_order: str | None, report: Report
) -> Stamps:
    """Read a column of dates, each with or without a time of day and an offset."""
    try:
        iso = column.levels.cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        pass
    else:
        return Stamps(iso.to_numpy().view(np.int64)[column.codes])
    plain = patterns.rewritten(
        column.levels,
        _SPACES,
        (r"^(\d{8})[t ](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),  # 20240131T183000
        (r"^(\d\d[a-z]{3}\d{2,4}):", r"\1 "),  # SAS: 31JAN2024:18:30:00
        (r"(\s\d\d?)\s*([ap]m)$", r"\1:00\2"),  # 1/31/2024 6 PM
        (r"^(.+) (\d\d:\d\d:\d\d(?: utc| gmt| [+-]\d{4})?) (\d{4})$", r"\1 \3 \2"),  # C's ctime
    )
    parts = patterns.groups(_with_period_letter(plain, column.name, report), _STAMP)
    days, found = _days(sheet, column, parts["day"], order, usual_order, report)
    clock, offset = _clock_and_offset(sheet, column, parts, report)
    return _spread(Stamps(days * DAY + clock, offset, found), column)


def period_length(text: str, name: str) -> pd.DateOffset | None:
    """Return the day, week or months that a date of the column `name` covers, if not a moment."""
    text = _with_period_letter(pa.array([text.lower()]), name, Report())[0].as_py()
    if match := _match_period(text):
        if match["letter"] != "w":
            return pd.DateOffset(months=_MONTHS_IN[match["letter"]])
        return pd.DateOffset(days=1 if match.groupdict().get("weekday") else 7)
    if re.search(r"\d[:th]\d|\d ?[ap]m|\d \d\d?\.\d\d$", text) or not _fields(text):
        return None
    is_month = len(re.findall(r"[0-9]+|[a-z]+", text)) == 2
    return pd.DateOffset(months=1) if is_month else pd.DateOffset(days=1)


def _spread(stamps: Stamps, column: Text) -> Stamps:
    offset = None if stamps.offset is None else stamps.offset[column.codes]
    return Stamps(stamps.wall[column.codes], offset, stamps.date_order)


def _clock_and_offset(
    sheet: Sheet, column: Text, parts: dict[str, pa.Array], report: Report
) -> tuple[np.ndarray, np.ndarray | None]:
    clock = _map_distinct(parts["clock"], _clock_seconds)
    half = _map_distinct(parts["half"], lambda text: {"a": 0, "p": 1}.get(text[:1]))
    twelve_hour = ~np.isnan(half)
    wrong = np.isnan(clock) | (twelve_hour & (clock >= 13 * 3600))
    clock = np.where(twelve_hour, clock % 43200 + half * 43200, clock)
    nanoseconds = np.zeros(len(clock), np.int64)
    if _lengths(parts["fraction"]).any():
        digits = pc.utf8_rpad(pc.utf8_slice_codeunits(parts["fraction"], 0, 9), 9, "0")
        nanoseconds = digits.cast(pa.int64()).to_numpy()
    # 12:30.5 is minutes and seconds on a stopwatch, and no time of day.
    wrong |= (nanoseconds > 0) & (_lengths(parts["clock"]) < 7)
    offset = _map_distinct(parts["zone"], parse_offset)
    wrong |= np.isnan(offset) & (_lengths(parts["zone"]) > 0)
    _refuse(sheet, column, wrong, "a valid time of day")
    if (nanoseconds % 1000).any():
        report.warn(FINER_THAN_KEPT)
    wall = clock.astype(np.int64) * SECOND + (nanoseconds + 500) // 1000
    return wall, None if np.isnan(offset).all() else offset


def _clock_seconds(text: str) -> int | None:
    hour, minute, second = (int(part or 0) for part in [*re.split("[:.h]", text), "", ""][:3])
    total = hour * 3600 + minute * 60 + second
    return total if minute < 60 and second <= 60 and total <= 86400 else None


def _days(
    sheet: Sheet,
    column: Text,
    texts: pa.Array,
    given: str | None,
    usual: str | None,
    report: Report,
) -> tuple[np.ndarray, str | None]:
    """Return days since 1970, under the one order of day and month that suits every cell."""
    encoded = pc.dictionary_encode(texts)
    distinct, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    fields = [_fields(text) for text in distinct]
    short_year = np.array([bool(parts) and max(map(len, parts)) < 4 for parts in fields])
    # A two-digit year that comes first is rare, except in 24-01-31.
    dashed = any(re.fullmatch(r"\d\d-\d\d-\d\d", text) for text in distinct)
    orders = [given] if given else ["dmy", "mdy", *(["ymd"] if dashed or usual == "ymd" else [])]
    readings = {
        order: np.array([_day_number(parts, order) for parts in fields], float)[codes]
        for order in orders
    }
    fitting = [order for order, days in readings.items() if not np.isnan(days).any()]
    if not fitting:
        raise _no_order_fits(sheet, column, readings, given)
    order = usual if usual in fitting else fitting[0]
    differs = np.any([readings[other] != readings[order] for other in fitting], axis=0)
    if differs.any() and order != usual and (even := _only_even(readings, fitting)):
        order = usual = even
        row = column.first_row(differs)
        day = np.datetime64(int(readings[order][column.codes[row]]), "D")
        report.warn(
            f"{sheet.point_at(column, row)} was read as {day}, since only that order of day and "
            "month spaces the dates evenly. If that is wrong, pass --date-order."
        )
    if differs.any() and order != usual:
        options = " or ".join(f"--date-order {other}" for other in fitting[1:])
        raise sheet.error(
            column,
            column.first_row(differs),
            "could be day first or month first, and no date in the column settles it. "
            f"Pass {flag('date_order', order)} or {options}.",
        )
    if short_year.any() and not given:
        row = column.first_row(short_year[codes])
        day = np.datetime64(int(readings[order][column.codes[row]]), "D")
        report.warn(
            f"{sheet.point_at(column, row)} has a two-digit year, and was read as {day}. "
            "If that is wrong, pass --date-order, or write years in full."
        )
    return readings[order].astype(np.int64), order if len(fitting) == 1 else usual


def _only_even(readings: dict[str, np.ndarray], fitting: list[str]) -> str | None:
    """Return the one order under which the dates nearly fill an even calendar, if there is one."""
    *others, best = sorted((_evenness(readings[order]), order) for order in fitting)
    return best[1] if best[0] >= _EVEN and all(share < _UNEVEN for share, _ in others) else None


def _evenness(days: np.ndarray) -> float:
    """Return the share of an even grid of days, or of months, that the dates fill."""
    ticks = np.unique(days).astype(np.int64)
    if len(ticks) < _FEWEST_EVEN_DATES:
        return 0.0
    months = ticks.view("M8[D]").astype("M8[M]")
    if not np.ptp(ticks - months.astype("M8[D]").view(np.int64)):
        ticks = months.view(np.int64)
    return float(len(ticks) / (np.ptp(ticks) // np.gcd.reduce(np.diff(ticks)) + 1))


def _fields(text: str) -> list[str]:
    """Split a date into three numbers or month names; a month alone gets its first day."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    if match := re.fullmatch(r"([0-9]{4})([0-9]{2})([0-9]{2})", text):
        return list(match.groups())
    if day := _first_day(text):
        return day.isoformat().split("-")
    if re.search(r"\d{4}-?w\d", text):  # a week that its year lacks
        return []
    if not re.fullmatch(r"[0-9a-z][0-9a-z\s,./\-年月日년월일]{0,40}", text):
        return []
    fields = re.findall(r"[0-9]+|[a-z]+", text)
    if len(fields) == 2:
        years = [field for field in fields if field.isdigit() and len(field) == 4]
        return [*years, *(set(fields) - set(years)), "1"] if len(years) == 1 else []
    return fields if len(fields) == 3 else []


def _day_number(fields: list[str], order: str) -> int | None:
    if not fields:
        return None
    if fields[0].isalpha():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif fields[1].isalpha() and (order == "mdy" or len(fields[2]) == 4):
        order = "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4):
        return None
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        date = datetime.date(century + int(year), month_number(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return date.toordinal() - _EPOCH


def _no_order_fits(
    sheet: Sheet, column: Text, readings: dict[str, np.ndarray], given: str | None
) -> InputError:
    failures = {order: np.isnan(days) for order, days in readings.items()}
    hopeless = np.all(list(failures.values()), axis=0)
    if hopeless.any():
        order = f" under --date-order {given}" if given else ""
        return _not_a(sheet, column, hopeless, f"a date or time such as 2024-01-31 18:30{order}")
    first, second = (column.first_row(failures[order]) for order in ("dmy", "mdy"))
    return sheet.error(
        column,
        first,
        f"is not day first, but {quote(column.cell(second))} at {sheet.locate(second)} is not "
        "month first. Write all the dates in one order.",
    )


def _map_distinct(texts: pa.Array, parse: Callable[[str], Any]) -> np.ndarray:
    """Apply `parse` once to each distinct text. None becomes NaN."""
    if len(texts) < patterns.FEW:
        return np.array([parse(text) for text in texts.to_pylist()], float)
    encoded = pc.dictionary_encode(texts)
    parsed = np.array([parse(text) for text in encoded.dictionary.to_pylist()], float)
    return parsed[encoded.indices.to_numpy()]


def _lengths(texts: pa.Array) -> np.ndarray:
    return pc.utf8_length(texts).to_numpy()


def _refuse(sheet: Sheet, column: Text, wrong: np.ndarray, expected: str) -> None:
    if wrong.any():
        raise _not_a(sheet, column, wrong, expected)


def _not_a(sheet: Sheet, column: Text, wrong: np.ndarray, expected: str) -> InputError:
    row = column.first_row(wrong)
    cell = column.cell(row)
    if (zone := _ZONE_NAME.search(cell)) and zone[1] != "GMT":
        # An abbreviation names no one zone: CST is in China, Cuba and Chicago.
        cure = f"Write {zone[1]} as an offset such as +01:00, or remove it and pass --time-zone."
    elif wrong.all():
        cure = "Check --time, or write the column in that way."
    else:
        cure = f"To leave such rows out, pass {flag('missing', quote(cell)[1:-1])}."
    return sheet.error(column, row, f"is not {expected}. {cure}")


def _with_period_letter(texts: pa.Array, name: str, report: Report) -> pa.Array:
    """Write 2024-03 as 2024w03 if the column's name says that it holds weeks, and so quarters."""
    period = named_part(name) or ""
    if period not in _WITHOUT_LETTER or not patterns.matching(texts, _WITHOUT_LETTER[period]).all():
        return texts
    report.warn(f"Column {quote(name)} was read as years and {period}s, as its name says.")
    return patterns.rewritten(texts, (_WITHOUT_LETTER[period], rf"\1{period[0]}\2"))


def _first_day(text: str) -> datetime.date | None:
    """Return the day on which a period in lower case begins: for an ISO week, its Monday."""
    if (match := _match_period(text)) is None:
        return None
    year, number, weekday = (
        int(match["year"]),
        int(match["number"]),
        match.groupdict().get("weekday"),
    )
    try:
        if match["letter"] == "w":
            return datetime.date.fromisocalendar(year, number, int(weekday or 1))
        month = (number - 1) * _MONTHS_IN[match["letter"]] + 1
        return None if weekday else datetime.date(year, month, 1)
    except ValueError:
        return None


def _match_period(text: str) -> re.Match[str] | None:
    return next(filter(None, (spelling.fullmatch(text) for spelling in _PERIOD_SPELLINGS)), None)
