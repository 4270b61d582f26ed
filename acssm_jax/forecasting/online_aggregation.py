"""The state behind a `Stream` whose rows are events, to be aggregated as they come.

More events may come for a series' latest step, so that step is held back here. The model's own
state gets a step once a later one has begun.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.online import Key, OnlineState
from acssm_jax.forecasting.predictor import Predictor, Saved
from acssm_jax.tables import Report, Table, aggregation, exclusion


class OpenStep(NamedTuple):
    """A series' latest step, as a row of a `Table`."""

    time: float
    values: Float[np.ndarray, " variable"]
    counts: Int[np.ndarray, " variable"]
    known: Float[np.ndarray, " known"]


_KEYS = ("open/time", "open/values", "open/counts", "open/known")


class AggregatingState:
    """It predicts what the model would from all the events that it was given, in one table."""

    def __init__(self, predictor: Predictor, saved: Saved | None) -> None:
        self._open: dict[Key, OpenStep] = {}
        self._last_event = -np.inf
        if saved is not None:
            content, arrays = saved
            rows = map(OpenStep, *(arrays[key] for key in _KEYS))
            self._open = dict(zip(map(tuple, content["open"]), rows, strict=True))
            self._last_event = float(arrays["open/last_event"])
            saved = content, {key: arrays[key] for key in arrays if not key.startswith("open/")}
        self._closed: OnlineState[Any] = predictor.online_state(saved)

    def to_saved(self) -> Saved:
        """What is needed to carry on from here."""
        content, arrays = self._closed.to_saved()
        rows = list(self._open.values())
        arrays |= {key: np.array([row[index] for row in rows]) for index, key in enumerate(_KEYS)}
        arrays["open/last_event"] = np.array(self._last_event)
        return content | {"open": [list(key) for key in self._open]}, arrays

    def last_time(self, key: Key) -> float | None:
        """The time of a series' latest step, or None for an unknown series."""
        return float(self._open[key].time) if key in self._open else None

    def update(self, events: Table) -> None:
        """Take in events of each series' latest step, or of later ones."""
        held = np.array([key in self._open for key in events.keys])
        places = events.offsets[:-1][held]
        rows = [self._open[key] for key in events.keys if key in self._open]
        columns = {
            name: np.insert(getattr(events, name), places, column, axis=0)
            for name, column in zip(OpenStep._fields, zip(*rows, strict=True), strict=False)
        }
        offsets = events.offsets + np.append(0, np.cumsum(held))
        joined = dataclasses.replace(
            events, offsets=offsets, target=None, report=Report(), **columns
        )
        steps, last = aggregation.to_steps(joined), max(self._last_event, events.last_time)
        ends = steps.offsets[1:] - 1
        table = _finished(steps, last, np.minimum(steps.time[ends], last))
        # The open steps go as empty rows, which bring the ids and the static covariates.
        is_open = table.time == table.time[table.offsets[1:] - 1][table.series]
        table = table.masked(is_open)
        table = dataclasses.replace(table, known=np.where(is_open[:, None], np.nan, table.known))
        self._closed.update(table)
        latest = (getattr(steps, name)[ends] for name in OpenStep._fields)
        self._open |= zip(steps.keys, map(OpenStep, *latest), strict=True)
        self._last_event = last

    def settled(self, queries: Table) -> OnlineState[Any]:
        """A copy of the queried series' state, as if no more events were to come."""
        rows = zip(*(self._open[key] for key in queries.keys), strict=True)
        columns: dict[str, Any] = dict(zip(OpenStep._fields, map(np.array, rows), strict=True))
        steps = dataclasses.replace(
            queries,
            offsets=np.arange(queries.num_series + 1),
            static=np.full_like(queries.static, np.nan),
            report=Report(),
            **columns,
        )
        state = self._closed.fork(queries.keys)
        state.update(_finished(steps, self._last_event, None))
        return state


def _finished(steps: Table, last: float, until: Float[np.ndarray, " series"] | None) -> Table:
    return exclusion.without_excluded(aggregation.complete_steps(steps, last, until))
