"""A first look at a column of text: which cells are numbers, and with which decimal mark."""

from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from jaxtyping import Bool

from acssm_jax.tables.columns.marks import Marked, take_off_marks, unmarked
from acssm_jax.tables.formats.cells import Text
from acssm_jax.tables.patterns import matching

OTHER_MARK = {".": ",", ",": "."}
_TO_ASCII = {chr(0xFF01 + offset): chr(0x21 + offset) for offset in range(10, 25)}
_TO_ASCII |= {
    "\u2212": "-",
    "\u2013": "-",
    "\u2019": "'",
    "\xa0": " ",
    "\u202f": " ",
    "\u2009": " ",
}


def number_pattern(mark: str) -> str:
    """Return the pattern of a number with this decimal mark, and perhaps grouped thousands."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{OTHER_MARK[mark]} ']\d{{3}})+)"
    return rf"^[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$"


class Survey(NamedTuple):
    """What a column's levels show."""

    column: Text  # held so that its id is not reused
    marked: Marked
    valid: dict[str, Bool[np.ndarray, " levels"]]  # under each decimal mark
    mark: str | None  # the one that the column itself shows
    numeric: bool  # whether at least half of its filled cells are numbers; all, if with a unit


def survey_column(column: Text, words: frozenset[str]) -> Survey:
    """Survey a column in which `words` mean missing."""
    levels = column.levels
    weight = np.bincount(column.codes, minlength=len(levels)) * ~column.levels_among(words)
    if not pc.all(pc.string_is_ascii(levels)).as_py():
        for typeset, plain in _TO_ASCII.items():
            levels = pc.replace_substring(levels, typeset, plain)
    marked = unmarked(levels)
    point, comma = matching(levels, number_pattern(".")), matching(levels, number_pattern(","))
    if weight[~(point | comma)].any():
        marked = take_off_marks(levels, weight)
        point, comma = (matching(marked.numbers, number_pattern(mark)) for mark in ".,")
    lead = weight[point].sum() - weight[comma].sum()
    mark = None if not weight[point != comma].any() else "." if lead >= 0 else ","
    numbers = weight[(point | comma) & ~marked.other_unit]
    if marked.unit:  # one text, such as 5G, is a name
        numeric = numbers.sum() == weight.sum() and np.count_nonzero(numbers) > 1
    else:
        numeric = 2 * numbers.sum() >= weight.sum()
    return Survey(column, marked, {".": point, ",": comma}, mark, bool(numeric))
