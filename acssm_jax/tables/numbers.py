"""Numbers as people write them: decimal commas, grouped thousands, codes for missing."""

import functools
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float

from acssm_jax.errors import InputError
from acssm_jax.tables.cells import MISSING_WORDS, Column, Sheet, Text, token_number
from acssm_jax.tables.columns import Columns, flag
from acssm_jax.tables.patterns import matching
from acssm_jax.tables.report import Report, quote

# Beyond this a variance overflows.
LARGEST = 1e150
_OTHER_MARK = {".": ",", ",": "."}
_DOUBTFUL = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_TO_ASCII = {chr(0xFF01 + offset): chr(0x21 + offset) for offset in range(10, 25)}
_TO_ASCII |= {
    "\u2212": "-",
    "\u2013": "-",
    "\u2019": "'",
    "\xa0": " ",
    "\u202f": " ",
    "\u2009": " ",
}
_TRUTH = frozenset({"true", "false"})


def _pattern(mark: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER_MARK[mark]} ']\d{{3}})+)"
    return rf"^[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$"


class _Survey(NamedTuple):
    levels: pa.Array
    valid: dict[str, Bool[np.ndarray, " levels"]]  # under each decimal mark
    mark: str | None  # the one that the column itself shows
    numeric: bool  # whether at least half of its filled cells are numbers


class NumberReader:
    """Reads one sheet's columns as numbers. They share the evidence for the decimal mark."""

    def __init__(
        self, sheet: Sheet, columns: Columns, usual_mark: str | None, report: Report
    ) -> None:
        self.sheet, self.columns, self.usual_mark, self.report = sheet, columns, usual_mark, report
        self.mark = columns.decimal  # the first mark that was given or met
        self.words = MISSING_WORDS | {token.strip().lower() for token in columns.missing}
        self.codes = [code for code in map(token_number, columns.missing) if code is not None]
        self._surveys: dict[int, _Survey] = {}

    def is_numeric(self, column: Column) -> bool:
        if isinstance(column, Text):
            return self._survey(column).numeric or self.is_truth(column)
        return column.values.dtype.kind in "biuf"

    def is_truth(self, column: Column) -> bool:
        if isinstance(column, Text):
            return bool(column.levels_among(self.words | _TRUTH).all())
        return column.values.dtype.kind == "b"

    def is_switch(self, column: Text) -> bool:
        return self.is_truth(column)

    def number_levels(self, column: Text) -> Bool[np.ndarray, " levels"]:
        """Mark the levels that are numbers under either decimal mark."""
        valid = self._survey(column).valid
        return valid["."] | valid[","]

    def measurements(self, column: Column, cure: str = "") -> Float[np.ndarray, " rows"]:
        """Return the column with NaN where a value is missing."""
        values = self._floats(column, self.words, cure)
        for code in self.codes:
            # In a float32 column, -999.9 is the float32 nearest to it.
            narrow = not isinstance(column, Text) and column.values.dtype == np.float32
            values[values == (float(np.float32(code)) if narrow else code)] = np.nan
        return self._finite(column, values)

    def times(self, column: Column) -> Float[np.ndarray, " rows"]:
        """Return a column that has no gaps, and to which codes for missing do not apply."""
        return self._finite(column, self._floats(column, frozenset(), ""))

    def _floats(self, column: Column, words: frozenset[str], cure: str) -> np.ndarray:
        if not isinstance(column, Text):
            if column.values.dtype.kind in "mM":
                raise InputError(
                    f"{self.sheet.source}: column {quote(column.name)} holds times, not numbers."
                )
            return column.values.astype(np.float64)
        missing = column.levels_among(words)
        if missing.all():
            return np.full(len(column.codes), np.nan)
        if words and self.is_truth(column):
            return np.where(missing, np.nan, column.levels_among(frozenset({"true"})))[column.codes]
        survey = self._survey(column)
        mark = self.columns.decimal or survey.mark or self._settle(column, survey.levels, missing)
        self.mark = self.mark or survey.mark
        if (stray := ~survey.valid[mark] & ~missing).any():
            row = column.first_row(stray)
            if survey.valid[_OTHER_MARK[mark]][column.codes[row]]:
                problem = f'is not a number where the decimal mark is "{mark}". Use one mark.'
            else:
                problem = "is not a number. If it means missing, pass "
                problem += f"{flag('missing', quote(column.cell(row))[1:-1])}.{cure}"
            raise self.sheet.error(column, row, problem)
        levels = pc.if_else(pa.array(missing), None, survey.levels)
        for separator in (_OTHER_MARK[mark], " ", "'"):
            levels = pc.replace_substring(levels, separator, "")
        floats = pc.replace_substring(levels, ",", ".").cast(pa.float64())
        return floats.to_numpy(zero_copy_only=False)[column.codes]

    def _finite(self, column: Column, values: np.ndarray) -> np.ndarray:
        if (huge := np.abs(values) > LARGEST).any():
            row = int(huge.argmax())
            cure = f"If it means missing, pass {flag('missing', column.cell(row))}."
            raise self.sheet.error(column, row, f"is infinite or too large. {cure}")
        return values

    def _survey(self, column: Text) -> _Survey:
        if id(column) not in self._surveys:
            levels, missing = column.levels, column.levels_among(self.words)
            if not pc.all(pc.string_is_ascii(levels)).as_py():
                for typeset, plain in _TO_ASCII.items():
                    levels = pc.replace_substring(levels, typeset, plain)
            point, comma = matching(levels, _pattern(".")), matching(levels, _pattern(","))
            weight = np.bincount(column.codes, minlength=len(levels)) * ~missing
            lead = weight[point].sum() - weight[comma].sum()
            mark = None if not weight[point != comma].any() else "." if lead >= 0 else ","
            numeric = bool(2 * weight[point | comma].sum() >= weight.sum())
            valid = {".": point, ",": comma}
            self._surveys[id(column)] = _Survey(levels, valid, mark, numeric)
        return self._surveys[id(column)]

    @functools.cached_property
    def _marks_shown(self) -> set[str]:
        names = [*self.columns.id, self.columns.variable, *self.columns.time[1:]]
        surveys = [
            self._survey(column)
            for column in self.sheet.columns
            if isinstance(column, Text) and column.name not in names
        ]
        return {survey.mark for survey in surveys if survey.numeric and survey.mark}

    def _settle(self, column: Text, levels: pa.Array, missing: np.ndarray) -> str:
        """Choose the mark for a column that shows none, though it may hold 1,234 or 1.234."""
        doubtful = matching(levels, _DOUBTFUL) & ~missing
        if not doubtful.any():
            return "."
        row = column.first_row(doubtful)
        seen = "," if "," in levels[int(column.codes[row])].as_py() else "."
        # Files that write a thousand as 1.000 are nearly always separated by semicolons.
        continental = self.sheet.delimiter == ";"
        if len(self._marks_shown) == 1:
            (mark,) = self._marks_shown
            sure = mark == seen
        elif seen == ".":
            mark = (self.usual_mark or ".") if continental else "."
            sure = not continental and self.usual_mark != ","
        elif self.usual_mark:
            mark, sure = self.usual_mark, self.usual_mark == seen
        else:
            raise self.sheet.error(
                column,
                row,
                "could have a decimal comma or a comma between thousands. "
                f"Pass {flag('decimal', ',')} or {flag('decimal', '.')}.",
            )
        if not sure:
            self.report.warn(
                f'{self.sheet.point_at(column, row)} was read with "{mark}" as the decimal mark. '
                f"If that is wrong, pass {flag('decimal', _OTHER_MARK[mark])}."
            )
        self.mark = self.mark or mark
        return mark
