"""The state behind a stream: each series' filters, and the last rows that features look up.

The newest row is kept out of the filters, since more values may yet come for its time. So are the
rows that may yet turn out to be the eve of an event.
"""

import dataclasses
import itertools
from typing import Final, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.constraints import Violations
from acssm_jax.forecasting.covariates import Signals
from acssm_jax.forecasting.guard import Extent
from acssm_jax.forecasting.inputs import as_numbers, column_owners
from acssm_jax.forecasting.online import OnlineState, pooled_row
from acssm_jax.forecasting.predictor import Forecast, QuerySet, Saved
from acssm_jax.forecasting.saved import Arrays, Part
from acssm_jax.forecasting.structural.filter_states import CompactStates
from acssm_jax.forecasting.structural.histories import Absorbed, Histories
from acssm_jax.forecasting.structural.model import StructuralModel
from acssm_jax.forecasting.structural.scales import VIEWS
from acssm_jax.series.ragged import Panel, offsets_of
from acssm_jax.stats.recurrence import carried_forward
from acssm_jax.tables import Table

T = TypeVar("T", Absorbed, CompactStates, Signals)
# An update expands this many series' filters at a time, which bounds its memory.
SERIES_AT_ONCE = 1000
NO_FILTERS: Final = np.zeros(0)
STATES = Part(CompactStates, "", means="means", roots="roots")
ABSORBED = Part(
    Absorbed,
    "",
    rows="absorbed",
    start="start",
    seen="seen",
    first_size="first_size",
    last_time="last_time",
    last_value="last_value",
    extent="extent",
    filters="filters",
    held="held",
    smoothed="smoothed",
)


class SeriesSummary(NamedTuple):
    """One series. `absorbed` has no axis of series here, and its `filters` are in `states`."""

    # The table's time, the values and the known covariates.
    rows: Float[np.ndarray, "row column"]
    # How many values each of the last row's is the mean of.
    counts: Int[np.ndarray, " variable"]
    static: Float[np.ndarray, " static"]
    # By the rows that the filters have taken in.
    violated: Bool[np.ndarray, "variable constraint"]
    absorbed: Absorbed
    states: CompactStates


