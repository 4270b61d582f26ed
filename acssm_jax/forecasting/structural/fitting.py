"""From a table to a structural model, with every setting taken from the data."""

import dataclasses
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from acssm_jax.errors import InputError
from acssm_jax.files import replacing
from acssm_jax.forecasting.bounds import score_tasks
from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.holidays import Holidays
from acssm_jax.forecasting.imputation import DeferredImputer
from acssm_jax.forecasting.inputs import Clock, as_panel, past_columns
from acssm_jax.forecasting.lags import PastLags
from acssm_jax.forecasting.outcomes import fit_outcome
from acssm_jax.forecasting.structural import sampling
from acssm_jax.forecasting.structural.cold_start import ColdStart
from acssm_jax.forecasting.structural.components import unused_notes
from acssm_jax.forecasting.structural.events import EventCoder
from acssm_jax.forecasting.structural.model import Findings, informative
from acssm_jax.forecasting.structural.network import KNOTS, LEVELS
from acssm_jax.forecasting.structural.predictor import (
    StructuralPredictor,
    scored_forecasts,
)
from acssm_jax.forecasting.structural.prior import shipped_prior
from acssm_jax.forecasting.structural.training import FitPlan, Resume, fit_forecaster
from acssm_jax.series.ragged import Panel
from acssm_jax.series.seasonality import find_seasons
from acssm_jax.series.splits import shares_calendar
from acssm_jax.stats.copula import Copula
from acssm_jax.stats.perceptron import Perceptron
from acssm_jax.stats.quantiles import normal_scores
from acssm_jax.tables import Table
from acssm_jax.tables.report import plural, quote

# A season longer than this many horizons is left to the trend.
LONGEST_SEASON = 20
# A naive baseline with at least this share of a forecast is mentioned.
NOTABLE_SHRINKAGE = 0.01
COMMON_LEADS = 0.95


def fit_structural(
    table: Table,
    *,
    horizon: float | None,
    epochs: int | None,
    seed: int,
    workdir: Path | None,
    quiet: bool,
    pretrained: bool = True,
) -> StructuralPredictor:
    """Fit the default model, and score it on held-out rows.

    Args:
        table: the training table.
        horizon: how far ahead to train, validate and calibrate, in the unit of `table.time`.
        epochs: the network's passes over its examples. By default the table's size decides.
        seed: sets the held-out series, the examples and the first weights.
        workdir: a folder for checkpoints, from which the same fit resumes.
        quiet: whether to keep from printing progress.
        pretrained: whether to use the prior. An ablation leaves it out.

    Raises:
        InputError: if no series has three times with a value.
    """
    _check_length(table)
    schema, clock, rng = table.schema, Clock.of(table), np.random.default_rng(seed)
    whole = informative(as_panel(table, clock))
    outcome = None
    if table.outcome is not None:
        outcome = fit_outcome(whole, table.outcome, len(schema.outcome_classes or ()), seed)

    panel = sampling.manageable(whole, rng)
    steps = None if horizon is None else horizon / clock.length
    constraints, rows = Constraints.of(whole.values, whole.owner), len(whole.time)
    del whole  # Only the sample is read from here on, and a large table would add to the peak.
    plan = _plan(table, clock, panel, constraints, steps, epochs, seed)
    plan = plan._replace(prior=shipped_prior() if pretrained else None)
    if not quiet:
        print(_opening(table, panel, plan), file=sys.stderr)
    forecaster, validation = fit_forecaster(panel, plan, _checkpoints(workdir, panel, plan))
    periods = tuple(map(float, plan.seasons.periods))
    imputer = DeferredImputer(panel, periods, seed, plan.held_out)

    variables, base = len(schema.variables), validation.base
    quantiles, histories = validation.cross_calibrated(variables), forecaster.spec.histories(panel)
    forecasts = scored_forecasts(forecaster.spec.histories(panel), constraints, base, quantiles)
    errors = normal_scores(quantiles, validation.held_out.truth, KNOTS)
    copula = Copula.fit(
        errors,
        variable=base.variable,
        origin=base.stop,
        row=base.row,
        lead=base.lead,
        variables=variables,
    )
    predictor = StructuralPredictor(
        schema,
        clock,
        constraints,
        Findings(
            plan.shared,
            _calibrated(base.lead, plan.horizon),
            _pooled_quantiles(panel),
            ColdStart.fit(histories, forecaster.ensemble),
        ),
        forecaster,
        copula,
        imputer,
        None if outcome is None else outcome[0],
        score_tasks(schema, {"forecast": forecasts}),
    )
    extras = {"notes": _notes(predictor, rows, panel, steps), "outcome": outcome and outcome[1]}
    scores = predictor.known_scores | {name: each for name, each in extras.items() if each}
    return dataclasses.replace(predictor, known_scores=scores)


