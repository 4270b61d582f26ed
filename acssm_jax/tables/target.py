"""The target: a number or a class label for some of the time points."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.cells import MISSING_WORDS, Column, token_number
from acssm_jax.tables.columns import flag
from acssm_jax.tables.ids import spellings
from acssm_jax.tables.numbers import NumberReader
from acssm_jax.tables.report import Report, plural, quote, quote_all
from acssm_jax.tables.schema import Schema

MAX_CLASSES = 1000
_MOST_NUMBERED_CLASSES = 10
# "None" and "-" are grades as often as gaps; R's "NA" is a gap.
_UNLABELLED = MISSING_WORDS - {"none", "nil", "-", "--", "---"}

Target = tuple[Float[np.ndarray, " rows"], tuple[str, ...] | None]


def read_target(column: Column, numbers: NumberReader, saved: Schema | None) -> Target:
    """Return each row's number or class index, NaN if it has none, and the classes' names."""
    if saved:
        is_label = saved.classes is not None
    elif numbers.columns.target_kind:
        is_label = numbers.columns.target_kind == "label"
    else:
        is_label = _looks_like_labels(column, numbers)
    if not is_label:
        cure = f" If the target holds labels, pass {flag('target_kind', 'label')}."
        return numbers.measurements(column, "" if saved else cure), None
    codes, names = spellings(column)
    blank = _UNLABELLED | {token.strip().lower() for token in numbers.columns.missing}
    # Spreadsheets write TRUE where Python writes True.
    names = [name.title() if name.lower() in ("true", "false") else name for name in names]
    labels = [
        name
        for name in dict.fromkeys(names)
        if name.lower() not in blank and token_number(name) not in numbers.codes
    ]
    classes = saved.classes if saved and saved.classes else tuple(labels)
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"{numbers.sheet.source}: the target {quote(column.name)} has {len(classes):,} "
            f"different labels, past the limit of {MAX_CLASSES:,}. Check --target."
        )
    position = {name: index for index, name in enumerate(classes)}
    if unknown := [name for name in labels if name not in position]:
        numbers.report.warn(f"Labels that the model lacks were left out: {quote_all(unknown)}.")
    return np.array([position.get(name, np.nan) for name in names], float)[codes], classes


def _looks_like_labels(column: Column, numbers: NumberReader) -> bool:
    categorical = isinstance(getattr(column.original, "dtype", None), pd.CategoricalDtype)
    if categorical or numbers.is_truth(column) or not numbers.is_numeric(column):
        return True
    values = numbers.measurements(column, f" For labels, pass {flag('target_kind', 'label')}.")
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    if (distinct % 1).any() or len(distinct) > min(_MOST_NUMBERED_CLASSES, len(values) - 1):
        return False
    numbers.report.warn(
        f"The target {quote(column.name)} holds {plural(len(distinct), 'whole number')}, which "
        f"were read as labels. To regress on them, pass {flag('target_kind', 'number')}."
    )
    return True


def merge_target(
    target: Float[np.ndarray, " rows"],
    points: Int[np.ndarray, " rows"],
    size: int,
    is_label: bool,
    report: Report,
) -> Float[np.ndarray, " size"]:
    """Give each time point one target: the mean of numbers, or the label that its rows share."""
    known = ~np.isnan(target)
    target, points = target[known], points[known]
    merged = np.full(size, np.nan)
    if not is_label:
        counts = np.bincount(points, minlength=size)
        return np.divide(np.bincount(points, target, size), counts, out=merged, where=counts > 0)
    merged[points] = target
    disputed = np.unique(points[merged[points] != target])
    if len(disputed):
        merged[disputed] = np.nan
        report.warn(f"Left {plural(len(disputed), 'time point')} unlabelled: the labels disagree.")
    return merged
