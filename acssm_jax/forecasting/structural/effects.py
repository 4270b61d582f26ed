"""The effects of the covariates and events on each variable, pooled over the series.

A variable's level wanders, so the regression is on what a running mean did not foresee, in the
variable and in each signal alike (Cochrane and Orcutt, 1949). What strikes all series at one time
counts once, or a thousand shops would make a law of any coincidence. The filters see a variable
less these effects, and follow each series' own gain on them.
"""

import math
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.structural.events import Events
from acssm_jax.forecasting.structural.histories import Cases, Histories
from acssm_jax.forecasting.structural.scales import LOGARITHMIC, PLAIN, VIEWS, Scales
from acssm_jax.stats.recurrence import unforeseen
from acssm_jax.stats.ridge import evidence_ridge, grouped_ridge

# The running mean's memory in observations, from plain differences to nearly the series' mean.
MEMORIES = (1e-3, 2.0, 10.0, 100.0)
# Beyond this many signals, only the strongest covariates keep their lags and bends, so that a fit's
# cost stays in proportion. Within it, static covariates may change an effect's size.
MOST_COLUMNS = 300
# An effect that depends on a static covariate should be this much smaller than a shared one.
INTERACTION_SIZE = 0.5
# Among that many, a covariate's lags must correlate by this many standard errors to be kept.
LEAST_SCORE = 3.0
MOST_CELLS = 3_000_000
# An exact fit would leave the filters nothing to measure a series' own gain by.
LEAST_RELATIVE_ERROR = 1e-3
# A view's evidence is that of at most this many days with events.
MOST_EVENT_DAYS = 30

Rows = Int[np.ndarray, " n"]
# The terms that belong to no known column, in the order of their columns in `Effects.terms`.
CALENDAR_TERMS: Final = ("holidays", "month", "year")


class EffectSettings(NamedTuple):
    """The tunable numbers of the effects."""

    # Up to this many known columns each get a gain of their own in a series. More share one.
    most_gains: int = 6
    # A series' gain on the calendar strays and drifts this much, relative to one on a covariate.
    calendar_gain: float = 0.4
    # An event of this many errors, or more, has the views weighted by how well each knows events.
    large_event: float = 4.0


