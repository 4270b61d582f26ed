"""Calibration on held-out rows: the blend weight, shrinkage to a baseline, conformal factors.

Forecasts that overlap in time, or of series that move together, repeat each other. So each estimate
is shrunk towards a default by the number of independent forecasts behind it, not by their count.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.structural.network import (
    LEVELS,
    MEDIAN,
    SOFT_LIMIT,
    QuantileForecast,
    Quantiles,
)
from acssm_jax.series import records
from acssm_jax.stats import conformal

COVERAGE = 0.9
LOW, HIGH = (int(np.argmin(abs(LEVELS - level))) for level in (0.05, 0.95))
# A default counts as this many independent forecasts.
DEFAULT_WORTH = 50.0
# How far the best share of the network is thought to stray from the expected one.
BLEND_SPREAD = 0.2
# Series on one calendar go through good and bad years together, however many there are.
MOST_PER_PERIOD = 8
# A naive baseline gets a share only below this part of the model's error. Short of that, the
# networks weigh it better, since they can tell the series that have changed.
CLEAR_WIN = 0.5
WEIGHTS = np.linspace(0, 1, 21)
# Of a random walk's squared errors, at least this share outlasts one such part of the lead.
LASTING_IN_A_WALK, LEAD_PARTS = 0.3, 8
LARGEST_FACTOR, FEW_FORECASTS = 10.0, 3.0

ByForecast = Float[np.ndarray, " forecast"]


class Candidates(NamedTuple):
    """Forecasts to choose between, in scales from the centre."""

    variable: Int[np.ndarray, " forecast"]
    lead: ByForecast
    # Before the table's own network, and after it.
    base: QuantileForecast
    corrected: QuantileForecast
    naive: Float[np.ndarray, "forecast baseline"]
    # Where zero ends. NaN if the variable is not intermittent.
    zero_edge: ByForecast


class HeldOut(NamedTuple):
    """Candidates with what came true, and where."""

    candidates: Candidates
    truth: ByForecast
    series: Int[np.ndarray, " forecast"]
    time: ByForecast
    # How alike two series' losses at one time are.
    correlation: float
    shared: bool

    def take(self, chosen: Bool[np.ndarray, " forecast"]) -> Self:
        """Some of the forecasts."""
        candidates = records.take(self.candidates, chosen)
        own = (self.truth[chosen], self.series[chosen], self.time[chosen])
        return type(self)(candidates, *own, self.correlation, self.shared)

    def error(self, blend_weight: float) -> float:
        """The mean error of the median, if the network has this share in it."""
        base = self.candidates.base.quantiles[:, MEDIAN]
        median = base + blend_weight * (self.candidates.corrected.quantiles[:, MEDIAN] - base)
        return float(_loss(self.truth - median).sum() / max(len(median), 1))

    def independent(self, chosen: Bool[np.ndarray, " forecast"] | slice = slice(None)) -> float:
        """About how many of these forecasts have errors that do not repeat another's."""
        series, lead = self.series[chosen], self.candidates.lead[chosen]
        if not len(series):
            return 0.0
        track = series * (self.candidates.variable.max() + 1) + self.candidates.variable[chosen]
        error = self.truth[chosen] - self.candidates.base.quantiles[chosen, MEDIAN]
        time = self.time[chosen]
        block = np.floor(time / persistence(track, time, error, float(np.median(lead))))
        side_by_side = len(np.unique(series))
        count = len(np.unique(track + 1j * block)) / (1 + (side_by_side - 1) * self.correlation)
        return min(count, MOST_PER_PERIOD * len(np.unique(block))) if self.shared else count


class CalibrationSettings(NamedTuple):
    """The tunable numbers that applying a calibration reads."""

    # Leads of 1, 3, 9 ... steps are calibrated, and those in between by interpolation.
    lead_ratio: float = 3.0
    # The network's chance of zero is used where its blend weight is at least this.
    least_weight_for_zeros: float = 0.4
    # How far between two levels the last zero may lie.
    largest_zero_share: float = 0.9

    def knot(self, lead: ByForecast) -> ByForecast:
        """Where each lead lies among the calibrated ones."""
        return np.log(np.maximum(lead, 1)) / np.log(self.lead_ratio)