class StructuralOnlineState(OnlineState[SeriesSummary]):
    """It predicts what the model would from all the rows that it was given."""

    def __init__(self, model: StructuralModel, saved: Saved | None = None) -> None:
        self._model = model
        self._variables = len(model.schema.variables)
        self._kept = max(model.forecaster.spec.layout.window, model.imputer.memory) + 2
        self._used = model.forecaster.ensemble.filters.used
        spec, effects = model.forecaster.spec, model.forecaster.ensemble.filters.effects
        # How many steps after and before a row the covariates lie that its effects depend on.
        self._ahead = 0.0 if spec.events is None or effects.events is None else spec.events.reach
        lagged = max(spec.covariates.settings.lags) if len(spec.covariates.rest) else 0
        self._behind = max(self._ahead, lagged, 0 if spec.lags is None else spec.lags.reach)
        super().__init__(self._blank(), saved)

    def _blank(self) -> SeriesSummary:
        forecaster, variables = self._model.forecaster, self._variables
        covariates, state = forecaster.spec.covariates, forecaster.ensemble.filters.blank_state()
        known, none = len(covariates.rest), np.full(variables, np.nan)
        absorbed = Absorbed(
            rows=np.array(0),
            start=np.array(np.nan),
            seen=np.zeros(variables, int),
            first_size=none,
            last_time=none,
            last_value=none,
            extent=Extent.empty(variables).packed(),
            filters=NO_FILTERS,
            held=np.full(known, np.nan),
            smoothed=np.full((2, len(covariates.time_scales), known), np.nan),
        )
        return SeriesSummary(
            np.zeros((0, 1 + variables + len(column_owners(self._model.schema.known)))),
            np.zeros(variables, int),
            np.full(len(covariates.static_mean), np.nan),
            np.zeros_like(self._model.constraints.learned),
            absorbed,
            CompactStates.of(np.tile(state.packed(), (variables, len(VIEWS), 1, 1)), self._used),
        )

    def time_of(self, summary: SeriesSummary) -> float:
        """The time of a summary's last row, or -inf."""
        return float(summary.rows[-1, 0]) if len(summary.rows) else -np.inf

    def update(self, table: Table) -> None:
        """Take in rows at or after each series' last time."""
        schema = self._model.schema
        rows = np.column_stack([table.time, table.values, as_numbers(schema.known, table.known)])
        informative = ~np.isnan(rows[:, 1:]).all(axis=1)
        static, summaries = as_numbers(schema.static, table.static), []
        for index, key in enumerate(table.keys):
            summary = self.series.get(key, self.blank)
            given = np.where(np.isnan(static[index]), summary.static, static[index])
            new = table.offsets[index] + np.flatnonzero(informative[table.rows(index)])
            summary = summary._replace(static=given)
            summaries.append(_appended(summary, rows[new], table.counts[new]))
        starts = range(0, len(summaries), SERIES_AT_ONCE)
        batches = [self._advanced(summaries[start : start + SERIES_AT_ONCE]) for start in starts]
        self.series.update(zip(table.keys, itertools.chain(*batches), strict=True))

    def forecast(self, queries: QuerySet) -> Forecast:
        """Predict series that the state has, at or after their last times."""
        summaries = [self.series[key] for key in queries.table.keys]
        panel, absorbed = self._panel(summaries)
        violated = self._violations(summaries, panel, absorbed)
        return self._model.forecast_panel(panel, absorbed, violated, queries, None)

    def _panel(self, summaries: list[SeriesSummary]) -> tuple[Panel, Absorbed]:
        rows = np.concatenate([summary.rows for summary in summaries])
        time, values, known = np.split(rows, [1, 1 + self._variables], axis=1)
        panel = Panel(
            offsets_of(np.array([len(summary.rows) for summary in summaries])),
            *self._model.clock.read(self._model.schema, time[:, 0]),
            values,
            known,
            np.array([summary.static for summary in summaries]),
        )
        states = _stacked([summary.states for summary in summaries])
        absorbed = _stacked([summary.absorbed for summary in summaries])
        return panel, absorbed._replace(filters=states.packed(self._used))

    def _violations(
        self, summaries: list[SeriesSummary], panel: Panel, absorbed: Absorbed
    ) -> Violations:
        new = panel.keep(panel.position >= absorbed.rows[panel.owner])
        found = self._model.constraints.violations(new.values, new.offsets, absorbed.last_value)
        return found | np.array([summary.violated for summary in summaries])

    def _advanced(self, summaries: list[SeriesSummary]) -> list[SeriesSummary]:
        """Let the filters take in the rows that are settled, and drop those that are too old."""
        panel, before = self._panel(summaries)
        is_settled = panel.time < panel.time[panel.offsets[1:][panel.owner] - 1] - self._ahead
        values = np.where(is_settled[:, None], panel.values, np.nan)
        settled = dataclasses.replace(panel, values=values)
        histories = self._model.forecaster.spec.histories(settled, before)
        violated = self._violations(summaries, settled, before)
        count = np.bincount(panel.owner[is_settled], minlength=len(panel))
        after = self._absorbed(histories, before)._replace(rows=count)
        states = CompactStates.of(after.filters, self._used)
        results = []
        for index, (rows, counts, static, *_) in enumerate(summaries):
            own = _entry(after, index)._replace(filters=NO_FILTERS)
            if dropped := self._droppable(panel, index, count[index]):
                held, smoothed, _ = _entry(histories.signals, panel.offsets[index] + dropped)
                own = own._replace(rows=own.rows - dropped, held=held, smoothed=smoothed)
                past = slice(1 + self._variables + len(held), None)
                rows = _without_first(rows, dropped, past)
            parts = violated[index].copy(), own, _entry(states, index)
            results.append(SeriesSummary(rows, counts, static, *parts))
        return results

    def _droppable(self, panel: Panel, series: int, settled: int) -> int:
        """How many of a series' first rows nothing will look up again."""
        start, stop = panel.offsets[series : series + 2]
        valued = panel.valued[slice(*np.searchsorted(panel.valued, [start, stop]))]
        if len(valued) < self._kept:
            return 0
        oldest = panel.time[min(valued[-self._kept], start + settled)] - self._behind
        return max(int(np.searchsorted(panel.time[start:stop], oldest, side="right")) - 1, 0)

    def _absorbed(self, histories: Histories, before: Absorbed) -> Absorbed:
        """The summary once the filters have taken in all rows of `histories`."""
        filters = self._model.forecaster.ensemble.filters
        after = Absorbed._make(field.copy() for field in before)
        for variable, observed in enumerate(histories.observations):
            for view in VIEWS:
                states = filters.states_after(histories, variable, view)
                after.filters[:, variable, view] = [state.packed() for state in states]
            new = observed.offsets[1:] - observed.count_before(histories.first_new_row)
            last = observed.offsets[1:][new > 0] - 1
            whole = (np.arange(len(histories.panel)), histories.panel.offsets[1:])
            after.extent[:, variable] = histories.extent_before(variable, *whole).packed()
            after.seen[:, variable] += new
            after.first_size[:, variable] = histories.first_size(variable)[0]
            after.last_time[new > 0, variable] = observed.time[last]
            after.last_value[new > 0, variable] = observed.values[last]
        return after._replace(start=histories.start)

    def pack(self, summaries: list[SeriesSummary]) -> Arrays:
        """Each field of the summaries, over all series."""
        arrays = ABSORBED.to_arrays(_stacked([summary.absorbed for summary in summaries]))
        arrays |= STATES.to_arrays(_stacked([summary.states for summary in summaries]))
        return arrays | {
            "rows": np.concatenate([summary.rows for summary in summaries]),
            "lengths": np.array([len(summary.rows) for summary in summaries]),
            "counts": np.array([summary.counts for summary in summaries]),
            "static": np.array([summary.static for summary in summaries]),
            "broken": np.array([summary.violated for summary in summaries]),
        }

    def unpack(self, arrays: Arrays, count: int) -> list[SeriesSummary]:
        """The inverse of `pack`. Format 1 padded each series' rows with rows of NaN."""
        rows = np.split(arrays["rows"], np.cumsum(arrays["lengths"]))
        empty = Extent.empty(count, self._variables)
        absorbed = ABSORBED.from_arrays({"extent": empty.packed()} | arrays)
        # It also held each filter's whole state.
        is_compact = STATES.is_in(arrays)
        states = (
            STATES.from_arrays(arrays)
            if is_compact
            else CompactStates.of(absorbed.filters, self._used)
        )
        summaries = [
            SeriesSummary(
                rows[index][~np.isnan(rows[index][:, 0])],
                arrays["counts"][index],
                arrays["static"][index],
                arrays["broken"][index],
                Absorbed._make(field[index] for field in absorbed)._replace(filters=NO_FILTERS),
                CompactStates._make(field[index] for field in states),
            )
            for index in range(count)
        ]
        if count and "extent" not in arrays:
            # Format 1 has no extent, so it starts from the rows that the stream kept.
            panel, _ = self._panel(summaries)
            kept = panel.keep(panel.position < absorbed.rows[panel.owner])
            absorbed.extent[:] = empty.after(kept.owner, kept.time, kept.values).packed()
        return summaries


