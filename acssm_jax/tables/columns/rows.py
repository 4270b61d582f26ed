"""Leaving out the rows that are not observations, and saying so."""

import numpy as np

from acssm_jax.errors import InputError
from acssm_jax.tables.columns.ids import lacks_id, lacks_name
from acssm_jax.tables.formats.annotations import without_annotations
from acssm_jax.tables.formats.cells import MISSING_WORDS, Sheet, missing_words
from acssm_jax.tables.options import Columns
from acssm_jax.tables.report import Report, quote_all


class NoRowsError(InputError):
    """A table has no observation, which is no fault in a part of a larger one."""

    def __init__(self, message: str, report: Report | None = None) -> None:
        super().__init__(message)
        self.report = report or Report()


def keep_observations(sheet: Sheet, columns: Columns, report: Report) -> Sheet:
    """Return the rows that have a time, an id and, in a long table, a variable or a covariate."""
    words = missing_words(columns.missing)
    sheet = without_annotations(sheet, columns, report)
    if not len(sheet):
        raise NoRowsError(f"{sheet.source} has no rows below its header.", report)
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
        raise NoRowsError(
            f"{sheet.source} has no row with a value in each of {quote_all(needed)}.", report
        )
    return sheet.without(dropped)
