"""Each filter's forecast in each view is an expert's opinion. Their evidence makes a consensus.

Everything here is causal, so a forecast from any origin is made as if no later row existed.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.core import filter_bank
from acssm_jax.core.filter_bank import Bank, Forecasts, Observations, Queries, State
from acssm_jax.forecasting.structural.bank import build_bank
from acssm_jax.forecasting.structural.histories import Cases, Histories
from acssm_jax.forecasting.structural.responses import fit_response
from acssm_jax.forecasting.structural.scales import LOGARITHMIC, VIEWS, Scales
from acssm_jax.forecasting.structural.weighting import USUAL_TEMPERING, Weighting
from acssm_jax.series.seasons import Seasons

# Up to this many known inputs each get a gain of their own in a series. More share one.
MOST_GAINS = 6
# The other series' errors count as this many of a series' own, for its weights and for its scale.
POOLED_EVIDENCE, POOLED_SCALE = 10.0, 3.0
# Subjects of a study that share a range share most of their scale too.
COMMON_SCALE = 20.0
# An error is never expected to be below this share of the pooled one, nor this share of the unit.
LEAST_POOLED_SHARE, LEAST_ERROR = 0.02, 1e-9
# Half a count is always in doubt.
LEAST_COUNT_ERROR = 0.25
# An opinion further than this many errors from the experts' median counts as that far.
LARGEST_DISSENT = 6.0
# Likewise for the log of an expert's expected error, over the typical expert's.
LARGEST_LOG_DOUBT = 1.5
MOST_POOLED_ORIGINS = 5000

ByCase = Float[np.ndarray, " case"]
ByExpert = Float[np.ndarray, "case expert"]


class Opinions(NamedTuple):
    """One variable's forecasts. `centre` and `scale` are in the user's units."""

    centre: ByCase
    # The expected absolute error.
    scale: ByCase
    # How far each expert lies from the centre, in scales, and the log of its weight.
    dissent: ByExpert
    log_weight: ByExpert
    evidence: ByExpert
    # The growth of the scale with each scale of error, as where effects multiply.
    skew: ByCase
    # The log of the scale over that of the errors one observation ahead.
    widening: ByCase
    # The known inputs' effect at the target, and at the origin, in scales.
    response: Float[np.ndarray, "case 2"]
    seen: Int[np.ndarray, " case"]
    # The time since the variable's last value.
    lead: ByCase


class Pooled(NamedTuple):
    """What all series together say of each variable, in each view."""

    coefficients: Float[np.ndarray, "variable view static+1 signal known"]
    response_error: Float[np.ndarray, "variable view"]
    # Means for one observation of the log of `Record.error`, and of `Record.log_width`.
    log_error: Float[np.ndarray, "variable view filter"]
    log_width: Float[np.ndarray, "variable view filter"]
    # The level to expect of a series that has shown nothing, and its error.
    level: Float[np.ndarray, "variable view"]
    level_error: Float[np.ndarray, "variable view"]
    # Each variable's `Weighting`.
    tempering: Float[np.ndarray, " variable"]
    bias: Float[np.ndarray, "variable expert"]


@dataclasses.dataclass(frozen=True, eq=False)
class Experts:
    """The filters, and what they share over a table's series."""

    bank: Bank
    first_variance: Float[np.ndarray, "coordinate filter"]
    scales: Scales
    pooled: Pooled

    @classmethod
    def fit(cls, histories: Histories, seasons: Seasons, scales: Scales) -> Self:
        """Pool the responses to known inputs, and then each filter's errors."""
        known = histories.basis.shape[2]
        bank, first_variance = build_bank(seasons, known if known <= MOST_GAINS else 1)
        each = (len(scales.unit), len(VIEWS))
        pooled = Pooled(
            np.zeros((*each, histories.static.shape[1] + 1, *histories.basis.shape[1:])),
            np.ones(each),
            np.zeros((*each, len(bank.discount))),
            np.zeros((*each, len(bank.discount))),
            np.zeros(each),
            np.ones(each),
            np.full(each[0], USUAL_TEMPERING),
            np.zeros((each[0], len(VIEWS) * len(bank.discount))),
        )
        experts = cls(bank, first_variance, scales, pooled)
        for variable, view in np.ndindex(each):
            experts._pool(histories, variable, view)
        return experts

    def _pool(self, histories: Histories, variable: int, view: int) -> None:
        """Fill in one variable's and view's entries of `pooled`."""
        track, pooled, at = histories.tracks[variable], self.pooled, (variable, view)
        if not len(track.rows):
            return
        value = track.value[:-1] / self._units(histories, variable)[track.owner]
        seen = self.scales.to_view(variable, view, value)
        inputs = (histories.basis[track.rows], histories.static, histories.seasonal[track.rows])
        pooled.coefficients[at], pooled.response_error[at] = fit_response(
            track.owner, seen, *inputs
        )
        seen = seen - self._responses(histories, variable, view, track.rows).sum(axis=1)
        pooled.level[at] = np.median(seen)
        pooled.level_error[at] = max(abs(seen - pooled.level[at]).mean(), LEAST_ERROR)

        rows = track.rows[:: len(track.rows) // MOST_POOLED_ORIGINS + 1]
        count, error, log_width = self._run(histories, variable, view, Cases(rows, rows + 1)).record
        if (informed := error[:, 0] > 0).any():
            count, error, log_width = count[informed], error[informed], log_width[informed]
            log_error = np.log(error / count + LEAST_ERROR)
            pooled.log_error[at] = np.average(log_error, axis=0, weights=count)
            pooled.log_width[at] = log_width.sum(axis=0) / count.sum(axis=0)
        else:
            pooled.log_error[at] = np.log(pooled.level_error[at])

    def weighted(self, histories: Histories, cases: list[Cases], independent_share: float) -> Self:
        """With weightings fitted to some cases. Of the values, a share count as independent."""
        tempering, bias = self.pooled.tempering.copy(), self.pooled.bias.copy()
        for variable, track in enumerate(histories.tracks):
            own = cases[variable].take(self.knows_unit(histories, variable, cases[variable]))
            if len(own.row):
                found = self.opinions(histories, variable, own, LARGEST_DISSENT**2)
                truth = (histories.panel.values[own.row, variable] - found.centre) / found.scale
                errors = (
                    found.dissent - truth.clip(-(LARGEST_DISSENT**2), LARGEST_DISSENT**2)[:, None]
                )
                independent = min(independent_share * len(track.rows), len(own.row))
                fitted = Weighting.fit(errors, found.evidence, independent)
                tempering[variable], bias[variable] = fitted
        return dataclasses.replace(
            self, pooled=self.pooled._replace(tempering=tempering, bias=bias)
        )

    def knows_unit(self, histories: Histories, variable: int, cases: Cases) -> np.ndarray:
        """Which cases need not guess their series' size. Only those are learned from."""
        if not self.scales.sized[variable]:
            return np.ones(len(cases.row), bool)
        if self.scales.counts[variable]:
            return self._seen(histories, variable, cases)[0] > 0
        return histories.first_size(variable)[1][histories.panel.owner[cases.row]] < cases.stop

    def blank_state(self) -> State:
        """The filters before a series' first value."""
        size, filters = self.first_variance.shape
        covariance = np.eye(size)[..., None] * self.first_variance
        record = filter_bank.Record(*np.zeros((3, filters)))
        return State(np.zeros((size, filters)), covariance, record, False)

    def _units(self, histories: Histories, variable: int) -> Float[np.ndarray, " series"]:
        common = np.full(len(histories.panel), self.scales.unit[variable])
        if not self.scales.sized[variable]:
            return common
        size, _ = histories.first_size(variable)
        return np.where(np.isnan(size), common, size)

    def _responses(
        self, histories: Histories, variable: int, view: int, rows: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n gain"]:
        """The pooled effect of each known input at some rows."""
        coefficients = self.pooled.coefficients[variable, view]
        by_series = coefficients[0] + np.tensordot(histories.static, coefficients[1:], 1)
        effects = (histories.basis[rows] * by_series[histories.panel.owner[rows]]).sum(axis=1)
        return effects if effects.shape[1] <= MOST_GAINS else effects.sum(axis=1, keepdims=True)

    def _design(
        self, histories: Histories, variable: int, view: int, rows: Int[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, "n coefficient"], Float[np.ndarray, " n"]]:
        """The filters' regressors at some rows, and the pooled effect of the known inputs."""
        effects = self._responses(histories, variable, view, rows)
        gains = effects / self.pooled.response_error[variable, view]
        return np.hstack([histories.seasonal[rows], gains]), effects.sum(axis=1)

    def _observations(
        self, histories: Histories, variable: int, view: int
    ) -> tuple[Observations, Int[np.ndarray, " observation"]]:
        """What the filters have yet to take in, and the rows that it is from."""
        panel, track, past = histories.panel, histories.tracks[variable], histories.past
        new = np.ones(len(track.rows), bool)
        if past is not None:
            new = track.rows >= (panel.offsets[:-1] + past.absorbed)[track.owner]
        rows, owner, time = track.rows[new], track.owner[new], track.time[:-1][new]
        previous = np.full(len(rows), np.nan) if past is None else past.last_time[owner, variable]
        previous = np.where(np.diff(owner, prepend=-1) == 0, np.roll(time, 1), previous)
        value = track.value[:-1][new] / self._units(histories, variable)[owner]
        design, effect = self._design(histories, variable, view, rows)
        observations = Observations(
            offsets=np.searchsorted(rows, panel.offsets),
            dt=np.nan_to_num(time - previous),
            value=self.scales.to_view(variable, view, value) - effect,
            log_unit=np.log(self.scales.stretch(variable, view, value)),
            design=design,
        )
        return observations, rows

    def _seen(self, histories: Histories, variable: int, cases: Cases) -> tuple[np.ndarray, ByCase]:
        """How many values each case has seen, and the time from the last of them to its target."""
        panel, track, past = histories.panel, histories.tracks[variable], histories.past
        series, stop = panel.owner[cases.row], track.before(cases.stop)
        absorbed = 0 if past is None else past.absorbed[series]
        count = stop - track.before(panel.offsets[series] + absorbed)
        last = np.where(count > 0, track.time[stop - 1], np.nan)
        if past is not None:
            count = count + past.seen[series, variable]
            last = np.fmax(last, past.last_time[series, variable])
        return count, np.nan_to_num(panel.time[cases.row] - last)

    def _run(self, histories: Histories, variable: int, view: int, cases: Cases) -> Forecasts:
        """Each filter's forecasts in a view, with the pooled effect of the known inputs added."""
        observations, rows = self._observations(histories, variable, view)
        design, effect = self._design(histories, variable, view, cases.row)
        offsets = np.searchsorted(histories.panel.owner[cases.row], np.arange(len(observations[0])))
        _, lead = self._seen(histories, variable, cases)
        queries = Queries(offsets, np.searchsorted(rows, cases.stop), lead, design)
        if histories.past is None:
            found, _ = filter_bank.run(self.bank, self.blank_state(), observations, queries)
        else:
            states = histories.past.states(variable, view)
            found, _ = filter_bank.run_each(self.bank, states, observations, queries)
        return found._replace(mean=found.mean + effect[:, None])

    def states_after(self, histories: Histories, variable: int, view: int) -> list[State]:
        """Each series' filters, once they have taken in all its rows."""
        assert histories.past is not None
        observations, _ = self._observations(histories, variable, view)
        none = np.zeros(0, int)
        queries = Queries(0 * observations.offsets, none, none, observations.design[:0])
        states = histories.past.states(variable, view)
        return filter_bank.run_each(self.bank, states, observations, queries)[1]

    def opinions(
        self, histories: Histories, variable: int, cases: Cases, limit: float = LARGEST_DISSENT
    ) -> Opinions:
        """Forecast one variable."""
        count, lead = self._seen(histories, variable, cases)
        views = [self._in_view(histories, variable, view, cases, count) for view in VIEWS]
        value, error, usual_error, evidence = (np.hstack(part) for part in zip(*views, strict=True))
        weighting = Weighting(self.pooled.tempering[variable], self.pooled.bias[variable])
        log_weight = weighting.log_weights(evidence)
        weight = np.exp(log_weight)
        by_view = weight.reshape(-1, len(VIEWS), len(self.bank.discount)).sum(axis=2)

        anchor = _weighted_median(value, weight)
        stretches = np.column_stack([self.scales.stretch(variable, v, anchor) for v in VIEWS])
        errors = error + np.repeat(np.log(stretches), len(self.bank.discount), axis=1)
        typical = (weight * errors).sum(axis=1, keepdims=True)
        # The mean error of the mixture, in which a few experts that expect a large one count much.
        widening = np.exp(np.minimum(errors - typical, LARGEST_LOG_DOUBT))
        widening = np.log((weight * widening).sum(axis=1))
        scale = np.exp(typical[:, 0] + widening)
        unit = self._units_at(histories, variable, cases)
        least = LEAST_COUNT_ERROR / unit if self.scales.counts[variable] else LEAST_ERROR
        scale = np.maximum(scale, np.maximum(least, LEAST_ERROR * abs(anchor)))
        dissent = ((value - anchor[:, None]) / scale[:, None]).clip(-limit, limit)
        shift = (weight * dissent).sum(axis=1)
        relative = scale * anchor / stretches[:, LOGARITHMIC] ** 2
        effects = [
            self._responses(histories, variable, LOGARITHMIC, rows).sum(axis=1)
            for rows in (cases.row, np.where(count > 0, cases.stop - 1, cases.row))
        ]
        return Opinions(
            centre=unit * (anchor + scale * shift),
            scale=unit * scale,
            dissent=dissent - shift[:, None],
            log_weight=log_weight,
            evidence=evidence,
            skew=by_view[:, LOGARITHMIC] * relative,
            widening=widening + (weight * (error - usual_error)).sum(axis=1),
            response=np.column_stack(effects) * (stretches[:, LOGARITHMIC] / scale)[:, None],
            seen=count,
            lead=lead,
        )

    def _units_at(self, histories: Histories, variable: int, cases: Cases) -> ByCase:
        """Each case's unit. A series' own is not known until it has shown more than zeros."""
        series = histories.panel.owner[cases.row]
        is_known = histories.first_size(variable)[1][series] < cases.stop
        own = self._units(histories, variable)[series]
        return np.where(is_known, own, self.scales.unit[variable])

    def _in_view(
        self, histories: Histories, variable: int, view: int, cases: Cases, seen: np.ndarray
    ) -> tuple[ByExpert, ByExpert, ByExpert, ByExpert]:
        """Forecasts in units, the logs of their errors and of one-step errors, and log evidence.

        Errors are taken to be Laplace's, with a scale that is estimated from their mean.
        """
        mean, variance, (count, error, log_width) = self._run(histories, variable, view, cases)
        pooled, at = self.pooled, (variable, view)
        least = LEAST_POOLED_SHARE * np.exp(pooled.log_error[at])
        own = np.log((error + least) / np.maximum(count, 1e-3))
        pooled_evidence = pooled.log_width[at] + pooled.log_error[at]
        evidence = -(log_width + count * own + POOLED_EVIDENCE * pooled_evidence)
        # The pooled scale fades as the series' own errors do.
        prior = (
            COMMON_SCALE if self.scales.comparable[variable] else POOLED_SCALE
        ) * self.bank.discount ** seen[:, None]
        usual = (count * own + prior * pooled.log_error[at]) / (count + prior)
        unseen = seen[:, None] == 0
        ahead = np.where(unseen, np.log(pooled.level_error[at]), usual + np.log(variance) / 2)
        value = self.scales.from_view(variable, view, mean + unseen * pooled.level[at])
        return value, ahead, usual, evidence


def _weighted_median(values: ByExpert, weights: ByExpert) -> ByCase:
    order = np.argsort(values, axis=1)
    below = np.take_along_axis(weights, order, axis=1).cumsum(axis=1) < 0.5
    cases = np.arange(len(values))
    return values[cases, order[cases, below.sum(axis=1)]]
