"""What is written around a number: a currency, a unit, or the < and > of a detection limit."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from acssm_jax.tables import patterns
from acssm_jax.tables.times.dates import month_number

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