class ForecastCalibration(NamedTuple):
    """How `Candidates` become one forecast."""

    # The network's share, against the base forecast. Only saved format 2 has one for each lead.
    blend_weight: Float[np.ndarray, " knot"]
    # For each variable: the best naive baseline, and its share in the median.
    baseline: Int[np.ndarray, " variable"]
    shrinkage: Float[np.ndarray, " variable"]
    # The log of the conformal factor is the sum of these two.
    by_lead: Float[np.ndarray, " knot"]
    by_variable: Float[np.ndarray, " variable"]
    settings: CalibrationSettings = CalibrationSettings()

    @classmethod
    def neutral(cls, variables: int, blend_weight: float) -> Self:
        """With no shrinkage, and conformal factors of 1."""
        none = np.zeros(variables)
        return cls(np.array([blend_weight]), none.astype(int), none, np.zeros(1), none)

    @classmethod
    def fit(cls, held_out: HeldOut, variables: int, expected_weight: float) -> Self:
        """Settle the blend weight, then the shrinkage, and then the prediction intervals."""
        if not len(held_out.truth):
            return cls.neutral(variables, expected_weight)
        found = cls.neutral(variables, _blend_weight(held_out, expected_weight))
        candidates = held_out.candidates
        baseline, shrinkage = _shrinkages(held_out, found._blend(candidates)[:, MEDIAN], variables)
        found = found._replace(baseline=baseline, shrinkage=shrinkage)
        knot = np.round(found.settings.knot(candidates.lead)).astype(int)
        by_lead, by_variable = _conformal_factors(
            held_out, found._blend(candidates), knot, variables
        )
        return found._replace(by_lead=by_lead, by_variable=by_variable)

    def apply(self, candidates: Candidates) -> Quantiles:
        """The calibrated quantiles."""
        quantiles = self._blend(candidates)
        weight = self._at_lead(self.blend_weight, candidates.lead)
        trusted = weight >= self.settings.least_weight_for_zeros
        odds = np.where(trusted, candidates.corrected.zero_log_odds, candidates.base.zero_log_odds)
        own = ~np.isnan(odds + candidates.zero_edge)
        chance, edge = (1 + np.tanh(odds[own] / 2)) / 2, candidates.zero_edge[own]
        quantiles[own] = _with_zeros(quantiles[own], chance, edge, self.settings.largest_zero_share)
        return quantiles

    def _at_lead(self, by_knot: Float[np.ndarray, " knot"], lead: ByForecast) -> ByForecast:
        return np.interp(self.settings.knot(lead), np.arange(len(by_knot)), by_knot)

    def _blend(self, candidates: Candidates) -> Quantiles:
        variable, lead, (base, _), (corrected, _), naive, _ = candidates
        quantiles = base + self._at_lead(self.blend_weight, lead)[:, None] * (corrected - base)
        median = quantiles[:, MEDIAN]
        towards = np.nan_to_num(naive[np.arange(len(naive)), self.baseline[variable]] - median)
        factor = np.exp(self._at_lead(self.by_lead, lead) + self.by_variable[variable])
        shrunk = median + self.shrinkage[variable] * towards
        return shrunk[:, None] + factor[:, None] * (quantiles - median[:, None])


def _with_zeros(
    quantiles: Quantiles, chance: ByForecast, edge: ByForecast, largest_share: float
) -> Quantiles:
    """Lower the quantiles, if need be, so that they pass `edge` no sooner than at level `chance`.

    Between zero and the usual size of a sale, say, there are few values. The pinball loss hardly
    minds where a quantile lies in that valley, so quantiles alone would give too few zeros.
    """
    place = np.interp(chance, LEVELS, np.arange(len(LEVELS)))
    below = np.minimum(place.astype(int), len(LEVELS) - 2)
    share = np.minimum(place - below, largest_share)
    rise = np.maximum(quantiles[np.arange(len(edge)), below + 1] - edge, 0)
    ceiling = np.where(chance > LEVELS[0], edge - rise * share / (1 - share), np.inf)
    lowered = np.arange(len(LEVELS)) <= below[:, None]
    return np.where(lowered, np.minimum(quantiles, ceiling[:, None]), quantiles)


