"""How to split series for validation: by time if they share a calendar, and else by series."""

import numpy as np
from jaxtyping import Float, Int

# With fewer series than this, too few could be held out whole.
FEWEST_SERIES = 10
# Unless they are plainly subjects, whose numbered times all start at zero.
FEWEST_SUBJECTS = 5
# Series share a calendar if a typical one is under way at this share of the others' middles.
LEAST_OVERLAP = 0.3
# A numbered time that starts within this many steps of zero may count from each series' own start.
NEAR_ZERO = 2
# Evenly spaced series of more rows than this are a calendar's, even if they are numbered from zero.
LONGEST_STUDY = 60
EVEN_SHARE = 0.9


def shares_calendar(
    offsets: Int[np.ndarray, " series+1"], time: Float[np.ndarray, " row"], *, dates: bool
) -> bool:
    """Whether a model must be validated on later times, and not on other series.

    Series that run side by side share shocks, so one's future can be read off the others.
    """
    lengths = np.diff(offsets)
    usable = lengths > 1
    if usable.sum() < FEWEST_SUBJECTS:
        return True
    first, last = time[offsets[:-1][usable]], time[offsets[1:][usable] - 1]
    middles = np.sort((first + last) / 2)
    under_way = np.searchsorted(middles, last, "right") - np.searchsorted(middles, first)
    if np.median(under_way) < LEAST_OVERLAP * len(middles):
        return bool(usable.sum() < FEWEST_SERIES)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    steps = np.diff(time)[np.diff(owner) == 0]
    step = np.median(steps)
    if dates or np.median(abs(first)) > NEAR_ZERO * step:
        return True
    even = np.isclose(steps, step, rtol=0.05, atol=0).mean() > EVEN_SHARE
    return bool(even and np.median(lengths[usable]) > LONGEST_STUDY)
