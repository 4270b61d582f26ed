"""Finding the header among the titles and export notes above a table."""

from collections.abc import Sequence
from typing import NamedTuple

from acssm_jax.tables.formulas import unguard
from acssm_jax.tables.names import fold

SEARCHED_ROWS = 200


class Header(NamedTuple):
    fit: tuple[int, int]  # wanted names found, and cells filled: larger is likelier
    row: int


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> Header:
    """Return the first row with the most of the `wanted` names, and then the most words."""
    names = {fold(part) for name in wanted for part in (name, *name.split(","))} - {""}

    def fit(row: Sequence[str]) -> tuple[int, int]:
        found = names.intersection(fold(unguard(cell)) for cell in row)
        return len(found), sum(any(map(str.isalpha, cell)) for cell in row)

    fits = [fit(row) for row in rows] or [(0, 0)]
    return Header(max(fits), fits.index(max(fits)))
