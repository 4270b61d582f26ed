"""What the network is told about a cell's own variable and about its time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.imputation.design import harmonics, ramps
from acssm_jax.forecasting.imputation.kriging import Kriged, Points
from acssm_jax.forecasting.imputation.neighbours import Ends
from acssm_jax.forecasting.imputation.survey import Survey

# In steps. Distances are told apart between these, and `FAR` also stands for no observation at all.
NEAR, FAR, LONGEST_SIDE = 0.01, 1e4, 400.0
HARMONICS = 2
# In units. Values that differ by less are the same but for rounding.
SAME = 1e-9
# Added to a ratio that can be zero, before its log is taken.
LEAST_ROUGHNESS = 0.05
# Kriging of logarithms may exceed the largest neighbour's by this much.
LARGEST_LOG_EXCESS = 2.0
# A value counts as repeated if this share of the neighbours have it, and at least so many.
REPEATED_SHARE, FEWEST_REPEATS = 0.35, 3


class Local(NamedTuple):
    """A variable around its cells. `values` and `sides` count from the line, in units."""

    rows: Int[np.ndarray, "cell neighbour"]
    points: Points
    ends: Ends
    # Weights that fall slowly with the distance, and add up to one.
    broad: Float[np.ndarray, "cell neighbour"]
    unit: Float[np.ndarray, " cell"]
    values: Float[np.ndarray, "cell neighbour"]
    sides: Float[np.ndarray, "cell 2"]
    # The line in units, from zero and from the variable's centre.
    level: Float[np.ndarray, " cell"]
    centred_level: Float[np.ndarray, " cell"]


def of_gap(local: Local, kriged: Kriged) -> Float[np.ndarray, "cell feature"]:
    """Where the cell lies in its gap, and how its neighbours behave."""
    ends = local.ends
    steps = abs(np.diff(local.values, axis=1, prepend=local.values[:, :1]))
    roughness = (local.broad * steps).sum(axis=1) / kriged.deviation
    flat_share = (local.broad * (abs(local.values) < SAME)).sum(axis=1)
    return np.column_stack(
        [
            np.log(ends.before.clip(NEAR, LONGEST_SIDE)),
            np.log(ends.after.clip(NEAR, LONGEST_SIDE)),
            np.log(ends.distance.clip(NEAR, FAR)),
            ends.two_sided,
            np.log(kriged.variance),
            np.log(kriged.volatility),
            np.log(local.points.valid.sum(axis=1)),
            np.log(roughness + LEAST_ROUGHNESS),
            flat_share,
            np.arcsinh(local.centred_level),
        ]
    )


def of_calendar(
    calendar: Float[np.ndarray, " cell"], survey: Survey
) -> Float[np.ndarray, "cell feature"]:
    """The phases, and how far along the series' common course the cell is."""
    progress = ramps(calendar, survey).sum(axis=1)
    return np.column_stack([harmonics(calendar, survey, HARMONICS), progress])


def repeated_value(
    values: Float[np.ndarray, "cell neighbour"], valid: Bool[np.ndarray, "cell neighbour"]
) -> Float[np.ndarray, " cell"]:
    """The value that many neighbours share exactly, such as zero for rain, or NaN if none."""
    ordered = np.sort(np.where(valid, values, np.nan), axis=1)
    place = np.arange(ordered.shape[1])
    starts = np.where(np.diff(ordered, axis=1, prepend=np.nan) != 0, place, 0)
    run = place + 1 - np.maximum.accumulate(starts, axis=1)
    enough = run.max(axis=1) >= np.maximum(REPEATED_SHARE * valid.sum(axis=1), FEWEST_REPEATS)
    return np.where(enough, ordered[np.arange(len(run)), run.argmax(axis=1)], np.nan)


def simple_guesses(local: Local, kriged: Kriged) -> Float[np.ndarray, "cell guess"]:
    """The ends of the gap, the neighbours' mean and median, and kriging of their logarithms."""
    valid = local.points.valid
    count, cell = valid.sum(axis=1), np.arange(len(valid))
    mean = (local.values * valid).sum(axis=1) / count
    ordered = np.sort(np.where(valid, local.values, np.inf), axis=1)
    median = (ordered[cell, (count - 1) // 2] + ordered[cell, count // 2]) / 2

    absolute = local.values + local.level[:, None]
    positive = (absolute > SAME * abs(local.level[:, None])).all(axis=1)
    logs = np.log(np.where(positive[:, None], absolute, 1))
    log = np.minimum((kriged.weights * logs).sum(axis=1), logs.max(axis=1) + LARGEST_LOG_EXCESS)
    plain = (kriged.weights * local.values).sum(axis=1)
    geometric = np.where(positive, np.exp(log) - local.level, plain)
    return np.column_stack([local.sides, mean, median, geometric])