def _loss(error: np.ndarray) -> np.ndarray:
    """The absolute error, with wild ones tamed."""
    return np.arcsinh(abs(error) / SOFT_LIMIT)


def _blend_weight(held_out: HeldOut, expected: float) -> float:
    """The most probable share of the network, under Laplace errors of an unknown scale."""
    losses = np.array([held_out.error(blend_weight) for blend_weight in WEIGHTS])
    log_posterior = -held_out.independent() * np.log(losses + 1e-12)
    log_posterior -= ((WEIGHTS - expected) / BLEND_SPREAD) ** 2 / 2
    return float(WEIGHTS[np.argmax(log_posterior)])


def _shrinkages(
    held_out: HeldOut, median: ByForecast, variables: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's best naive baseline, and its share if it does far better than the model."""
    baseline, shrinkage = np.zeros(variables, int), np.zeros(variables)
    for variable in np.unique(held_out.candidates.variable):
        own = held_out.candidates.variable == variable
        error = held_out.truth[own] - median[own]
        towards = np.nan_to_num(held_out.candidates.naive[own] - median[own, None])
        losses = np.array([_loss(error[:, None] - w * towards).mean(axis=0) for w in WEIGHTS])
        baseline[variable] = np.argmin(losses[-1])
        by_weight = losses[:, baseline[variable]]
        if by_weight[-1] < CLEAR_WIN * by_weight[0]:
            # A baseline that makes no error at all needs no more evidence.
            prior = DEFAULT_WORTH * by_weight[-1] / by_weight[0]
            best = WEIGHTS[np.argmin(by_weight)]
            shrinkage[variable] = conformal.shrink(best, held_out.independent(own), 0, prior)
    return baseline, shrinkage


def _conformal_factors(
    held_out: HeldOut, quantiles: Quantiles, knot: Int[np.ndarray, " forecast"], variables: int
) -> tuple[np.ndarray, np.ndarray]:
    """Split conformal factors for the 90% interval, as logs: by lead and by variable."""
    median = quantiles[:, MEDIAN]
    ends = quantiles[:, LOW] - median, quantiles[:, HIGH] - median
    limits = 1 / LARGEST_FACTOR, LARGEST_FACTOR
    scores = conformal.conformity_scores(held_out.truth - median, *ends, limits)

    def log_factors(group: Int[np.ndarray, " forecast"], count: int) -> np.ndarray:
        factors = np.zeros(count)
        for index in np.unique(group):
            own = group == index
            independent = held_out.independent(own)
            # A few forecasts seldom show their worst, so they are read at a higher level.
            level = 1 - (1 - COVERAGE) * independent / (independent + FEW_FORECASTS)
            factors[index] = conformal.log_factor(
                scores[own], level, count=independent, prior_count=DEFAULT_WORTH
            )
        return factors

    common = log_factors(0 * knot, 1)
    scores -= common
    by_lead = log_factors(knot, knot.max() + 1)
    scores -= by_lead[knot]
    return common + by_lead, log_factors(held_out.candidates.variable, variables)


def persistence(track: np.ndarray, time: ByForecast, error: ByForecast, lead: float) -> float:
    """The steps over which errors repeat each other: the lead, or less if they are mostly noise.

    Noise averages away within a small part of the lead, and a wandering level does not.
    """
    part = np.floor(time / max(lead / LEAD_PARTS, 1))
    _, group, sizes = np.unique(track + 1j * part, return_inverse=True, return_counts=True)
    error = np.tanh(error)
    lasting = (np.bincount(group, error) ** 2 / sizes).sum() / ((error**2).sum() + 1e-12)
    return float(max(lead * min(lasting / LASTING_IN_A_WALK, 1), 1))


def cross_correlation(group: np.ndarray, error: ByForecast) -> float:
    """How alike the losses within a group are: the square of their errors' correlation."""
    _, group, sizes = np.unique(group, return_inverse=True, return_counts=True)
    pairs, error = (sizes * (sizes - 1)).sum(), np.tanh(error)
    if not pairs or not error.std():
        return 0.0
    error = (error - error.mean()) / error.std()
    products = (np.bincount(group, error) ** 2).sum() - (error**2).sum()
    return float(np.clip(products / pairs, 0, 1) ** 2)
