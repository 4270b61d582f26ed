"""The guard against explosions: how far a series' history lets a prediction leave its range.

A series that has covered a range in the time `T` may, at the lead `h`, pass either end of it by

    width * (1 + max(sqrt(h / T), h / T)),

which is more than noise, a random walk or a straight line would need. Where the logarithm has
risen steadily, the top may also go on growing at that rate, for up to a third of `T`. A rise of a
few steps after a long calm is not steady, and so earns nothing.

The numbers here define the guard. They are no settings of a model, and hold for any saved one.
"""

from collections.abc import Sequence
from typing import Final, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from acssm_jax.series import records
from acssm_jax.tables.report import quote, quote_all

# A few values may lie close by chance. This many add their whole size to the range's width.
FEW_VALUES: Final = 4
# Steady growth may go on for this share of the time that it has lasted.
GROWTH_SHARE: Final = 1 / 3
# A median this many widths outside the range is far, and so is an interval's end at twice that.
FAR_WIDTHS: Final = 1.0
# The quantiles that `Extent.is_far` reads.
WATCHED_LEVELS: Final = (0.05, 0.5, 0.95)

ByCell = Float[np.ndarray, "*cell"]
ByValue = Float[np.ndarray, " value"]


class Limits(NamedTuple):
    """The least and the most that a prediction may be."""

    low: ByCell
    high: ByCell


class Extent(NamedTuple):
    """What a series has done so far, in a fixed number of figures. Times are in any one unit.

    Attributes:
        size: the number of values. Where there is none, the next four are NaN.
        sums: over the positive values, with `t` the time since `start` and `y` the logarithm: the
            sums of 1, t, y, t * t, t * y and y * y.
    """

    size: ByCell
    start: ByCell
    end: ByCell
    low: ByCell
    high: ByCell
    sums: Float[np.ndarray, "*cell 6"]

    @classmethod
    def empty(cls, *shape: int) -> Self:
        """Of series that have shown nothing."""
        return cls._make([np.zeros(shape), *np.full((4, *shape), np.nan), np.zeros((*shape, 6))])

    def take(self, index: np.ndarray | tuple) -> Self:
        """Some of the cells."""
        return records.take(self, index)

    def packed(self) -> Float[np.ndarray, "*cell 11"]:
        """One array, for a stream to keep."""
        return np.concatenate([np.stack(self[:-1], axis=-1), self.sums], axis=-1)

    @classmethod
    def unpacked(cls, numbers: Float[np.ndarray, "*cell 11"]) -> Self:
        """The inverse of `packed`."""
        return cls._make([*np.moveaxis(numbers[..., :5], -1, 0), numbers[..., 5:]])

    def running(self, owner: Int[np.ndarray, " value"], time: ByValue, value: ByValue) -> Self:
        """From each series' extent, its extent after each of its further values, in time order."""
        before = self.take(owner)
        first = np.searchsorted(owner, owner)
        start = np.fmin(before.start, time[first])
        positive, t = value > 0, time - start
        y = np.log(np.where(positive, value, 1))
        terms = positive[:, None] * np.column_stack([positive, t, y, t * t, t * y, y * y])
        both_signs = pd.DataFrame(np.column_stack([value, -value]), dtype=float)
        high, minus_low = both_signs.groupby(owner).cummax().to_numpy().T
        return type(self)(
            before.size + np.arange(len(owner)) - first + 1,
            start,
            time,
            np.fmin(before.low, -minus_low),
            np.fmax(before.high, high),
            before.sums + pd.DataFrame(terms).groupby(owner).cumsum().to_numpy(),
        )

    def after(
        self,
        owner: Int[np.ndarray, " row"],
        time: Float[np.ndarray, " row"],
        values: Float[np.ndarray, "row variable"],
    ) -> Self:
        """From the extent of each series and variable, that after further rows. NaN is missing."""
        numbers = self.packed()
        for variable, column in enumerate(values.T):
            rows = np.flatnonzero(~np.isnan(column))
            own = self.take(np.s_[:, variable]).running(owner[rows], time[rows], column[rows])
            last = np.flatnonzero(np.diff(owner[rows], append=-1))
            numbers[owner[rows[last]], variable] = own.take(last).packed()
        return self.unpacked(numbers)

    def including(self, low: ByCell, high: ByCell) -> Self:
        """With a wider range, where there is another reason to expect one. NaN widens nothing."""
        return self._replace(low=np.fmin(self.low, low), high=np.fmax(self.high, high))

    @property
    def width(self) -> ByCell:
        """The width of the range. It is infinite after one value or only zeros, which show none."""
        magnitude = np.maximum(abs(self.low), abs(self.high))
        width = self.high - self.low + magnitude * (FEW_VALUES / np.maximum(self.size, 1)) ** 2
        return np.where((self.size > 1) & (width > 0), width, np.inf)

    @property
    def growth(self) -> ByCell:
        """The slope of the logarithm, times the shares of its variance and values that it fits."""
        count, *sums = np.moveaxis(self.sums, -1, 0)
        t, y, tt, ty, yy = np.array(sums) / np.maximum(count, 1)
        covariance, of_time, of_log = ty - t * y, tt - t * t, yy - y * y
        varies = (count > 2) & (of_time > 0) & (of_log > 1e-10)
        slope = np.divide(covariance, of_time, out=np.zeros_like(t), where=varies)
        explained = np.divide(slope * covariance, of_log, out=np.zeros_like(t), where=varies)
        return slope * explained * count / np.maximum(self.size, 1)

    @property
    def positive_part(self) -> tuple[ByCell, ByCell]:
        """The share of the values that are positive, and their mean time as a share of the span."""
        count, time = self.sums[..., 0], self.sums[..., 1]
        whole = count * (self.end - self.start)
        return count / np.maximum(self.size, 1), time / np.where(whole > 0, whole, np.inf)

    def limits(self, time: ByCell) -> Limits:
        """The limits of a prediction at some time, which may lie before or among the values."""
        span = np.where(self.size > 1, self.end - self.start, np.inf)
        ahead, behind = np.fmax(time - self.end, 0), np.fmax(self.start - time, 0)
        share = (ahead + behind) / span
        margin = self.width * (1 + np.maximum(np.sqrt(share), share))
        growth = np.expm1(np.maximum(self.growth, 0) * np.minimum(ahead, GROWTH_SHARE * span))
        low, high = np.nan_to_num(self.low), np.nan_to_num(self.high)
        return Limits(low - margin, high + margin + np.maximum(high, 0) * growth)

    def is_far(self, quantiles: Float[np.ndarray, "*cell 3"]) -> Bool[np.ndarray, "*cell"]:
        """Whether the quantiles at `WATCHED_LEVELS` lie far outside the range."""
        outside = np.maximum(quantiles - self.high[..., None], self.low[..., None] - quantiles)
        return (outside > FAR_WIDTHS * np.array([2, 1, 2]) * self.width[..., None]).any(axis=-1)


def far_notes(
    far: Bool[np.ndarray, "query variable"],
    series: Int[np.ndarray, " query"],
    keys: Sequence[tuple[str, ...]],
    variables: Sequence[str],
) -> list[str]:
    """A warning for each variable with far predictions, which names their series."""
    notes = []
    for variable in np.flatnonzero(far.any(axis=0)).tolist():
        names = [", ".join(keys[index]) for index in np.unique(series[far[:, variable]])]
        where = f" in series {quote_all(names)}" if any(names) else ""
        notes.append(
            f"Warning: the forecast of {quote(variables[variable])}{where} lies far outside the "
            "range of its history. Check the latest values and any covariates, or ask for a "
            "shorter horizon."
        )
    return notes
