"""From a table to a structural model, with every setting taken from the data."""

import dataclasses
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from acssm_jax.errors import InputError
from acssm_jax.files import replacing
from acssm_jax.forecasting.evaluation import summarise
from acssm_jax.forecasting.imputation import fit_gaps
from acssm_jax.forecasting.inputs import Clock, as_panel
from acssm_jax.forecasting.outcomes import fit_outcome
from acssm_jax.forecasting.structural import sampling, scoring
from acssm_jax.forecasting.structural.answering import informative
from acssm_jax.forecasting.structural.copula import Copula
from acssm_jax.forecasting.structural.corrector import LEVELS
from acssm_jax.forecasting.structural.lessons import Plan
from acssm_jax.forecasting.structural.marginals import normal_scores
from acssm_jax.forecasting.structural.predictor import Findings, StructuralPredictor
from acssm_jax.forecasting.structural.rules import Rules
from acssm_jax.forecasting.structural.training import Resume, fit_forecaster
from acssm_jax.series.clock import shares_calendar
from acssm_jax.series.panel import Panel
from acssm_jax.series.perceptron import Perceptron
from acssm_jax.series.seasons import find_seasons
from acssm_jax.tables import Table
from acssm_jax.tables.report import plural, quote

# A cycle longer than this many horizons is left to the trend.
LONGEST_CYCLE = 20
# A naive rule with at least this share of a forecast is mentioned.
NOTABLE_LEAN = 0.01
COMMON_LEADS = 0.95


def fit_structural(
    table: Table,
    *,
    horizon: float | None,
    epochs: int | None,
    seed: int,
    workdir: Path | None,
    quiet: bool,
) -> StructuralPredictor:
    """Fit the default model, and score it on held-out rows.

    Args:
        table: the training table.
        horizon: how far ahead to train, validate and calibrate, in the unit of `table.time`.
        epochs: the network's passes over its examples. By default the table's size decides.
        seed: sets the held-out series, the examples and the first weights.
        workdir: a folder for checkpoints, from which the same fit resumes.
        quiet: whether to keep from printing progress.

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
    plan = _plan(table, clock, panel, Rules.of(whole), steps, epochs, seed)
    if not quiet:
        print(_opening(table, panel, plan), file=sys.stderr)
    forecaster, validation = fit_forecaster(panel, plan, _checkpoints(workdir, panel, plan))
    periods = tuple(map(float, plan.seasons.periods))
    filler, gaps = fit_gaps(panel, periods, seed, plan.held_out)

    variables, drafts = len(schema.variables), validation.drafts
    quantiles = scoring.cross_calibrated(validation, variables, shared=plan.shared)
    histories = forecaster.design.histories(panel)
    tasks = {
        "forecast": scoring.scored_forecasts(histories, plan.rules, drafts, quantiles),
        "impute": scoring.ruled_gaps(gaps, plan.rules),
    }
    errors = normal_scores(quantiles, validation.held_out.truth)
    predictor = StructuralPredictor(
        schema,
        clock,
        plan.rules,
        Findings(plan.shared, _calibrated(drafts.lead, plan.horizon), _pooled_quantiles(panel)),
        forecaster,
        Copula.fit(drafts, errors, variables),
        filler,
        None if outcome is None else outcome[0],
        summarise(schema.variables, tasks),
    )
    extras = {"notes": _notes(predictor, whole, panel, steps), "outcome": outcome and outcome[1]}
    scores = predictor.scores | {name: each for name, each in extras.items() if each}
    return dataclasses.replace(predictor, scores=scores)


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
    rules: Rules,
    horizon: float | None,
    epochs: int | None,
    seed: int,
) -> Plan:
    # Whether numbered times count from each series' own start shows in the user's own numbers.
    valued = panel.keep(~np.isnan(panel.values).all(axis=1))
    time = valued.time + (clock.origin + table.schema.time.origin) / clock.step
    shared = shares_calendar(valued.offsets, time, dates=table.schema.time.kind == "date")
    usual = sampling.default_horizon(panel, shared=shared, in_months=clock.in_months)
    horizon = usual if horizon is None else round(horizon, 6)
    calendar = clock.calendar_periods(table.schema)
    seasons = find_seasons(panel, calendar, LONGEST_CYCLE * max(horizon, usual))
    held_out = sampling.hold_out(panel, horizon, np.random.default_rng(seed), shared=shared)
    return Plan(seasons, horizon, shared, held_out, rules, epochs, seed)


def _opening(table: Table, panel: Panel, plan: Plan) -> str:
    series = len(np.unique(panel.owner[plan.held_out]))
    what = f"{series:,} of {len(panel):,} series"
    what = f"the latest {plan.held_out.mean():.0%}" if plan.shared else what
    return (
        f"Fitting {plural(len(table.schema.variables), 'variable')} on "
        f"{plural(len(panel.time), 'time point')}, at first with {what} held out."
    )


def _checkpoints(workdir: Path | None, panel: Panel, plan: Plan) -> Resume:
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
    predictor: StructuralPredictor, whole: Panel, panel: Panel, horizon: float | None
) -> list[str]:
    """What the user should know of the fit."""
    forecaster, notes = predictor.forecaster, []
    calibration, periods = forecaster.calibration, forecaster.design.layout.lag_periods
    rules = ["the last value", *(f"the value {predictor.length_text(p)} ago" for p in periods)]
    for variable in np.flatnonzero(calibration.lean >= NOTABLE_LEAN):
        notes.append(
            f"On held-out rows {rules[calibration.rule[variable]]} beat the model for "
            f"{quote(predictor.schema.variables[variable])}, so its forecasts lean on that rule, "
            f"with weight {calibration.lean[variable]:.2f}."
        )
    calibrated = predictor.findings.calibrated
    if horizon is not None and horizon > sampling.SLACK * calibrated + 1:
        notes.append(
            f"The series are too short to check the whole horizon: bands are calibrated only up to "
            f"{predictor.length_text(calibrated)} ahead."
        )
    if len(panel.time) < len(whole.time):
        notes.append(
            f"The table is large, so the model learned from {len(panel.time):,} of its "
            f"{len(whole.time):,} time points. Predictions read all of a history."
        )
    return notes
