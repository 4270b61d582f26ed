"""Sending a call to Dask if one of its tables is partitioned. Only then is Dask imported."""

import functools
import importlib.util
import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from acssm_jax.errors import InputError
from acssm_jax.forecasting.destinations import is_folder
from acssm_jax.forecasting.notes import tell
from acssm_jax.tables import Columns, Source, Table, read_table

Method = TypeVar("Method", bound=Callable[..., Any])
# The arguments that hold tables. A method's first one is its history.
TABLES = ("history", "table", "at", "future")


def is_partitioned(source: object) -> bool:
    """Whether a table is a Dask frame or the path of a folder.

    Raises:
        InputError: if it is, and Dask is not installed.
    """
    frames = sys.modules.get("dask.dataframe")
    if is_folder(source):
        what = f"{source} is a folder, and reading one"
    elif frames and isinstance(source, frames.DataFrame):
        what = "A Dask frame"
    else:
        return False
    if not all(map(importlib.util.find_spec, ("dask", "distributed"))):
        raise InputError(f"{what} needs Dask and its scheduler: pip install 'acssm-jax[dask]'.")
    return True


def read_to_fit(source: Source, columns: Columns, *, quiet: bool = False) -> Table:
    """Read a table, or the sample of a partitioned one, and tell what reading it left out."""
    if is_partitioned(source):
        from acssm_jax.forecasting.distributed import calls

        return calls.sample_to_fit(source, columns, quiet=quiet)
    table = read_table(source, columns)
    tell(table.report.notes())
    return table


def if_partitioned(route: str) -> Callable[[Method], Method]:
    """Have a `FittedModel` method hand partitioned tables to the function `route` of `calls.py`."""

    def decorate(method: Method) -> Method:
        signature = inspect.signature(method)

        @functools.wraps(method)
        def call(*args: Any, **keywords: Any) -> Any:
            options = signature.bind(*args, **keywords).arguments
            if not any(is_partitioned(options.get(name)) for name in TABLES):
                return method(*args, **keywords)
            from acssm_jax.forecasting.distributed import calls

            (_, model), (_, history), *others = options.items()
            options = dict(others)
            reading = options.pop("reading", {})
            if "seed" in signature.parameters:
                options.setdefault("seed", signature.parameters["seed"].default)
            bound, schema = getattr(model, method.__name__), model._predictor.schema
            return getattr(calls, route)(bound, schema, history, options, reading)

        return cast(Method, call)

    return decorate
