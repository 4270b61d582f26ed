"""Forecasts before calibration: the experts' consensus, the network's version, and naive rules."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.structural.corrector import Examples
from acssm_jax.forecasting.structural.experts import Experts
from acssm_jax.forecasting.structural.features import Layout, features, naive_guesses
from acssm_jax.forecasting.structural.histories import Cases, Histories

# The network may also move weight to a naive rule, or to the value that is usual in all series.
# Each starts with this log weight, and lies at most this many scales from the centre.
EXTRA_LOG_WEIGHT, LARGEST_EXTRA = -4.0, 12.0

ByDraft = Float[np.ndarray, " draft"]


class Drafts(NamedTuple):
    """One entry for each case and variable. `centre` and `scale` are in the user's units."""

    variable: Int[np.ndarray, " draft"]
    row: Int[np.ndarray, " draft"]
    stop: Int[np.ndarray, " draft"]
    # Steps from the series' last value of any variable.
    lead: ByDraft
    # The values of this variable that the forecast has seen.
    seen: Int[np.ndarray, " draft"]
    centre: ByDraft
    scale: ByDraft
    # The last value, and then that of a season ago for each period, in scales from the centre.
    naive: Float[np.ndarray, "draft rule"]
    features: Float[np.ndarray, "draft feature"]
    dissent: Float[np.ndarray, "draft expert"]
    log_weight: Float[np.ndarray, "draft expert"]
    skew: ByDraft
    # For an intermittent variable, the value below which it is zero, in scales. Otherwise NaN.
    zero_edge: ByDraft

    @classmethod
    def of(
        cls, experts: Experts, layout: Layout, histories: Histories, variable: int, cases: Cases
    ) -> Self:
        """Draft one variable's forecasts."""
        opinions = experts.opinions(histories, variable, cases)
        guesses = naive_guesses(layout, histories, variable, cases)
        naive = (guesses - opinions.centre[:, None]) / opinions.scale[:, None]
        usual = (layout.usual(variable) - opinions.centre) / opinions.scale
        extra = np.nan_to_num(np.column_stack([naive, usual])).clip(-LARGEST_EXTRA, LARGEST_EXTRA)
        edge = 0.5 if experts.scales.counts[variable] else 0.0
        edge = edge if experts.scales.intermittent[variable] else np.nan
        return cls(
            np.full(len(cases.row), variable),
            *cases,
            histories.panel.time[cases.row] - histories.origin(cases),
            opinions.seen,
            opinions.centre,
            opinions.scale,
            naive,
            features(layout, histories, variable, cases, opinions),
            np.column_stack([opinions.dissent, extra]).astype(np.float32),
            np.column_stack([opinions.log_weight, 0 * extra + EXTRA_LOG_WEIGHT]).astype(np.float32),
            opinions.skew,
            (edge - opinions.centre) / opinions.scale,
        )

    @classmethod
    def of_each(
        cls, experts: Experts, layout: Layout, histories: Histories, cases: list[Cases]
    ) -> Self:
        """Draft each variable's own cases."""
        parts = [
            cls.of(experts, layout, histories, variable, own) for variable, own in enumerate(cases)
        ]
        return cls._make(np.concatenate(field) for field in zip(*parts, strict=True))

    @property
    def examples(self) -> Examples:
        """The part that the network reads."""
        return Examples(self.features, self.dissent, self.log_weight, self.skew)

    def take(self, chosen: Bool[np.ndarray, " draft"] | Int[np.ndarray, " some"]) -> Self:
        """Some of the drafts."""
        return type(self)._make(field[chosen] for field in self)

    def in_scales(self, values: ByDraft) -> ByDraft:
        """From the user's units to scales from the centre."""
        return (values - self.centre) / self.scale

    def in_units(self, quantiles: Float[np.ndarray, "draft level"]) -> np.ndarray:
        """The inverse of `in_scales`, for several values of each draft."""
        return self.centre[:, None] + self.scale[:, None] * quantiles
