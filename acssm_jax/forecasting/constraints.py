"""What held for a variable throughout training, and so constrains every model's predictions.

A constraint is dropped in any series whose own history violates it.
"""

from collections.abc import Sequence
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.guard import Limits
from acssm_jax.series.neighbours import Neighbours
from acssm_jax.series.ragged import Ragged
from acssm_jax.stats.quantiles import Knots, Marginals, quantiles_at
from acssm_jax.tables.report import quote, quote_all

# A constraint needs this many values behind it, and a running total this many rises.
FEWEST_VALUES, FEWEST_RISES = 10, 20
# A variable keeps to its values if it has this few, and the highest is too common to be chance.
MOST_ALLOWED, LEAST_TOP_SHARE = 12, 0.02
# Part of the guard: a tail explodes if it passes a limit by this share of the way between both.
TAIL_SLACK: Final = 1 / 3

ByVariable = Bool[np.ndarray, " variable"]
Violations = Bool[np.ndarray, "series variable constraint"]
# Places on the axis of constraints, which are those of the fields of `Constraints`.
NEVER_NEGATIVE: Final = 0
RUNNING_TOTAL: Final = 2
FIXED: Final = 3
LISTED: Final = 4
# What each constraint says, and what a history shows instead.
WORDS = (
    ("was never negative", "a negative value"),
    ("was always a whole number", "a fraction"),
    ("never fell", "a fall"),
    ("never changed within a series", "a change"),
    ("took only a few values", "another value"),
)


