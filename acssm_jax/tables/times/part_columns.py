"""Dates that are given as their parts: which part a column holds, and reading its numbers."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from acssm_jax.errors import InputError
from acssm_jax.tables.columns.numbers import NumberReader
from acssm_jax.tables.formats.cells import Column, Text
from acssm_jax.tables.names import fold, month_number
from acssm_jax.tables.options import PACKED_UNITS, TICKS_PER_SECOND
from acssm_jax.tables.report import flag, quote, quote_all
from acssm_jax.tables.schema import TimeFormat
from acssm_jax.tables.times import parts
from acssm_jax.tables.times.zones import Microseconds

# The first that matches wins, so that "week of year" is a week, and "day of week" a weekday.
_NAMES = {
    "day of the year": r"doy|yday|jday|julian|dayofyear|day of (the )?year|year day",
    "weekday": r"weekday|dow|wday|dayofweek|day of (the )?week|week day",
    "hour": r"hour|hr|hh|stunde|heure|hora",
    "minute": r"minute|min|mi|minuto",
    "second": r"second|sec|ss",
    "day": r"day|dd|dy|dayofmonth|tag|jour|dia",
    "week": r"\w*week(ofyear|num|no|number)?|wk|ww|woy|kw|\w*woche|semaine|semana|settimana",
    "quarter": r"\w*quarter|qtr|qrt|qr|q|yyyyq|quartal|kvartal|kwartaal|trimestre",
    "half": r"half|halfyear|semester|semestre|halbjahr",
    "month": r"\w*month|mon|mth|mnth|mo|yyyymm|monat|mois|mes|mese|maand",
    "year": r"\w*year|yr|yy|yyyy|fy|jahr|annee|ano|anno|jaar",
}
_LETTERS = {"q": "quarter", "t": "quarter", "h": "half", "s": "half", "w": "week", "m": "month"}
# A period's number with its word, such as Q1, W05, M01, "Week 5" or 1Q.
_LETTERED = re.compile(r"(?P<prefix>[^\W\d_]+[ .\-]*)(?P<number>\d{1,3})|(?P<first>\d)[qQ]")
_DAYS = (("month", "day"), ("week", "weekday"), ("epiweek", "weekday"), ("day of the year",))
_WHOLE_DATES = [("year", period) for period in parts.PERIODS] + [
    ("year", *day, *parts.NAMES[3:end]) for day in _DAYS for end in range(3, 7)
]
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_ROMAN = ("I", "II", "III", "IV")
_PERIOD_UNITS = {"month": "yyyymm", "week": "yyyyww", "quarter": "yyyyq"}
_LIKELY_YEARS = (1800, 2200)


def named_part(name: str) -> str | None:
    """Return the part of a date that a name such as "Qtr" or "order_year" speaks of."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", plain)).lower()
    found = (part for part, pattern in _NAMES.items() if re.search(rf"\b({pattern})s?\b", words))
    return next(found, None)


def _lettered_part(cell: str) -> str | None:
    """Return the period that a cell such as "Q1" or "Week 5" is the number of."""
    if not (match := _LETTERED.fullmatch(cell)):
        return None
    word = (match["prefix"] or "q").strip(" .-").lower()
    return _LETTERS.get(word) or named_part(word)


def shown_parts(cells: Sequence[Column]) -> list[str | None]:
    """Return the part that each column's cells or name show it to be, or None."""
    return [
        (_lettered_part(cell.cell(0)) if isinstance(cell, Text) else None) or named_part(cell.name)
        for cell in cells
    ]


def _complete_parts(shown: Sequence[str | None], names: Sequence[str]) -> tuple[str, ...]:
    """Give the columns that show no part the ones that remain, from the year downwards."""
    shown = list(shown)
    for index, name in enumerate(names):
        if name.lower() in ("m", "mm") and shown[index] is None:
            shown[index] = "minute" if "month" in shown or "hour" in shown[:index][-1:] else "month"
    # A day with no month is of the week or the year. An unnamed last column is then its time.
    if "day" in shown and "month" not in shown and None not in shown[:-1]:
        day = "weekday" if "week" in shown else "day of the year"
        shown = [day if part == "day" else part for part in shown]
    for date in sorted(_WHOLE_DATES, key=lambda date: "month" not in date):
        remaining = [part for part in date if part not in shown]
        if len(date) == len(shown) and len(remaining) == shown.count(None):
            return tuple(part or remaining.pop(0) for part in shown)
    raise InputError(
        f"{quote_all(list(names))} do not make a time. Several --time columns are a date and a "
        "time of day; a year and its quarter, week or day; or year, month, day, hour, minute and "
        "second, as far as they go."
    )


def choose_parts(
    numbers: NumberReader, cells: Sequence[Column], saved: TimeFormat | None
) -> tuple[str, ...]:
    """Return the part of the date that each of several columns holds."""
    if saved and saved.parts and len(saved.parts) == len(cells):
        return saved.parts
    shown, stated = shown_parts(cells), PACKED_UNITS.get(numbers.columns.time_unit or "", ())
    if len(stated) == len(cells) == 2:
        return stated[::-1] if shown[1] == "year" else stated
    names = _complete_parts(shown, [cell.name for cell in cells])
    if saved and saved.dtype == "int64" and not saved.unit and "month" not in names:
        numbers.report.warn(f"The model took each {names[1]} for a month. Fit it again.")
    if not saved and len(cells) == 2 and "month" in names and "month" not in shown:
        period, year = (cells[names.index(name)] for name in ("month", "year"))
        is_numbered = not isinstance(period, Text) or numbers.plain_levels(period).all()
        if is_numbered and numbers.times(period).max() <= 4:
            doubt = (
                f"{numbers.sheet.point_at(period, 0)} could be a quarter or a month, since the "
                f"column never passes 4. Pass {flag('time_unit', 'yyyyq')} or --time-unit yyyymm."
            )
            if np.ptp(numbers.times(year)):
                raise InputError(doubt)
            numbers.report.warn(f"{doubt} It was read as a month.")
    return names


