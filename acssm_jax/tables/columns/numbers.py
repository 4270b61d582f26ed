"""Numbers as people write them: decimal commas, grouped thousands, codes for missing."""

import copy
import functools
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float

from acssm_jax.errors import InputError
from acssm_jax.tables.columns.number_formats import (
    OTHER_MARK,
    Marked,
    NumberFormat,
    find_number_format,
    number_pattern,
)
from acssm_jax.tables.formats.cells import MISSING_WORDS, Column, Sheet, Text, token_number
from acssm_jax.tables.formats.patterns import matching
from acssm_jax.tables.names import fold
from acssm_jax.tables.options import Columns
from acssm_jax.tables.report import Report, flag, plural, quote
from acssm_jax.tables.schema import Schema

# Beyond this a variance overflows.
LARGEST = 1e150
_DOUBTFUL = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
# Each pair is 1 and 0. The first two make a column a variable even if it is not asked for.
_SWITCHES = (("true", "false"), ("on", "off"), ("yes", "no"), ("y", "n"), ("open", "closed"))
_ON = frozenset(on for on, _ in _SWITCHES)
_ANY_SWITCH = frozenset(word for pair in _SWITCHES for word in pair)
_TRUTH = frozenset(word for pair in _SWITCHES[:2] for word in pair)
# How devices and statistical offices say that there is no value. As ids or labels, these are names.
_NO_READING = frozenset(
    {"unavailable", "unknown", "undefined", "undef", "offline", "no data", "..", "...", ":"}
)
_BELOW_A_LIMIT = re.compile(r"<.*|b[dlq]l?[oq]{0,2}|n\.?d\.?|ll?o[dq]|trace|(not |un)detect\w+")


