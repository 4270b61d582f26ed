"""Telling the user what was left out, merged or doubted."""

import contextlib
import contextvars
import inspect
import sys
import warnings
from collections.abc import Iterable, Iterator

# The notes that a command has printed so far, or None outside a command.
_printed: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("printed", default=None)
# Where notes go instead, while they are being collected.
_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "collected", default=None
)


class TableWarning(UserWarning):
    """Something about a table or a query that does not stop the work.

    Example:
        >>> import warnings
        >>> from acssm_jax import TableWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", TableWarning)  # Any note now stops the program.
    """


@contextlib.contextmanager
def printing() -> Iterator[None]:
    """Have `tell` print each note once to standard error, as a command should."""
    token = _printed.set(set())
    try:
        yield
    finally:
        _printed.reset(token)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Have `tell` only add each note to a list, in this thread."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def tell(notes: Iterable[str]) -> None:
    """Warn of each note, at the line of the caller's own code."""
    if (collected := _collected.get()) is not None:
        collected.extend(notes)
        return
    printed = _printed.get()
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("acssm_jax."):
        frame, level = frame.f_back, level + 1
    for note in notes:
        if printed is None:
            warnings.warn(note, TableWarning, stacklevel=level)
        elif note not in printed:
            printed.add(note)
            print(note, file=sys.stderr)
