"""Named tuples of arrays that all have the same number of rows."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record", bound=tuple[Any, ...])


def take(record: Record, rows: np.ndarray | slice) -> Record:
    """Some of the rows."""
    return type(record)(*(field[rows] for field in record))


def concatenate(parts: Sequence[Record]) -> Record:
    """The rows of all parts, of which there is at least one."""
    return type(parts[0])(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


def batches(count: int, size: int) -> list[slice]:
    """Split `count` rows into batches of this `size`."""
    return [slice(start, start + size) for start in range(0, count, size)]
