"""Warnings for tables that read well, but would be forecast wrongly without an option."""

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.report import flag, quote
from acssm_jax.tables.restore import time_text
from acssm_jax.tables.table import Table
from acssm_jax.tables.times import grids
from acssm_jax.tables.times.spans import DAY_SECONDS
from acssm_jax.tables.times.steps import closed_times

# Counts that come this low this often would also reach 0, if the table had rows for that.
_LOW_COUNT, _FEWEST_LOW_COUNTS = 2, 5
# Fewer absent steps than this share would barely move a forecast.
_FEWEST_ABSENT = 0.05
# The last step is judged against at least and at most this many before it.
_FEWEST_STEPS, _MOST_STEPS = 8, 400
# The usual numbers of steps in a season: of quarters, business days, days, months and weeks.
_SEASONS = (4, 5, 7, 12, 52)
# A last step may be incomplete if it is below this share of what was expected, and has fallen by
# this many standard deviations, and this many times as far as all but a rare few before it.
_FULLEST, _DEVIATIONS, _BEYOND_OTHERS = 0.8, 6.0, 1.5
# This share of the variables must fall. Prices and levels do not, and one of many may by chance.
_FEWEST_VARIABLES = 0.25
_RARE = 0.02
_MAD_TO_DEVIATION = 1.4826


def warn_of_absent_zeros(table: Table) -> None:
    """Offer `aggregate` if the table lacks steps, and holds small counts but never a zero."""
    values = table.values
    if table.schema.time.kind != "date" or (values <= 0).any():
        return
    is_whole = ~(values % 1 > 0).any(axis=0)
    is_count = is_whole & ((values <= _LOW_COUNT).sum(axis=0) >= _FEWEST_LOW_COUNTS)
    if not is_count.any():
        return
    try:
        grid = grids.grid_times(table)
        open_steps = int(np.count_nonzero(~closed_times(table, *grid)))
        absent = 1 - len(table.time) / max(open_steps, 1)
    except InputError:  # one time only, or so sparse that no grid would hold it
        absent = float(len(table.time) > table.num_series)
    if absent >= _FEWEST_ABSENT:
        table.report.warn(
            f"{quote(table.schema.variables[is_count.argmax()])} is never 0, and many times have "
            "no row, so it is forecast as if something happened at every step. If a time with no "
            f"row means 0, as in a log of sales, pass {flag('aggregate', 'sum')}, with --every."
        )


def warn_of_partial_step(table: Table) -> None:
    """Offer `exclude` if most series fall at the table's last time as they never did before."""
    schema = table.schema
    times = np.unique(table.time[table.counts.any(axis=1)])[-_MOST_STEPS:]
    if schema.time.kind != "date" or len(times) <= _FEWEST_STEPS:
        return
    if np.median(np.diff(times)) < DAY_SECONDS / 2:
        return
    step = np.searchsorted(times, table.time)
    on_step = times[step.clip(max=len(times) - 1)] == table.time
    follows = on_step[:-1] & on_step[1:] & (np.diff(step) == 1) & (np.diff(table.series) == 0)
    pairs, at_last = (
        np.flatnonzero(follows),
        np.count_nonzero(follows & (step[1:] == len(times) - 1)),
    )
    # A total of fewer series than usual, as when they share no times, says nothing of the table.
    if at_last < np.count_nonzero(on_step) / len(times) / 2:
        return
    shares = {}
    for name, values in zip(schema.variables, table.values.T, strict=True):
        changes = _changes_of_total(values[pairs], values[pairs + 1], step[pairs], len(times) - 1)
        if (share := _last_share(changes)) is not None:
            shares[name] = share
    if len(shares) >= _FEWEST_VARIABLES * len(schema.variables):
        name, share = next(iter(shares.items()))
        last = time_text(schema, times[-1])
        table.report.warn(
            f"At the last time, {last}, {quote(name)} is only {share:.0%} of what the earlier rows "
            f"suggest. If that step is not complete yet, pass {flag('exclude', last.split()[0])}."
        )


def _changes_of_total(
    before: Float[np.ndarray, " pairs"],
    after: Float[np.ndarray, " pairs"],
    step: Int[np.ndarray, " pairs"],
    size: int,
) -> Float[np.ndarray, " size"]:
    """Return the log of the ratio of each step's total to the one before, over series with both."""
    both = ~np.isnan(before + after)
    old, new = (np.bincount(step[both], values[both], size) for values in (before, after))
    if np.count_nonzero(after < 0) > _RARE * len(after):  # then a ratio means nothing
        return np.full(size, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(new / old)


def _last_share(changes: Float[np.ndarray, " changes"]) -> float | None:
    """Return the last step's share of what was expected, if that is lower than chance allows."""
    if not changes[-1] < np.log(_FULLEST):
        return None
    # A step is expected to change by nothing, or as it did a season before: whichever fits better.
    with np.errstate(invalid="ignore"):  # a total of 0 makes infinite changes
        candidates = [changes, *(changes[lag:] - changes[:-lag] for lag in _SEASONS)]
    fits = []
    for surprises in candidates:
        earlier = surprises[:-1][~np.isnan(surprises[:-1])]
        if len(earlier) >= _FEWEST_STEPS - 1 and not np.isnan(surprises[-1]):
            deviation = _MAD_TO_DEVIATION * np.median(np.abs(earlier))
            fits.append((deviation, np.sort(earlier)[int(_RARE * len(earlier))], surprises[-1]))
    if not fits:
        return None
    deviation, worst, last = min(fits)
    limit = min(np.log(_FULLEST), -_DEVIATIONS * deviation, _BEYOND_OTHERS * worst)
    return float(np.exp(last)) if last < limit else None
