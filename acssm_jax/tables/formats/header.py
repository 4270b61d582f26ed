"""Finding the header among the titles and export notes above a table, and naming its columns."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

from acssm_jax.tables.formats.cells import Sheet, unescape_formula
from acssm_jax.tables.names import fold, folded
from acssm_jax.tables.report import Report, quote, quote_all

SEARCHED_ROWS = 200
COMMENT = r"^\s*(#|//|% )"
COMMENT_MARK = re.compile(rf"{COMMENT}+\s*")


class Header(NamedTuple):
    """A row that may be the header. A larger `fit` is likelier."""

    fit: tuple[int, bool, int]  # wanted names found, words that are no comment, and cells of words
    row: int


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> Header:
    """Return the first row with the most of the `wanted` names, and then the most words."""
    names = folded(wanted)

    def fit(row: Sequence[str]) -> tuple[int, bool, int]:
        first = row[0] if row else ""
        bare = COMMENT_MARK.sub("", first)
        found = names.intersection(fold(unescape_formula(cell)) for cell in (bare, *row))
        words = sum(any(map(str.isalpha, cell)) for cell in row)
        return len(found), bare == first and words > 0, words

    fits = [fit(row) for row in rows] or [(0, False, 0)]
    return Header(max(fits), fits.index(max(fits)))


def with_usable_names(sheet: Sheet, wanted: Sequence[str], report: Report) -> Sheet:
    """Take the mark off a header that is written as a comment, and number repeated names."""
    names = sheet.names
    bare = COMMENT_MARK.sub("", names[0])
    if bare != names[0] and fold(bare) in folded(wanted) - set(map(fold, names)):
        names[0] = bare
    if len(set(names)) < len(names):
        names = _numbered(names, sheet.source, report)
    if names == sheet.names:
        return sheet
    pairs = zip(sheet.columns, names, strict=True)
    columns = [dataclasses.replace(column, name=name) for column, name in pairs]
    return dataclasses.replace(sheet, columns=columns)


def _numbered(names: list[str], source: str, report: Report) -> list[str]:
    taken, unique = set(map(fold, names)), []
    copies: dict[str, list[str]] = {}
    for name in names:
        new, number = name, len(copies.get(name, ()))
        while name in copies and fold(new) in taken:
            number += 1
            new = f"{name}_{number}"
        taken.add(fold(new))
        copies.setdefault(name, []).append(new)
        unique.append(new)
    for name, own in copies.items():
        if len(own) > 1:
            report.warn(f"{source}: the columns named {quote(name)} became {quote_all(own, 4)}.")
    return unique