class Constraints(NamedTuple):
    """Which constraints hold for each variable."""

    never_negative: ByVariable
    integer: ByVariable
    running_total: ByVariable
    fixed: ByVariable
    # Ascending and padded with NaN. All NaN for a variable that takes any value.
    allowed: Float[np.ndarray, "variable n"]
    # Whether the guard's limits cut every prediction's far tails. Models of formats 1 and 2 keep
    # the answers that they gave, and so are held to the limits only where they explode.
    trims_tails: bool = True

    @classmethod
    def of(cls, values: Float[np.ndarray, "row variable"], owner: Int[np.ndarray, " row"]) -> Self:
        """Those that rows keep to. They are in order of series (`owner`) and time."""
        variables = values.shape[1]
        flags, allowed = np.zeros((4, variables), bool), np.full((variables, MOST_ALLOWED), np.nan)
        for index, column in enumerate(values.T):
            present = ~np.isnan(column)
            if not len(seen := column[present]):
                continue
            changes = np.diff(seen)[np.diff(owner[present]) == 0]
            never_negative, enough = seen.min() >= 0, len(seen) >= FEWEST_VALUES
            fixed = len(changes) > 0 and not changes.any()
            flags[:, index] = (
                never_negative,
                never_negative and enough and not fixed and (seen % 1 == 0).all(),
                (changes >= 0).all() and (changes > 0).sum() >= FEWEST_RISES,
                fixed,
            )
            distinct, often = np.unique(seen, return_counts=True)
            top_is_common = often[-1] >= max(LEAST_TOP_SHARE * len(seen), FEWEST_VALUES)
            if len(distinct) <= MOST_ALLOWED and top_is_common and not fixed:
                allowed[index, : len(distinct)] = distinct
        return cls(flags[0], flags[1], flags[2], flags[3], allowed)

    @property
    def learned(self) -> Bool[np.ndarray, "variable constraint"]:
        """Whether each variable has each constraint."""
        return np.column_stack([*self[:LISTED], ~np.isnan(self.allowed[:, 0])])

    def violations(
        self,
        values: Float[np.ndarray, "row variable"],
        offsets: Int[np.ndarray, " series+1"],
        earlier: Float[np.ndarray, "series variable"] | None = None,
    ) -> Violations:
        """Which constraints each series violates. `earlier` holds its values before these rows."""
        violated = np.zeros((len(offsets) - 1, *self.learned.shape), bool)
        owners = np.repeat(np.arange(len(violated)), np.diff(offsets))
        for index, column in enumerate(values.T):
            seen, owner = column[~np.isnan(column)], owners[~np.isnan(column)]
            previous = np.nan if earlier is None else earlier[owner, index]
            change = seen - np.where(np.diff(owner, prepend=-1), previous, np.roll(seen, 1))
            unlisted = ~np.isin(seen, self.allowed[index])
            signs = (seen < 0, seen % 1 != 0, change < 0, abs(change) > 0, unlisted)
            for constraint, rows in enumerate(signs):
                violated[owner[rows], index, constraint] = True
        return violated & self.learned

    def violations_before(
        self, series: Ragged, values: Float[np.ndarray, "row variable"]
    ) -> Bool[np.ndarray, "row variable constraint"]:
        """Which constraints a series has violated before each of its rows."""
        earlier = Neighbours.before_rows(series.owner, series.time, values).before
        by_row = self.violations(values, np.arange(len(values) + 1), earlier)
        counts = np.cumsum(by_row, axis=0) - by_row
        return counts > counts[series.offsets[series.owner]]

    def apply(
        self,
        quantiles: Float[np.ndarray, "cell level"],
        knots: Knots,
        variable: Int[np.ndarray, " cell"],
        neighbours: Neighbours,
        violated: Bool[np.ndarray, "cell constraint"] | bool = False,
        limits: Limits | None = None,
    ) -> Marginals:
        """Apply the guard's `limits` and the constraints that hold. An observed value stands."""
        holding = self.learned[variable] & ~np.array(violated)
        never_negative, integer, total, fixed, listed = holding.T
        since, before, _, after = neighbours
        low = np.fmax(np.where(never_negative, 0, -np.inf), np.where(total, before, np.nan))
        high = np.where(total & ~np.isnan(after), after, np.inf)
        certain = np.where(fixed | (since == 0), before, np.nan)
        certain = np.where(fixed & np.isnan(before), after, certain)
        if limits is not None:
            guarded = np.isnan(certain)
            if not self.trims_tails:
                guarded &= _explodes(quantiles.clip(low[:, None], high[:, None]), knots, limits)
            least, most = (np.where(guarded, limit, np.nan) for limit in limits)
            low, high = np.fmax(low, np.minimum(least, high)), np.fmin(high, np.maximum(most, low))
        quantiles = np.where(np.isnan(certain)[:, None], quantiles, certain[:, None])
        listed = np.where(listed, variable, -1)
        return Marginals(quantiles, low, high, integer, listed, self.allowed, knots)

    def describe(self, variables: Sequence[str]) -> list[str]:
        """A line for each constraint that some variable has."""
        return [
            f"{words.removeprefix('was ').capitalize()} in training: "
            f"{quote_all([variables[k] for k in np.flatnonzero(has).tolist()])}."
            for (words, _), has in zip(WORDS, self.learned.T, strict=True)
            if has.any()
        ]


def _explodes(
    quantiles: Float[np.ndarray, "cell level"], knots: Knots, limits: Limits
) -> Bool[np.ndarray, " cell"]:
    """Whether the 90% interval passes the limits, or an outermost quantile passes them by far."""
    lower, upper = quantiles_at(quantiles, (0.05, 0.95), knots).T
    slack = TAIL_SLACK * (limits.high - limits.low)
    too_low = (lower < limits.low) | (quantiles[:, 0] < limits.low - slack)
    return too_low | (upper > limits.high) | (quantiles[:, -1] > limits.high + slack)


def violation_warnings(variables: Sequence[str], violated: Violations) -> list[str]:
    """A warning for each constraint of each variable that some history violates."""
    counts = violated.sum(axis=0)
    return [
        f"Warning: {quote(variables[variable])} {WORDS[kind][0]} in training, but the history has "
        f"{WORDS[kind][1]} in {counts[variable, kind]:,} series. That constraint is dropped there. "
        "Fit again on data like this for prediction intervals that hold."
        for variable, kind in np.argwhere(counts)
    ]
