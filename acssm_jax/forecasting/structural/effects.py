"""The linear effects of the known covariates on each variable, pooled over the series.

A variable's level wanders, so the regression is on what a running mean did not foresee, in the
variable and in each signal alike (Cochrane and Orcutt, 1949). The filters see a variable less these
effects, and follow each series' own gain on them.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.structural.histories import Histories
from acssm_jax.forecasting.structural.scales import VIEWS, Scales
from acssm_jax.stats.recurrence import linear_recurrence
from acssm_jax.stats.ridge import evidence_ridge

# The running mean's memory in observations, from plain differences to nearly the series' mean.
MEMORIES = (1e-3, 2.0, 10.0, 100.0)
# A static covariate may change an effect's size, while that keeps the regression this small.
MOST_COLUMNS = 300
# An effect that depends on a static covariate should be this much smaller than a shared one.
INTERACTION_SIZE = 0.5
MOST_CELLS = 3_000_000
# An exact fit would leave the filters nothing to measure a series' own gain by.
LEAST_RELATIVE_ERROR = 1e-3

Rows = Int[np.ndarray, " n"]


class EffectSettings(NamedTuple):
    """The tunable numbers of the effects."""

    # Up to this many columns each get a gain of their own in a series. More share one.
    most_gains: int = 6


class Effects(NamedTuple):
    """For each variable in each view."""

    # First the shared coefficients, and then their change with each static covariate.
    coefficients: Float[np.ndarray, "variable view static+1 signal known"]
    # The size of the errors that the regression leaves.
    error: Float[np.ndarray, "variable view"]
    settings: EffectSettings = EffectSettings()

    @classmethod
    def fit(cls, histories: Histories, scales: Scales) -> Self:
        """Regress each variable on the covariates' signals, and on its seasons beside them."""
        each = (len(scales.unit), len(VIEWS))
        coefficients = np.zeros((*each, histories.static.shape[1] + 1, *histories.basis.shape[1:]))
        error = np.ones(each)
        for at in np.ndindex(each):
            observed = histories.observations[at[0]]
            coefficients[at], error[at] = _regression(
                observed.owner,
                scales.observed_in_view(histories, *at),
                histories.basis[observed.rows],
                histories.static,
                histories.seasonal[observed.rows],
            )
        return cls(coefficients, error)

    @property
    def gains(self) -> int:
        """The number of effects that a series has a gain on."""
        known = self.coefficients.shape[-1]
        return known if known <= self.settings.most_gains else 1

    def by_gain(
        self, histories: Histories, variable: int, view: int, rows: Rows, stop: Rows | None = None
    ) -> Float[np.ndarray, "n gain"]:
        """The effects at some rows, as forecast from the rows before `stop`, if that is given."""
        coefficients = self.coefficients[variable, view]
        by_series = coefficients[0] + np.tensordot(histories.static, coefficients[1:], 1)
        effects = (histories.basis[rows] * by_series[histories.panel.owner[rows]]).sum(axis=1)
        return effects if effects.shape[1] == self.gains else effects.sum(axis=1, keepdims=True)

    def total(
        self, histories: Histories, variable: int, view: int, rows: Rows, stop: Rows | None = None
    ) -> Float[np.ndarray, " n"]:
        """The sum of `by_gain`."""
        return self.by_gain(histories, variable, view, rows, stop).sum(axis=1)


def _regression(
    owner: Int[np.ndarray, " observation"],
    value: Float[np.ndarray, " observation"],
    basis: Float[np.ndarray, "observation signal known"],
    static: Float[np.ndarray, "series static"],
    seasonal: Float[np.ndarray, "observation coefficient"],
) -> tuple[Float[np.ndarray, "static+1 signal known"], float]:
    """The coefficients, and the size of the errors that remain."""
    shape = (static.shape[1] + 1, *basis.shape[1:])
    coefficients = np.zeros(shape)
    factors = np.hstack([np.ones((len(static), 1)), INTERACTION_SIZE * static])
    if coefficients.size > MOST_COLUMNS:
        factors = factors[:, :1]
    size = factors.shape[1] * basis[:1].size
    rows = slice(-(MOST_CELLS // (size + seasonal.shape[1] + 1)), None)
    owner, value = owner[rows], value[rows]
    later = np.diff(owner, prepend=-1) == 0
    if not size or later.sum() < 2 or not np.ptp(value):
        return coefficients, 1.0
    signals = (factors[owner, :, None, None] * basis[rows, None]).reshape(len(owner), size)
    columns = np.column_stack([signals, seasonal[rows], value])
    whitened = (_unforeseen(columns, later, memory) for memory in MEMORIES)
    best = min((evidence_ridge(x[:, :-1], x[:, -1]) for x in whitened), key=lambda fit: fit.score)
    coefficients[: factors.shape[1]] = best.coefficients[:size].reshape(-1, *shape[1:])
    coefficients[1:] *= INTERACTION_SIZE
    return coefficients, max(best.error, LEAST_RELATIVE_ERROR * float(value.std()))


def _unforeseen(
    columns: Float[np.ndarray, "observation column"],
    later: Bool[np.ndarray, " observation"],
    memory: float,
) -> Float[np.ndarray, "later column"]:
    """Each observation after a series' first, less the running mean of those before it."""
    kept = np.where(later, np.exp(-1 / memory), 0)[:, None]
    means = linear_recurrence(kept, columns) / linear_recurrence(kept, np.ones_like(kept))
    return (columns - np.roll(means, 1, axis=0))[later]
