"""What held-out rows decide: trust in the network, leaning on a naive rule, and the bands' width.

Forecasts that overlap in time, or of series that move together, repeat each other. So each estimate
is shrunk towards a default by the number of independent forecasts behind it, not by their count.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.structural.corrector import LEVELS, MEDIAN, SOFT_LIMIT, Quantiles

BAND = 0.9
LOW, HIGH = (int(np.argmin(abs(LEVELS - level))) for level in (0.05, 0.95))
# A default counts as this many independent forecasts.
LEAN_PRIOR, BAND_PRIOR, COMMON_BAND_PRIOR = 30.0, 30.0, 10.0
# How far the best share of the network is thought to stray from the expected one.
TRUST_SPREAD = 0.3
# Series on one calendar go through good and bad years together, however many there are.
MOST_PER_PERIOD = 8
WEIGHTS = np.linspace(0, 1, 21)
# Bands are calibrated at leads of 1, 3, 9 ... steps, and in between by interpolation.
LEAD_RATIO = 3.0
# Of a random walk's squared errors, at least this share outlasts one such part of the lead.
LASTING_IN_A_WALK, LEAD_PARTS = 0.3, 8
# A calm spell is common and a narrow band is costly, so narrowing takes this much more evidence.
NARROWING_CAUTION = 3.0
LARGEST_FACTOR, FEW_FORECASTS = 10.0, 3.0
# The network's chance of zero is used where its share is at least this.
TRUST_IN_ZEROS = 0.4
# How far between two levels the last zero may lie.
LARGEST_SHARE = 0.9

ByForecast = Float[np.ndarray, " forecast"]


class Candidates(NamedTuple):
    """Forecasts to choose between, in scales from the centre."""

    variable: Int[np.ndarray, " forecast"]
    lead: ByForecast
    consensus: Quantiles
    corrected: Quantiles
    naive: Float[np.ndarray, "forecast rule"]
    # The network's chance of zero, and where zero ends: NaN if the variable is not intermittent.
    zero_chance: ByForecast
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
        candidates = Candidates._make(field[chosen] for field in self.candidates)
        own = (self.truth[chosen], self.series[chosen], self.time[chosen])
        return type(self)(candidates, *own, self.correlation, self.shared)

    def error(self, trust: float) -> float:
        """The mean error of the median, if the network has this share in it."""
        consensus = self.candidates.consensus[:, MEDIAN]
        median = consensus + trust * (self.candidates.corrected[:, MEDIAN] - consensus)
        return float(_loss(self.truth - median).sum() / max(len(median), 1))

    def independent(self, chosen: Bool[np.ndarray, " forecast"] | slice = slice(None)) -> float:
        """About how many of these forecasts have errors that do not repeat another's."""
        series, lead = self.series[chosen], self.candidates.lead[chosen]
        if not len(series):
            return 0.0
        track = series * (self.candidates.variable.max() + 1) + self.candidates.variable[chosen]
        error = self.truth[chosen] - self.candidates.consensus[chosen, MEDIAN]
        time = self.time[chosen]
        block = np.floor(time / persistence(track, time, error, float(np.median(lead))))
        side_by_side = len(np.unique(series))
        count = len(np.unique(track + 1j * block)) / (1 + (side_by_side - 1) * self.correlation)
        return min(count, MOST_PER_PERIOD * len(np.unique(block))) if self.shared else count


def shrunk(estimate: float, count: float, default: float, prior: float) -> float:
    """The mean of an estimate from `count` forecasts and a default that is worth `prior`."""
    return (count * estimate + prior * default) / (count + prior)


class Calibration(NamedTuple):
    """How `Candidates` become one forecast."""

    # The network's share, against the experts' consensus.
    trust: Float[np.ndarray, " knot"]
    # For each variable: the best naive rule, and its share in the median.
    rule: Int[np.ndarray, " variable"]
    lean: Float[np.ndarray, " variable"]
    # The log of the bands' stretch is the sum of these two.
    by_lead: Float[np.ndarray, " knot"]
    by_variable: Float[np.ndarray, " variable"]

    @classmethod
    def neutral(cls, variables: int, trust: float) -> Self:
        """No lean, and no stretch."""
        none = np.zeros(variables)
        return cls(np.array([trust]), none.astype(int), none, np.zeros(1), none)

    @classmethod
    def fit(cls, held_out: HeldOut, variables: int, expected_trust: float) -> Self:
        """Settle the trust, then the lean, and then the bands."""
        found = cls.neutral(variables, expected_trust)
        if not len(held_out.truth):
            return found
        candidates = held_out.candidates
        knot = np.round(_knot(candidates.lead))
        overall = _trust(held_out, expected_trust)
        trust = [_trust(held_out.take(knot == k), overall) for k in range(int(knot.max()) + 1)]
        found = found._replace(trust=np.array(trust))
        rule, lean = _leans(held_out, found._blend(candidates)[:, MEDIAN], variables)
        found = found._replace(rule=rule, lean=lean)
        by_lead, by_variable = _stretches(held_out, found._blend(candidates), variables)
        return found._replace(by_lead=by_lead, by_variable=by_variable)

    def apply(self, candidates: Candidates) -> Quantiles:
        """The calibrated quantiles."""
        quantiles = self._blend(candidates)
        trusted = _at_lead(self.trust, candidates.lead) >= TRUST_IN_ZEROS
        own = trusted & ~np.isnan(candidates.zero_edge)
        chance, edge = candidates.zero_chance[own], candidates.zero_edge[own]
        quantiles[own] = _with_zeros(quantiles[own], chance, edge)
        return quantiles

    def _blend(self, candidates: Candidates) -> Quantiles:
        variable, lead, consensus, corrected, naive, *_ = candidates
        quantiles = consensus + _at_lead(self.trust, lead)[:, None] * (corrected - consensus)
        median = quantiles[:, MEDIAN]
        towards = np.nan_to_num(naive[np.arange(len(naive)), self.rule[variable]] - median)
        stretch = np.exp(_at_lead(self.by_lead, lead) + self.by_variable[variable])
        leaning = median + self.lean[variable] * towards
        return leaning[:, None] + stretch[:, None] * (quantiles - median[:, None])


