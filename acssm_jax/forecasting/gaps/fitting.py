"""Fitting a gap filler: learn without the held-out rows, calibrate on them, then learn from all.

All work is budgeted by counts of cells, so a fit does not depend on the machine's speed.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.evaluation import Scored
from acssm_jax.forecasting.gaps import hiding, kriging, network
from acssm_jax.forecasting.gaps.calibration import Calibration, calibrate
from acssm_jax.forecasting.gaps.context import Context, Reader
from acssm_jax.forecasting.gaps.filler import GapFiller, VariableModel, nothing_scored, scored
from acssm_jax.forecasting.gaps.neighbours import Cells
from acssm_jax.forecasting.gaps.network import Guesses
from acssm_jax.forecasting.gaps.regression import FOLDS, Regression, fit_regression
from acssm_jax.forecasting.gaps.survey import Survey, standard, survey
from acssm_jax.series.panel import Panel
from acssm_jax.series.perceptron import Schedule

# Hidden cells in each of the two rounds of learning: for a variable, for all, and the least that
# a variable of a wide table is left with. A cell of a small table is hidden `REPEATS` times.
CELLS_PER_VARIABLE, MOST_CELLS, FEWEST_CELLS, REPEATS = 10_000, 40_000, 150, 2.0
# The same for the neighbourhoods to which a variogram is fitted.
NEIGHBOURHOODS_PER_VARIABLE, MOST_NEIGHBOURHOODS, FEWEST_NEIGHBOURHOODS = 200, 1000, 12
VARIOGRAM_ITERATIONS = (16, 8)
SURVEY_ROWS = 50_000
# With fewer distinct cells than this there is no network. With more, it sees each so many times.
FEWEST_FOR_NETWORK, EPOCHS, MOST_STEPS = 300, 10, 1500
# Rows that lie this close together share a fold.
FOLD_ROWS = 64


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
    layout = survey(hiding.without(measured, held_out).panel, periods, len(panel))
    trial = _learn(panel, layout, ~held_out, None, rng)
    calibration, scores = _validate(panel, trial, held_out, rng)
    layout = layout._replace(values=standard(measured.panel.values, layout.values.columns))
    filler = _learn(panel, layout, everywhere, trial, rng)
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
    most = int(share * np.clip(MOST_CELLS / variables, FEWEST_CELLS, CELLS_PER_VARIABLE))
    some = panel.values[:: max(len(rows) // SURVEY_ROWS, 1)]
    density = max(np.count_nonzero(~np.isnan(some)), 1) / max(some.size, 1)
    # A wide table needs few rows for its cells, but they should come from many stretches.
    needed = max(most / density / hiding.HIDDEN_SHARE, SURVEY_ROWS / 4)
    count = min(needed, REPEATS * rows.sum() / hiding.HIDDEN_SHARE)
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
    reader, models, guesses = Reader(layout, hidden.shown), [], []
    for variable in range(variables):
        amplitudes = start.models[variable].amplitudes if start else None
        model, context = _fit_variable(reader, hidden, variable, amplitudes, rng)
        models.append(model)
        if context:
            guesses.append(model.guesses(variable, variables, context))
    distinct = sum(len(np.unique(hidden.source[each])) for each in hidden.rows)
    perceptron = start.network if start else None
    # A network that was not validated is not started in the last round.
    if distinct >= FEWEST_FOR_NETWORK and (perceptron or not start):
        schedule = Schedule(steps=min(EPOCHS * distinct // 256, MOST_STEPS), batch_size=256)
        truth = np.concatenate(hidden.truth)
        perceptron = network.trained(perceptron, Guesses.joined(guesses), truth, schedule, rng)
    return GapFiller(layout, tuple(models), perceptron, Calibration.neutral(variables))


def _fit_variable(
    reader: Reader,
    hidden: hiding.Hidden,
    variable: int,
    amplitudes: Float[np.ndarray, " term"] | None,
    rng: np.random.Generator,
) -> tuple[VariableModel, Context | None]:
    """Fit a variogram and the regressions. Also return the hidden cells' contexts, if any."""
    rows, truth = hidden.rows[variable], hidden.truth[variable]
    iterations = VARIOGRAM_ITERATIONS[amplitudes is not None]
    if amplitudes is None:
        amplitudes = kriging.initial_amplitudes(reader.periods)
    if not len(rows):
        return VariableModel(amplitudes, _no_regressions(reader.survey, amplitudes)), None
    cells, source = Cells.at_rows(hidden.shown, rows), hidden.source[rows]
    distinct = len(np.unique(source))
    count = min(MOST_NEIGHBOURHOODS // len(hidden.rows), NEIGHBOURHOODS_PER_VARIABLE, distinct // 3)
    some = rng.permutation(len(rows))[: max(count, FEWEST_NEIGHBOURHOODS)]
    points, values = reader.neighbourhoods(variable, cells.select(some), truth[some])
    amplitudes = kriging.fit_amplitudes(amplitudes, reader.periods, points, values, iterations)
    context = reader.context(variable, cells, amplitudes)
    target, fold = (truth - context.line) / context.unit, _folds(source, FOLDS)
    regressions = tuple(
        fit_regression(context, smoother, target, fold, distinct / len(rows))
        for smoother in range(context.smoothed.shape[1])
    )
    return VariableModel(amplitudes, regressions), context


def _no_regressions(layout: Survey, amplitudes: np.ndarray) -> tuple[Regression, ...]:
    """Regressions that explain nothing. Their shapes are read off a made-up cell's context."""
    variables = len(layout.relative)
    known, static = (np.zeros((1, each.columns.max(initial=0) + 1)) for each in layout[3:5])
    panel = Panel(np.arange(2), np.zeros(1), np.zeros(1), np.ones((1, variables)), known, static)
    cell = Cells.at_rows(panel, np.arange(1))._replace(time=-np.ones(1))
    context = Reader(layout, panel).context(0, cell, amplitudes)
    _, smoothers, regressors = context.design.shape
    columns, products = 1 + context.partners.shape[-1], context.products.shape[-1]
    nothing = Regression(np.zeros((regressors, columns)), np.eye(columns), np.zeros(products))
    return (nothing,) * smoothers


def _folds(source: Int[np.ndarray, " cell"], count: int) -> Int[np.ndarray, " cell"]:
    """Deal runs of the table's rows to folds, so that an outage's cells mostly stay together."""
    rows, rank = np.unique(source, return_inverse=True)
    return rank // np.clip(len(rows) // (2 * count), 1, FOLD_ROWS) % count


def _validate(
    panel: Panel, trial: GapFiller, held_out: Bool[np.ndarray, " row"], rng: np.random.Generator
) -> tuple[Calibration, Scored]:
    """Calibrate on the held-out rows. Each half of them is scored under the other's calibration."""
    variables = len(trial.models)
    hidden = _hide(panel, trial.survey, held_out, np.zeros_like(held_out), 0.5, rng)
    if not any(map(len, hidden.rows)):
        return trial.calibration, nothing_scored()
    guesses, truth = trial.hidden_guesses(hidden), np.concatenate(hidden.truth)
    quantiles = network.quantiles(trial.network, guesses)
    source = hidden.source[np.concatenate(hidden.rows)]
    cell = source * variables + guesses.variable
    _, index, repeats = np.unique(cell, return_inverse=True, return_counts=True)
    counts = 1 / repeats[index]

    def fitted_to(part: Bool[np.ndarray, " cell"]) -> Calibration:
        return calibrate(
            variables, guesses.select(part), quantiles[part], truth[part], counts[part]
        )

    answers, first_half = np.empty_like(quantiles), _folds(source, 2) == 0
    for half in (first_half, ~first_half):
        answers[half] = fitted_to(~half).apply(guesses.select(half), quantiles[half])
    return fitted_to(np.ones_like(first_half)), scored(panel, hidden, guesses, answers)
