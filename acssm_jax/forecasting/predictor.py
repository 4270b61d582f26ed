"""The protocol that every kind of table model implements, on tables that are already read.

The caller has checked what is common to all kinds: each queried series is in the history, the
result fits in memory, and counts and levels are in range.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Final, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.stats.quantiles import Distribution
from acssm_jax.tables import Schema, Table

# What goes into JSON, and plain arrays by name.
Saved = tuple[dict[str, Any], dict[str, np.ndarray]]
# The effects that add up to a forecast, by name, in the variables' units.
Components = dict[str, Float[np.ndarray, "query variable"]]
TREND: Final = "trend"
OTHER: Final = "other"


class QuerySet(NamedTuple):
    """Times to predict at, in order of series and then time, each once.

    Attributes:
        table: what `series` indexes. Each of its series has a query. It need not be the history:
            `history.find_series(table)` matches the two.
        known: the known covariates at those times, coded as in a `Table`, and NaN if not given.
    """

    table: Table
    series: Int[np.ndarray, " query"]
    time: Float[np.ndarray, " query"]
    known: Float[np.ndarray, "query known"]


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """Predictions at some queries, ahead or in gaps. A subclass may add what `paths` needs.

    Attributes:
        distribution: of each output, in the user's units.
        probabilities: of each class of a target that holds labels, and otherwise None.
        history: what the predictions were made from. None in a stream, which keeps no rows.
        notes: sentences for the user.
    """

    queries: QuerySet
    distribution: Distribution
    probabilities: Float[np.ndarray, "query classes"] | None
    history: Table | None
    notes: list[str]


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
        """Its scores on held-out rows, as `stats.metrics.summarise` gives them."""

    @property
    def known_scores(self) -> dict[str, Any]:
        """Those of `scores` that take no further fitting. The imputer's may be missing."""

    @property
    def fingerprint(self) -> str:
        """What a stream knows the model by. `storage` sets it on loading; until then it is ""."""

    def forecast(self, history: Table, queries: QuerySet) -> Forecast:
        """Predict from `history`. Where that has a value, it is the answer."""

    def components(self, history: Table, queries: QuerySet) -> Components:
        """All but `OTHER`, at times after the history. The trend is NaN where it is unknown."""

    def paths(
        self, forecast: Any, num_samples: int, seed: int
    ) -> Float[np.ndarray, "sample query output"]:
        """Draw joint paths through the queries of what `forecast` returned."""

    def one_step_ahead(
        self, history: Table, levels: Sequence[float]
    ) -> Float[np.ndarray, "row variable level"]:
        """The quantiles of each value, as forecast from the rows before its own.

        Only values that follow an earlier one of their variable need an answer. There is one.
        """

    def evaluate(self, table: Table) -> dict[str, Any]:
        """Mask parts of each series of `table`, and score their predictions."""

    def outcome(self, history: Table) -> Any:
        """The prediction of each series' outcome. Only called if the schema has an outcome."""

    def describe(self) -> list[str]:
        """Lines that say what the fit found, beyond the columns and the scores."""

    def online_state(self, saved: Saved | None = None) -> Any:
        """An `online.OnlineState` that has seen nothing, or one that carries on from `saved`."""

    def to_saved(self) -> Saved:
        """Everything, the schema and the scores included. The caller adds `kind`."""

    @classmethod
    def from_saved(cls, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """The inverse of `to_saved`."""
