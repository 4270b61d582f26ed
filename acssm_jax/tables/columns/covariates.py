"""Covariates: known and past ones, with a value at each time point, and static ones."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.columns import checks
from acssm_jax.tables.columns.fields import (
    SheetField,
    SheetFields,
    disagree,
    group_means,
    one_per_series,
)
from acssm_jax.tables.columns.labels import is_categorical, read_labels, renumber
from acssm_jax.tables.formats.cells import Text
from acssm_jax.tables.formats.patterns import matching
from acssm_jax.tables.report import plural, quote, quote_all
from acssm_jax.tables.schema import Covariate

UNSEEN = -1.0
# Doses and discounts come in a few sizes; a quantity that is measured now and then takes many.
_MOST_EVENT_SIZES = 4


class CovariateValues(NamedTuple):
    """What each covariate is, and a column of its values."""

    covariates: tuple[Covariate, ...]
    values: Float[np.ndarray, "size covariates"]


def read_known(
    fields: SheetFields,
    points: Int[np.ndarray, " rows"],
    owner: Int[np.ndarray, " size"],
    saved: tuple[Covariate, ...] | None,
    *,
    queries: bool,
) -> CovariateValues:
    """Read the known and then the past covariates at each time point, whose series is `owner`.

    In `queries`, a gap is not reported, and a past covariate must have no value.
    """
    columns, report, size = fields.numbers.columns, fields.numbers.report, len(owner)
    names = [*columns.known, *columns.past]
    covariates, values = [], np.full((size, len(names)), np.nan)
    for index, name in enumerate(names):
        field, before = fields.find(name), saved[index] if saved else None
        role = "known" if index < len(columns.known) else "past"
        if field is not None:
            if role == "past" and queries:
                _refuse_values(field)
            cells, found = _read_cells(field, before, role)
            merged = _one_per_point(field, cells, points[field.rows], size, found)
            if before is None and _marks_events(field, merged, owner, found):
                merged, found = _as_events(field, merged, found)
            values[:, index] = merged
        else:
            assert before is not None  # a first table's names were checked against it
            found = before
        covariates.append(dataclasses.replace(found, past=role == "past"))
        if role == "past" and queries:
            continue
        if found.marks_events and (field is not None or fields.is_long):
            values[:, index] = np.nan_to_num(values[:, index])
        lacking = np.isnan(values[:, index]) & (not queries)
        if lacking.any() and field is None:
            report.absent.append(name)
        elif lacking.any() and role == "known":
            report.warn(
                f"The known covariate {quote(name)} is missing at {int(lacking.sum()):,} of "
                f"{plural(size, 'time point')}, from "
                f"{fields.sheet.locate(int(lacking[points].argmax()))}."
            )
    return CovariateValues(tuple(covariates), values)


def read_static(
    fields: SheetFields,
    series: Int[np.ndarray, " rows"],
    size: int,
    saved: tuple[Covariate, ...] | None,
    *,
    queries: bool,
) -> CovariateValues:
    """Read each series' static covariates. In `queries`, a gap is not reported."""
    names, report = fields.numbers.columns.static, fields.numbers.report
    covariates, values = list(saved or ()), np.full((size, len(names)), np.nan)
    for index, name in enumerate(names):
        field = fields.find(name)
        if field is None:
            report.absent += [] if queries else [name]
            continue
        cells, found = _read_cells(field, saved[index] if saved else None, "static")
        covariates += [] if saved else [found]
        values[:, index] = one_per_series(
            field, cells, series[field.rows], size, "static covariate"
        )
        if not queries and (lacking := int(np.isnan(values[:, index]).sum())):
            report.warn(f"{lacking:,} of {size:,} series have no {quote(name)}.")
    return CovariateValues(tuple(covariates), values)


def _refuse_values(field: SheetField) -> None:
    if (given := ~field.column.blank(field.numbers.words)).any():
        raise field.error(
            int(given.argmax()),
            "gives a --past covariate for the future, but it is read only from the history. "
            "Leave it out here, or if it is known ahead, fit with it in --known.",
        )