class Effects(NamedTuple):
    """For each variable in each view."""

    # First the shared coefficients, and then their change with each static covariate.
    coefficients: Float[np.ndarray, "variable view static+1 signal known"]
    # The size of the errors that the effects leave.
    error: Float[np.ndarray, "variable view"]
    # Of the codes of `Events`, and of the past covariates' lags. None if there is no such effect.
    events: Float[np.ndarray, "variable view code"] | None = None
    lags: Float[np.ndarray, "variable view lag 2"] | None = None
    # The log likelihood of the days with large events. On other days the two views are much alike.
    event_evidence: Float[np.ndarray, "variable view"] | None = None
    settings: EffectSettings = EffectSettings()

    @classmethod
    def fit(cls, histories: Histories, scales: Scales) -> Self:
        """Regress each variable on the covariates, and look for events in what that leaves."""
        each = (len(scales.unit), len(VIEWS))
        found = cls(
            np.zeros((*each, histories.static.shape[1] + 1, *histories.basis.shape[1:])),
            np.ones(each),
            None if histories.events is None else np.zeros((*each, histories.events.size)),
            None
            if histories.past is None
            else np.zeros((*each, len(histories.past.lags.steps), 2)),
        )
        evidence = np.zeros(each)
        for variable in range(len(evidence)):
            errors = []
            for view in VIEWS:
                values = scales.observed_in_view(histories, variable, view)
                found._regress(histories, variable, view, values)
                errors.append(found._fit_events(histories, variable, view, values))
            evidence[variable] = found._evidence(histories, scales, variable, np.array(errors))
        if not np.any(found.events):
            return found._replace(events=None)
        return found._replace(event_evidence=evidence)

    def _regress(self, histories: Histories, variable: int, view: int, values: np.ndarray) -> None:
        """Fill in one variable's and view's `coefficients`, `lags` and `error`."""
        observed, at = histories.observations[variable], (variable, view)
        factors = np.hstack([np.ones((len(histories.static), 1)), histories.static])
        factors[:, 1:] *= INTERACTION_SIZE
        if self.coefficients[at].size > MOST_COLUMNS:
            factors = factors[:, :1]
        size = factors.shape[1] * histories.basis[:1].size
        lags = 0 if self.lags is None else self.lags[at].size
        used = slice(-(MOST_CELLS // (size + lags + histories.seasonal.shape[1] + 1)), None)
        rows, owner, values = observed.rows[used], observed.owner[used], values[used]
        later = np.diff(owner, prepend=-1) == 0
        if not size + lags or later.sum() < 2 or not np.ptp(values):
            return
        signals = (factors[owner, :, None, None] * histories.basis[rows, None]).reshape(
            len(rows), -1
        )
        if histories.past is not None:
            lagged = histories.past.at(rows, histories.panel.time[rows]).reshape(len(rows), -1)
            signals = np.hstack([signals, lagged])
        time = histories.panel.time[rows]
        found, error = _regression(
            signals, histories.seasonal[rows], values, later, time, histories.basis.shape[1:]
        )
        self.coefficients[at][: factors.shape[1]].flat = found[:size]
        self.coefficients[at][1:] *= INTERACTION_SIZE
        if self.lags is not None:
            self.lags[at].flat = found[size:]
        self.error[at] = max(error, LEAST_RELATIVE_ERROR * float(values.std()))

    def _fit_events(
        self, histories: Histories, variable: int, view: int, values: np.ndarray
    ) -> Float[np.ndarray, " observation"]:
        """Fill in `events`, and regress again on what they leave. Return their errors."""
        events, observed, at = histories.events, histories.observations[variable], (variable, view)
        if events is None or self.events is None:
            return np.full(len(values), np.nan)
        terms = self.terms(histories, variable, view, observed.rows)
        for factor in events.factors:
            # A column that names several events is left to them, since they pool their evidence.
            if not isinstance(factor.component, str) and len(factor.component) > 1:
                terms[:, factor.component] = 0
        self.events[at], errors = events.fit(observed, values - terms.sum(axis=1))
        if self.events[at].any():
            self.error[at] = max(np.nanmean(abs(errors)), LEAST_RELATIVE_ERROR * values.std())
            own = self._event_terms(histories.events, variable, view, observed.rows).sum(axis=1)
            self._regress(histories, variable, view, values - own)
        return errors

    def _evidence(
        self,
        histories: Histories,
        scales: Scales,
        variable: int,
        errors: Float[np.ndarray, "view observation"],
    ) -> Float[np.ndarray, " view"]:
        """One variable's `event_evidence`, if its errors are Laplace's."""
        rows = histories.observations[variable].rows
        weight = self._eventfulness(histories, variable, rows) * ~np.isnan(errors).any(axis=0)
        if histories.events is None or not weight.any():
            return np.zeros(len(VIEWS))
        _, day = np.unique(histories.events.day[rows], return_inverse=True)
        days = min((np.bincount(day, weight) / np.bincount(day)).sum(), MOST_EVENT_DAYS)
        values = scales.observed_in_view(histories, variable, PLAIN)
        log_slopes = np.log([scales.slope(variable, view, values) for view in VIEWS])
        size = np.average(abs(np.nan_to_num(errors)), axis=1, weights=weight)
        size += LEAST_RELATIVE_ERROR * self.error[variable]
        return -days * (np.log(size) + np.average(log_slopes, axis=1, weights=weight))

    def _eventfulness(
        self, histories: Histories, variable: int, rows: Rows
    ) -> Float[np.ndarray, " n"]:
        """From 0 at a row with no event to 1 at one with a large event."""
        effect = self._event_terms(histories.events, variable, LOGARITHMIC, rows).sum(axis=1)
        large = self.settings.large_event * self.error[variable, LOGARITHMIC]
        return np.minimum(effect**2 / large**2, 1)

    def evidence(
        self, histories: Histories, variable: int, view: int, rows: Rows
    ) -> Float[np.ndarray, " n"]:
        """What a view's log evidence gains at some rows, for knowing the events there."""
        if self.event_evidence is None:
            return np.zeros(len(rows))
        own = self.event_evidence[variable]
        return (own[view] - own.max()) * self._eventfulness(histories, variable, rows)

    def terms(
        self, histories: Histories, variable: int, view: int, rows: Rows, stop: Rows | None = None
    ) -> Float[np.ndarray, "n term"]:
        """The effects at some rows, as forecast from the rows before `stop` if that is given.

        There is a term for each known column, each of `CALENDAR_TERMS`, and each lag.
        """
        coefficients = self.coefficients[variable, view]
        by_series = coefficients[0] + np.tensordot(histories.static, coefficients[1:], 1)
        terms = self._event_terms(histories.events, variable, view, rows)
        known = (histories.basis[rows] * by_series[histories.panel.owner[rows]]).sum(axis=1)
        terms[:, : known.shape[1]] += known
        if self.lags is None or histories.past is None:
            return terms
        lagged = histories.past.at(rows, _origin(histories, rows, stop))
        return np.hstack([terms, (lagged * self.lags[variable, view]).sum(axis=2)])

    def _event_terms(
        self, events: Events | None, variable: int, view: int, rows: Rows
    ) -> Float[np.ndarray, "n known+calendar"]:
        known = self.coefficients.shape[-1]
        terms = np.zeros((len(rows), known + len(CALENDAR_TERMS)))
        if self.events is not None and events is not None:
            parts = events.split(self.events[variable, view])
            for factor, effects in zip(events.factors, parts, strict=True):
                code = factor.code[rows]
                if isinstance(factor.component, str):
                    terms[:, known + CALENDAR_TERMS.index(factor.component)] = effects[code]
                else:
                    column = factor.component[code // factor.offsets]
                    terms[np.arange(len(rows)), column] += effects[code]
        return terms

    def calendar(self, events: Events, variable: int, view: int) -> Float[np.ndarray, " row"]:
        """The sum of `CALENDAR_TERMS`, which depend on nothing but a row's time."""
        terms = self._event_terms(events, variable, view, np.arange(len(events.panel.time)))
        return terms[:, -len(CALENDAR_TERMS) :].sum(axis=1)

    def event_components(self, events: Events | None) -> list[str]:
        """Which of `CALENDAR_TERMS` have an effect on some variable."""
        if self.events is None or events is None:
            return []
        found = zip(events.factors, events.split(abs(self.events).sum(axis=(0, 1))), strict=True)
        return [f.component for f, part in found if isinstance(f.component, str) and part.any()]

    @property
    def gain_of_term(self) -> Int[np.ndarray, " term"]:
        """Which of a series' gains applies to each term, or -1. Lags share one, as do dates."""
        known = self.coefficients.shape[-1]
        gains = list(range(known)) if known <= self.settings.most_gains else [0] * known
        gains += [-1 if self.events is None else max(gains, default=-1) + 1] * len(CALENDAR_TERMS)
        return np.array(gains + [max(gains) + 1] * (0 if self.lags is None else self.lags.shape[2]))

    @property
    def gains(self) -> int:
        """The number of effects that a series has a gain on."""
        return int(self.gain_of_term.max()) + 1

    def gain_units(self, variable: int, view: int) -> Float[np.ndarray, " gain"]:
        """The size of effect that is 1 to the filters, for each gain."""
        is_calendar = np.arange(self.gains) == self.gain_of_term[self.coefficients.shape[-1]]
        return self.error[variable, view] / np.where(is_calendar, self.settings.calendar_gain, 1)

    def by_gain(
        self, histories: Histories, variable: int, view: int, rows: Rows, stop: Rows | None = None
    ) -> Float[np.ndarray, "n gain"]:
        """The sums of the `terms` that share a gain."""
        if not self.gains:
            return np.zeros((len(rows), 0))
        shares = self.gain_of_term[:, None] == np.arange(self.gains)
        return self.terms(histories, variable, view, rows, stop) @ shares

    def total(
        self, histories: Histories, variable: int, view: int, rows: Rows, stop: Rows | None = None
    ) -> Float[np.ndarray, " n"]:
        """The sum of all `terms`."""
        return self.by_gain(histories, variable, view, rows, stop).sum(axis=1)

    def doubt(
        self, histories: Histories, variable: int, view: int, cases: Cases
    ) -> Float[np.ndarray, " case"]:
        """The mean error of `total` that comes of past covariates that are not yet known."""
        if self.lags is None or histories.past is None:
            return np.zeros(len(cases.row))
        errors = histories.past.errors(cases.row, histories.origin(cases))
        by_lag = (errors * self.lags[variable, view]).sum(axis=2)
        column = histories.past.lags.column
        return np.linalg.norm(by_lag @ (column[:, None] == np.unique(column)), axis=1)


def _origin(histories: Histories, rows: Rows, stop: Rows | None) -> Float[np.ndarray, " n"]:
    return histories.panel.time[rows] if stop is None else histories.origin(Cases(rows, stop))


def _regression(
    signals: Float[np.ndarray, "observation column"],
    seasonal: Float[np.ndarray, "observation coefficient"],
    values: Float[np.ndarray, " observation"],
    later: Bool[np.ndarray, " observation"],
    time: Float[np.ndarray, " observation"],
    basis_shape: tuple[int, ...],
) -> tuple[Float[np.ndarray, " column"], float]:
    """The signals' coefficients, with the seasons beside them, and the size of the errors.

    The first of the signals are those of `Histories.basis`, whose rows have `basis_shape`.
    """
    fits, size = [], math.prod(basis_shape)
    _, moment = np.unique(time[later], return_inverse=True)
    for memory in MEMORIES:
        columns = unforeseen(np.column_stack([signals, seasonal, values]), later, memory)
        inputs, target, kept = columns[:, :-1], columns[:, -1], np.ones(columns.shape[1] - 1, bool)
        if size > MOST_COLUMNS:
            kept[:size] = _screened(inputs[:, :size].reshape(-1, *basis_shape), target).ravel()
            inputs = inputs[:, kept]
        fits.append((grouped_ridge(inputs, target, moment), kept))
    best, kept = min(fits, key=lambda fit: fit[0].score)
    coefficients = np.zeros(len(kept))
    coefficients[kept] = best.coefficients
    return coefficients[: signals.shape[1]], best.error


def _screened(
    basis: Float[np.ndarray, "row signal known"], target: Float[np.ndarray, " row"]
) -> Bool[np.ndarray, "signal known"]:
    """Every covariate's own value, and all signals of those that best explain what these leave."""
    error = target - basis[:, 0] @ evidence_ridge(basis[:, 0], target).coefficients
    strength = abs(np.tensordot(error, basis, 1)) / (np.linalg.norm(basis, axis=0) + 1e-12)
    # Correlations are measured in standard errors, and a covariate has many chances at one.
    best = strength.max(axis=0) / (error.std() + 1e-12)
    strongest = np.argsort(-best, kind="stable")[: MOST_COLUMNS // basis.shape[1]]
    kept = np.zeros(basis.shape[1:], bool)
    kept[0] = kept[:, strongest[best[strongest] > LEAST_SCORE]] = True
    return kept
