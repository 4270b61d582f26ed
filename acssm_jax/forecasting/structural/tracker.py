"""The state behind a stream: each series' filters, and the last rows that features look up.

The newest row is kept out of the filters, since more values may yet come for its time.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.inputs import as_numbers
from acssm_jax.forecasting.predictor import Asked, Outlook, Saved
from acssm_jax.forecasting.structural.histories import Histories, Past
from acssm_jax.forecasting.structural.scales import VIEWS
from acssm_jax.series.panel import Panel
from acssm_jax.series.ragged import offsets_of
from acssm_jax.tables import Table

if TYPE_CHECKING:
    from acssm_jax.forecasting.structural.predictor import StructuralPredictor

Key = tuple[str, ...]


class Memory(NamedTuple):
    """One series. `past` has no axis of series here."""

    # The table's time, the values and the known inputs. Rows of NaN pad the front.
    rows: Float[np.ndarray, "row column"]
    # How many values each of the last row's is the mean of.
    counts: Int[np.ndarray, " variable"]
    static: Float[np.ndarray, " static"]
    # By the rows that the filters have taken in.
    broken: Bool[np.ndarray, "variable rule"]
    past: Past

    @property
    def tail(self) -> Float[np.ndarray, "kept column"]:
        """The rows without their padding."""
        return self.rows[~np.isnan(self.rows[:, 0])]


class StructuralTracker:
    """A `Tracker`. It predicts what the predictor would from all the rows that it was given."""

    def __init__(self, predictor: "StructuralPredictor", saved: Saved | None = None) -> None:
        self._predictor = predictor
        self._variables = len(predictor.schema.variables)
        self._kept = max(predictor.forecaster.design.layout.window, predictor.filler.memory) + 2
        self._blank = self._blank_memory()
        self._memories: dict[Key, Memory] = {} if saved is None else _from_saved(*saved)

    def _blank_memory(self) -> Memory:
        forecaster, variables = self._predictor.forecaster, self._variables
        controls, state = forecaster.design.controls, forecaster.experts.blank_state().packed()
        known, none = len(controls.rest), np.full(variables, np.nan)
        past = Past(
            absorbed=np.array(0),
            start=np.array(np.nan),
            seen=np.zeros(variables, int),
            first_size=none,
            last_time=none,
            last_value=none,
            filters=np.tile(state, (variables, len(VIEWS), 1, 1)),
            held=np.full(known, np.nan),
            smoothed=np.full((2, len(controls.time_scales), known), np.nan),
        )
        return Memory(
            np.full((self._kept, 1 + variables + known), np.nan),
            np.zeros(variables, int),
            np.full(len(forecaster.design.statics.mean), np.nan),
            np.zeros_like(self._predictor.rules.stated),
            past,
        )

    def last_time(self, key: Key) -> float | None:
        """The time of a series' last row: -inf if none had a value, None for an unknown series."""
        if key not in self._memories:
            return None
        return float(np.nan_to_num(self._memories[key].rows[-1, 0], nan=-np.inf))

    def update(self, table: Table) -> None:
        """Take in rows at or after each series' last time."""
        schema = self._predictor.schema
        rows = np.column_stack([table.time, table.values, as_numbers(schema.known, table.known)])
        informative = ~np.isnan(rows[:, 1:]).all(axis=1)
        static, memories = as_numbers(schema.static, table.static), []
        for index, key in enumerate(table.keys):
            memory = self._memories.get(key, self._blank)
            given = np.where(np.isnan(static[index]), memory.static, static[index])
            new = table.offsets[index] + np.flatnonzero(informative[table.rows(index)])
            memories.append(_appended(memory._replace(static=given), rows[new], table.counts[new]))
        self._memories.update(zip(table.keys, self._absorbed(memories), strict=True))

    def _panel(self, memories: list[Memory]) -> tuple[Panel, Past]:
        tails = [memory.tail for memory in memories]
        time, values, known = np.split(np.concatenate(tails), [1, 1 + self._variables], axis=1)
        panel = Panel(
            offsets_of(np.array([len(tail) for tail in tails])),
            *self._predictor.clock.read(self._predictor.schema, time[:, 0]),
            values,
            known,
            np.array([memory.static for memory in memories]),
        )
        fields = zip(*(memory.past for memory in memories), strict=True)
        return panel, Past._make(np.array(field) for field in fields)

    def _broken(self, memories: list[Memory], panel: Panel, past: Past) -> np.ndarray:
        new = np.arange(len(panel.time)) >= (panel.offsets[:-1] + past.absorbed)[panel.owner]
        earlier = np.array([memory.broken for memory in memories])
        return earlier | self._predictor.rules.broken(panel.keep(new), past.last_value)

    def _absorbed(self, memories: list[Memory]) -> list[Memory]:
        """Let the filters take in all but each series' last row, and drop rows that are too old."""
        panel, past = self._panel(memories)
        settled = panel.keep(np.arange(len(panel.time)) < panel.offsets[1:][panel.owner] - 1)
        histories = self._predictor.forecaster.design.histories(settled, past)
        broken, after = self._broken(memories, settled, past), self._past_after(histories, past)
        results = []
        for index, memory in enumerate(memories):
            own, tail = Past._make(field[index].copy() for field in after), memory.tail
            valued = np.flatnonzero(~np.isnan(tail[:, 1 : 1 + self._variables]).all(axis=1))
            dropped = valued[-self._kept] if len(valued) >= self._kept else 0
            if dropped:
                row = settled.offsets[index] + dropped
                held, smoothed = histories.signals.held[row], histories.signals.smoothed[row]
                own = own._replace(held=held.copy(), smoothed=smoothed.copy())
            own = own._replace(absorbed=own.absorbed - dropped)
            rows = np.vstack([self._blank.rows[len(tail) - dropped :], tail[dropped:]])
            results.append(memory._replace(rows=rows, broken=broken[index].copy(), past=own))
        return results

    def _past_after(self, histories: Histories, past: Past) -> Past:
        panel, experts = histories.panel, self._predictor.forecaster.experts
        after = Past._make(field.copy() for field in past)
        for variable, track in enumerate(histories.tracks):
            for view in VIEWS:
                states = experts.states_after(histories, variable, view)
                after.filters[:, variable, view] = [state.packed() for state in states]
            new = track.offsets[1:] - track.before(panel.offsets[:-1] + past.absorbed)
            last = track.offsets[1:][new > 0] - 1
            after.seen[:, variable] += new
            after.first_size[:, variable] = histories.first_size(variable)[0]
            after.last_time[new > 0, variable] = track.time[last]
            after.last_value[new > 0, variable] = track.value[last]
        return after._replace(absorbed=panel.lengths, start=histories.start)

    def outlook(self, asked: Asked) -> Outlook:
        """Predict series that the tracker has, at or after their last times."""
        memories = [self._memories[key] for key in asked.table.keys]
        panel, past = self._panel(memories)
        broken = self._broken(memories, panel, past)
        return self._predictor.outlook_from(panel, past, broken, asked, None)

    def to_saved(self) -> Saved:
        """The keys, and each field of the memories over all series."""
        memories = list(self._memories.values()) or [self._blank]
        arrays = {
            "rows": np.concatenate([memory.rows for memory in memories]),
            "lengths": np.array([len(memory.rows) for memory in memories]),
        }
        for name in Memory._fields[1:-1]:
            arrays[name] = np.array([getattr(memory, name) for memory in memories])
        for name in Past._fields:
            arrays[name] = np.array([getattr(memory.past, name) for memory in memories])
        return {"keys": [list(key) for key in self._memories]}, arrays


