"""Choosing the variables, and reading their values."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.columns.choices import Columns, flag
from acssm_jax.tables.columns.numbers import NumberReader
from acssm_jax.tables.formats.cells import Column, Sheet, Text
from acssm_jax.tables.names import find, fold
from acssm_jax.tables.report import Report, quote, quote_all

_COUNTER_NAME = re.compile(r"row(names?|id|no|num|number)?|index|unnamed:\d+|column1|\.\.\.1|#")
# Between digits a mark tells names apart (1-11 and 11-1), as does a sign (-1, A-).
_INCIDENTAL = re.compile(
    r"""[\u0300-\u036f'"`\u2019]|(?<!\d)[\s_.,;:!]+|[\s_.,;:!]+(?!\d)|(?<=[^\W\d])-(?=\w)"""
)
_MOST_LOOKALIKES = 5
_LIKELY_CODES = frozenset(
    {-200.0, -99.9, -999.9, -9999.9, 999.9, 9999.9, -32768.0, 32767.0, 65535.0, -1.0, -9.0, -99.0}
    | {sign * (10.0**digits - 1) for digits in range(3, 10) for sign in (-1, 1)}
)


def other_columns(sheet: Sheet, columns: Columns) -> list[Column]:
    """Return the columns that the user gave no role."""
    named = set(columns.named)
    return [column for column in sheet.columns if column.name not in named]


def numeric_columns(numbers: NumberReader) -> dict[str, Float[np.ndarray, " rows"]]:
    """Read every column that holds numbers and has no other role, except row counters."""
    sheet, left_out = numbers.sheet, numbers.report.left_out
    chosen = {}
    for column in other_columns(sheet, numbers.columns):
        if not numbers.is_numeric(column):
            left_out[column.name] = why_not_numeric(column, numbers)
            continue
        values = numbers.measurements(column, " To leave the column out, list others in --values.")
        if np.isnan(values).all():
            left_out[column.name] = "it is empty"
        elif _counts_rows(column.name, values, column is sheet.columns[0]):
            left_out[column.name] = "it counts the rows (list it in --values to use it)"
        else:
            chosen[column.name] = values
    return chosen


def why_not_numeric(column: Column, numbers: NumberReader) -> str:
    """Return the reason for leaving out a column that `is_numeric` refuses."""
    what = "text" if isinstance(column, Text) else "times"
    why = f"it holds {what}, such as {quote(column.cell(numbers.odd_cell(column)))}"
    if isinstance(column, Text) and numbers.is_switch(column):
        why += " (list it in --values to read it as 0 and 1)"
    return why


def _counts_rows(name: str, values: np.ndarray, is_first: bool) -> bool:
    if (values != np.floor(values)).any():
        return False
    if _COUNTER_NAME.fullmatch(fold(name)):
        # Filtered or repeated rows keep their old numbers, which are still mostly distinct.
        return 2 * len(np.unique(values)) >= len(values)
    # In a short table a measurement may run 1, 2, 3 by chance.
    if len(values) < (3 if is_first else 20) or values.min() not in (0, 1):
        return False
    return values.max() - values.min() == len(values) - 1 == len(np.unique(values)) - 1


def match_variables(
    names: Sequence[str], variables: Sequence[str], source: str
) -> Int[np.ndarray, " names"]:
    """Return each name's position among `variables`, or -1."""
    found = [find(name, variables, source) for name in names]
    return np.array([-1 if name is None else variables.index(name) for name in found], np.int32)


def warn_of_lookalikes(names: Sequence[str], what: str, report: Report) -> None:
    """Warn of names that differ only in letter case, accents, spaces or punctuation."""
    spellings: dict[str, list[str]] = {}
    for name in names if len(names) > 1 else ():
        bare = name.lower() if name.isascii() else unicodedata.normalize("NFKD", name).casefold()
        spellings.setdefault(_INCIDENTAL.sub("", bare) or name, []).append(name)
    groups = [alike for alike in spellings.values() if len(alike) > 1]
    for alike in groups[:_MOST_LOOKALIKES]:
        report.warn(
            f"{quote_all(alike)} were read as different {what}. If they are one, spell them alike."
        )
    if len(groups) > _MOST_LOOKALIKES:
        report.warn(f"{len(groups) - _MOST_LOOKALIKES:,} more sets of {what} look alike.")


def warn_of_missing_codes(
    values: Float[np.ndarray, "rows variables"], names: Sequence[str], report: Report
) -> None:
    """Warn of a customary code for missing that lies apart from a variable's other values."""
    suspects: dict[float, list[str]] = {}
    for extremes in (np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)):
        for index, code in enumerate(extremes.tolist()):
            if code in _LIKELY_CODES and _stands_apart(values[:, index], code):
                suspects.setdefault(code, []).append(names[index])
    for code, where in suspects.items():
        token = f"{code:.10g}"
        report.warn(
            f"{token} in {quote_all(list(dict.fromkeys(where)), 4)} looks like a code for missing, "
            f"but was read as a value. If it is one, pass {flag('missing', token)}."
        )


def _stands_apart(values: np.ndarray, code: float) -> bool:
    rest = values[(values != code) & ~np.isnan(values)]
    if not len(rest):
        return code <= -99
    gap = np.abs(rest - code).min()
    if abs(code) < 99:  # -1 and -9 are often real, so they must recur among positive values
        return bool(
            rest.min() > 0 and gap > max(2, np.ptp(rest) / 10) and (values == code).sum() > 1
        )
    return bool(gap > np.ptp(rest) / 4 or (code < 0 <= rest.min()))


def no_variables(source: str, report: Report) -> InputError:
    reasons = "".join(f" {quote(name)}: {why}." for name, why in [*report.left_out.items()][:8])
    return InputError(
        f"{source} has no numbers to model.{reasons} Name the columns with --values, or those of "
        "a long table with --variable and --value."
    )
