"""The keywords that say how to read a model's later tables, and reading with them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar

from acssm_jax.forecasting.notes import tell
from acssm_jax.tables import Schema, Source, Table, read_against, read_queries

Method = TypeVar("Method", bound=Callable[..., Any])


class Reading(TypedDict, total=False):
    """Keywords of `fit` that may differ for a later table. Those left out stay as they were."""

    missing: str | float | Sequence[str | float] | None
    exclude: str | Sequence[str] | None
    aggregate: str | None
    date_order: str | None
    time_zone: str | None
    time_unit: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    time: str | Sequence[str] | None
    id: str | Sequence[str] | None
    variable: str | None
    value: str | None


def spelled_out(method: Method) -> Method:
    """Show `**reading` as its keywords, to `help` and notebooks. Editors read the annotation."""
    signature = inspect.signature(method)
    *own, _ = signature.parameters.values()
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in Reading.__annotations__.items()
    ]
    method.__signature__ = signature.replace(parameters=own + keywords)  # type: ignore[attr-defined]
    if method.__doc__:  # Python's -OO strips it.
        summary, heading, rest = inspect.cleandoc(method.__doc__).partition("Args:\n")
        arguments, gap, rest = rest.partition("\n\n")
        added = "".join(f"\n    {each.name}: as in `fit`, if it differs here." for each in keywords)
        method.__doc__ = summary + heading + arguments + added + gap + rest
    return method


def read_history(source: Source | Table, schema: Schema, reading: Mapping[str, Any]) -> Table:
    """Read a table of observations, and tell what reading it left out."""
    table = source if isinstance(source, Table) else read_against(source, schema, **reading)
    tell(table.report.notes())
    return table


def read_times(source: Source | Table, schema: Schema, reading: Mapping[str, Any]) -> Table:
    """Read a table of ids, times and known covariates, and tell what reading it left out."""
    table = source if isinstance(source, Table) else read_queries(source, schema, **reading)
    tell(table.report.notes())
    return table
