"""From rows that are events, such as orders, to one row for each even step.

`settle_steps` decides once where the steps lie. `to_steps` merges the rows of each step, and
`complete_steps` adds the steps that have no row and leaves out a last one that is not over.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.series.ragged import ranges
from acssm_jax.tables import limits
from acssm_jax.tables.columns.rows import NoRowsError
from acssm_jax.tables.options import ADDITIVE, Span
from acssm_jax.tables.report import flag
from acssm_jax.tables.restore import time_text
from acssm_jax.tables.schema import Aggregation, Schema
from acssm_jax.tables.table import Table
from acssm_jax.tables.times import grids, parts, zones
from acssm_jax.tables.times.spans import DAY_SECONDS, Step, is_multiple, parse_step, step_text
from acssm_jax.tables.times.steps import usual_step
from acssm_jax.tables.times.zones import DAY

# A table keeps to a step if this share of its times are whole steps apart.
_ON_GRID = 0.9
# A log whose times of day fill less than this share of its shortest step has no step of its own.
_SPARSEST = 0.05
# A time within this share of a step before its start is in it, but for rounding.
_ROUNDING = 1e-9
# As in pandas, these offsets name the last day of a step, and all others the first.
_NAMED_BY_END = ("ME", "QE", "YE", "BME", "BQE", "BYE", "W")

Times = Float[np.ndarray, " rows"]


class StepBounds(NamedTuple):
    """Steps, each from its `start` to just before its `end`. Its row has the time `label`."""

    label: Times
    start: Times
    end: Times


def settle_steps(events: Table) -> Schema:
    """Return the schema with the step to aggregate to, its origin, and when a step is over."""
    schema, times = events.schema, np.unique(events.time[events.counts.any(axis=1)])
    every = _default_step(events, times) if schema.columns.every is None else schema.columns.every
    step = parse_step(every, schema, "every")
    columns = dataclasses.replace(schema.columns, every=step_text(step, schema))
    schema = dataclasses.replace(schema, columns=columns)
    if _keeps_to(schema, step, times):  # then a row stands for a whole step
        return dataclasses.replace(schema, aggregation=Aggregation(times[0], 2 * step.length))
    origin = _round_origin(schema, step, times[0])
    schema = dataclasses.replace(schema, aggregation=Aggregation(origin, step.length))
    return dataclasses.replace(schema, aggregation=Aggregation(origin, _usual_lull(schema, times)))


def steps_at(schema: Schema, time: Times) -> StepBounds:
    """Return the step that each time is in."""
    steps = _steps_over(schema, time.min(), time.max())
    index = _index(steps, time)
    return StepBounds._make(bound[index] for bound in steps)


def to_steps(table: Table) -> Table:
    """Merge the rows of each series and step. Merging merged rows with more rows is the same."""
    how, time = table.schema.columns.aggregate, steps_at(table.schema, table.time).label
    series = table.series
    starts = np.flatnonzero((np.diff(series, prepend=-1) > 0) | (np.diff(time, prepend=0) != 0))
    counts = np.add.reduceat(table.counts, starts)
    if how in ADDITIVE:
        values = np.add.reduceat(np.nan_to_num(table.values), starts)
        values[np.logical_or.reduceat(np.isnan(table.values), starts) & (counts == 0)] = np.nan
    elif how == "mean":
        values = _means(table.values, table.counts, starts)
    else:
        values = _lasts(table.values, starts)

    weights = table.counts.max(axis=1, initial=1)[:, None]
    known = _means(table.known, weights, starts)
    for index, covariate in enumerate(table.schema.known):
        if covariate.marks_events:
            known[:, index] = np.fmax.reduceat(table.known[:, index], starts)
        elif covariate.categories is not None:
            known[:, [index]] = _lasts(table.known[:, [index]], starts)
    target, places = table.target, table.places
    if target is not None:
        cells = target[:, None]
        merged = _lasts(cells, starts) if table.schema.classes else _means(cells, weights, starts)
        target = merged[:, 0]
    if places is not None:
        places = places._replace(first_rows=np.minimum.reduceat(places.first_rows, starts))
    return dataclasses.replace(
        table,
        offsets=np.searchsorted(starts, table.offsets),
        time=time[starts],
        values=values,
        counts=counts,
        known=known,
        target=target,
        places=places,
    )


def _with_empty_steps(table: Table, until: Float[np.ndarray, " series"]) -> Table:
    """Under a sum or a count, add a 0 for each step with no row, through that of `until`."""
    schema = table.schema
    if schema.columns.aggregate not in ADDITIVE:
        return table
    steps = _steps_over(
        schema, min(table.time.min(), until.min()), max(table.time.max(), until.max())
    )
    place, size = _index(steps, table.time), len(steps.label)
    first = place[table.offsets[:-1]]
    stop = np.maximum(_index(steps, until) + 1, first)
    limits.check_steps((stop - first).sum(), len(schema.variables))
    base, own = np.arange(table.num_series) * size, table.series * size + place
    cells = np.union1d(ranges(base + first, base + stop), own)
    rows = np.searchsorted(cells, own)

    def spread(array: np.ndarray, filler: np.ndarray | float) -> np.ndarray:
        whole = np.full((len(cells), *array.shape[1:]), filler, array.dtype)
        whole[rows] = array
        return whole

    absent = np.isin(schema.variables, table.report.absent)
    no_event = np.array([0 if covariate.marks_events else np.nan for covariate in schema.known])
    return dataclasses.replace(
        table,
        offsets=np.searchsorted(cells // size, np.arange(table.num_series + 1)),
        time=steps.label[cells % size],
        values=spread(table.values, np.where(absent, np.nan, 0)),
        counts=spread(table.counts, 0),
        known=spread(table.known, no_event),
        target=None if table.target is None else spread(table.target, np.nan),
    )


def complete_steps(
    table: Table, last: float, until: Float[np.ndarray, " series"] | None = None
) -> Table:
    """Finish what `to_steps` gave, for events that were recorded up to the time `last`.

    Rows of a step that is not over by then, and of later steps, keep only their covariates. Empty
    steps are added up to `last`, or up to each series' `until`.
    """
    if np.isfinite(last):
        table = _with_empty_steps(
            table, np.full(table.num_series, last) if until is None else until
        )
        table = table.masked(table.time > steps_at(table.schema, np.array([last])).label)
        if (unfinished := _unfinished_step(table.schema, last)) is not None:
            table = table.masked(table.time == unfinished)
    # Each value is now one observation, however many events it was made of.
    return dataclasses.replace(table, counts=(~np.isnan(table.values)).astype(np.int32))


def _unfinished_step(schema: Schema, last: float) -> float | None:
    """Return the time of the step that holds `last`, if more events are to be expected in it."""
    assert schema.aggregation is not None
    if not np.isfinite(last):
        return None
    time = np.array([last])
    step = steps_at(schema, time)
    is_over = _time_left(schema, time, step.end)[0] <= schema.aggregation.lull * (1 + _ROUNDING)
    return None if is_over else float(step.label[0])


def aggregated(events: Table, last: float) -> Table:
    """Return one row for each step that is over by the time `last`, and report one that is not."""
    steps = to_steps(events)
    blank = np.isnan(events.values) & (events.time <= last)[:, None]
    if events.schema.columns.aggregate == "sum" and blank.any():
        rows = steps.find_rows(events.series, steps_at(events.schema, events.time).label)
        events.report.blanks_in_sums += int(np.count_nonzero(steps.counts[rows][blank]))
    table = complete_steps(steps, last)
    if (unfinished := _unfinished_step(table.schema, last)) is None:
        return table
    label, end = (time_text(table.schema, time) for time in (unfinished, last))
    message = f"the last step, {label}, since the rows stop part of the way through it, at {end}"
    # Later rows are a plan for the future, which needs this step's covariates too.
    keep = (table.time != unfinished) | (table.time.max() > unfinished)
    lost = table.num_series - len(np.unique(table.series[keep]))
    table.report.remarks.append(f"Left out {message}.")
    if lost:
        table.report.remarks.append(f"Left out {lost:,} series with no earlier step.")
    if not keep.any():
        cure = "Give more rows, or shorter steps."
        raise NoRowsError(f"Nothing is left without {message}. {cure}", table.report)
    return table.select(keep)


def _means(values: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> np.ndarray:
    weights = weights * ~np.isnan(values)
    sums = np.add.reduceat(np.nan_to_num(values) * weights, starts)
    with np.errstate(invalid="ignore"):  # 0 / 0 is the NaN of a step with no value
        means = sums / np.add.reduceat(weights, starts)
    # A value that never changes within a step must not pick up rounding.
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    return np.where(low == high, low, means)


def _lasts(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    filled = np.where(np.isnan(values), -1, np.arange(len(values))[:, None])
    rows = np.maximum.reduceat(filled, starts)
    return np.where(rows >= 0, np.take_along_axis(values, rows, axis=0), np.nan)


def _steps_over(schema: Schema, first: float, last: float) -> StepBounds:
    assert schema.aggregation is not None and schema.columns.every is not None
    step = parse_step(schema.columns.every, schema, "every")
    return _steps_from(schema, step, schema.aggregation.origin, first, last)


def _steps_from(schema: Schema, step: Step, origin: float, first: float, last: float) -> StepBounds:
    limits.check_steps((last - first) / step.length, 1)
    labels = grids.times_around(schema.time, step, origin, first, last)
    if step.offset is None or step.offset.rule_code.split("-")[0] not in _NAMED_BY_END:
        return StepBounds(labels[:-1], labels[:-1], labels[1:])
    edges = zones.from_local(
        schema.time.zone, zones.to_local(schema.time.zone, labels) // DAY * DAY + DAY
    )
    return StepBounds(labels[1:], edges[:-1], edges[1:])


def _index(steps: StepBounds, time: Times) -> Int[np.ndarray, " rows"]:
    rounding = _ROUNDING * (steps.end[0] - steps.start[0])
    return np.searchsorted(steps.start - rounding, time, side="right") - 1


def _keeps_to(schema: Schema, step: Step, times: Times) -> bool:
    steps = _steps_from(schema, step, times[0], times[0], times[-1])
    apart = np.abs(steps.label[_index(steps, times)] - times)
    return bool(np.mean(apart <= _ROUNDING * step.length) >= _ON_GRID)


def _default_step(events: Table, times: Times) -> Span:
    """Return the step of all the table's times together, since each series may be sparse."""
    schema, is_date = events.schema, events.schema.time.kind == "date"
    every = usual_step(schema.time, np.zeros(len(times), int), times)
    step = parse_step(every, schema, "every")
    ticks = zones.to_local(schema.time.zone, times) / DAY if is_date else times
    is_whole = schema.time.kind != "duration" and not (ticks % 1).any()
    reach = events.time[events.offsets[1:] - 1] - events.time[events.offsets[:-1]]
    is_dense = len(events.time) >= _SPARSEST * reach.sum() / step.length
    if (is_whole or is_dense) and _keeps_to(schema, step, times):
        return every
    if not is_whole:
        example = "1" if schema.time.kind == "number" else "1d"
        raise InputError(
            "The rows come at uneven times, so the table has no step of its own to aggregate to. "
            f"Name one, as in {flag('every', example)}."
        )
    if not step.months:
        divisor = int(np.gcd.reduce(np.diff(ticks).astype(np.int64)))
        every = f"{divisor}d" if is_date else divisor
    events.report.remarks.append(f"Took steps of {every}. For others, pass --every.")
    return every


