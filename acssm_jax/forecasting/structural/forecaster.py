"""The fitted forecaster on panels: from cases to calibrated quantiles."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.forecasting.structural import corrector
from acssm_jax.forecasting.structural.calibration import Calibration, Candidates
from acssm_jax.forecasting.structural.controls import Controls
from acssm_jax.forecasting.structural.drafts import Drafts
from acssm_jax.forecasting.structural.experts import Experts
from acssm_jax.forecasting.structural.features import Layout
from acssm_jax.forecasting.structural.histories import Cases, Histories, Past
from acssm_jax.series.panel import Panel
from acssm_jax.series.perceptron import Perceptron
from acssm_jax.series.seasons import Seasons

# A static input further than this many deviations from its mean is read as that far.
LARGEST_STATIC = 4.0
# Cases are forecast this many at a time, which bounds the memory of their features.
CASES_AT_ONCE = 50_000


class Statics(NamedTuple):
    """Standardises the static inputs. A category's column keeps its steps of one."""

    mean: Float[np.ndarray, " static"]
    spread: Float[np.ndarray, " static"]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """Measure a panel's static inputs."""
        static = np.ma.masked_invalid(panel.static)
        is_flag = np.isin(static.filled(0), (0, 1)).all(axis=0)
        spread = np.where(is_flag, 0.5, static.std(axis=0).filled(0))
        return cls(static.mean(axis=0).filled(0), np.where(spread > 0, spread, np.inf))

    def apply(self, static: Float[np.ndarray, "series static"]) -> np.ndarray:
        """Standardise, with the mean for what is missing."""
        scaled = np.nan_to_num((static - self.mean) / self.spread)
        return scaled.clip(-LARGEST_STATIC, LARGEST_STATIC)


class Design(NamedTuple):
    """What is derived from a panel's times and inputs, before any value is looked at."""

    seasons: Seasons
    controls: Controls
    statics: Statics
    layout: Layout

    def histories(self, panel: Panel, past: Past | None = None) -> Histories:
        """Prepare a panel for forecasts."""
        start = None if past is None else (past.held, past.smoothed)
        signals = self.controls.signals(panel, self.layout.window, start)
        static, seasonal = self.statics.apply(panel.static), self.seasons.design(panel.calendar)
        return Histories(panel, signals, static, seasonal, past)


def candidates(drafts: Drafts, networks: tuple[Perceptron, ...]) -> Candidates:
    """The drafts' quantiles with and without the networks."""
    consensus = corrector.usual_quantiles(drafts.skew)
    corrected, zero_chance = consensus, np.zeros(len(consensus))
    if networks:
        corrected, zero_chance = corrector.corrected(networks, drafts.examples)
    zeros = (zero_chance, drafts.zero_edge)
    return Candidates(drafts.variable, drafts.lead, consensus, corrected, drafts.naive, *zeros)


@dataclasses.dataclass(frozen=True, eq=False)
class Forecaster:
    """Experts, the networks that correct them, and their calibration."""

    design: Design
    experts: Experts
    networks: tuple[Perceptron, ...]
    calibration: Calibration

    def quantiles(
        self, histories: Histories, variable: int, cases: Cases
    ) -> Float[np.ndarray, "case level"]:
        """One variable's quantiles at `corrector.LEVELS`, in the user's units.

        They are NaN for a series that has not shown the variable, if its size could be any.
        """
        result = np.empty((len(cases.row), len(corrector.LEVELS)))
        for start in range(0, len(result), CASES_AT_ONCE):
            part = np.arange(start, min(start + CASES_AT_ONCE, len(result)))
            drafts = Drafts.of(
                self.experts, self.design.layout, histories, variable, cases.take(part)
            )
            found = drafts.in_units(self.calibration.apply(candidates(drafts, self.networks)))
            found[(drafts.seen == 0) & self.experts.scales.sized[variable]] = np.nan
            result[part] = found
        return result
