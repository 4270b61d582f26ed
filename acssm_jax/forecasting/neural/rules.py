"""The rules that training found, and how each yields to a history that breaks it.

A variable may never have been negative, may have taken only a few values, or may never have changed
within a series. Each rule is dropped for just those series whose own values contradict it.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.neural.evidence import Evidence
from acssm_jax.forecasting.neural.preprocessing import Preprocessing
from acssm_jax.nn.batch import Prediction
from acssm_jax.series import baselines
from acssm_jax.series.masking import Episode
from acssm_jax.tables.report import quote_all


class Rules(NamedTuple):
    """Where each rule holds."""

    never_negative: Bool[np.ndarray, "#query output"]
    few_levels: Bool[np.ndarray, "#query output"]
    fixed: Bool[np.ndarray, "#query output"]

    @classmethod
    def learned(cls, preprocessing: Preprocessing) -> Self:
        """The rules of training, for any query."""
        never_negative = np.array(preprocessing.lowest) >= 0
        few_levels = np.array([len(levels) > 0 for levels in preprocessing.levels])
        fixed = np.isin(np.arange(len(few_levels)), preprocessing.fixed)
        return cls(never_negative[None], few_levels[None], fixed[None])

    @classmethod
    def standing(cls, preprocessing: Preprocessing, evidence: Evidence) -> Self:
        """The rules of training that the `evidence` of each query's series has not broken."""
        broken = evidence.negative, evidence.off_levels, evidence.squared_changes > 0
        # A numeric target is never read, so it breaks no rule.
        target = (0, 0), (0, len(preprocessing.levels) - evidence.total.shape[1])
        pairs = zip(cls.learned(preprocessing), broken, strict=True)
        return cls._make(rule & ~np.pad(breach, target) for rule, breach in pairs)

    @property
    def floor(self) -> Float[np.ndarray, "#query output"]:
        """The least value that can occur."""
        return np.where(self.never_negative, 0.0, -np.inf)

    def snapped(
        self, preprocessing: Preprocessing, values: Float[np.ndarray, "*query output"]
    ) -> Float[np.ndarray, "*query output"]:
        """Move the values of each output that has few levels to the nearest one."""
        nearest = values.copy()
        for output, levels in enumerate(map(np.array, preprocessing.levels)):
            if len(levels):
                borders = (levels[1:] + levels[:-1]) / 2
                nearest[..., output] = levels[np.searchsorted(borders, values[..., output])]
        return np.where(self.few_levels, nearest, values)

    def warnings(self, preprocessing: Preprocessing, variables: tuple[str, ...]) -> list[str]:
        """One sentence for each rule that a history has broken."""
        breaches = (
            "was never negative in training, but is in this history",
            "took only a few values in training, and has others in this history",
            "never changed within a series in training, but does in this history",
        )
        notes = []
        for learned, holds, breach in zip(self.learned(preprocessing), self, breaches, strict=True):
            if names := [variables[k] for k in np.flatnonzero((learned & ~holds).any(axis=0))]:
                notes.append(
                    f"Warning: {quote_all(names)} {breach}. That rule is dropped for such series. "
                    "The model never saw their like, so fit again with them."
                )
        return notes


def certain_values(
    rules: Rules, episode: Episode, values: Float[np.ndarray, "row variable"]
) -> Float[np.ndarray, "query variable"]:
    """What needs no model: a value that is shown, or one that never changes. Elsewhere NaN."""
    certain = np.where(episode.shown[episode.asked], values[episode.asked], np.nan)
    if len(fixed := np.flatnonzero(rules.fixed.any(axis=0))):
        episode = dataclasses.replace(episode, shown=episode.shown[:, fixed])
        nowhere = np.full(len(fixed), np.nan)
        held = baselines.naive(baselines.linear, episode, values[:, fixed], nowhere)
        certain[:, fixed] = np.where(rules.fixed[:, fixed], held, certain[:, fixed])
    return certain


def keep_certain(found: Prediction, values: Float[np.ndarray, "query variable"]) -> Prediction:
    """Put each certain value in place of its prediction, with no spread."""
    mean, quantiles, cells = np.array(found.mean), np.array(found.quantiles), np.isfinite(values)
    mean[np.nonzero(cells)], quantiles[np.nonzero(cells)] = values[cells], values[cells, None]
    return found._replace(mean=mean, quantiles=quantiles)