def _stacked(parts: list[T]) -> T:
    """Named tuples of arrays as one, with a new first axis."""
    return type(parts[0])(*(np.array(field) for field in zip(*parts, strict=True)))


def _entry(whole: T, index: int) -> T:
    """One entry of each field, copied so that it keeps no others in memory."""
    return type(whole)(*(field[index].copy() for field in whole))


def _without_first(
    rows: Float[np.ndarray, "row column"], count: int, past: slice
) -> Float[np.ndarray, "kept column"]:
    """The first row that is left takes over the past covariates' last values."""
    kept, earlier = rows[count:].copy(), rows[: count + 1, past]
    kept[0, past] = carried_forward(earlier, ~np.isnan(earlier))[-1]
    return kept


def _appended(
    summary: SeriesSummary,
    rows: Float[np.ndarray, "row column"],
    counts: Int[np.ndarray, "row variable"],
) -> SeriesSummary:
    """With further rows. Values at the last row's own time are averaged into it, as on reading."""
    if not len(rows):
        return summary
    old, values = summary.rows, slice(1, 1 + len(summary.counts))
    if len(old) and rows[0, 0] == old[-1, 0]:
        mean, counts[0] = pooled_row(old[-1, values], summary.counts, rows[0, values], counts[0])
        rows[0] = np.where(np.isnan(rows[0]), old[-1], rows[0])
        rows[0, values], old = mean, old[:-1]
    return summary._replace(rows=np.vstack([old, rows]), counts=counts[-1].copy())
