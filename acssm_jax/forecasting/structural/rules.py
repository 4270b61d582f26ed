"""What held for a variable throughout training, and so bounds its predictions.

A rule yields in any series whose own history breaks it.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.structural.histories import Neighbours
from acssm_jax.forecasting.structural.marginals import Marginals
from acssm_jax.series.panel import Panel
from acssm_jax.tables.report import quote, quote_all

# A rule needs this many values behind it, and a running total this many rises.
FEWEST_VALUES, FEWEST_RISES = 10, 20
# A variable keeps to its levels if it has this few, and the highest is too common to be chance.
MOST_LEVELS, LEAST_TOP_SHARE = 12, 0.02

ByVariable = Bool[np.ndarray, " variable"]
Broken = Bool[np.ndarray, "series variable rule"]
# What each rule says, in the order of the fields of `Rules`, and what a history shows instead.
WORDS = (
    ("was never negative", "a negative value"),
    ("was always a whole number", "a fraction"),
    ("never fell", "a fall"),
    ("never changed within a series", "a change"),
    ("took only a few values", "another value"),
)


class Rules(NamedTuple):
    """Which rules hold for each variable."""

    never_negative: ByVariable
    counts: ByVariable
    running_total: ByVariable
    fixed: ByVariable
    # Ascending and padded with NaN. All NaN for a variable that takes any value.
    levels: Float[np.ndarray, "variable level"]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """The rules that a panel keeps to."""
        variables = panel.values.shape[1]
        flags, levels = np.zeros((4, variables), bool), np.full((variables, MOST_LEVELS), np.nan)
        for index, column in enumerate(panel.values.T):
            present = ~np.isnan(column)
            if not len(values := column[present]):
                continue
            changes = np.diff(values)[np.diff(panel.owner[present]) == 0]
            never_negative, enough = values.min() >= 0, len(values) >= FEWEST_VALUES
            fixed = len(changes) > 0 and not changes.any()
            flags[:, index] = (
                never_negative,
                never_negative and enough and not fixed and (values % 1 == 0).all(),
                (changes >= 0).all() and (changes > 0).sum() >= FEWEST_RISES,
                fixed,
            )
            distinct, often = np.unique(values, return_counts=True)
            top_is_common = often[-1] >= max(LEAST_TOP_SHARE * len(values), FEWEST_VALUES)
            if len(distinct) <= MOST_LEVELS and top_is_common and not fixed:
                levels[index, : len(distinct)] = distinct
        return cls(flags[0], flags[1], flags[2], flags[3], levels)

    @property
    def stated(self) -> Bool[np.ndarray, "variable rule"]:
        """Whether each rule is one of each variable's."""
        return np.column_stack([*self[:-1], ~np.isnan(self.levels[:, 0])])

    def broken(
        self, panel: Panel, earlier: Float[np.ndarray, "series variable"] | None = None
    ) -> Broken:
        """Which rules each series breaks. `earlier` holds its last values before these rows."""
        broken = np.zeros((len(panel), *self.stated.shape), bool)
        for index, column in enumerate(panel.values.T):
            values, owner = column[~np.isnan(column)], panel.owner[~np.isnan(column)]
            previous = np.nan if earlier is None else earlier[owner, index]
            change = values - np.where(np.diff(owner, prepend=-1), previous, np.roll(values, 1))
            unlisted = ~np.isin(values, self.levels[index])
            breaks = (values < 0, values % 1 != 0, change < 0, abs(change) > 0, unlisted)
            for rule, rows in enumerate(breaks):
                broken[owner[rows], index, rule] = True
        return broken & self.stated

    def constrain(
        self,
        quantiles: Float[np.ndarray, "cell level"],
        variable: Int[np.ndarray, " cell"],
        neighbours: Neighbours,
        broken: Bool[np.ndarray, "cell rule"] | bool = False,
    ) -> Marginals:
        """Apply the rules that are not broken, and let an observed value stand."""
        never_negative, counts, total, fixed, listed = (self.stated[variable] & ~np.array(broken)).T
        since, before, _, after = neighbours
        low = np.fmax(np.where(never_negative, 0, -np.inf), np.where(total, before, np.nan))
        high = np.where(total & ~np.isnan(after), after, np.inf)
        certain = np.where(fixed | (since == 0), before, np.nan)
        certain = np.where(fixed & np.isnan(before), after, certain)
        quantiles = np.where(np.isnan(certain)[:, None], quantiles, certain[:, None])
        return Marginals(quantiles, low, high, counts, np.where(listed, variable, -1), self.levels)

    def describe(self, variables: Sequence[str]) -> list[str]:
        """A line for each rule that some variable has."""
        return [
            f"{rule.removeprefix('was ').capitalize()} in training: "
            f"{quote_all([variables[k] for k in np.flatnonzero(has).tolist()])}."
            for (rule, _), has in zip(WORDS, self.stated.T, strict=True)
            if has.any()
        ]


def yielding_notes(variables: Sequence[str], broken: Broken) -> list[str]:
    """A warning for each rule of each variable that some history overrules."""
    counts = broken.sum(axis=0)
    return [
        f"Warning: {quote(variables[variable])} {WORDS[rule][0]} in training, but the history has "
        f"{WORDS[rule][1]} in {counts[variable, rule]:,} series. The "
        "history overrules the rule there. Fit again on data like this for bands that hold."
        for variable, rule in np.argwhere(counts)
    ]
