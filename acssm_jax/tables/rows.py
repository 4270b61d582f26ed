"""Leaving out the rows that are not observations, and saying so."""

import re

import numpy as np
from jaxtyping import Bool

from acssm_jax.errors import InputError
from acssm_jax.tables.cells import MISSING_WORDS, Sheet, Text, missing_words
from acssm_jax.tables.columns import Columns
from acssm_jax.tables.ids import lacks_id, lacks_name
from acssm_jax.tables.report import Report, plural, quote_all

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|gesamt|summe)\b", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?[\d.,]*\d")


def keep_observations(sheet: Sheet, columns: Columns, report: Report) -> Sheet:
    """Return the rows that have a time, an id and, in a long table, a variable or an input."""
    if not len(sheet):
        raise InputError(f"{sheet.source} has no rows below its header.")
    words = missing_words(columns.missing)
    sheet = sheet.without(_annotations(sheet, columns, report))
    sheet = sheet.without(_totals_by_id(sheet, columns, report))
    no_time = np.any([sheet[name].blank(MISSING_WORDS | words) for name in columns.time], axis=0)
    dropped = no_time.copy()
    if no_time.any():
        report.empty_rows = int(np.all([column.blank() for column in sheet.columns], axis=0).sum())
        report.rows_without_time = int(no_time.sum()) - report.empty_rows
    for name in columns.id:
        dropped |= lacks_id(sheet[name], words, report)
    report.rows_without_id = int(dropped.sum() - no_time.sum())
    if columns.variable is not None:
        nameless = lacks_name(sheet[columns.variable], words) & ~dropped
        for name in set(columns.set_aside).intersection(sheet.names):
            nameless &= sheet[name].blank(MISSING_WORDS | words) | (name == columns.target)
        report.rows_without_variable = int(nameless.sum())
        dropped |= nameless
    report.rows = int((~dropped).sum())
    if not report.rows:
        needed = [*columns.id, *columns.time, *filter(None, [columns.variable])]
        raise InputError(f"{sheet.source} has no row with a value in each of {quote_all(needed)}.")
    return sheet.without(dropped)


def _annotations(sheet: Sheet, columns: Columns, report: Report) -> Bool[np.ndarray, " rows"]:
    """Mark repeats of the header, a row of units below it, and a row of totals at the end."""
    time = sheet[columns.time[0]]
    if not isinstance(time, Text) or len(sheet) < 2:
        return np.zeros(len(sheet), bool)
    marked = time.blank(frozenset({time.name.lower()}))
    if marked.any():
        report.warn(f"{sheet.source}: skipped {plural(int(marked.sum()), 'repeat')} of the header.")
    filled = np.flatnonzero(~time.blank(MISSING_WORDS) & ~marked)
    if len(filled) < 2:
        return marked
    first, last = int(filled[0]), int(filled[-1])
    if not re.search(r"\d", time.cell(first)) and not any(
        _NUMBER.fullmatch(column.cell(first)) for column in sheet.columns
    ):
        marked[first] = True
        report.warn(f"{sheet.source}, {sheet.locate(first)}: skipped as a row of units.")
    if _TOTAL.match(time.cell(last)):
        marked[last] = True
        report.warn(f"{sheet.source}, {sheet.locate(last)}: skipped as a row of totals.")
    return marked


def _totals_by_id(sheet: Sheet, columns: Columns, report: Report) -> Bool[np.ndarray, " rows"]:
    """Mark a last row that has "Total" for its id, and in which the times were summed as well."""
    marked = np.zeros(len(sheet), bool)
    ids = sheet[columns.id[0]] if columns.id else None
    if not isinstance(ids, Text) or ids.original is not None or len(sheet) < 3:
        return marked
    (totals,) = np.nonzero(ids.blank(frozenset({"total", "totals", "grand total", "sum"})))
    if len(totals) != 1 or not ids.blank()[totals[0] + 1 :].all():
        return marked
    time = sheet[columns.time[0]]
    stamps = time.codes if isinstance(time, Text) else time.values
    # A series that is called "Total" shares its times with the others.
    if (stamps == stamps[totals[0]]).sum() == 1:
        marked[totals] = True
        report.warn(f"{sheet.source}, {sheet.locate(int(totals[0]))}: skipped as a row of totals.")
    return marked