def _with_zeros(quantiles: Quantiles, chance: ByForecast, edge: ByForecast) -> Quantiles:
    """Lower the quantiles, if need be, so that they pass `edge` no sooner than at level `chance`.

    Between zero and the usual size of a sale, say, there are few values. The pinball loss hardly
    minds where a quantile lies in that valley, so quantiles alone would give too few zeros.
    """
    place = np.interp(chance, LEVELS, np.arange(len(LEVELS)))
    below = np.minimum(place.astype(int), len(LEVELS) - 2)
    share = np.minimum(place - below, LARGEST_SHARE)
    rise = np.maximum(quantiles[np.arange(len(edge)), below + 1] - edge, 0)
    ceiling = np.where(chance > LEVELS[0], edge - rise * share / (1 - share), np.inf)
    lowered = np.arange(len(LEVELS)) <= below[:, None]
    return np.where(lowered, np.minimum(quantiles, ceiling[:, None]), quantiles)


def _loss(error: np.ndarray) -> np.ndarray:
    """The absolute error, with wild ones tamed."""
    return np.arcsinh(abs(error) / SOFT_LIMIT)


def _knot(lead: ByForecast) -> ByForecast:
    return np.log(np.maximum(lead, 1)) / np.log(LEAD_RATIO)


def _at_lead(by_knot: Float[np.ndarray, " knot"], lead: ByForecast) -> ByForecast:
    return np.interp(_knot(lead), np.arange(len(by_knot)), by_knot)


def _trust(held_out: HeldOut, expected: float) -> float:
    """The most probable share of the network, under Laplace errors of an unknown scale."""
    if not len(held_out.truth):
        return expected
    losses = np.array([held_out.error(trust) for trust in WEIGHTS])
    log_posterior = -held_out.independent() * np.log(losses + 1e-12)
    log_posterior -= ((WEIGHTS - expected) / TRUST_SPREAD) ** 2 / 2
    return float(WEIGHTS[np.argmax(log_posterior)])


def _leans(held_out: HeldOut, median: ByForecast, variables: int) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's best naive rule, and its share if it does better than the model."""
    rule, lean = np.zeros(variables, int), np.zeros(variables)
    for variable in np.unique(held_out.candidates.variable):
        own = held_out.candidates.variable == variable
        error = held_out.truth[own] - median[own]
        towards = np.nan_to_num(held_out.candidates.naive[own] - median[own, None])
        losses = np.array([_loss(error[:, None] - w * towards).mean(axis=0) for w in WEIGHTS])
        rule[variable] = np.argmin(losses[-1])
        by_weight = losses[:, rule[variable]]
        if by_weight[-1] < by_weight[0]:
            # A rule that makes no error at all needs no more evidence.
            prior = LEAN_PRIOR * by_weight[-1] / by_weight[0]
            best = WEIGHTS[np.argmin(by_weight)]
            lean[variable] = shrunk(best, held_out.independent(own), 0, prior)
    return rule, lean


def _stretches(
    held_out: HeldOut, quantiles: Quantiles, variables: int
) -> tuple[np.ndarray, np.ndarray]:
    """Split conformal factors for the 90% band (Romano, Patterson and Candes, 2019), as logs."""
    median = quantiles[:, MEDIAN]
    error = held_out.truth - median
    edge = np.where(error < 0, quantiles[:, LOW], quantiles[:, HIGH]) - median
    needed = np.log((error / edge).clip(1 / LARGEST_FACTOR, LARGEST_FACTOR))

    def log_factors(group: Int[np.ndarray, " forecast"], count: int, prior: float) -> np.ndarray:
        factors = np.zeros(count)
        for index in np.unique(group):
            own = group == index
            independent = held_out.independent(own)
            # A few forecasts seldom show their worst, so they are read at a higher level.
            level = 1 - (1 - BAND) * independent / (independent + FEW_FORECASTS)
            estimate = float(np.quantile(needed[own], level))
            caution = NARROWING_CAUTION if estimate < 0 else 1
            factors[index] = shrunk(estimate, independent, 0, caution * prior)
        return factors

    knot = np.round(_knot(held_out.candidates.lead)).astype(int)
    common = log_factors(0 * knot, 1, COMMON_BAND_PRIOR)
    needed -= common
    by_lead = log_factors(knot, knot.max() + 1, BAND_PRIOR)
    needed -= by_lead[knot]
    return common + by_lead, log_factors(held_out.candidates.variable, variables, BAND_PRIOR)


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
