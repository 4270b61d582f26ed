"""The ensemble's forecast as a sum of its trend, its seasons, and its covariates' effects.

A filter's forecast is such a sum in its own view. Where effects multiply, their joint size in the
user's units is shared out in proportion to their logarithms.
"""

from typing import Final

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.inputs import MONTH, column_owners
from acssm_jax.forecasting.predictor import OTHER, TREND
from acssm_jax.forecasting.structural.effects import CALENDAR_TERMS
from acssm_jax.forecasting.structural.events import Events
from acssm_jax.forecasting.structural.forecaster import Forecaster
from acssm_jax.forecasting.structural.histories import Cases, Histories
from acssm_jax.forecasting.structural.model import (
    StructuralModel,
    cases_at,
    informative,
    joined,
    series_groups,
)
from acssm_jax.forecasting.structural.scales import LOGARITHMIC, VIEWS
from acssm_jax.series import records
from acssm_jax.series.ragged import Panel
from acssm_jax.series.seasonality import DAY, YEAR
from acssm_jax.tables.report import quote, quote_all

CASES_AT_ONCE = 5_000
SEASON_NAMES: Final = {
    "hour": DAY / 24,
    "day": DAY,
    "week": 7 * DAY,
    "month": MONTH,
    "quarter": YEAR / 4,
    "year": YEAR,
}
# A period within this share of a named one has its name.
NAME_TOLERANCE: Final = 0.02


def components(
    model: StructuralModel, history: Panel, asked: Panel
) -> dict[str, Float[np.ndarray, "query variable"]]:
    """Each component at queries after their series' last values. With none, the trend is NaN."""
    parts = []
    for series in series_groups(history, asked):
        own = asked.select(series)
        timeline = joined(informative(history.select(series)), own)
        histories, cases = model.forecaster.spec.histories(timeline), cases_at(timeline, own)
        for batch in records.batches(len(cases.row), CASES_AT_ONCE):
            by_variable = [
                _in_units(model.forecaster, histories, variable, records.take(cases, batch))
                for variable in range(len(model.schema.variables))
            ]
            parts.append(np.stack(by_variable, axis=2))
    names, is_shown = _names(model)
    found = np.concatenate(parts)
    shown = dict.fromkeys(name for name, flag in zip(names, is_shown, strict=True) if flag)
    sums = {name: found[:, np.array(names) == name].sum(axis=1) for name in shown}
    # A past covariate that leads nothing has no term, and so no effect.
    unused = [name for name in _covariate_names(model) if name not in sums]
    return sums | {name: np.zeros_like(found[:, 0]) for name in unused}


def describe_effects(model: StructuralModel) -> list[str]:
    """Lines that say which effects of the calendar, and which lags, the fit found."""
    words = {
        "holidays": f"the holidays of {model.schema.columns.holidays}",
        "month": "days of the month",
        "year": "dates in the year",
    }
    found = ", ".join(words[name] for name in _calendar_terms(model))
    lines = [f"Effects of the calendar: {found}."] * bool(found)
    return lines + [
        f"{quote(name)} leads by {model.length_text(steps)}."
        for name, steps in _strongest_lags(model).items()
    ]


def unused_notes(model: StructuralModel) -> list[str]:
    """Tell the user of holidays and past covariates that turned out to have no effect."""
    notes, place = [], model.schema.columns.holidays
    if place and "holidays" not in _calendar_terms(model):
        notes.append(f"The table shows no effect of the holidays of {place}, so none is forecast.")
    leading = _strongest_lags(model)
    if idle := [each.name for each in model.schema.known if each.past and each.name not in leading]:
        notes.append(f"No variable follows the past covariate {quote_all(idle)} at any lag.")
    return notes


def _calendar_terms(model: StructuralModel) -> list[str]:
    coder, effects = model.forecaster.spec.events, model.forecaster.ensemble.filters.effects
    if coder is None:
        return []
    none, known = np.zeros(0), np.zeros((0, len(coder.covariate)))
    no_rows = Panel(np.zeros(1, int), none, none, values=none, known=known, static=none)
    return effects.event_components(Events(coder, no_rows))


def _strongest_lags(model: StructuralModel) -> dict[str, int]:
    """For each past covariate that has lags, the one with the largest coefficients."""
    spec, coefficients = model.forecaster.spec, model.forecaster.ensemble.filters.effects.lags
    if spec.lags is None or coefficients is None:
        return {}
    owners = column_owners(model.schema.known)[len(spec.covariates.rest) :][spec.lags.column]
    weakest_first = np.argsort(abs(coefficients[:, LOGARITHMIC].sum(axis=2)).max(axis=0))
    return {model.schema.known[owners[k]].name: int(spec.lags.steps[k]) for k in weakest_first}