def _check_length(table: Table) -> None:
    valued = ~np.isnan(table.values).all(axis=1)
    if np.bincount(table.series[valued], minlength=1).max() < 3:
        raise InputError(
            "No series has three times with a value, so there is nothing to learn from. "
            "Check that --id tells series apart, and not rows."
        )


def _plan(
    table: Table,
    clock: Clock,
    panel: Panel,
    constraints: Constraints,
    horizon: float | None,
    epochs: int | None,
    seed: int,
) -> FitPlan:
    # Whether numbered times count from each series' own start shows in the user's own numbers.
    valued = panel.keep(~np.isnan(panel.values).all(axis=1))
    time = valued.time + (clock.origin + table.schema.time.origin) / clock.step
    shared = shares_calendar(valued.offsets, time, dates=table.schema.time.kind == "date")
    usual = sampling.default_horizon(panel, shared=shared, in_months=clock.in_months)
    horizon = usual if horizon is None else round(horizon, 6)
    calendar = clock.calendar_periods(table.schema)
    seasons = find_seasons(panel, calendar, LONGEST_SEASON * max(horizon, usual))
    held_out = sampling.hold_out(panel, horizon, np.random.default_rng(seed), shared=shared)
    events = EventCoder.of(table.schema, clock, panel, seasons.followed, Holidays.of(table))
    past = past_columns(table.schema)
    columns = panel.known[:, panel.known.shape[1] - past :]
    lags = PastLags.of(panel, columns, seasons.followed.tolist())
    plan = FitPlan(seasons, horizon, shared, held_out, constraints, epochs, seed)
    return plan._replace(events=events, past=past, lags=lags, calendar_periods=tuple(calendar))


def _opening(table: Table, panel: Panel, plan: FitPlan) -> str:
    series = len(np.unique(panel.owner[plan.held_out]))
    what = f"{series:,} of {len(panel):,} series"
    what = f"the latest {plan.held_out.mean():.0%}" if plan.shared else what
    return (
        f"Fitting {plural(len(table.schema.variables), 'variable')} on "
        f"{plural(len(panel.time), 'time point')}, at first with {what} held out."
    )


def _checkpoints(workdir: Path | None, panel: Panel, plan: FitPlan) -> Resume:
    """Keep each trained network under a name that only this same fit looks for."""
    if workdir is None:
        return lambda _, train: train()
    digest = hashlib.sha256(repr((plan.horizon, plan.shared, plan.epochs, plan.seed)).encode())
    for field in dataclasses.fields(panel):
        digest.update(np.ascontiguousarray(getattr(panel, field.name)).tobytes())

    def resume(stage: str, train: Callable[[], Perceptron]) -> Perceptron:
        path = workdir / f"network-{digest.hexdigest()[:16]}-{stage}.npz"
        if not path.exists():
            arrays = train().to_arrays("network")
            workdir.mkdir(parents=True, exist_ok=True)
            with replacing(path) as scratch, scratch.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
        with np.load(path) as saved:
            return Perceptron.from_arrays(dict(saved), "network")

    return resume


def _calibrated(leads: np.ndarray, horizon: float) -> float:
    """The longest held-out lead. A rare leap over a long gap does not count."""
    if not len(leads):
        return 0.0
    return float(min(leads.max(), max(horizon, np.quantile(leads, COMMON_LEADS))))


def _pooled_quantiles(panel: Panel) -> np.ndarray:
    known = (column[~np.isnan(column)] for column in panel.values.T)
    return np.array([np.quantile(values if len(values) else [0], LEVELS) for values in known])


def _notes(
    predictor: StructuralPredictor, rows: int, panel: Panel, horizon: float | None
) -> list[str]:
    """What the user should know of the fit."""
    forecaster, notes = predictor.forecaster, []
    calibration, periods = forecaster.calibration, forecaster.spec.layout.lag_periods
    names = ["the last value", *(f"the value {predictor.length_text(p)} ago" for p in periods)]
    for variable in np.flatnonzero(calibration.shrinkage >= NOTABLE_SHRINKAGE):
        notes.append(
            f"On held-out rows {names[calibration.baseline[variable]]} beat the model for "
            f"{quote(predictor.schema.variables[variable])}, so its forecasts are shrunk towards "
            f"it, with weight {calibration.shrinkage[variable]:.2f}."
        )
    calibrated = predictor.findings.calibrated
    if horizon is not None and horizon > sampling.SLACK * calibrated + 1:
        notes.append(
            f"The series are too short to check the whole horizon: prediction intervals are "
            f"calibrated only up to {predictor.length_text(calibrated)} ahead."
        )
    if len(panel.time) < rows:
        notes.append(
            f"The table is large, so the model learned from {len(panel.time):,} of its "
            f"{rows:,} time points. Predictions read all of a history."
        )
    return notes + unused_notes(predictor)
