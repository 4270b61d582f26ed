"""Text that names a period of a year, such as 2024-W05 or Q1 2024, as the period's first day."""

import datetime
import re

import pyarrow as pa

from acssm_jax.tables import patterns
from acssm_jax.tables.report import Report, quote
from acssm_jax.tables.times.part_names import named_part

_NUMBER = r"(?P<letter>[qhsmw])(?:eek|k|tr)?[ .]?(?P<number>[0-9]{1,2})"
_YEAR = r"(?P<year>[0-9]{4})"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/:_ ]?{_NUMBER}(?:-?(?P<weekday>[1-7]))?",
        rf"{_NUMBER}(?:[-/_ ]|, ){_YEAR}",
        rf"(?P<number>[1-4])(?P<letter>[qh])[-/ ]?{_YEAR}",
    )
]
_MONTHS_IN = {"m": 1, "q": 3, "h": 6, "s": 6}
_WITHOUT_LETTER = {"week": r"^(\d{4})[-/_ ](\d\d?)$", "quarter": r"^(\d{4})[-/_ ]([1-4])$"}


def with_period_letter(texts: pa.Array, name: str, report: Report) -> pa.Array:
    """Write 2024-03 as 2024w03 if the column's name says that it holds weeks, and so quarters."""
    period = named_part(name) or ""
    if period not in _WITHOUT_LETTER or not patterns.matching(texts, _WITHOUT_LETTER[period]).all():
        return texts
    report.warn(f"Column {quote(name)} was read as years and {period}s, as its name says.")
    return patterns.rewritten(texts, (_WITHOUT_LETTER[period], rf"\1{period[0]}\2"))


def first_day(text: str) -> datetime.date | None:
    """Return the day on which a period in lower case begins: for an ISO week, its Monday."""
    match = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if match is None:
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