def read_part(numbers: NumberReader, column: Column, name: str) -> np.ndarray:
    """Return a part's numbers, which may be written as March, Monday or Q1."""
    if not isinstance(column, Text) or name == "year" or numbers.plain_levels(column).all():
        return numbers.times(column)
    found = np.array([_part_number(text, name) for text in column.levels.to_pylist()], float)
    if np.isnan(found).any():
        row = column.first_row(np.isnan(found))
        cure = f"To leave such rows out, pass {flag('missing', quote(column.cell(row))[1:-1])}."
        raise numbers.sheet.error(column, row, f"is not a {name}. {cure}")
    return found[column.codes]


def period_spelling(cells: Sequence[Column], names: Sequence[str]) -> tuple[str, int]:
    """Return the text before a period's number, and its fewest digits: "W" and 2 for W05."""
    column = next(cell for cell, name in zip(cells, names, strict=True) if name in parts.PERIODS)
    if isinstance(column, Text) and _lettered_part(column.cell(0)):
        matches = [match for text in column.levels.to_pylist() if (match := _LETTERED.match(text))]
        if prefix := matches[0]["prefix"]:
            return prefix, min(len(match["number"] or "") for match in matches)
    return "", 0


def join_parts(
    numbers: NumberReader, values: list[np.ndarray], names: Sequence[str], cells: Sequence[Column]
) -> tuple[Microseconds, tuple[str, ...]]:
    """Return the times of parts that run from the year downwards, and what the parts proved."""
    wall, wrong = parts.join(values, names)
    if wrong.any() and tuple(names) == ("year", "week"):
        other, still_wrong = parts.join(values, ("year", "epiweek"))
        if not still_wrong.any():
            numbers.report.warn(
                f"{numbers.sheet.point_at(cells[1], int(wrong[1].argmax()))} is no ISO week of its "
                "year, so the weeks were read as epidemiological ones, which start on Sunday."
            )
            return other, ("year", "epiweek")
    if wrong.any():
        row, part = np.argwhere(wrong.T)[0]
        cure = "Mend it, or check --time."
        if names[part] == "week":
            cure = "ISO weeks run from 1 to 52, or 53 in some years. For other weeks, give dates."
        elif len(names) == 2 and names[part] == "month":
            cure += f" For weeks, pass {flag('time_unit', 'yyyyww')}; for days, yyyyddd."
        raise numbers.sheet.error(
            cells[part], int(row), f"is not a valid {names[part]} there. {cure}"
        )
    return wall, tuple(names)


def evident_unit(numbers: NumberReader, column: Column, values: np.ndarray) -> str:
    """Recognise 20240131, where taking it for a number would stretch every month's end."""
    name, report = quote(column.name), numbers.report
    named = _PERIOD_UNITS.get(named_part(column.name) or "")
    for unit in filter(None, ("yyyymmdd", "yyyymmddhhmm", "yyyymmddhhmmss", named)):
        if _could_be(values, unit):
            cure = f"If they are plain numbers, pass {flag('time_unit', 'number')}."
            report.warn(f"Column {name} was read as dates, {unit}. {cure}")
            return unit
    low, high = values.min(), values.max()
    ranges = {unit: (3e8 * ticks, 4e9 * ticks) for unit, ticks in TICKS_PER_SECOND.items()}
    if "dat" in fold(name) or low > 36526:
        ranges["excel"] = (20000, 60000)
    hints = {
        unit: "a spreadsheet's serial dates" if unit == "excel" else "Unix times"
        for unit, (least, most) in ranges.items()
        if least < low and high < most
    }
    for period, unit in _PERIOD_UNITS.items():
        if not hints and _could_be(values, unit):
            hints[unit] = f"years and {period}s"
    for unit, what in hints.items():
        report.warn(
            f"Column {name} was read as plain numbers. If they are {what}, "
            f"{flag('time_unit', unit)} reads them as dates."
        )
    return "number"


def _could_be(values: np.ndarray, unit: str) -> bool:
    earliest, latest = (year * 10 ** (len(unit) - len("yyyy")) for year in _LIKELY_YEARS)
    if not earliest < values.min() <= values.max() < latest or (values % 1).any():
        return False
    names = PACKED_UNITS[unit]
    kinds = [names, ("year", "epiweek")] if "week" in names else [names]
    return any(not parts.join(parts.unpack(values, unit), kind)[1].any() for kind in kinds)


def _part_number(text: str, name: str) -> int | None:
    if text.isdecimal():
        return int(text)
    if ordinal := re.fullmatch(r"(\d+)(st|nd|rd|th)( [a-z]+)?", text.lower()):
        return int(ordinal[1])
    if name in ("quarter", "half") and text.upper() in _ROMAN:
        return _ROMAN.index(text.upper()) + 1
    if (match := _LETTERED.fullmatch(text)) and _lettered_part(text) == name.removeprefix("epi"):
        return int(match["number"] or match["first"])
    if name == "weekday" and text[:3].lower() in _WEEKDAYS:
        return _WEEKDAYS.index(text[:3].lower()) + 1
    return month_number(text) if name == "month" else None
