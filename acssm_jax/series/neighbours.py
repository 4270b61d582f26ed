"""The observations on either side of a time."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int


class Neighbours(NamedTuple):
    """The observations on either side of some cells, and how far off they are. NaN for none.

    An observation at a cell's own time is the one `before` it, and `since` is then 0.
    """

    since: Float[np.ndarray, "*cell"]
    before: Float[np.ndarray, "*cell"]
    until: Float[np.ndarray, "*cell"]
    after: Float[np.ndarray, "*cell"]

    @classmethod
    def of_rows(
        cls,
        owner: Int[np.ndarray, " row"],
        time: Float[np.ndarray, " row"],
        values: Float[np.ndarray, "row variable"],
        rows: Int[np.ndarray, " query"],
    ) -> Self:
        """Those of each variable at some `rows`, among rows in order of series and time."""
        found = np.full((2, 2, len(rows), values.shape[1]), np.nan)
        for variable, column in enumerate(values.T):
            observed = np.flatnonzero(~np.isnan(column))
            following = np.searchsorted(observed, rows, side="right")
            # Both a place before the first and one past the last find the -1.
            sides = np.append(observed, -1)[[following - 1, following]]
            exists = (sides >= 0) & (owner[sides] == owner[rows])
            found[:, 0, :, variable] = np.where(exists, abs(time[sides] - time[rows]), np.nan)
            found[:, 1, :, variable] = np.where(exists, column[sides], np.nan)
        return cls._make([*found[0], *found[1]])

    @classmethod
    def before_rows(
        cls,
        owner: Int[np.ndarray, " row"],
        time: Float[np.ndarray, " row"],
        values: Float[np.ndarray, "row variable"],
    ) -> Self:
        """Those of each variable at each row, if only the earlier rows were known."""
        rows = np.arange(len(time))[:, None]
        latest = np.maximum.accumulate(np.where(np.isnan(values), -1, rows))
        previous = np.vstack([np.full_like(latest[:1], -1), latest[:-1]])
        exists = (previous >= 0) & (owner[previous] == owner[rows])
        since = np.where(exists, time[rows] - time[previous], np.nan)
        before = np.where(exists, np.take_along_axis(values, previous, axis=0), np.nan)
        return cls(since, before, *np.full((2, *values.shape), np.nan))

    def ravel(self) -> Self:
        """With one axis of cells."""
        return type(self)._make(field.ravel() for field in self)
