"""Each variable's unit, and the two views in which the filters see it."""

from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.structural.histories import ByCase, Cases, Histories
from acssm_jax.series.ragged import Panel

# In the plain view effects add up. In the logarithmic one they multiply.
PLAIN: Final = 0
LOGARITHMIC: Final = 1
VIEWS: Final = (PLAIN, LOGARITHMIC)
# The logarithmic view is asinh(value / knee), which is straight below the knee. In units, for a
# variable that is positive, that is often zero, and that takes either sign.
POSITIVE_KNEE, ZERO_KNEE, SIGNED_KNEE = 0.02, 1.0, 4.0
OFTEN = 0.02
# With more than this share of zeros, their chance is predicted too.
INTERMITTENT = 0.15
# Series differ in size if the large ones are this many times the small. Subjects of a study, each
# on its own clock, are taken to share a range unless they differ far more than each one varies.
SIZE_RATIO, SUBJECT_SIZE_RATIO, BETWEEN_OVER_WITHIN = 2.0, 8.0, 3.5
# Keeps sinh from overflowing.
LARGEST_LOG: Final = 200.0


class Scales(NamedTuple):
    """For each variable.

    Attributes:
        sized: whether its series differ in size. Then each one's unit is its first value that is
            not zero, and nothing that is learned or predicted depends on a series' size.
        comparable: whether a value means the same in every series and year, as in a study.
        unit: the unit of all series that are not sized, and of one that has only been zero.
        intermittent: whether it is never negative and often zero.
    """

    sized: Bool[np.ndarray, " variable"]
    comparable: Bool[np.ndarray, " variable"]
    unit: Float[np.ndarray, " variable"]
    knee: Float[np.ndarray, " variable"]
    counts: Bool[np.ndarray, " variable"]
    intermittent: Bool[np.ndarray, " variable"]

    @classmethod
    def of(cls, panel: Panel, constraints: Constraints, *, shared: bool) -> Self:
        """Measure a panel, whose series share a calendar or not."""
        sized, unit, knee = [], [], []
        for column in panel.values.T:
            present = ~np.isnan(column)
            values, owner = column[present], panel.owner[present]
            sizes, variation = _sizes(abs(values), owner)
            small, large = np.quantile(sizes, [0.1, 0.9])
            sized.append(large > SIZE_RATIO * small if shared else _far_apart(sizes, variation))
            unit.append(np.median(sizes))
            is_signed = (values < 0).sum() > OFTEN * len(values)
            has_zeros = (values == 0).sum() > OFTEN * len(values)
            knee.append(SIGNED_KNEE if is_signed else ZERO_KNEE if has_zeros else POSITIVE_KNEE)
        differ = np.array(sized) & (shared or np.mean(sized) > 0.5)
        zeros, present = (panel.values == 0).sum(axis=0), (~np.isnan(panel.values)).sum(axis=0)
        intermittent = constraints.never_negative & ~constraints.fixed
        intermittent &= zeros > INTERMITTENT * present
        comparable = ~differ & (not shared)
        return cls(
            differ, comparable, np.array(unit), np.array(knee), constraints.integer, intermittent
        )

    def series_units(self, histories: Histories, variable: int) -> Float[np.ndarray, " series"]:
        """Each series' unit."""
        common = np.full(len(histories.panel), self.unit[variable])
        if not self.sized[variable]:
            return common
        size, _ = histories.first_size(variable)
        return np.where(np.isnan(size), common, size)

    def case_units(self, histories: Histories, variable: int, cases: Cases) -> ByCase:
        """Each case's unit. A series' own is not known until it has shown more than zeros."""
        series = histories.panel.owner[cases.row]
        is_known = histories.first_size(variable)[1][series] < cases.stop
        own = self.series_units(histories, variable)[series]
        return np.where(is_known, own, self.unit[variable])

    def knows_unit(
        self, histories: Histories, variable: int, cases: Cases
    ) -> Bool[np.ndarray, " case"]:
        """Which cases need not guess their series' size. Only those are learned from."""
        if not self.sized[variable]:
            return np.ones(len(cases.row), bool)
        if self.counts[variable]:
            return histories.seen(variable, cases)[0] > 0
        return histories.first_size(variable)[1][histories.panel.owner[cases.row]] < cases.stop

    def observed_in_view(
        self, histories: Histories, variable: int, view: int
    ) -> Float[np.ndarray, " observation"]:
        """All of a variable's observations, in their series' units and in a view."""
        observed = histories.observations[variable]
        units = self.series_units(histories, variable)[observed.owner]
        return self.to_view(variable, view, observed.values / units)

    def to_view(self, variable: int, view: int, value: np.ndarray) -> np.ndarray:
        """From values in units to a view."""
        return value if view == PLAIN else np.arcsinh(value / self.knee[variable])

    def from_view(self, variable: int, view: int, seen: np.ndarray) -> np.ndarray:
        """The inverse of `to_view`."""
        if view == PLAIN:
            return seen
        return self.knee[variable] * np.sinh(seen.clip(-LARGEST_LOG, LARGEST_LOG))

    def slope(self, variable: int, view: int, value: np.ndarray) -> np.ndarray:
        """The units that one of the view's stands for, near a value."""
        return np.ones_like(value) if view == PLAIN else np.hypot(value, self.knee[variable])


def _sizes(magnitude: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean magnitude of each series that has one, and how much a typical series varies."""
    count = np.maximum(np.bincount(owner), 1)
    mean = np.bincount(owner, magnitude) / count
    if not mean.any():
        return np.ones(1), 0.0
    deviation = np.bincount(owner, abs(magnitude - mean[owner])) / count
    return mean[mean > 0], float(np.mean(deviation[mean > 0] / mean[mean > 0]))


def _far_apart(sizes: np.ndarray, variation: float) -> bool:
    small, large = np.quantile(sizes, [0.1, 0.9])
    between = np.log(sizes).std()
    return bool(large > SUBJECT_SIZE_RATIO * small and between > BETWEEN_OVER_WITHIN * variation)
