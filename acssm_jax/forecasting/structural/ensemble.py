"""An ensemble whose members are each filter in each view, weighted by their evidence.

Everything here is causal, so a forecast from any origin is made as if no later row existed.
"""

from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.guard import Limits
from acssm_jax.forecasting.structural.effects import Effects
from acssm_jax.forecasting.structural.filters import Filters
from acssm_jax.forecasting.structural.histories import ByCase, Cases, Histories
from acssm_jax.forecasting.structural.scales import LOGARITHMIC, VIEWS, Scales
from acssm_jax.series.seasonality import Seasons

MOST_POOLED_ORIGINS = 5000
# No filter is the true model, so evidence counts for less than Bayes' rule would have it.
USUAL_TEMPERING = 0.35
# Stands in for a count of zero, in a mean that then has no weight.
NO_COUNT: Final = 1e-3

ByMember = Float[np.ndarray, "case member"]


class EnsembleSettings(NamedTuple):
    """The tunable numbers of the ensemble."""

    # The other series' errors count as this many of a series' own: for its weights, for its scale,
    # and for its scale if the series are subjects of a study that share a range.
    pooled_evidence: float = 10.0
    pooled_scale: float = 3.0
    common_scale: float = 20.0
    # An error is never expected to be below this share of the pooled one, nor this share of a unit.
    least_pooled_share: float = 0.02
    least_error: float = 1e-9
    # Half a count is always in doubt.
    least_count_error: float = 0.25
    # A member further than this many scales from the ensemble's median counts as that far.
    largest_deviation: float = 6.0
    # Likewise for the log of a member's expected error, over the typical member's.
    largest_log_error: float = 1.5
    # A weight is never so low that the network could not raise it.
    least_log_weight: float = -8.0


class MemberForecasts(NamedTuple):
    """One variable's forecasts. `centre` and `scale` are in the user's units."""

    centre: ByCase
    # The expected absolute error.
    scale: ByCase
    # How far each member lies from the centre, in scales, and the log of its weight.
    deviation: ByMember
    log_weight: ByMember
    evidence: ByMember
    # The growth of the scale with each scale of error, as where effects multiply.
    skew: ByCase
    # The log of the scale over that of the errors one observation ahead.
    widening: ByCase
    # The covariates' effect at the target, and at the origin, in scales.
    effect: Float[np.ndarray, "case 2"]
    seen: Int[np.ndarray, " case"]
    # The time since the variable's last value.
    lead: ByCase


