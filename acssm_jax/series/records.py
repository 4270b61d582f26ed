"""Named tuples of arrays that all have the same number of rows. A field may be such a tuple too."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record", bound=tuple[Any, ...])


def take(record: Record, rows: np.ndarray | slice | tuple[Any, ...]) -> Record:
    """Some of the rows."""
    fields = (take(each, rows) if isinstance(each, tuple) else each[rows] for each in record)
    return type(record)(*fields)


def concatenate(parts: Sequence[Record]) -> Record:
    """The rows of all parts, of which there is at least one."""
    fields = (
        concatenate(each) if isinstance(each[0], tuple) else np.concatenate(each)
        for each in zip(*parts, strict=True)
    )
    return type(parts[0])(*fields)


def batches(count: int, size: int) -> list[slice]:
    """Split `count` rows into batches of this `size`."""
    return [slice(start, start + size) for start in range(0, count, size)]
