"""Telling a Python caller what was left out, merged or doubted."""

import inspect
import warnings
from collections.abc import Iterable


class TableWarning(UserWarning):
    """Something about a table or a query that does not stop the work."""


def tell(notes: Iterable[str]) -> None:
    """Warn of each note, at the line of the caller's own code."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("acssm_jax."):
        frame, level = frame.f_back, level + 1
    for note in notes:
        warnings.warn(note, TableWarning, stacklevel=level)
