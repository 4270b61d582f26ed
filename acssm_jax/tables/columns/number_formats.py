"""How a column of text writes its numbers: the decimal mark, a currency or unit, and < or >."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from acssm_jax.tables.formats import patterns
from acssm_jax.tables.formats.cells import Text
from acssm_jax.tables.names import month_number

_CURRENCY_SIGNS = "$\xa2-\xa5\u20a0-\u20bf"
_CURRENCY = rf"[A-Z]{{0,3}}[{_CURRENCY_SIGNS}]|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|Rs\.?|kr\.?"
_MARKED = (
    "^(?P<bound>[<>]=?|[\u2264\u2265])? ?(?P<sign>[+(-])? ?"
    rf"(?P<before>{_CURRENCY})? ?(?P<number>[+(-]?[.,]?\d(?:[\d.,' ]*\d)?(?:[eE][+-]?\d+)?)"
    r"(?P<close>\))? ?(?P<after>[^\d\s.,:;*+()<>=-][^\d\s()]{0,11}[23]?)?(?P<end>\))?$"
)
_NO_UNIT = re.compile(r"[ap]\.?m\.?|st|nd|rd|th|e|[qhsw][23]", re.IGNORECASE)
# A column is not looked into if this many of its levels include no number at all.
_SAMPLE = 1000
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


class Marked(NamedTuple):
    """A column's levels, taken apart. One that is no marked number is left whole in `numbers`."""

    numbers: pa.Array
    unit: str  # what most of the filled cells have before or after their number, if anything
    other_unit: Bool[np.ndarray, " levels"]  # a number with another unit, or without the unit
    below: Bool[np.ndarray, " levels"]
    above: Bool[np.ndarray, " levels"]


def unmarked(levels: pa.Array) -> Marked:
    """Return levels that are to be read as they are."""
    none = np.zeros(len(levels), bool)
    return Marked(levels, "", none, none, none)


def take_off_marks(levels: pa.Array, weight: Int[np.ndarray, " levels"]) -> Marked:
    """Take off each bound, and the unit of most cells. `weight` counts each level's cells."""
    if len(levels) > _SAMPLE and not patterns.matching(levels[:_SAMPLE], _MARKED).any():
        return unmarked(levels)
    found = patterns.groups(levels, _MARKED)
    part = {name: texts.to_numpy(zero_copy_only=False) for name, texts in found.items()}
    number, units = part["sign"] + part["number"], part["before"] + part["after"]
    is_number = part["number"] != ""
    distinct, codes = np.unique(units, return_inverse=True)
    unit = str(distinct[np.bincount(codes, weight * is_number).argmax()])
    if _NO_UNIT.fullmatch(unit) or month_number(unit):
        unit = ""
    # Accounts put a loss in brackets. Without a currency, brackets may mean anything.
    opened = np.array(["(" in text for text in number], bool)
    closed = (part["close"] != "") | (part["end"] != "")
    is_number &= (opened == closed) & (~opened | bool(re.fullmatch(_CURRENCY, unit)))
    is_zero = np.array([not text.strip("0.,") for text in part["number"]], bool)
    fits = is_number & ((units == unit) | ((units == "") & is_zero))
    bare = pa.array([text.replace("(", "-") for text in number], levels.type)
    return Marked(
        pc.if_else(pa.array(fits), bare, levels),
        unit,
        is_number & ~fits & bool(unit),
        fits & np.isin(part["bound"], ["<", "<=", "\u2264"]),
        fits & np.isin(part["bound"], [">", ">=", "\u2265"]),
    )


def number_pattern(mark: str) -> str:
    """Return the pattern of a number with this decimal mark, and perhaps grouped thousands."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{OTHER_MARK[mark]} ']\d{{3}})+)"
    return rf"^[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?$"


class NumberFormat(NamedTuple):
    """What a column's levels show."""

    column: Text  # held so that its id is not reused
    marked: Marked
    valid: dict[str, Bool[np.ndarray, " levels"]]  # under each decimal mark
    mark: str | None  # the one that the column itself shows
    numeric: bool  # whether at least half of its filled cells are numbers; all, if with a unit


def find_number_format(column: Text, words: frozenset[str]) -> NumberFormat:
    """Look over a column in which `words` mean missing."""
    levels = column.levels
    weight = np.bincount(column.codes, minlength=len(levels)) * ~column.levels_among(words)
    if not pc.all(pc.string_is_ascii(levels)).as_py():
        for typeset, plain in _TO_ASCII.items():
            levels = pc.replace_substring(levels, typeset, plain)
    marked = unmarked(levels)
    point, comma = (
        patterns.matching(levels, number_pattern(".")),
        patterns.matching(levels, number_pattern(",")),
    )
    if weight[~(point | comma)].any():
        marked = take_off_marks(levels, weight)
        point, comma = (patterns.matching(marked.numbers, number_pattern(mark)) for mark in ".,")
    lead = weight[point].sum() - weight[comma].sum()
    mark = None if not weight[point != comma].any() else "." if lead >= 0 else ","
    numbers = weight[(point | comma) & ~marked.other_unit]
    if marked.unit:  # one text, such as 5G, is a name
        numeric = numbers.sum() == weight.sum() and np.count_nonzero(numbers) > 1
    else:
        numeric = 2 * numbers.sum() >= weight.sum()
    return NumberFormat(column, marked, {".": point, ",": comma}, mark, bool(numeric))