class NumberReader:
    """Reads one sheet's columns as numbers. They share the evidence for the decimal mark."""

    def __init__(
        self, sheet: Sheet, columns: Columns, saved: Schema | None, report: Report
    ) -> None:
        self.sheet, self.columns, self.report = sheet, columns, report
        self.usual_mark = saved.decimal if saved else None
        self.units = dict(saved.units) if saved else {}  # by column, as they are met
        self.words = (
            MISSING_WORDS | _NO_READING | {word.strip().lower() for word in columns.missing}
        )
        self.codes = [code for code in map(token_number, columns.missing) if code is not None]
        self._marks_met = [columns.decimal] if columns.decimal else []
        self._whole = sheet
        self._formats: dict[int, NumberFormat] = {}

    @property
    def mark(self) -> str | None:
        """The first decimal mark that was given or met."""
        return self._marks_met[0] if self._marks_met else None

    def of_part(self, sheet: Sheet) -> "NumberReader":
        """Return a reader of some of the rows, which shares all that this one learns."""
        part = copy.copy(self)
        part.sheet = sheet
        return part

    def is_numeric(self, column: Column) -> bool:
        """Say whether the column is mostly numbers, or all truth values."""
        if isinstance(column, Text):
            return self._format(column).numeric or self.is_truth(column)
        return column.values.dtype.kind in "biuf"

    def is_truth(self, column: Column) -> bool:
        """Say whether every filled cell is true or false, or on or off."""
        if isinstance(column, Text):
            return bool(column.levels_among(self.words | _TRUTH).all())
        return column.values.dtype.kind == "b"

    def is_switch(self, column: Text) -> bool:
        """Say whether every filled cell is a truth value, or a word such as yes or closed."""
        return bool(column.levels_among(self.words | _ANY_SWITCH).all())

    def plain_levels(self, column: Text) -> Bool[np.ndarray, " levels"]:
        """Mark the levels that are missing, or numbers with nothing around them."""
        point, comma = (matching(column.levels, number_pattern(mark)) for mark in ".,")
        return point | comma | column.levels_among(self.words)

    def odd_cell(self, column: Column) -> int:
        """Return a row that shows why the column is not numeric."""
        if not isinstance(column, Text):
            return int(column.blank().argmin())
        odd = ~self.number_levels(column) | self._format(column).marked.other_unit
        return column.first_row(odd & ~column.levels_among(self.words))

    def number_levels(self, column: Text) -> Bool[np.ndarray, " levels"]:
        """Mark the levels that are numbers under either decimal mark."""
        valid = self._format(column).valid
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
        if words and self.is_switch(column):
            return np.where(missing, np.nan, column.levels_among(_ON))[column.codes]
        written = self._format(column)
        marked, levels = written.marked, written.marked.numbers
        mark = self.columns.decimal or written.mark or self._settle(column, levels, missing)
        self._marks_met += [written.mark] if written.mark and not self._marks_met else []
        stray = ~written.valid[mark] | marked.other_unit
        if not words:  # a time has no bound and no unit
            stray |= marked.below | marked.above | bool(marked.unit)
        if (stray := stray & ~missing).any():
            raise self._stray_error(column, column.first_row(stray), mark, cure, bool(words))
        self._note_comma(column, levels, mark, missing)
        self._note_unit(column, marked.unit, missing)
        levels = pc.if_else(pa.array(missing), None, levels)
        for separator in (OTHER_MARK[mark], " ", "'"):
            levels = pc.replace_substring(levels, separator, "")
        floats = pc.replace_substring(levels, ",", ".").cast(pa.float64())
        return self._bounded(column, floats.to_numpy(zero_copy_only=False), marked)[column.codes]

    def _stray_error(
        self, column: Text, row: int, mark: str, cure: str, is_value: bool
    ) -> InputError:
        written, level, cell = self._format(column), column.codes[row], column.cell(row)
        if is_value and written.marked.other_unit[level]:
            problem = f"is not in {quote(written.marked.unit)}, as most are. Use one unit.{cure}"
        elif written.valid[OTHER_MARK[mark]][level] and not written.valid[mark][level]:
            problem = f'is not a number where the decimal mark is "{mark}". Use one mark.'
        elif is_value and _BELOW_A_LIMIT.fullmatch(cell.lower()):
            problem = (
                "is not a number. If it is below a limit, write the limit, as in <0.5: leaving "
                "low values out would bias the rest. If it means missing, pass "
                f"{flag('missing', quote(cell)[1:-1])}."
            )
        else:
            problem = "is not a number. If it means missing, pass "
            problem += f"{flag('missing', quote(cell)[1:-1])}.{cure}"
        return self.sheet.error(column, row, problem)

    def _note_comma(self, column: Text, levels: pa.Array, mark: str, missing: np.ndarray) -> None:
        """A comma may part two fields, if commas split the file or zeros pad the number."""
        if mark != "," or self.columns.decimal:
            return
        pattern = "," if self.sheet.delimiter == "," else r"^[+-]?0\d{2,},"
        if (has_comma := matching(levels, pattern) & ~missing).any():
            self.report.warn(
                f"{self.sheet.point_at(column, column.first_row(has_comma))} was read with a "
                "decimal comma. If it is a value and a flag, split the column. "
                f"If it is one number, pass {flag('decimal', ',')}."
            )

    def _note_unit(self, column: Text, unit: str, missing: np.ndarray) -> None:
        if not unit:
            return
        usual = next(
            (self.units[name] for name in self.units if fold(name) == fold(column.name)), ""
        )
        if usual and usual != unit:
            problem = (
                f"is in {quote(unit)}, but the model was fitted on {quote(usual)}. Convert it."
            )
            raise self.sheet.error(column, column.first_row(~missing), problem)
        if not usual:
            self.units[column.name] = unit
            self.report.warn(f"Took {quote(unit)} off the numbers in {quote(column.name)}.")

    def _bounded(self, column: Text, floats: np.ndarray, marked: Marked) -> np.ndarray:
        """Read <0.5 as half of that limit, and >9 as the limit itself."""
        if not (bounded := (marked.below | marked.above) & ~np.isnan(floats)).any():
            return floats
        floats = np.where(marked.below & (floats > 0), floats / 2, floats)
        readings = [
            f"{plural(int(side[column.codes].sum()), 'value')} {words} "
            f"({self.sheet.cell_at(column, row)} as {floats[column.codes[row]]:g})"
            for side, words in (
                (marked.below & bounded, "below a limit as half of it"),
                (marked.above & bounded, "above a limit as the limit"),
            )
            if side.any()
            for row in [column.first_row(side)]
        ]
        self.report.warn(f"In {quote(column.name)}, read {', and '.join(readings)}.")
        return floats

    def _finite(self, column: Column, values: np.ndarray) -> np.ndarray:
        if (huge := np.abs(values) > LARGEST).any():
            row = int(huge.argmax())
            cure = f"If it means missing, pass {flag('missing', column.cell(row))}."
            raise self.sheet.error(column, row, f"is infinite or too large. {cure}")
        return values

    def _format(self, column: Text) -> NumberFormat:
        if id(column) not in self._formats:
            self._formats[id(column)] = find_number_format(column, self.words)
        return self._formats[id(column)]

    @functools.cached_property
    def _marks_shown(self) -> set[str]:
        names = [*self.columns.id, self.columns.variable, *self.columns.time[1:]]
        formats = [
            self._format(column)
            for column in self._whole.columns
            if isinstance(column, Text) and column.name not in names
        ]
        return {written.mark for written in formats if written.numeric and written.mark}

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
        elif self._format(column).marked.unit:  # $1,234 is seldom a dollar and some cents
            mark, sure = "," if continental else ".", False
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
                f"If that is wrong, pass {flag('decimal', OTHER_MARK[mark])}."
            )
        self._marks_met.append(mark)
        return mark