def _round_origin(schema: Schema, step: Step, first: float) -> float:
    """Start at 0, or at the midnight, the Monday or the New Year before the first row."""
    if schema.time.kind != "date":
        return float(-schema.time.origin % step.length)
    day = zones.to_local(schema.time.zone, np.array([first])) // DAY
    if step.months:
        start = parts.month_start(parts.month_of(day * DAY) // 12 * 12)
    elif is_multiple(step.length, 7 * DAY_SECONDS) and step.offset is None:
        start = (day - parts.weekday(day * DAY)) * DAY
    else:
        start = day * DAY
    return float(zones.from_local(schema.time.zone, start)[0])


def _usual_lull(schema: Schema, times: Times) -> float:
    """Return how long before its end a step that is over may have had its last event."""
    ends = steps_at(schema, times).end
    final = np.flatnonzero(np.diff(ends))  # of each step but the last
    if not len(final):
        raise InputError(f"--every {schema.columns.every} makes only one step. Take shorter ones.")
    lulls = _time_left(schema, times[final], ends[final])
    # If events come at random, 1% of lulls pass this fence. If they come at even times, none do.
    median, high = np.quantile(lulls, [0.5, 0.9])
    fence = high + 1.5 * (high - median)
    is_daily = schema.time.kind == "date" and not (lulls % DAY_SECONDS).any()
    return float(min(fence, lulls.max()) if is_daily else fence)


def _time_left(schema: Schema, time: Times, end: Times) -> Times:
    if schema.time.kind != "date":
        return end - time
    return (
        zones.to_local(schema.time.zone, end) - zones.to_local(schema.time.zone, time)
    ) / zones.SECOND
