"""Telling which part of a date a column holds, from its name or its cells."""

import re
import unicodedata
from collections.abc import Sequence

from acssm_jax.errors import InputError
from acssm_jax.tables.formats.cells import Column, Text
from acssm_jax.tables.report import quote_all
from acssm_jax.tables.times import parts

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
LETTERED = re.compile(r"(?P<prefix>[^\W\d_]+[ .\-]*)(?P<number>\d{1,3})|(?P<first>\d)[qQ]")
_DAYS = (("month", "day"), ("week", "weekday"), ("epiweek", "weekday"), ("day of the year",))
_WHOLE_DATES = [("year", period) for period in parts.PERIODS] + [
    ("year", *day, *parts.NAMES[3:end]) for day in _DAYS for end in range(3, 7)
]


def named_part(name: str) -> str | None:
    """Return the part of a date that a name such as "Qtr" or "order_year" speaks of."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", plain)).lower()
    found = (part for part, pattern in _NAMES.items() if re.search(rf"\b({pattern})s?\b", words))
    return next(found, None)


def lettered_part(cell: str) -> str | None:
    """Return the period that a cell such as "Q1" or "Week 5" is the number of."""
    if not (match := LETTERED.fullmatch(cell)):
        return None
    word = (match["prefix"] or "q").strip(" .-").lower()
    return _LETTERS.get(word) or named_part(word)


def shown_parts(cells: Sequence[Column]) -> list[str | None]:
    """Return the part that each column's cells or name show it to be, or None."""
    return [
        (lettered_part(cell.cell(0)) if isinstance(cell, Text) else None) or named_part(cell.name)
        for cell in cells
    ]


def complete_parts(shown: Sequence[str | None], names: Sequence[str]) -> tuple[str, ...]:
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


def in_order(names: Sequence[str]) -> list[int]:
    """Return the positions of the parts, from the year downwards."""
    return sorted(range(len(names)), key=lambda index: parts.ALL_NAMES.index(names[index]))
