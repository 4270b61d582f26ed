"""From a table to a `Panel`: time in typical steps, and covariates as numbers."""

from collections.abc import Sequence
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series.ragged import Panel
from acssm_jax.series.seasonality import CALENDAR_PERIODS, DAY, YEAR
from acssm_jax.tables import Covariate, Schema, Table, local_times

MONTH: Final = YEAR / 12
SHORTEST_MONTH: Final = 28 * DAY
# Gaps within this share of the median are one step, jittered or rounded.
JITTER = 0.1
# Steps are rounded to this many decimals, so that a change of unit leaves no trace in them.
DECIMALS: Final = 6

Times = Float[np.ndarray, " row"]


class Clock(NamedTuple):
    """Counts typical steps from `origin`. If `in_months`, both are in months of equal length."""

    origin: float
    step: float
    in_months: bool

    @classmethod
    def of(cls, table: Table) -> Self:
        """The clock whose step is the usual time between the table's rows that have a value."""
        valued = ~np.isnan(table.values).all(axis=1)
        time, within = table.time[valued], np.diff(table.series[valued]) == 0
        step = _usual(np.diff(time)[within])
        if table.schema.time.kind == "date" and step >= SHORTEST_MONTH - DAY:
            months = _months(table.schema, time)
            step_in_months = _usual(np.diff(months)[within])
            if abs(step_in_months - round(step_in_months)) < JITTER / 2:
                return cls(float(months.min()), float(round(step_in_months)), True)
        return cls(float(time.min()), step, False)

    @property
    def length(self) -> float:
        """One step in the unit of `Table.time`."""
        return self.step * MONTH if self.in_months else self.step

    def read(self, schema: Schema, time: Times) -> tuple[Times, Times]:
        """Elapsed steps, and the steps that a local clock shows."""
        if self.in_months:
            elapsed = shown = _months(schema, time)
        elif schema.time.zone:
            elapsed, shown = time, local_times(schema, time).astype(np.int64) / 1e6
        else:
            elapsed = shown = time
        return self._steps(elapsed), self._steps(shown)

    def days(self, calendar: Times) -> Int[np.ndarray, " row"]:
        """The local days since 1970, from the steps that a local clock shows of dates."""
        # A hair later, since the steps were rounded and midnight is a common time.
        time = self.origin + self.step * (calendar + 10.0**-DECIMALS)
        if not self.in_months:
            return np.floor(time / DAY).astype(np.int64)
        month = np.floor(time).astype(np.int64).astype("M8[M]")
        start, end = (each.astype("M8[D]").astype(np.int64) for each in (month, month + 1))
        return start + (time % 1 * (end - start)).astype(np.int64)

    def _steps(self, time: Times) -> Times:
        return np.round((time - self.origin) / self.step, DECIMALS)

    def calendar_periods(self, schema: Schema) -> list[float]:
        """A day, a week and a year in steps, where the times are not plain numbers."""
        periods = {"date": CALENDAR_PERIODS, "duration": (DAY,), "number": ()}
        return [round(period / self.length, DECIMALS) for period in periods[schema.time.kind]]


def _usual(gaps: Float[np.ndarray, " gap"]) -> float:
    """The median gap. Where rounding has blurred an even step, as in 0.083 years, their mean."""
    if not len(gaps):
        return 1.0
    median = np.quantile(gaps, 0.5, method="lower")
    near = gaps[abs(gaps - median) < JITTER * median]
    return float(near.mean() if len(near) > len(gaps) / 2 else median)


def _months(schema: Schema, time: Times) -> Times:
    local = local_times(schema, time)
    month = local.astype("M8[M]")
    start, end = month.astype(local.dtype), (month + 1).astype(local.dtype)
    return month.astype(np.int64) + (local - start) / (end - start)


def as_numbers(
    covariates: Sequence[Covariate], codes: Float[np.ndarray, "row covariate"]
) -> Float[np.ndarray, "row column"]:
    """Give each category a column of 0 or 1. One that training never saw counts as missing."""
    columns = [np.zeros((len(codes), 0))]
    for each, code in zip(covariates, codes.T[..., None], strict=True):
        if each.categories is None:
            columns.append(code)
        else:
            columns.append(np.where(code >= 0, code == np.arange(len(each.categories)), np.nan))
    return np.hstack(columns)


def column_owners(covariates: Sequence[Covariate]) -> Int[np.ndarray, " column"]:
    """The covariate that each column of `as_numbers` is from."""
    widths = [1 if each.categories is None else len(each.categories) for each in covariates]
    return np.repeat(np.arange(len(widths)), np.array(widths, int))


def past_columns(schema: Schema) -> int:
    """How many of the last columns of `Panel.known` are of past covariates."""
    return len(column_owners([each for each in schema.known if each.past]))


def as_panel(table: Table, clock: Clock) -> Panel:
    """The table's rows, one for one."""
    schema = table.schema
    return Panel(
        table.offsets,
        *clock.read(schema, table.time),
        table.values.astype(np.float64, copy=False),
        as_numbers(schema.known, table.known),
        as_numbers(schema.static, table.static),
    )
