"""The state behind a `Stream`: a summary of fixed size for each series.

A model keeps each series' newest row out of its filters, since more values may yet come for that
time. `Stream` has checked that rows and queries come in order.
"""

import abc
import copy
from collections.abc import Iterable
from typing import Generic, Self, TypeVar

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.predictor import Forecast, QuerySet, Saved
from acssm_jax.tables import Table

Key = tuple[str, ...]
Summary = TypeVar("Summary")


class OnlineState(abc.ABC, Generic[Summary]):
    """Each series' summary, by its key. A model says what a summary is, and never alters one.

    Attributes:
        blank: the summary of a series that has had no row.
    """

    def __init__(self, blank: Summary, saved: Saved | None) -> None:
        self.blank = blank
        self.series: dict[Key, Summary] = {}
        if saved is not None:
            content, arrays = saved
            keys = [tuple(key) for key in content["keys"]]
            self.series.update(zip(keys, self.unpack(arrays, len(keys)), strict=True))

    def to_saved(self) -> Saved:
        """What is needed to carry on from here."""
        # The blank stands in, so that a state with no series has arrays too.
        arrays = self.pack(list(self.series.values()) or [self.blank])
        return {"keys": [list(key) for key in self.series]}, arrays

    def last_time(self, key: Key) -> float | None:
        """The time of a series' last row: -inf if it has had none, None for an unknown series."""
        return self.time_of(self.series[key]) if key in self.series else None

    def fork(self, keys: Iterable[Key]) -> Self:
        """A state of these series alone. Updating it leaves this one as it is."""
        state = copy.copy(self)
        state.series = {key: self.series[key] for key in keys}
        return state

    @abc.abstractmethod
    def update(self, table: Table) -> None:
        """Take in rows at or after each series' last time: all of them, or on an error none."""

    @abc.abstractmethod
    def forecast(self, queries: QuerySet) -> Forecast:
        """Predict series that the state has, at or after their last times."""

    @abc.abstractmethod
    def time_of(self, summary: Summary) -> float:
        """The time of a summary's last row, or -inf."""

    @abc.abstractmethod
    def pack(self, summaries: list[Summary]) -> dict[str, np.ndarray]:
        """The summaries as arrays, under keys that never change."""

    @abc.abstractmethod
    def unpack(self, arrays: dict[str, np.ndarray], count: int) -> list[Summary]:
        """The first `count` summaries of what `pack` gave, in any release."""


def pooled_row(
    old: Float[np.ndarray, " variable"],
    old_counts: Int[np.ndarray, " variable"],
    new: Float[np.ndarray, " variable"],
    new_counts: Int[np.ndarray, " variable"],
) -> tuple[Float[np.ndarray, " variable"], Int[np.ndarray, " variable"]]:
    """Average two rows at one time, as the reader does. Each value is the mean of its count."""
    counts = old_counts + new_counts
    mean = (old * old_counts + new * new_counts) / np.maximum(counts, 1)
    return np.where(np.isnan(mean), np.fmax(old, new), mean), counts
