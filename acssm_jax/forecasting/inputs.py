"""From a table to a `Panel`: time in typical steps, and inputs as numbers."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.series.panel import Panel
from acssm_jax.tables import Schema, Table
from acssm_jax.tables.restore import to_microseconds
from acssm_jax.tables.schema import Input
from acssm_jax.tables.times import parts, zones

DAY = 86_400.0
YEAR = 365.2425 * DAY
MONTH = YEAR / 12
SHORTEST_MONTH = 28 * DAY
# Gaps within this share of the median are one step, jittered or rounded.
JITTER = 0.1
# Steps are rounded to this many decimals, so that a change of unit leaves no trace in them.
DECIMALS = 6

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
            elapsed, shown = time, _wall(schema, time) / zones.SECOND
        else:
            elapsed = shown = time
        return self._steps(elapsed), self._steps(shown)

    def _steps(self, time: Times) -> Times:
        return np.round((time - self.origin) / self.step, DECIMALS)

    def calendar_periods(self, schema: Schema) -> list[float]:
        """A day, a week and a year in steps, where the times are not plain numbers."""
        periods = {"date": (DAY, 7 * DAY, YEAR), "duration": (DAY,), "number": ()}
        return [round(period / self.length, DECIMALS) for period in periods[schema.time.kind]]


def _usual(gaps: Float[np.ndarray, " gap"]) -> float:
    """The median gap. Where rounding has blurred an even step, as in 0.083 years, their mean."""
    if not len(gaps):
        return 1.0
    median = np.quantile(gaps, 0.5, method="lower")
    near = gaps[abs(gaps - median) < JITTER * median]
    return float(near.mean() if len(near) > len(gaps) / 2 else median)


def _wall(schema: Schema, time: Times) -> zones.Microseconds:
    return zones.to_wall(to_microseconds(time), schema.time.zone)


def _months(schema: Schema, time: Times) -> Times:
    wall = _wall(schema, time)
    month = parts.month_of(wall)
    start, end = parts.month_start(month), parts.month_start(month + 1)
    return month + (wall - start) / (end - start)


def as_numbers(
    inputs: Sequence[Input], codes: Float[np.ndarray, "row input"]
) -> Float[np.ndarray, "row column"]:
    """Give each category a column of 0 or 1. One that training never saw counts as missing."""
    columns = [np.zeros((len(codes), 0))]
    for each, code in zip(inputs, codes.T[..., None], strict=True):
        if each.categories is None:
            columns.append(code)
        else:
            columns.append(np.where(code >= 0, code == np.arange(len(each.categories)), np.nan))
    return np.hstack(columns)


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