def _from_saved(content: dict, arrays: dict[str, np.ndarray]) -> dict[Key, Memory]:
    rows = np.split(arrays["rows"], np.cumsum(arrays["lengths"]))
    return {
        tuple(key): Memory._make(
            [
                rows[index],
                *(arrays[name][index] for name in Memory._fields[1:-1]),
                Past._make(arrays[name][index] for name in Past._fields),
            ]
        )
        for index, key in enumerate(content["keys"])
    }


def _appended(
    memory: Memory, rows: Float[np.ndarray, "row column"], counts: Int[np.ndarray, "row variable"]
) -> Memory:
    """With further rows. Values at the last row's own time are averaged into it, as on reading."""
    if not len(rows):
        return memory
    old, values = memory.rows, slice(1, 1 + len(memory.counts))
    if rows[0, 0] == old[-1, 0]:
        sums = np.nan_to_num(old[-1, values]) * memory.counts
        sums += np.nan_to_num(rows[0, values]) * counts[0]
        both = (memory.counts > 0) & (counts[0] > 0)
        counts[0] += memory.counts
        rows[0] = np.where(np.isnan(rows[0]), old[-1], rows[0])
        rows[0, values] = np.where(both, sums / np.maximum(counts[0], 1), rows[0, values])
        old = old[:-1]
    return memory._replace(rows=np.vstack([old, rows]), counts=counts[-1].copy())
