"""Refusing a request that no model could answer, before any work is done on it."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Final

import numpy as np

from acssm_jax.errors import InputError
from acssm_jax.tables import Schema
from acssm_jax.tables.report import quote_all

# Some 100 bytes each, while they are made.
MOST_VALUES: Final = 50_000_000
DEFAULT_LEVELS: Final = (0.05, 0.5, 0.95)

Levels = Sequence[float] | float


def output_names(schema: Schema) -> list[str]:
    """The variables, and then the target if it is a number."""
    target = schema.columns.target
    return [*schema.variables, *([target] if target and schema.classes is None else [])]


def check_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number from `least` on."""
    if not isinstance(value, int | np.integer) or not least <= value < 2**31:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} to {2**31 - 1}.")


def check_size(schema: Schema, queries: int, each: int = 1) -> None:
    """Refuse a result that memory would not hold, with `each` values for a query and output."""
    if (count := queries * each * len(output_names(schema))) > MOST_VALUES:
        raise InputError(
            f"That asks for {count:,} values, past the limit of {MOST_VALUES:,} at a time. "
            "Ask for fewer series, times, quantiles or samples."
        )


def checked_levels(quantiles: Levels | None, *, wide: bool = False) -> tuple[float, ...]:
    """The levels that `quantiles` asks for, each once and in its order."""
    if quantiles is None:
        return DEFAULT_LEVELS
    if wide:
        raise InputError("A wide result holds only the median. Leave out quantiles, or wide.")
    several = isinstance(quantiles, Iterable) and not isinstance(quantiles, str)
    levels: list[Any] = list(quantiles) if several else [quantiles]  # type: ignore[arg-type]
    if not levels:
        raise InputError("quantiles is empty. Give levels such as 0.1, 0.5 and 0.9.")
    for level in levels:
        if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
            raise InputError(
                f"quantiles holds {level!r}. Give numbers between 0 and 1, such as 0.9 for 90%."
            )
    # By way of text, so that a float32's 0.1 is 0.1.
    return tuple(dict.fromkeys(float(str(level)) for level in levels))


def no_history(keys: list[tuple[str, ...]]) -> InputError:
    """The error for queries about series of which nothing is known."""
    return InputError(
        f"The history has no row of the series {quote_all([', '.join(key) for key in keys])}. "
        "Check the ids, or give each a row, even one with no values."
    )
