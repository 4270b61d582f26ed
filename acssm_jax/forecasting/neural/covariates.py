"""A table's covariates as the columns that a network reads at each row.

They are, in this order: each known covariate's value, lags and fading sums; the static covariates;
flags for holidays and the days around them; and each past covariate at the lags at which it leads
a variable. The network reads those last ones only as far as a forecast's origin knows them.
"""

import dataclasses
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.covariates import CovariateEncoder, Signals, SignalState
from acssm_jax.forecasting.holidays import Holidays
from acssm_jax.forecasting.inputs import as_numbers, past_columns
from acssm_jax.forecasting.lags import PastLags
from acssm_jax.series.ragged import Panel, Series
from acssm_jax.tables import Schema, Table, local_times

# In steps. Fewer than the default model has, since a network that is given many overfits.
TIME_SCALES, KNOWN_LAGS = (2.0, 8.0, 32.0), (1, 2)
# In spreads. A wilder value is read as this.
LARGEST_SIGNAL: Final = 30.0


def covariates_of(
    table: Table,
) -> tuple[Float[np.ndarray, "row known"], Float[np.ndarray, "series static"]]:
    """A table's known and static covariates, with a column for each category."""
    schema = table.schema
    return as_numbers(schema.known, table.known), as_numbers(schema.static, table.static)


class NetworkCovariates(NamedTuple):
    """What a fit learned of the covariates."""

    # In the unit of `Table.time`.
    step: float
    encoder: CovariateEncoder
    is_past: Bool[np.ndarray, " known"]
    # Each of these columns is read so many steps ago.
    past_column: Int[np.ndarray, " lag"]
    past_steps: Int[np.ndarray, " lag"]
    holidays: Holidays | None = None
    # In steps or days, whichever are longer, from a holiday. An eve is -1.
    holiday_offsets: tuple[int, ...] = (-2, -1, 0, 1)

    @classmethod
    def of(cls, table: Table, step: float, seasons: Float[np.ndarray, " season"]) -> Self:
        """Measure a table's covariates. `step` and `seasons` are in the unit of its time."""
        schema, time = table.schema, table.time / step
        known, static = covariates_of(table)
        is_past = np.arange(known.shape[1]) >= known.shape[1] - past_columns(schema)
        panel = Panel(table.offsets, time, time, table.values, known, static)
        encoder = CovariateEncoder.of(panel)
        encoder = encoder._replace(
            bends=encoder.bends[:0],
            time_scales=np.array(TIME_SCALES),
            settings=encoder.settings._replace(lags=KNOWN_LAGS),
        )
        past = np.flatnonzero(is_past)
        columns, steps = past, 0 * past
        if leading := PastLags.of(panel, known[:, past], (seasons / step).round(6).tolist()):
            columns, steps = np.append(past, past[leading.column]), np.append(steps, leading.steps)
        return cls(step, encoder, is_past, columns, steps, Holidays.of(table))

    @property
    def past_reach(self) -> list[float]:
        """How many steps past its origin a forecast knows each of the last columns."""
        return (self.past_steps + self.encoder.settings.lag_tolerance).tolist()

    def until(
        self, known: Float[np.ndarray, "row known"], after_origin: Bool[np.ndarray, " row"]
    ) -> Float[np.ndarray, "row known"]:
        """Without what the rows after the origin hold of past covariates."""
        return np.where(after_origin[:, None] & self.is_past, np.nan, known)

    def columns(
        self,
        schema: Schema,
        offsets: Int[np.ndarray, " series+1"],
        time: Float[np.ndarray, " row"],
        known: Float[np.ndarray, "row known"],
        static: Float[np.ndarray, "series static"],
        start: SignalState | None = None,
    ) -> tuple[Float[np.ndarray, "row covariate"], Signals]:
        """The columns at each row, from it and earlier ones, and the signals that they are made of.

        `known` and `static` are numbers. If other rows came before, `start` is their state.
        """
        steps, rows = time / self.step, len(time)
        panel = Panel(offsets, steps, steps, np.empty((rows, 0)), known, static)
        signals = self.encoder.signals(panel, rows, start)
        parts = [*signals.basis()[..., ~self.is_past].swapaxes(0, 1)]
        parts.append(self.encoder.static(static)[panel.owner])
        if self.holidays is not None:
            day = local_times(schema, time).astype("M8[D]").astype(np.int64)
            parts.append(self.holidays.around(day, self.step, self.holiday_offsets) >= 0)
        for column, lag in zip(self.past_column, self.past_steps, strict=True):
            then = np.minimum(steps - lag + self.encoder.settings.lag_tolerance, steps)
            source = panel.rows_through(panel.owner, then) - 1
            parts.append(np.where(source >= offsets[panel.owner], signals.held[source, column], 0))
        columns = np.column_stack(parts).clip(-LARGEST_SIGNAL, LARGEST_SIGNAL)
        return columns.astype(np.float32), signals

    def given_to(self, series: Series, table: Table) -> Series:
        """A table's `series`, row for row, with its covariates' columns."""
        columns, _ = self.columns(table.schema, table.offsets, table.time, *covariates_of(table))
        return dataclasses.replace(series, covariates=columns)


class RecentCovariates(NamedTuple):
    """What a stream keeps of one series' covariates: its last rows, and the first's state."""

    # The time, and then the known covariates as numbers. Rows of NaN pad the front.
    rows: Float[np.ndarray, "kept column"]
    start: SignalState
    static: Float[np.ndarray, "1 static"]

    @classmethod
    def blank(cls, covariates: NetworkCovariates, kept: int) -> Self:
        """Of a series that has had no row."""
        encoder, known = covariates.encoder, len(covariates.is_past)
        smoothed = np.full((1, 2, len(encoder.time_scales), known), np.nan)
        return cls(
            np.full((kept if known else 1, 1 + known), np.nan),
            SignalState(np.full((1, known), np.nan), smoothed),
            np.full((1, len(encoder.static_mean)), np.nan),
        )

    def extended(
        self,
        covariates: NetworkCovariates,
        schema: Schema,
        rows: Float[np.ndarray, "row column"],
        static: Float[np.ndarray, " static"],
    ) -> tuple[Self, Float[np.ndarray, "row covariate"]]:
        """After further `rows`, the first of which may be at the last time; and their columns."""
        kept, old, count = len(self.rows), self.rows[~np.isnan(self.rows[:, 0])], len(rows)
        rows, start = np.vstack([old, rows]), self.start
        if len(old) and count and rows[len(old), 0] == old[-1, 0]:
            rows[len(old)] = np.where(np.isnan(rows[len(old)]), old[-1], rows[len(old)])
            rows = np.delete(rows, len(old) - 1, axis=0)
        static = np.where(np.isnan(static), self.static, static)
        offsets = np.array([0, len(rows)])
        columns, signals = covariates.columns(
            schema, offsets, rows[:, 0], rows[:, 1:], static, start
        )
        if len(rows) > kept:
            start = SignalState(signals.held[[-kept]], signals.smoothed[[-kept]])
        last = np.vstack([np.full_like(self.rows, np.nan), rows[-kept:]])[-kept:].copy()
        return type(self)(last, start, static), columns[len(rows) - count :]
