"""Named tuples of arrays that all have one row for each cell."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Batch = TypeVar("Batch", bound=tuple[Any, ...])


def select(batch: Batch, index: np.ndarray | slice) -> Batch:
    """Some of the cells."""
    return type(batch)(*(field[index] for field in batch))


def joined(parts: Sequence[Batch]) -> Batch:
    """The cells of all parts, of which there is at least one."""
    return type(parts[0])(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


def slices(count: int, size: int) -> list[slice]:
    """Split `count` cells into batches of this `size`."""
    return [slice(start, start + size) for start in range(0, count, size)]
