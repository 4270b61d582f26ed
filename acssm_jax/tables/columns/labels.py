"""Cells that name a class or a category, as indices into a list of names."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from acssm_jax.errors import InputError
from acssm_jax.tables.columns.fields import SheetField
from acssm_jax.tables.columns.ids import spellings
from acssm_jax.tables.formats.cells import MISSING_WORDS, Column, Text, token_number
from acssm_jax.tables.names import fold
from acssm_jax.tables.report import quote

# "None" and "-" are grades as often as gaps; R's "NA" is a gap.
_UNLABELLED = MISSING_WORDS - {"none", "nil", "-", "--", "---"}

Labels = tuple[Float[np.ndarray, " cells"], tuple[str, ...]]


def is_categorical(column: Column) -> bool:
    """Say whether a DataFrame declares the column to hold categories."""
    return isinstance(getattr(column.original, "dtype", None), pd.CategoricalDtype)


def read_labels(field: SheetField, limit: int, role: str) -> Labels:
    """Return each cell's index into the sorted names, NaN if it is blank, and those names."""
    column, numbers = field.column, field.numbers
    distinct = len(column.levels if isinstance(column, Text) else np.unique(column.values))
    # Spelling is slow, and merges only a few levels, so far too many are refused before it.
    if distinct > 10 * limit:
        raise _too_many(field, distinct, limit, role)
    codes, names = spellings(column)
    blank = _UNLABELLED | {token.strip().lower() for token in numbers.columns.missing}
    # Spreadsheets write TRUE where Python writes True.
    names = [name.title() if name.lower() in ("true", "false") else name for name in names]
    if role != "target":  # whose classes a released model may hold as they were spelt
        names = [" ".join(name.split()) for name in names]
    labels = tuple(
        name
        for name in dict.fromkeys(names)
        if name.lower() not in blank and token_number(name) not in numbers.codes
    )
    if len(labels) > limit:
        raise _too_many(field, len(labels), limit, role)
    position = {name: index for index, name in enumerate(labels)}
    return np.array([position.get(name, np.nan) for name in names], float)[codes], labels


def renumber(
    labels: Labels, saved: tuple[str, ...], unseen: float
) -> tuple[Float[np.ndarray, " cells"], list[str]]:
    """Return indices into a model's names, with `unseen` for the others, and those others."""
    codes, names = labels
    position = {name: index for index, name in enumerate(saved)}
    if not position.keys() >= set(names):
        # "easter" is the model's "Easter", unless the model has both "Easter" and "EASTER".
        folds = [fold(name) for name in saved]
        position |= {
            name: folds.index(fold(name)) for name in names if folds.count(fold(name)) == 1
        }
    new = np.array([*(position.get(name, unseen) for name in names), np.nan], float)
    cells = new[np.nan_to_num(codes, nan=len(names)).astype(np.intp)]
    return cells, [name for name in names if name not in position]


def _too_many(field: SheetField, count: int, limit: int, role: str) -> InputError:
    noun = "labels" if role in ("target", "outcome") else "values"
    return InputError(
        f"{field.numbers.sheet.source}: column {quote(field.name)} has {count:,} different {noun}, "
        f"such as {field.place(0)}, past the limit of {limit:,}. Group them, or check --{role}."
    )
