"""A named quantity's cells, which fill a column or some rows of a long table, and merging them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.columns.ids import lacks_name, spellings
from acssm_jax.tables.columns.numbers import NumberReader
from acssm_jax.tables.formats.cells import Column, missing_words
from acssm_jax.tables.names import fold

# Values that differ by less than this share of their size are the same but for rounding.
_SAME = 1e-9


class SheetField(NamedTuple):
    """One quantity's cells, which lie in `rows` of the whole sheet and fill `numbers.sheet`."""

    name: str
    column: Column
    numbers: NumberReader
    rows: Int[np.ndarray, " cells"] | slice

    def place(self, cell: int) -> str:
        """Return a cell's text and place, such as `"north" at line 3`."""
        return self.numbers.sheet.cell_at(self.column, cell)

    def error(self, cell: int, problem: str) -> InputError:
        """Return an error that begins with a cell's place, text and column."""
        return self.numbers.sheet.error(self.column, cell, problem)


class SheetFields:
    """A sheet's quantities. For a long table, `codes` gives each row's index into `variables`."""

    def __init__(self, numbers: NumberReader) -> None:
        self.numbers, self.sheet, columns = numbers, numbers.sheet, numbers.columns
        self.is_long = columns.variable is not None
        self.codes = np.empty(0, np.int32)
        self.variables: list[str] = []
        self.nameless: set[str] = (
            set()
        )  # how rows that hold only covariates spell their lack of a name
        if columns.variable is not None:
            column = self.sheet[columns.variable]
            self.codes, self.variables = spellings(column)
            limits.check_pivot(self.sheet.source, 1, len(self.variables))
            if columns.set_aside:
                blank = lacks_name(column, missing_words(columns.missing))
                self.nameless = {self.variables[code] for code in np.unique(self.codes[blank])}

    def find(self, name: str | None) -> SheetField | None:
        """Return the cells of the column or variable `name`, if the sheet has it."""
        if name is None:
            return None
        if name in self.sheet.names:
            return SheetField(name, self.sheet[name], self.numbers, slice(None))
        found = self._spellings(name)
        return self.values_in(np.isin(self.codes, found), name) if found else None

    def values_in(self, rows: Bool[np.ndarray, " rows"], name: str | None = None) -> SheetField:
        """Return some rows of a long table's values, as a column called `name`."""
        whole = self.numbers
        value = str(whole.columns.value)
        if rows.all() and name is None:
            return SheetField(value, self.sheet[value], whole, slice(None))
        sheet = self.sheet.only(value, name or value).without(~rows)
        return SheetField(
            name or value, sheet.columns[0], whole.of_part(sheet), np.flatnonzero(rows)
        )

    def set_aside(self) -> set[str]:
        """Return those of a long table's variables that have another role, or no name."""
        names = (name for name in self.numbers.columns.set_aside if name not in self.sheet.names)
        found = {self.variables[code] for name in names for code in self._spellings(name)}
        return self.nameless | found

    def _spellings(self, name: str) -> list[int]:
        """Take "Died" along with "died", or it would be a variable and give the outcome away."""
        others = set(self.numbers.columns.named) - {name}
        return [
            code
            for code, variable in enumerate(self.variables)
            if fold(variable) == fold(name) and variable not in others
        ]


def disagree(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Mark the values that differ from `others` by more than rounding. NaN differs from none."""
    return np.abs(values - others) > _SAME * np.abs(others)


def group_means(
    cells: Float[np.ndarray, " cells"], groups: Int[np.ndarray, " cells"], size: int
) -> Float[np.ndarray, " size"]:
    """Return the mean of each group's filled cells, or NaN if it has none."""
    filled = ~np.isnan(cells)
    counts = np.bincount(groups[filled], minlength=size)
    sums = np.bincount(groups[filled], cells[filled], size)
    return np.divide(sums, counts, out=np.full(size, np.nan), where=counts > 0)


def one_per_series(
    field: SheetField,
    cells: Float[np.ndarray, " cells"],
    series: Int[np.ndarray, " cells"],
    size: int,
    role: str,
) -> Float[np.ndarray, " size"]:
    """Return the value that each series' filled cells share. A change raises `InputError`."""
    filled = np.flatnonzero(~np.isnan(cells))
    first = np.full(size, len(cells))
    np.minimum.at(first, series[filled], filled)
    values = np.append(cells, np.nan)[first]
    if (changed := disagree(cells, values[series])).any():
        cell = int(changed.argmax())
        cure = "--target" if role == "outcome" else "--known or --values"
        raise field.error(
            cell,
            f"differs from {field.place(int(first[series[cell]]))}, but the {role} must not change "
            f"within a series. Mend it, check --id, or pass the column to {cure}.",
        )
    return values
