"""What every kind of table model offers to `FittedModel`, on tables that are already read.

The caller has checked what is common to all kinds: each asked series is in the history, the
result fits in memory, and counts and levels are in range.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.tables import Schema, Table

# What goes into JSON, and plain arrays by name.
Saved = tuple[dict[str, Any], dict[str, np.ndarray]]


class Asked(NamedTuple):
    """Times to predict at, in order of series and then time, each once.

    Attributes:
        table: what `series` indexes. Each of its series has a query. It need not be the history:
            `history.find_series(table)` matches the two.
        known: the known inputs at those times, coded as in a `Table`, and NaN where not given.
    """

    table: Table
    series: Int[np.ndarray, " query"]
    time: Float[np.ndarray, " query"]
    known: Float[np.ndarray, "query known"]


class Distribution(Protocol):
    """The marginal distribution of each output at each query, in the user's units."""

    def mean(self) -> Float[np.ndarray, "query output"]:
        """The expected values."""

    def std(self) -> Float[np.ndarray, "query output"]:
        """The standard deviations."""

    def quantiles(self, levels: Sequence[float]) -> Float[np.ndarray, "query output level"]:
        """The quantiles at `levels`, which lie strictly between 0 and 1."""


@dataclasses.dataclass(frozen=True, eq=False)
class Outlook:
    """Predictions at some queries. A predictor may add what its `paths` needs, in a subclass.

    Attributes:
        probabilities: of each class of a target that holds labels, and otherwise None.
        history: what the predictions were made from. None for a tracker, which keeps no rows.
        notes: sentences for the user.
    """

    asked: Asked
    distribution: Distribution
    probabilities: Float[np.ndarray, "query classes"] | None
    history: Table | None
    notes: list[str]


class Tracker(Protocol):
    """The state behind a `Stream`, which checks that rows and queries come in order."""

    def update(self, table: Table) -> None:
        """Take in rows at or after each series' last time: all of them, or on an error none."""

    def outlook(self, asked: Asked) -> Outlook:
        """Predict series that the tracker has, at or after their last times."""

    def last_time(self, key: tuple[str, ...]) -> float | None:
        """The time of a series' last row: -inf if none had a value, None for an unknown series."""

    def to_saved(self) -> Saved:
        """What `Predictor.tracker` needs to carry on from here."""


class Predictor(Protocol):
    """A fitted model of any kind."""

    @property
    def schema(self) -> Schema:
        """How its tables are read."""

    @property
    def kind(self) -> str:
        """The `model=` that fitted it."""

    @property
    def scores(self) -> dict[str, Any]:
        """Its scores on held-out rows, as `evaluation.summarise` gives them."""

    def outlook(self, history: Table, asked: Asked) -> Outlook:
        """Predict from `history`. Where that has a value, it is the answer."""

    def paths(
        self, outlook: Any, num_samples: int, seed: int
    ) -> Float[np.ndarray, "sample query output"]:
        """Draw joint paths through the queries of what `outlook` returned."""

    def evaluate(self, table: Table) -> dict[str, Any]:
        """Hide parts of each series of `table`, and score their predictions."""

    def outcome(self, history: Table) -> Any:
        """An `outcomes.Predicted` for each series. Only called if the schema has an outcome."""

    def describe(self) -> list[str]:
        """Lines that say what the fit found, beyond the columns and the scores."""

    def tracker(self, saved: Saved | None = None) -> Tracker:
        """A tracker that has seen nothing, or one that carries on from `saved`."""

    def to_saved(self) -> Saved:
        """Everything, the schema and the scores included. The caller adds `kind`."""

    @classmethod
    def from_saved(cls, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """The inverse of `to_saved`."""
