"""Which rows are held out, and which forecasts are drawn to learn from and to score."""

import numpy as np
from jaxtyping import Bool

from acssm_jax.forecasting.structural.histories import Cases
from acssm_jax.series.ragged import Panel

# A fit reads at most this many values, from at least this many series.
MOST_VALUES, FEWEST_SERIES = 1_000_000, 100
FEW_KNOWN = 2
# Forecasts to learn from: this many for each value, within bounds. A share as many are scored.
FORECASTS_PER_VALUE, FEWEST_FORECASTS, MOST_FORECASTS = 12, 2_000, 70_000
SCORED_SHARE = 0.25
# A variable's share goes with this power of its number of values, and is thinned if well past that.
RARITY_POWER, THINNING_SLACK = 0.3, 1.2
# The later a held-out row, the staler the model that it judges. So a large table gives up less.
LEAST_HELD_OUT_SHARE, HELD_OUT_SHARE, LARGEST_HELD_OUT_SHARE = 0.1, 0.2, 0.35
ENOUGH_ROWS = 1000
# Unless told, a model looks this many steps ahead, but over no more than this share of a series.
USUAL_HORIZON, MONTHLY_HORIZON, HORIZON_SHARE = 48.0, 24.0, 0.25
# A study is forecast to its end, within this many steps.
LONGEST_STUDY_HORIZON = 256.0
TARGETS_PER_ORIGIN = 4
# Leads are the horizon times a uniform number to this power, so that near ones come more often.
NEAR_LEADS = 1.5
# Leads are longer than the horizon only by more than this share, since months differ in length.
SLACK = 1.03


def row_weight(panel: Panel) -> float:
    """The memory that a row takes, relative to one with few covariates or none."""
    return max(panel.known.shape[1] / FEW_KNOWN, 1)


def manageable(panel: Panel, rng: np.random.Generator) -> Panel:
    """The panel, or of a huge one some series at random, and of huge series the latest rows."""
    by_row = np.maximum((~np.isnan(panel.values)).sum(axis=1), row_weight(panel))
    sizes = np.bincount(panel.owner, by_row, minlength=len(panel))
    if sizes.sum() <= MOST_VALUES:
        return panel
    share = MOST_VALUES / sizes.sum()
    count = int(np.clip(share * len(panel), FEWEST_SERIES, None))
    usable = np.flatnonzero(panel.lengths >= min(3, panel.lengths.max()))
    series = np.sort(rng.permutation(usable)[:count])
    kept = np.ceil(panel.lengths[series] * min(MOST_VALUES / sizes[series].sum(), 1)).astype(int)
    stops = panel.offsets[series + 1]
    return panel.windows(stops - kept, stops, series)


def spans(panel: Panel) -> np.ndarray:
    """The time from first to last value, of each series that has two."""
    owner, time = panel.owner[panel.valued], panel.time[panel.valued]
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    lengths = time[np.append(first[1:], len(time)) - 1] - time[first]
    return lengths[lengths > 0]


def default_horizon(panel: Panel, *, shared: bool, in_months: bool) -> float:
    """How many steps ahead to train, validate and calibrate."""
    if not shared:
        return float(np.clip(np.quantile(spans(panel), 0.9), 1, LONGEST_STUDY_HORIZON))
    longest = MONTHLY_HORIZON if in_months else USUAL_HORIZON
    return float(np.clip(np.round(HORIZON_SHARE * np.median(spans(panel))), 1, longest))


def hold_out(
    panel: Panel, horizon: float, rng: np.random.Generator, *, shared: bool
) -> Bool[np.ndarray, " row"]:
    """The latest rows of all series that share a calendar, and otherwise some whole series."""
    if not shared:
        return (rng.permutation(len(panel)) < max(HELD_OUT_SHARE * len(panel), 1))[panel.owner]
    time = panel.time[panel.valued]
    shares = [
        1 - LARGEST_HELD_OUT_SHARE,
        1 - np.clip(ENOUGH_ROWS / len(time), LEAST_HELD_OUT_SHARE, HELD_OUT_SHARE),
    ]
    earliest, latest = np.quantile(time, shares, method="lower")
    return panel.time > np.clip(time.max() - horizon, earliest, latest)


def draw_for_variables(
    panel: Panel,
    targets: Bool[np.ndarray, " row"],
    horizon: float,
    share: float,
    rng: np.random.Generator,
) -> list[Cases]:
    """For each variable, cases whose target has a value of it: a `share` of the usual number.

    A rare variable gets more than its share, so that it too is learned and scored.
    """
    observed = ~np.isnan(panel.values)
    counts = observed[targets].sum(axis=0)
    total = max(share * min(FORECASTS_PER_VALUE * observed.sum(), MOST_FORECASTS), FEWEST_FORECASTS)
    quotas = total * counts**RARITY_POWER / max((counts**RARITY_POWER).sum(), 1)
    # Enough cases to fill the quota of a variable of middling rarity.
    rate = np.median(quotas[counts > 0] / counts[counts > 0]) if counts.any() else 0
    cases = draw_cases(panel, targets, horizon, int(rate * targets[panel.valued].sum()), rng)
    # Thinning by origin keeps the forecasts of one origin together.
    priority = rng.random(len(panel.time) + 1)[cases.stop]
    found = []
    for has_value, quota in zip(observed[cases.row].T, quotas, strict=True):
        found.append(cases.take(has_value & (priority * has_value.sum() <= THINNING_SLACK * quota)))
    return found


def draw_cases(
    panel: Panel,
    targets: Bool[np.ndarray, " row"],
    horizon: float,
    count: int,
    rng: np.random.Generator,
) -> Cases:
    """Draw up to `count` distinct forecasts, whose target and all rows after the origin are marked.

    A series that has an origin also gets the forecast of its next row, however far off that is.
    """
    valued = panel.keep(~np.isnan(panel.values).all(axis=1))
    marked = targets[panel.valued]
    origins = np.flatnonzero((np.diff(valued.owner) == 0) & marked[1:])
    if not len(origins):
        return Cases(origins, origins)
    wanted = max(count // TARGETS_PER_ORIGIN, 1)
    if wanted < len(origins):
        origins = rng.choice(origins, wanted, replace=False)
    origin = np.repeat(origins, max(count // len(origins), 1))
    series = valued.owner[origin]
    lead = horizon * rng.random(len(origin)) ** NEAR_LEADS
    target = valued.rows_through(series, valued.time[origin] + lead)
    inside = target < valued.offsets[series + 1]
    origin, target = origin[inside], target[inside]
    near = valued.time[target] - valued.time[origin] <= SLACK * horizon
    usable = marked[target] & (near | (target == origin + 1))
    pairs = np.column_stack([origin[usable], target[usable]])
    firsts = origins[np.unique(valued.owner[origins], return_index=True)[1]]
    pairs = np.vstack([pairs, np.column_stack([firsts, firsts + 1])])
    origin, target = np.divmod(np.unique(pairs @ [len(marked), 1]), len(marked))
    return Cases(panel.valued[target], panel.valued[origin] + 1)
