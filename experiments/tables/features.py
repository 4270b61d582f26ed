"""What the LightGBM baseline reads: the features that a practitioner would build."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from experiments.tables.splits import Case

Column = Float[np.ndarray, " target"]
Rows = Int[np.ndarray, " target"]

RECENT_VALUES = 6
FOLLOWING_VALUES = 3
PAST_SEASONS = 4
WINDOWS = (4, 12)
INPUT_SPANS = (1, 4, 16, 64)
# Another variable's trend is its change over this many rows.
TREND_ROWS = 3


class Targets(NamedTuple):
    """Rows of one series to predict, each from the rows up to `origin` and from `resume` on."""

    row: Rows
    origin: Rows
    resume: Rows | None = None


class Features(NamedTuple):
    """The trees' inputs. Their output is the value less `level`, over `scale`."""

    inputs: Float[np.ndarray, "target feature"]
    level: Column
    scale: Column


def time_as_number(time: pd.Series) -> Float[np.ndarray, " row"]:
    """Dates as seconds, and numbers as they are."""
    if time.dtype.kind == "M":
        time = (time - pd.Timestamp(0)).dt.total_seconds()
    return time.to_numpy(float)


def features(case: Case, series: pd.DataFrame, variable: str, targets: Targets) -> Features:
    """The features of one variable of one series, whose inputs are coded as numbers."""
    time, column = time_as_number(series["time"]), series[variable].to_numpy(float)
    seen = np.flatnonzero(~np.isnan(column))
    times, values = time[seen], pd.Series(column[seen])
    last = np.searchsorted(seen, targets.origin, "right") - 1
    level, scale = _take(values, last), _scale(case, values, last)
    elapsed = time[targets.row] - _take(times, last)
    found = [elapsed, _take(times, last) - _take(times, last - 1), last]
    others = [series[name] for name in case.values if name != variable]

    if targets.resume is not None:
        following = np.searchsorted(seen, targets.resume)
        share = elapsed / (_take(times, following) - _take(times, last))
        level = _line(level, _take(values, following), share)
        found += [share, _take(times, following) - time[targets.row]]
        found += [_take(values, following + k) - level for k in range(FOLLOWING_VALUES)]
        ends = [np.nan_to_num(_take(seen, end), nan=-1).astype(int) for end in (last, following)]
        for other in others:
            found += _across_gap(other, targets.row, ends, share)

    levels = [_take(values, last - k) for k in range(RECENT_VALUES)]
    # The trees sample features by position, so another order would move the recorded scores.
    for window in {*WINDOWS, *case.seasons, PAST_SEASONS * case.seasons[-1]}:
        levels.append(_take(values.rolling(window, min_periods=1).mean(), last))
    found += [level / scale, *((each - level) / scale for each in levels)]
    for season in _cycles(case):
        found += _seasonal(column, season, targets, level, scale)
    for other in others:
        carried = other.ffill()
        found += [_take(each, targets.origin) for each in (carried, carried.diff(TREND_ROWS))]
    found += _inputs(case, series, targets)
    found += [each[targets.row] for each in _clock(series["time"])]
    return Features(np.column_stack(found), level, scale)


def _take(column: np.ndarray | pd.Series, index: Rows) -> Column:
    """Index a column, with NaN outside it."""
    inside = (index >= 0) & (index < len(column))
    return np.append(np.asarray(column, float), np.nan)[np.where(inside, index, -1)]


def _cycles(case: Case) -> list[int]:
    return [season for season in case.seasons if season > 1]


def _scale(case: Case, values: pd.Series, last: Rows) -> Column:
    """For later times, a moving mean of the absolute steps, so that series of any size pool."""
    if case.task != "later":
        return np.ones(len(last))
    span = 8 * max(case.seasons[-1], 3)
    scale = _take(values.diff().abs().ewm(span=span).mean(), last)
    return np.where(scale > 0, scale, np.nan)


def _line(start: Column, end: Column, share: Column) -> Column:
    """The straight line through a gap, or its one end if the other is missing."""
    line = start + share * (end - start)
    return np.where(np.isnan(line), np.where(np.isnan(start), end, start), line)


def _across_gap(other: pd.Series, rows: Rows, ends: list[Rows], share: Column) -> list[Column]:
    """Another variable's value, and how far it strays from its own line through the gap."""
    filled = other.interpolate(limit_direction="both")
    start, end = (_take(filled, index) for index in ends)
    return [_take(other, rows), _take(filled, rows) - (start + share * (end - start))]


def _seasonal(
    column: np.ndarray, season: int, targets: Targets, level: Column, scale: Column
) -> list[Column]:
    """The values at the same phase of past seasons, and the changes that led up to them."""
    seasons_ahead = np.ceil((targets.row - targets.origin) / season).astype(int)
    shifts = [(seasons_ahead + k) * season for k in range(PAST_SEASONS)]
    then = np.array([_take(column, targets.row - shift) for shift in shifts])
    before = np.array([_take(column, targets.origin - shift) for shift in shifts])
    changes = (then - before) / scale
    mean_change = np.ma.masked_invalid(changes).mean(axis=0).filled(np.nan)
    return [*(then - level) / scale, *changes, mean_change]


def _inputs(case: Case, series: pd.DataFrame, targets: Targets) -> Iterator[Column]:
    """Known covariates smoothed, as changes since the origin, and lagged; then static ones."""
    for name in case.known:
        column = series[name].astype(float).ffill()
        smoothed = [column.ewm(span=span).mean() for span in INPUT_SPANS]
        yield from (_take(each, targets.row) for each in smoothed)
        yield from (_take(each, targets.row) - _take(each, targets.origin) for each in smoothed)
        yield from (_take(column, targets.row - lag) for lag in (1, *_cycles(case)))
    yield from (_take(series[name], targets.row) for name in case.static)


def _clock(time: pd.Series) -> list[np.ndarray]:
    """Each row's place in the calendar, or else its time since the first row."""
    if time.dtype.kind != "M":
        return [(time - time.iloc[0]).to_numpy(float)]
    when = time.dt
    parts = (when.month, when.dayofyear, when.dayofweek, when.hour + when.minute / 60)
    return [part.to_numpy() for part in parts]