def _names(model: StructuralModel) -> tuple[list[str], list[bool]]:
    """The component of each part that `_in_units` gives, and whether the model has that part."""
    spec = model.forecaster.spec
    owners = np.array(_covariate_names(model), object)[column_owners(model.schema.known)]
    known, past = np.split(owners, [len(spec.covariates.rest)])
    seasons = [season_name(model, period) for period in spec.seasons.followed]
    before = [TREND, *seasons, *known]
    after = [] if spec.lags is None else list(past[spec.lags.column])
    found = set(_calendar_terms(model))
    if model.schema.columns.holidays:
        found.add("holidays")
    is_shown = [True] * len(before) + [name in found for name in CALENDAR_TERMS]
    return [*before, *CALENDAR_TERMS, *after], is_shown + [True] * len(after)


def _covariate_names(model: StructuralModel) -> list[str]:
    """A covariate that has the name of another component is told apart from it."""
    spec = model.forecaster.spec
    taken = {TREND, OTHER, *(season_name(model, period) for period in spec.seasons.followed)}
    taken |= {"month", "year", *["holidays"] * bool(model.schema.columns.holidays)}
    names = (each.name for each in model.schema.known)
    return [f"{name} (covariate)" if name in taken else name for name in names]


def season_name(model: StructuralModel, period: float) -> str:
    """Such as "week", or "season of 11.4"."""
    if model.schema.time.kind != "number":
        for name, length in SEASON_NAMES.items():
            if abs(period * model.clock.length / length - 1) < NAME_TOLERANCE:
                return name
    return f"season of {model.length_text(period)}"


def _in_units(
    forecaster: Forecaster, histories: Histories, variable: int, cases: Cases
) -> Float[np.ndarray, "case part"]:
    """The trend, each season that is followed, and each of `Effects.terms`."""
    ensemble, scales = forecaster.ensemble, forecaster.ensemble.scales
    limits = forecaster.limits(histories, variable, cases)
    members = ensemble.forecast(histories, variable, cases, limits)
    unit = scales.case_units(histories, variable, cases)[:, None]
    values, parts = [], []
    for view in VIEWS:
        in_view = _in_view(forecaster, histories, variable, view, cases)
        trend, rest = in_view[:, 0], in_view[:, 1:].sum(axis=1)
        ends = [scales.from_view(variable, view, seen) for seen in (trend, trend + rest)]
        tangent = scales.slope(variable, view, ends[0])
        slope = np.divide(ends[1] - ends[0], rest, out=tangent, where=abs(rest) > 1e-6)
        values.append(unit * ends[1])
        parts.append((unit * slope)[:, None] * in_view[:, 1:])
    # A member that strays from the ensemble counts only as far as it is allowed to stray.
    distance = abs(np.hstack(values) - members.centre[:, None]) / members.scale[:, None]
    allowed = ensemble.settings.largest_deviation
    weight = np.exp(members.log_weight) * allowed / np.maximum(distance, allowed)
    effects = np.einsum("cpm,cm->cp", np.concatenate(parts, axis=2), weight)
    found = np.column_stack([members.centre - effects.sum(axis=1), effects])
    found[members.seen == 0] = np.append(np.nan, np.zeros(effects.shape[1]))
    return found


def _in_view(
    forecaster: Forecaster, histories: Histories, variable: int, view: int, cases: Cases
) -> Float[np.ndarray, "case part filter"]:
    """A forecast is linear in its regressors, so each part is read by switching on its own."""
    filters, seasons = forecaster.ensemble.filters, forecaster.spec.seasons
    effects, seasonal = filters.effects, histories.seasonal[cases.row]
    in_season = _membership(np.tile(seasons.period_of, 2))
    count, harmonics = in_season.shape
    design = np.zeros((len(seasonal), 1 + count + effects.gains, harmonics + effects.gains))
    design[:, 1 : 1 + count, :harmonics] = seasonal[:, None] * in_season
    design[:, 1 + count :, harmonics:] = np.eye(effects.gains)
    repeated = Cases._make(np.repeat(field, design.shape[1]) for field in cases)
    flat = design.reshape(len(repeated.row), design.shape[2])
    mean = filters.run(histories, variable, view, repeated, flat).mean
    trend, by_season, by_gain = np.split(mean.reshape(*design.shape[:2], -1), [1, 1 + count], 1)
    # The gain of -1, which a term without one has, is 1.
    gains = 1 + np.hstack(
        [(by_gain - trend) / effects.gain_units(variable, view)[:, None], 0 * trend]
    )
    terms = effects.terms(histories, variable, view, *cases)
    return np.hstack([trend, by_season - trend, terms[..., None] * gains[:, effects.gain_of_term]])


def _membership(group: Int[np.ndarray, " n"]) -> np.ndarray:
    return np.unique(group)[:, None] == group
