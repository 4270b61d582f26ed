"""Ids, variable names and labels: cells that name something, and match by their spelling."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from acssm_jax.tables.formats.cells import MISSING_WORDS, Column, Sheet, Text
from acssm_jax.tables.report import Report, quote

# Sodium, Namibia and Nan are names as well as ways to write "missing".
_ALSO_NAMES = frozenset({"na", "nan", "nat", "none", "nil", "missing"})
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_INTEGER_AS_FLOAT = re.compile(r"(0|-?[1-9][0-9]*)\.0")


class SeriesIds(NamedTuple):
    codes: Int[np.ndarray, " rows"]
    keys: tuple[tuple[str, ...], ...]
    ids: dict[str, Any]  # for each id column, an array with one entry per series


def lacks_name(column: Column, words: frozenset[str]) -> Bool[np.ndarray, " rows"]:
    return column.blank((MISSING_WORDS - _ALSO_NAMES) | words)


def lacks_id(column: Column, words: frozenset[str], report: Report) -> Bool[np.ndarray, " rows"]:
    """Mark the rows with no id. "NA" is no id among numbers, but is one among words."""
    if isinstance(column, Text) and (doubtful := column.levels_among(_ALSO_NAMES - words)).any():
        others = column.levels.filter(~column.levels_among(MISSING_WORDS | words)).to_pylist()
        if others and all(_canonical(other).isdigit() for other in others):
            return column.blank(MISSING_WORDS | words)
        word = column.cell(column.first_row(doubtful))
        report.warn(
            f"{quote(word)} in column {quote(column.name)} was read as an id. "
            f"If it means that there is none, pass --missing {word}."
        )
    return lacks_name(column, words)


def spellings(column: Column) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    """Return each row's index into the column's distinct names, which are sorted.

    7, 7.0 and "7" are one name, and "007" is another.
    """
    if isinstance(column, Text):
        codes, texts = column.codes, column.levels.to_pylist()
    else:
        distinct, codes = np.unique(column.values, return_inverse=True)
        if distinct.dtype.kind == "M":
            texts = [str(pd.Timestamp(stamp)).removesuffix(" 00:00:00") for stamp in distinct]
        else:
            texts = ["" if value != value else str(value) for value in distinct]
    texts = [_canonical(text) for text in texts]
    names = sorted(set(texts), key=_natural_order)
    position = {name: index for index, name in enumerate(names)}
    return np.array([position[text] for text in texts], np.int32)[codes], names


def read_series(sheet: Sheet, names: Sequence[str]) -> SeriesIds:
    """Number the series in the order of their ids, so that the order of rows does not matter."""
    spelt = [spellings(sheet[name]) for name in names]
    codes = spelt[0][0] if spelt else np.zeros(len(sheet), np.int32)
    for more, distinct in spelt[1:]:
        codes = rank(codes.astype(np.int64) * len(distinct) + more)[0]
    example = np.empty(codes.max() + 1, np.int64)  # any one row of each series
    example[codes] = np.arange(len(codes))
    texts = [[distinct[code] for code in own[example]] for own, distinct in spelt]
    ids = {}
    for name, text in zip(names, texts, strict=True):
        original = sheet[name].original
        ids[name] = typed_names(text) if original is None else original[example]
    return SeriesIds(codes, tuple(zip(*texts, strict=True)) if names else ((),), ids)


def typed_names(names: Sequence[str]) -> np.ndarray:
    """Return names as integers if that changes the spelling of none, else as text."""
    whole = all(_INTEGER.fullmatch(name) for name in names)
    return np.array([int(name) for name in names]) if whole else np.array(names, object)


def rank(values: np.ndarray) -> tuple[Int[np.ndarray, " rows"], np.ndarray]:
    """Return each value's index into the sorted distinct values, and those values."""
    if len(values) == 1:
        return np.zeros(1, np.int64), values
    # Hashing first leaves only the distinct values to be sorted.
    return pd.factorize(values, sort=True)


def _canonical(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    return text[:-2] if _INTEGER_AS_FLOAT.fullmatch(text) else text


def _natural_order(name: str) -> tuple[bool, int, str]:
    return (False, int(name), "") if _INTEGER.fullmatch(name) else (True, 0, name)