def _read_cells(
    field: SheetField, saved: Covariate | None, role: str
) -> tuple[np.ndarray, Covariate]:
    numbers, report = field.numbers, field.numbers.report
    if saved.categories is None if saved else not _holds_categories(field):
        cells, found = numbers.measurements(field.column), saved or Covariate(field.name)
        checks.warn_of_missing_codes(cells[:, None], [field.name], report)
    elif saved and saved.categories is not None:
        labels = read_labels(field, limits.MAX_CLASSES, role)
        (cells, unseen), found = renumber(labels, saved.categories, UNSEEN), saved
        if unseen:
            report.warn(
                f"{numbers.sheet.source}: the model never saw {quote_all(unseen, 4)} in "
                f"{quote(field.name)}, and gives an unseen category no effect of its own. The "
                f"first is {field.place(int((cells == UNSEEN).argmax()))}."
            )
    else:
        cells, categories = read_labels(field, limits.MAX_CATEGORIES, role)
        checks.warn_of_lookalikes(categories, "categories", report)
        found = Covariate(field.name, categories)
    if saved is None and np.isnan(cells).all():
        raise InputError(
            f"{numbers.sheet.source}: column {quote(field.name)} is empty. Take it from --{role}."
        )
    return cells, found


def _holds_categories(field: SheetField) -> bool:
    """Words are categories, even beside a few numbers (0, a, b), and so are codes such as 007."""
    column, numbers = field.column, field.numbers
    if not isinstance(column, Text) or numbers.is_switch(column):
        return False
    if is_categorical(column):
        return True
    filled = ~column.levels_among(numbers.words)
    numeric = numbers.number_levels(column) & filled
    padded = matching(column.levels, r"^0\d+$").any()
    return bool(padded or 2 * numeric.sum() <= filled.sum())


def _one_per_point(
    field: SheetField,
    cells: Float[np.ndarray, " cells"],
    points: Int[np.ndarray, " cells"],
    size: int,
    found: Covariate,
) -> Float[np.ndarray, " size"]:
    """Merge the rows of one time. A zero yields to another number, as a sample's does to a dose."""
    report, filled = field.numbers.report, ~np.isnan(cells)
    merged = np.full(size, np.nan)
    merged[points[filled]] = cells[filled]
    if not (differs := disagree(cells, merged[points])).any():
        return merged
    if field.numbers.columns.aggregate:  # events of one time are expected to differ
        return group_means(cells, points, size) if found.categories is None else merged
    counted = filled & (cells != 0) if found.categories is None else filled
    settle = np.unique(points[differs])
    merged[settle] = group_means(cells[counted], points[counted], size)[settle]
    apart = disagree(cells, merged[points]) & counted
    disputed = np.unique(points[apart])
    if found.categories is not None:
        merged[disputed] = np.nan
    if len(disputed):
        report.warn(
            f"Values of the covariate {quote(field.name)} that disagree were "
            f"{'averaged' if found.categories is None else 'left out'}, in "
            f"{plural(len(disputed), 'place')}. The first is {field.place(int(apart.argmax()))}."
        )
    if len(settle) > len(disputed):
        report.warn(
            f"The covariate {quote(field.name)} is both 0 and another number at "
            f"{plural(len(settle) - len(disputed), 'time point')}. The other number was kept."
        )
    return merged


def _marks_events(
    field: SheetField, merged: np.ndarray, owner: np.ndarray, found: Covariate
) -> bool:
    """Say whether a covariate is written only when something happens, as a dose is."""
    filled = ~np.isnan(merged)
    if 2 * filled.sum() >= len(merged):
        return False
    if found.categories is not None:
        return True
    sizes = np.unique(np.stack([owner[filled], merged[filled]]), axis=1).shape[1]
    return bool(merged[filled].min() > 0 and sizes <= _MOST_EVENT_SIZES * len(set(owner[filled])))


def _as_events(
    field: SheetField, merged: np.ndarray, found: Covariate
) -> tuple[np.ndarray, Covariate]:
    meaning = "0" if found.categories is None else "a category of its own"
    field.numbers.report.warn(
        f"The covariate {quote(field.name)} is blank at most times, so a blank was read as "
        f"{meaning}. If that is wrong, give its value in every row."
    )
    if found.categories is None:
        return merged, dataclasses.replace(found, marks_events=True)
    return merged + 1, Covariate(found.name, ("", *found.categories), marks_events=True)
