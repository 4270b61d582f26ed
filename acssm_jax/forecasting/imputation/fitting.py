"""Fitting a gap filler: learn without the held-out rows, calibrate on them, then learn from all.

All work is budgeted by counts of cells, so a fit does not depend on the machine's speed.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.evaluation import Scored
from acssm_jax.forecasting.imputation import hiding, kriging, network
from acssm_jax.forecasting.imputation.batches import joined, select
from acssm_jax.forecasting.imputation.calibration import Calibration, calibrate
from acssm_jax.forecasting.imputation.context import Reader
from acssm_jax.forecasting.imputation.filler import GapFiller, nothing_scored, scored
from acssm_jax.forecasting.imputation.neighbours import Cells
from acssm_jax.forecasting.imputation.ridge import Evidence, folds
from acssm_jax.forecasting.imputation.survey import Survey, remeasured, survey
from acssm_jax.forecasting.imputation.variable import (
    Guesses,
    VariableModel,
    fit_variable,
    kriging_alone,
)
from acssm_jax.series.panel import Panel
from acssm_jax.series.perceptron import Schedule

# Hidden cells in a round of learning: for one variable, and at most for all. In between they grow
# with the square root of the variables, but each variable of a wide table keeps the fewest.
CELLS, MOST_CELLS, FEWEST_CELLS = 11_000, 30_000, 150
# A small table's cells are used this many times each, with different surroundings hidden.
REPEATS = 2.0
# Validation takes this share of a round's cells.
VALIDATION_SHARE = 0.5
# The neighbourhoods to which a variogram is fitted, likewise.
NEIGHBOURHOODS_PER_VARIABLE, MOST_NEIGHBOURHOODS, FEWEST_NEIGHBOURHOODS = 200, 1000, 12
FIRST_ITERATIONS, LAST_ITERATIONS = 16, 8
SURVEY_ROWS = 50_000
# This many cells are hidden for each that is used. Few cells from many outages teach the most.
SURPLUS = 10
# With fewer distinct cells than this there is no network. With more, it takes a number of steps
# that grows with their square root.
FEWEST_FOR_NETWORK, STEPS_PER_ROOT = 300, 7
SCHEDULE = Schedule(steps=1200, batch_size=256, learning_rate=0.012, weight_decay=0.4, dropout=0.15)


def fit_gaps(
    panel: Panel, periods: tuple[float, ...], seed: int, held_out: Bool[np.ndarray, " row"]
) -> tuple[GapFiller, Scored]:
    """Learn to fill the gaps of a table, by hiding cells and outages in it.

    Args:
        panel: the table, of any size.
        periods: the lengths of its cycles in steps of `panel.calendar`, the most important first.
        seed: picks the hidden cells and the network's start.
        held_out: the rows to validate and calibrate on. The filler learns from them afterwards.

    Returns:
        The filler, and hidden cells of the held-out rows as it filled them before it had learned
        from those rows.

    Raises:
        ValueError: if `held_out` does not have one flag for each row.

    Example:
        >>> time = np.arange(60.0)
        >>> wave = np.where(time == 15, np.nan, np.sin(2 * np.pi * time / 12))[:, None]
        >>> panel = Panel(np.array([0, 60]), time, time, wave, np.zeros((60, 0)), np.zeros((1, 0)))
        >>> filler, scores = fit_gaps(panel, (12.0,), seed=0, held_out=time >= 48)
        >>> filler.quantiles(panel, panel)[15, 0, 3].round(1).item()
        1.0
    """
    if held_out.shape != panel.time.shape:
        raise ValueError(f"held_out has the shape {held_out.shape}, for {len(panel.time)} rows.")
    rng = np.random.default_rng(seed)
    everywhere = np.ones_like(held_out)
    measured = hiding.draw(panel, periods, everywhere, min(len(held_out), SURVEY_ROWS), rng)
    layout = survey(panel, hiding.without(measured, held_out).panel, periods)
    trial = _learn(panel, layout, ~held_out, None, rng)
    calibration, scores = _validate(panel, trial, held_out, rng)
    filler = _learn(panel, remeasured(layout, measured.panel), everywhere, trial, rng)
    return dataclasses.replace(filler, calibration=calibration), scores


def _hide(
    panel: Panel,
    layout: Survey,
    rows: Bool[np.ndarray, " row"],
    unseen: Bool[np.ndarray, " row"],
    share: float,
    rng: np.random.Generator,
) -> hiding.Hidden:
    """Hide a `share` of a round's cells in `rows`, in a sample that lacks the `unseen` rows."""
    periods, variables = tuple(layout.periods), panel.values.shape[1]
    most = int(share * max(min(CELLS * variables**0.5, MOST_CELLS) / variables, FEWEST_CELLS))
    some = panel.values[:: max(len(rows) // SURVEY_ROWS, 1)]
    density = max(int((~np.isnan(some)).sum()), 1) / max(some.size, 1)
    most = min(most, int(np.ceil(REPEATS * rows.sum() * density)))
    # A wide table needs few rows for its cells, but they should come from many stretches.
    count = max(SURPLUS * most / density / hiding.HIDDEN_SHARE, min(rows.sum(), SURVEY_ROWS))
    sample = hiding.without(hiding.draw(panel, periods, rows, count, rng), unseen)
    return hiding.hide(sample, periods, rows, most, rng)


def _learn(
    panel: Panel,
    layout: Survey,
    rows: Bool[np.ndarray, " row"],
    start: GapFiller | None,
    rng: np.random.Generator,
) -> GapFiller:
    """A filler that has learned from `rows`, on from `start`, and is not calibrated."""
    variables = panel.values.shape[1]
    hidden = _hide(panel, layout, rows, ~rows, 1, rng)
    reader = Reader(layout, hidden.shown)
    models, guesses, truth = [], [], []
    for variable in range(variables):
        amplitudes = _fit_variogram(reader, hidden, variable, start, rng)
        model, examples = _fit_regressions(reader, hidden, variable, amplitudes)
        models.append(model)
        if examples:
            guesses.append(examples[0])
            truth.append(examples[1])
    distinct = sum(len(np.unique(hidden.source[each])) for each in hidden.rows)
    perceptron = start.network if start else None
    # A network that was not validated is not started in the last round.
    if guesses and distinct >= FEWEST_FOR_NETWORK and (perceptron or not start):
        schedule = SCHEDULE._replace(steps=min(int(STEPS_PER_ROOT * distinct**0.5), SCHEDULE.steps))
        perceptron = network.trained(perceptron, joined(guesses), np.hstack(truth), schedule, rng)
    neutral = Calibration.neutral(variables, distinct / variables)
    return GapFiller(layout, tuple(models), perceptron, neutral)


def _fit_variogram(
    reader: Reader,
    hidden: hiding.Hidden,
    variable: int,
    start: GapFiller | None,
    rng: np.random.Generator,
) -> Float[np.ndarray, " term"]:
    """A variable's amplitudes, from the neighbourhoods of some of its hidden cells."""
    rows, truth = hidden.rows[variable], hidden.truth[variable]
    amplitudes, iterations = kriging.initial_amplitudes(reader.periods), FIRST_ITERATIONS
    if start:
        amplitudes, iterations = start.models[variable].amplitudes, LAST_ITERATIONS
    if not len(rows):
        return amplitudes
    distinct = len(np.unique(hidden.source[rows]))
    count = min(MOST_NEIGHBOURHOODS // len(hidden.rows), NEIGHBOURHOODS_PER_VARIABLE, distinct // 3)
    some = rng.permutation(len(rows))[: max(count, FEWEST_NEIGHBOURHOODS)]
    cells = Cells.at_rows(hidden.shown, rows[some])
    points, values = reader.neighbourhoods(variable, cells, truth[some])
    return kriging.fit_amplitudes(amplitudes, reader.periods, points, values, iterations)


def _fit_regressions(
    reader: Reader, hidden: hiding.Hidden, variable: int, amplitudes: Float[np.ndarray, " term"]
) -> tuple[VariableModel, tuple[Guesses, Float[np.ndarray, " cell"]] | None]:
    """A variable's model, and for the network its guesses and their truth, if it has any."""
    rows = hidden.rows[variable]
    cells = Cells.at_rows(hidden.shown, rows)
    context = reader.context(variable, cells, amplitudes) if len(rows) else None
    if context is None or not context.unit.any():
        return kriging_alone(amplitudes, reader.survey), None
    usable = context.unit > 0
    context, truth = select(context, usable), hidden.truth[variable][usable]
    source = hidden.source[rows[usable]]
    evidence = Evidence(1 / context.deviation, folds(source), len(np.unique(source)) / len(source))
    model = fit_variable(amplitudes, context, (truth - context.line) / context.unit, evidence)
    return model, (model.guesses(variable, len(hidden.rows), context), truth)


def _validate(
    panel: Panel, trial: GapFiller, held_out: Bool[np.ndarray, " row"], rng: np.random.Generator
) -> tuple[Calibration, Scored]:
    """Calibrate on the held-out rows. Each half of them is scored under the other's calibration."""
    variables = len(trial.models)
    hidden = _hide(panel, trial.survey, held_out, np.zeros_like(held_out), VALIDATION_SHARE, rng)
    if not any(map(len, hidden.rows)):
        return trial.calibration, nothing_scored()
    guesses, truth = trial.hidden_guesses(hidden), np.concatenate(hidden.truth)
    quantiles = network.quantiles(trial.network, guesses)
    source = hidden.source[np.concatenate(hidden.rows)]
    cell = source * variables + guesses.variable
    _, index, repeats = np.unique(cell, return_inverse=True, return_counts=True)
    counts = 1 / repeats[index]

    def fitted_to(part: Bool[np.ndarray, " cell"]) -> Calibration:
        part = part & (guesses.scale > 0)
        return calibrate(
            trial.calibration, select(guesses, part), quantiles[part], truth[part], counts[part]
        )

    answers, first_half = np.empty_like(quantiles), folds(source, 2) == 0
    for half in (first_half, ~first_half):
        answers[half] = fitted_to(~half).apply(select(guesses, half), quantiles[half])
    return fitted_to(np.ones_like(first_half)), scored(panel, hidden, guesses, answers)