class PooledErrors(NamedTuple):
    """What all series together say of each variable, in each view."""

    # Means for one observation of the log of `Record.error`, and of `Record.log_width`.
    log_error: Float[np.ndarray, "variable view filter"]
    log_width: Float[np.ndarray, "variable view filter"]
    # The level to expect of a series that has shown nothing, and its error.
    level: Float[np.ndarray, "variable view"]
    level_error: Float[np.ndarray, "variable view"]

    @classmethod
    def of(cls, filters: Filters, histories: Histories, least_error: float) -> Self:
        """Run the filters over all series."""
        each = (len(filters.scales.unit), len(VIEWS))
        log_errors, log_widths = np.zeros((2, *each, filters.count))
        level, level_error = np.zeros(each), np.ones(each)
        for variable, view in np.ndindex(each):
            at, rows = (variable, view), histories.observations[variable].rows
            if not len(rows):
                continue
            values = filters.scales.observed_in_view(histories, *at)
            values = values - filters.effects.total(histories, *at, rows)
            level[at] = np.median(values)
            level_error[at] = max(abs(values - level[at]).mean(), least_error)

            rows = rows[:: len(rows) // MOST_POOLED_ORIGINS + 1]
            record = filters.forecast(histories, *at, Cases(rows, rows + 1)).record
            count, error, log_width = (field[record.error[:, 0] > 0] for field in record)
            if len(count):
                log_error = np.log(error / count + least_error)
                log_errors[at] = np.average(log_error, axis=0, weights=count)
                log_widths[at] = log_width.sum(axis=0) / count.sum(axis=0)
            else:
                log_errors[at] = np.log(level_error[at])
        return cls(log_errors, log_widths, level, level_error)


class Ensemble(NamedTuple):
    """A member's log weight is `tempering * evidence + bias`, up to a constant.

    A fit leaves both at their defaults, since the networks reweigh the members. Saved models of
    format 2 have their own.
    """

    filters: Filters
    pooled: PooledErrors
    tempering: Float[np.ndarray, " variable"]
    bias: Float[np.ndarray, "variable member"]
    settings: EnsembleSettings = EnsembleSettings()

    @classmethod
    def fit(cls, histories: Histories, seasons: Seasons, scales: Scales) -> Self:
        """Pool the covariates' effects, and then each filter's errors."""
        filters = Filters.of(seasons, scales, Effects.fit(histories, scales))
        variables, settings = len(scales.unit), EnsembleSettings()
        pooled = PooledErrors.of(filters, histories, settings.least_error)
        bias = np.zeros((variables, len(VIEWS) * filters.count))
        return cls(filters, pooled, np.full(variables, USUAL_TEMPERING), bias, settings)

    @property
    def scales(self) -> Scales:
        """The variables' units and views."""
        return self.filters.scales

    def forecast(
        self, histories: Histories, variable: int, cases: Cases, limits: Limits
    ) -> MemberForecasts:
        """Forecast one variable, within the guard's limits.

        Without those, a slope that is followed in the logarithmic view could grow without bound.
        """
        scales, settings, filters = self.scales, self.settings, self.filters.count
        limit, unit = settings.largest_deviation, scales.case_units(histories, variable, cases)
        low, high = limits.low / unit, limits.high / unit
        count, lead = histories.seen(variable, cases)
        views = [self._in_view(histories, variable, view, cases, count) for view in VIEWS]
        value, error, usual_error, evidence = (np.hstack(part) for part in zip(*views, strict=True))
        logits = self.tempering[variable] * evidence + self.bias[variable]
        log_weight = _log_weights(logits, settings.least_log_weight)
        weight = np.exp(log_weight)
        by_view = weight.reshape(-1, len(VIEWS), filters).sum(axis=2)

        anchor = _weighted_median(value, weight).clip(low, high)
        slopes = np.column_stack([scales.slope(variable, view, anchor) for view in VIEWS])
        errors = error + np.repeat(np.log(slopes), filters, axis=1)
        typical = (weight * errors).sum(axis=1, keepdims=True)
        # The mean error of the mixture, in which a few members that expect a large one count much.
        widening = np.exp(np.minimum(errors - typical, settings.largest_log_error))
        widening = np.log((weight * widening).sum(axis=1))
        # The expected error of a value that could be anywhere within the limits is the largest.
        scale = np.minimum(np.exp(typical[:, 0] + widening), (high - low) / 4)
        is_count = scales.counts[variable]
        least = settings.least_count_error / unit if is_count else settings.least_error
        scale = np.maximum(scale, np.maximum(least, settings.least_error * abs(anchor)))
        deviation = ((value - anchor[:, None]) / scale[:, None]).clip(-limit, limit)
        shift = (weight * deviation).sum(axis=1)
        relative = scale * anchor / slopes[:, LOGARITHMIC] ** 2
        effects = [
            self.filters.effects.total(histories, variable, LOGARITHMIC, rows, cases.stop)
            for rows in (cases.row, np.where(count > 0, cases.stop - 1, cases.row))
        ]
        return MemberForecasts(
            centre=unit * (anchor + scale * shift),
            scale=unit * scale,
            deviation=deviation - shift[:, None],
            log_weight=log_weight,
            evidence=evidence,
            skew=by_view[:, LOGARITHMIC] * relative,
            widening=widening + (weight * (error - usual_error)).sum(axis=1),
            effect=np.column_stack(effects) * (slopes[:, LOGARITHMIC] / scale)[:, None],
            seen=count,
            lead=lead,
        )

    def _in_view(
        self, histories: Histories, variable: int, view: int, cases: Cases, seen: np.ndarray
    ) -> tuple[ByMember, ByMember, ByMember, ByMember]:
        """Forecasts in units, the logs of their errors and of one-step errors, and log evidence.

        Errors are taken to be Laplace's, with a scale that is estimated from their mean.
        """
        pooled, settings, at = self.pooled, self.settings, (variable, view)
        mean, variance, (count, error, log_width) = self.filters.forecast(histories, *at, cases)
        least = settings.least_pooled_share * np.exp(pooled.log_error[at])
        own = np.log((error + least) / np.maximum(count, NO_COUNT))
        pooled_evidence = pooled.log_width[at] + pooled.log_error[at]
        evidence = -(log_width + count * own + settings.pooled_evidence * pooled_evidence)
        evidence += self.filters.effects.evidence(histories, *at, cases.row)[:, None]
        # The pooled scale fades as the series' own errors do.
        worth = settings.common_scale if self.scales.comparable[variable] else settings.pooled_scale
        prior = worth * self.filters.bank.discount ** seen[:, None]
        usual = (count * own + prior * pooled.log_error[at]) / (count + prior)
        unseen = seen[:, None] == 0
        ahead = np.where(unseen, np.log(pooled.level_error[at]), usual + np.log(variance) / 2)
        value = self.scales.from_view(variable, view, mean + unseen * pooled.level[at])
        return value, ahead, usual, evidence


def _log_weights(logits: ByMember, least: float) -> ByMember:
    """Normalised, once none is further below the highest than `least`."""
    logits = np.maximum(logits - logits.max(axis=1, keepdims=True), least)
    return logits - np.log(np.exp(logits).sum(axis=1, keepdims=True))


def _weighted_median(values: ByMember, weights: ByMember) -> ByCase:
    order = np.argsort(values, axis=1)
    below = np.take_along_axis(weights, order, axis=1).cumsum(axis=1) < 0.5
    cases = np.arange(len(values))
    return values[cases, order[cases, below.sum(axis=1)]]
