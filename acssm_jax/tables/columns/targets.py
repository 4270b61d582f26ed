"""What is predicted beside the variables: a target at each time, or an outcome for each series."""

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.columns import checks
from acssm_jax.tables.columns.fields import SheetField, disagree, group_means, one_per_series
from acssm_jax.tables.columns.labels import is_categorical, read_labels, renumber
from acssm_jax.tables.report import flag, plural, quote, quote_all
from acssm_jax.tables.schema import Schema

_MOST_NUMBERED_CLASSES = 10

Classes = tuple[str, ...] | None


def read_target(
    field: SheetField, points: Int[np.ndarray, " rows"], size: int, saved: Schema | None
) -> tuple[Float[np.ndarray, " size"], Classes]:
    """Return each time point's number or class index, NaN if it has none, and the classes."""
    report = field.numbers.report
    if saved:
        cells, classes = _as_saved(field, saved.classes, "target"), saved.classes
    else:
        cells, classes = _first_reading(field, "target", None)
    target = _merge(field, cells, points[field.rows], size, classes is not None)
    if not saved and np.isnan(target).all():
        raise InputError(f"{field.numbers.sheet.source}: the target {quote(field.name)} is empty.")
    if classes is None:
        checks.warn_of_missing_codes(target[:, None], [field.name], report)
    return target, classes


def read_outcome(
    field: SheetField, series: Int[np.ndarray, " rows"], size: int, saved: Schema | None
) -> tuple[Float[np.ndarray, " size"] | None, Classes]:
    """Return each series' number or class index, NaN if it has none, and the classes."""
    report, owner = field.numbers.report, series[field.rows]
    if saved:
        # Predictions never use the outcome, so a later table's must not stand in their way.
        try:
            cells = _as_saved(field, saved.outcome_classes, "outcome")
            return one_per_series(field, cells, owner, size, "outcome"), saved.outcome_classes
        except InputError as error:
            report.warn(f"The outcome was left out. {error}")
            return None, saved.outcome_classes
    cells, classes = _first_reading(field, "outcome", owner)
    outcome = one_per_series(field, cells, owner, size, "outcome")
    given = outcome[~np.isnan(outcome)]
    if not len(given):
        raise InputError(f"{field.numbers.sheet.source}: the outcome {quote(field.name)} is empty.")
    if (given == given[0]).all():
        cure = "Add series with another." if size > 1 else "Tell the series apart with --id."
        raise field.error(
            int(np.isnan(cells).argmin()),
            f"is the outcome of every series that has one, so there is only one "
            f"{'class' if classes else 'value'} to learn from. {cure}",
        )
    if len(given) < size:
        report.warn(f"{size - len(given):,} of {size:,} series have no {quote(field.name)}.")
    if classes is None:
        checks.warn_of_missing_codes(outcome[:, None], [field.name], report)
    else:
        checks.warn_of_lookalikes(classes, "classes", report)
    return outcome, classes


def _first_reading(
    field: SheetField, role: str, owner: np.ndarray | None
) -> tuple[np.ndarray, Classes]:
    kind = getattr(field.numbers.columns, f"{role}_kind")
    if kind == "label" or (kind is None and _looks_like_labels(field, role, owner)):
        return read_labels(field, limits.MAX_CLASSES, role)
    cure = f" If the {role} holds labels, pass {flag(f'{role}_kind', 'label')}."
    return field.numbers.measurements(field.column, cure), None


def _as_saved(field: SheetField, classes: Classes, role: str) -> np.ndarray:
    if classes is None:
        return field.numbers.measurements(field.column)
    cells, unseen = renumber(read_labels(field, limits.MAX_CLASSES, role), classes, np.nan)
    if unseen:
        field.numbers.report.warn(
            f"Labels that the model lacks were left out: {quote_all(unseen)}."
        )
    return cells


def _looks_like_labels(field: SheetField, role: str, owner: np.ndarray | None) -> bool:
    """Text and truth values are labels, and so are a few whole numbers that recur."""
    column, numbers, keyword = field.column, field.numbers, f"{role}_kind"
    if is_categorical(column) or numbers.is_truth(column) or not numbers.is_numeric(column):
        return True
    values = numbers.measurements(column, f" For labels, pass {flag(keyword, 'label')}.")
    filled = ~np.isnan(values)
    distinct = np.unique(values[filled])
    if owner is not None and set(distinct.tolist()) <= {0, 1}:
        return True
    cases = int(filled.sum()) if owner is None else len(np.unique(owner[filled]))
    if (distinct % 1).any() or len(distinct) > min(_MOST_NUMBERED_CLASSES, cases - 1):
        return False
    numbers.report.warn(
        f"The {role} {quote(field.name)} holds {plural(len(distinct), 'whole number')}, which "
        f"were read as labels. To regress on them, pass {flag(keyword, 'number')}."
    )
    return True


def _merge(
    field: SheetField,
    cells: Float[np.ndarray, " cells"],
    points: Int[np.ndarray, " cells"],
    size: int,
    is_label: bool,
) -> Float[np.ndarray, " size"]:
    """Give each time point one target: the mean of numbers, or the label that its rows share."""
    report, merged = field.numbers.report, group_means(cells, points, size)
    apart = disagree(cells, merged[points])
    disputed = np.unique(points[apart])
    if len(disputed) and is_label:
        merged[disputed] = np.nan
        report.warn(f"Left {plural(len(disputed), 'time point')} unlabelled: the labels disagree.")
    elif len(disputed):
        report.warn(
            f"Values of {quote(field.name)} that disagree were averaged, in "
            f"{plural(len(disputed), 'place')}. The first is {field.place(int(apart.argmax()))}."
        )
    return merged
