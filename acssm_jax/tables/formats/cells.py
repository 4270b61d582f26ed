"""A table's cells before they have a meaning: the form that every kind of source is put in."""

import dataclasses
import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int, Shaped

from acssm_jax.errors import InputError
from acssm_jax.tables.formats.patterns import FEW
from acssm_jax.tables.report import quote

# In lower case. Each marks a missing number; as names, some are real (Na, None).
MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "none", "null", "nil", "missing", "<na>"}
    | {"\\n", ".", "?", "-", "--", "---", "\u2013", "\u2014"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
)
# Apostrophes are skipped so that text which already has one gets another, and reads back whole.
_FORMULA = re.compile(r"['\s]*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


@dataclasses.dataclass(frozen=True)
class Text:
    """A column of text, as its distinct cells (levels) and each row's index into them.

    All parsing is done on the levels, which are few, and then spread to the rows by `codes`.
    """

    name: str
    levels: pa.Array
    codes: Int[np.ndarray, " rows"]
    original: Any = None  # a DataFrame's own array, to give ids back in their type

    @classmethod
    def encode(cls, name: str, cells: pa.Array | pa.ChunkedArray, original: Any = None) -> Self:
        encoded = pc.dictionary_encode(cells.fill_null("") if cells.null_count else cells)
        if isinstance(encoded, pa.ChunkedArray):
            encoded = encoded.combine_chunks()
        levels = pc.utf8_trim_whitespace(encoded.dictionary)
        return cls(name, levels, encoded.indices.to_numpy(), original)

    def cell(self, row: int) -> str:
        return str(self.levels[int(self.codes[row])].as_py())

    def levels_among(self, words: frozenset[str]) -> Bool[np.ndarray, " levels"]:
        """Mark the levels that are one of `words` in any letter case."""
        if len(self.levels) < FEW:  # quicker than Arrow's set-up, which counts in a live update
            return np.array([level.lower() in words for level in self.levels.to_pylist()], bool)
        found = pc.is_in(pc.utf8_lower(self.levels), pa.array(words, self.levels.type))
        return found.to_numpy(zero_copy_only=False)

    def first_row(self, marked_levels: Bool[np.ndarray, " levels"]) -> int:
        return int(marked_levels[self.codes].argmax())

    def blank(self, words: frozenset[str] = frozenset({""})) -> Bool[np.ndarray, " rows"]:
        return self.levels_among(words)[self.codes]

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Text":
        codes = self.codes[rows]
        # Levels of rows that are gone must not raise errors or settle formats.
        used = np.bincount(codes, minlength=len(self.levels)) > 0
        codes = (np.cumsum(used, dtype=np.int32) - 1)[codes]
        original = None if self.original is None else self.original[rows]
        return Text(self.name, self.levels.filter(pa.array(used)), codes, original)


@dataclasses.dataclass(frozen=True)
class Typed:
    """A column of numbers, truth values, time stamps (in UTC if there is a zone) or durations."""

    name: str
    values: Shaped[np.ndarray, " rows"]
    original: Any = None
    zone: datetime.tzinfo | None = None

    def cell(self, row: int) -> str:
        return str(self.values[row])

    def blank(self, words: frozenset[str] = frozenset()) -> Bool[np.ndarray, " rows"]:
        return np.isnan(self.values)

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Typed":
        original = None if self.original is None else self.original[rows]
        return Typed(self.name, self.values[rows], original, self.zone)


Column = Text | Typed


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Named columns, and the way back from a row to its place in the source."""

    source: str
    columns: Sequence[Column]
    locate: Callable[[int], str]  # a row's place, such as "line 12"
    delimiter: str | None = None

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def __len__(self) -> int:
        first = self.columns[0]
        return len(first.codes if isinstance(first, Text) else first.values)

    def __getitem__(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    def without(self, dropped: Bool[np.ndarray, " rows"]) -> "Sheet":
        if not dropped.any():
            return self
        rows, locate = np.flatnonzero(~dropped), self.locate
        columns = [column.take(rows) for column in self.columns]
        return Sheet(self.source, columns, lambda row: locate(int(rows[row])), self.delimiter)

    def only(self, name: str, new_name: str) -> "Sheet":
        """Return one column, under another name."""
        return dataclasses.replace(self, columns=[dataclasses.replace(self[name], name=new_name)])

    def cell_at(self, column: Column, row: int) -> str:
        """Return a cell's text and place."""
        return f"{quote(column.cell(row))} at {self.locate(row)}"

    def point_at(self, column: Column, row: int) -> str:
        return (
            f"{self.source}, {self.locate(row)}: "
            f"{quote(column.cell(row))} in column {quote(column.name)}"
        )

    def error(self, column: Column, row: int, problem: str) -> InputError:
        return InputError(f"{self.point_at(column, row)} {problem}")


def missing_words(tokens: Sequence[str]) -> frozenset[str]:
    """Return the user's tokens that are not numbers: --missing 99 must not remove patient 99."""
    return frozenset(token.strip().lower() for token in tokens if token_number(token) is None)


def token_number(token: str) -> float | None:
    try:
        number = float(token.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None
    return None if np.isnan(number) else number


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. Numbers stay as they are."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unescape_formula(text: str) -> str:
    """Undo `escape_formula`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text, 1) else text
