"""Fitting an imputer: learn without the held-out rows, calibrate on them, then learn from all.

All work is budgeted by counts of cells, so a fit does not depend on the machine's speed.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from threadpoolctl import threadpool_limits

from acssm_jax.forecasting.imputation import network
from acssm_jax.forecasting.imputation.calibration import ImputerCalibration
from acssm_jax.forecasting.imputation.covariates import CellTimes, ColumnChoice, choose_columns
from acssm_jax.forecasting.imputation.features import FeatureReader
from acssm_jax.forecasting.imputation.imputer import Imputer, nothing_scored, scored
from acssm_jax.forecasting.imputation.kriging import Variogram
from acssm_jax.forecasting.imputation.regression import CellEstimates, VariableModel
from acssm_jax.forecasting.imputation.settings import ImputerSettings
from acssm_jax.forecasting.imputation.training_set import (
    MASKED_SHARE,
    MaskedCells,
    draw_windows,
    mask_windows,
)
from acssm_jax.forecasting.saved import Arrays
from acssm_jax.series.ragged import Panel
from acssm_jax.series.records import concatenate, take
from acssm_jax.stats.metrics import Scored
from acssm_jax.stats.perceptron import Schedule
from acssm_jax.stats.ridge import RowWeights, folds

# Masked cells in a round of learning: for one variable, and at most for all. In between they grow
# with the square root of the variables, but each variable of a wide table keeps the fewest.
CELLS, MOST_CELLS, FEWEST_CELLS = 11_000, 30_000, 150
# A small table's cells are used this many times each, with different surroundings masked.
REPEATS = 2.0
# Validation takes this share of a round's cells.
VALIDATION_SHARE = 0.5
# The neighbourhoods to which a variogram is fitted, likewise.
NEIGHBOURHOODS_PER_VARIABLE, MOST_NEIGHBOURHOODS, FEWEST_NEIGHBOURHOODS = 200, 1000, 12
FIRST_ITERATIONS, LAST_ITERATIONS = 16, 8
# The rows from which the columns are chosen.
SAMPLE_ROWS = 50_000
# This many cells are masked for each that is used. Few cells from many outages teach the most.
SURPLUS = 10
# With fewer distinct cells than this there is no network. With more, it takes a number of steps
# that grows with their square root.
FEWEST_FOR_NETWORK, STEPS_PER_ROOT = 300, 7
SCHEDULE = Schedule(steps=1200, batch_size=256, learning_rate=0.012, weight_decay=0.4, dropout=0.15)


def fit_imputer(
    panel: Panel, periods: tuple[float, ...], seed: int, held_out: Bool[np.ndarray, " row"]
) -> tuple[Imputer, Scored]:
    """Learn to impute a table, by masking cells and outages in it.

    Args:
        panel: the table, of any size.
        periods: the lengths of its seasons in steps of `panel.calendar`, the most important first.
        seed: picks the masked cells and the network's start.
        held_out: the rows to validate and calibrate on. The imputer learns from them afterwards.

    Returns:
        The imputer, and masked cells of the held-out rows as it imputed them before it had learned
        from those rows.

    Raises:
        ValueError: if `held_out` does not have one flag for each row.

    Example:
        >>> time = np.arange(60.0)
        >>> wave = np.where(time == 15, np.nan, np.sin(2 * np.pi * time / 12))[:, None]
        >>> panel = Panel(np.array([0, 60]), time, time, wave, np.zeros((60, 0)), np.zeros((1, 0)))
        >>> imputer, scores = fit_imputer(panel, (12.0,), seed=0, held_out=time >= 48)
        >>> imputer.quantiles(panel, panel)[15, 0, 3].round(1).item()
        1.0
    """
    if held_out.shape != panel.time.shape:
        raise ValueError(f"held_out has the shape {held_out.shape}, for {len(panel.time)} rows.")
    settings, rng = ImputerSettings(), np.random.default_rng(seed)
    everywhere = np.ones_like(held_out)
    sample = draw_windows(panel, periods, everywhere, min(len(held_out), SAMPLE_ROWS), rng)
    choice = choose_columns(settings, panel, sample.without(held_out).panel, periods)
    trial = _learn(settings, panel, choice, ~held_out, None, rng)
    calibration, scores = _validate(panel, trial, held_out, rng)
    imputer = _learn(settings, panel, choice.remeasured(sample.panel), everywhere, trial, rng)
    return dataclasses.replace(imputer, calibration=calibration), scores


class DeferredImputer:
    """What `fit_imputer` gives, fitted when it is first needed. A forecast never needs it."""

    def __init__(
        self,
        panel: Panel,
        periods: tuple[float, ...],
        seed: int,
        held_out: Bool[np.ndarray, " row"],
    ) -> None:
        self.memory = ImputerSettings().memory
        # A copy of the panel holds its arrays, but not all that was cached about them.
        self._arguments = dataclasses.replace(panel), periods, seed, held_out

    @functools.cached_property
    def fitted(self) -> tuple[Imputer, Scored]:
        """The imputer, and its answers on held-out cells."""
        # Its products are many and small, so threads would mostly wait for each other.
        with threadpool_limits(1, user_api="blas"):
            return fit_imputer(*self._arguments)

    def quantiles(self, panel: Panel, queries: Panel) -> Float[np.ndarray, "query variable level"]:
        """See `Imputer.quantiles`."""
        return self.fitted[0].quantiles(panel, queries)

    def score(self, panel: Panel, seed: int) -> Scored:
        """See `Imputer.score`."""
        return self.fitted[0].score(panel, seed)

    def to_saved(self) -> tuple[dict[str, Any], Arrays]:
        """See `Imputer.to_saved`."""
        return self.fitted[0].to_saved()

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the imputer, and not the rows to fit it all over again."""
        return {"memory": self.memory, "fitted": self.fitted}


def _mask(
    panel: Panel,
    choice: ColumnChoice,
    rows: Bool[np.ndarray, " row"],
    unseen: Bool[np.ndarray, " row"],
    share: float,
    rng: np.random.Generator,
) -> MaskedCells:
    """Mask a `share` of a round's cells in `rows`, in windows that lack the `unseen` rows."""
    periods, variables = tuple(choice.periods), panel.values.shape[1]
    most = int(share * max(min(CELLS * variables**0.5, MOST_CELLS) / variables, FEWEST_CELLS))
    some = panel.values[:: max(len(rows) // SAMPLE_ROWS, 1)]
    density = max(int((~np.isnan(some)).sum()), 1) / max(some.size, 1)
    most = min(most, int(np.ceil(REPEATS * rows.sum() * density)))
    # A wide table needs few rows for its cells, but they should come from many windows.
    count = max(SURPLUS * most / density / MASKED_SHARE, min(rows.sum(), SAMPLE_ROWS))
    windows = draw_windows(panel, periods, rows, count, rng).without(unseen)
    return mask_windows(windows, periods, rows, most, rng)


def _learn(
    settings: ImputerSettings,
    panel: Panel,
    choice: ColumnChoice,
    rows: Bool[np.ndarray, " row"],
    start: Imputer | None,
    rng: np.random.Generator,
) -> Imputer:
    """An imputer that has learned from `rows`, on from `start`, and is not calibrated."""
    variables = panel.values.shape[1]
    masked = _mask(panel, choice, rows, ~rows, 1, rng)
    reader = FeatureReader(settings, choice, masked.shown)
    models, estimates, truth = [], [], []
    for variable in range(variables):
        variogram = _fit_variogram(reader, masked, variable, start, rng)
        model, examples = _fit_regressions(reader, masked, variable, variogram)
        models.append(model)
        if examples:
            estimates.append(examples[0])
            truth.append(examples[1])
    distinct = sum(len(np.unique(masked.source[each])) for each in masked.rows)
    perceptron = start.network if start else None
    # A network that was not validated is not started in the last round.
    if estimates and distinct >= FEWEST_FOR_NETWORK and (perceptron or not start):
        schedule = SCHEDULE._replace(steps=min(int(STEPS_PER_ROOT * distinct**0.5), SCHEDULE.steps))
        cells = concatenate(estimates)
        perceptron = network.trained(settings, perceptron, cells, np.hstack(truth), schedule, rng)
    calibration = ImputerCalibration.prior(settings, variables, distinct / variables)
    return Imputer(settings, choice, tuple(models), perceptron, calibration)


def _fit_variogram(
    reader: FeatureReader,
    masked: MaskedCells,
    variable: int,
    start: Imputer | None,
    rng: np.random.Generator,
) -> Variogram:
    """A variable's variogram, from the neighbourhoods of some of its masked cells."""
    rows, truth = masked.rows[variable], masked.truth[variable]
    variogram = Variogram.initial(reader.settings, tuple(reader.choice.periods))
    variogram = start.models[variable].variogram if start else variogram
    if not len(rows):
        return variogram
    distinct = len(np.unique(masked.source[rows]))
    count = min(MOST_NEIGHBOURHOODS // len(masked.rows), NEIGHBOURHOODS_PER_VARIABLE, distinct // 3)
    some = rng.permutation(len(rows))[: max(count, FEWEST_NEIGHBOURHOODS)]
    cells = CellTimes.at_rows(masked.shown, rows[some])
    points, values = reader.neighbourhoods(variable, cells, truth[some])
    return variogram.fitted(points, values, LAST_ITERATIONS if start else FIRST_ITERATIONS)


def _fit_regressions(
    reader: FeatureReader, masked: MaskedCells, variable: int, variogram: Variogram
) -> tuple[VariableModel, tuple[CellEstimates, Float[np.ndarray, " cell"]] | None]:
    """A variable's model, and for the network its estimates and their truth, if it has any."""
    rows = masked.rows[variable]
    at = CellTimes.at_rows(masked.shown, rows)
    cells = reader.features(variable, at, variogram) if len(rows) else None
    if cells is None or not cells.unit.any():
        return VariableModel.kriging_alone(variogram, reader.regressors), None
    usable = cells.unit > 0
    cells, truth = take(cells, usable), masked.truth[variable][usable]
    source = masked.source[rows[usable]]
    weights = RowWeights(1 / cells.deviation, folds(source), len(np.unique(source)) / len(source))
    model = VariableModel.fit(variogram, cells, (truth - cells.line) / cells.unit, weights)
    return model, (model.estimates(variable, len(masked.rows), cells), truth)


def _validate(
    panel: Panel, trial: Imputer, held_out: Bool[np.ndarray, " row"], rng: np.random.Generator
) -> tuple[ImputerCalibration, Scored]:
    """Calibrate on the held-out rows. Each half of them is scored under the other's calibration."""
    masked = _mask(panel, trial.choice, held_out, np.zeros_like(held_out), VALIDATION_SHARE, rng)
    if not any(map(len, masked.rows)):
        return trial.calibration, nothing_scored()
    settings, cells, truth = trial.settings, trial.masked_estimates(masked), np.hstack(masked.truth)
    quantiles = network.quantiles(settings, trial.network, cells)
    source = masked.source[np.concatenate(masked.rows)]
    table_cell = source * len(trial.models) + cells.variable
    _, index, repeats = np.unique(table_cell, return_inverse=True, return_counts=True)
    counts = 1 / repeats[index]

    def fitted_to(part: Bool[np.ndarray, " cell"]) -> ImputerCalibration:
        part = part & (cells.scale > 0)
        return trial.calibration.fitted(
            settings, take(cells, part), quantiles[part], truth[part], counts[part]
        )

    answers, first_half = np.empty_like(quantiles), folds(source, 2) == 0
    for half in (first_half, ~first_half):
        answers[half] = fitted_to(~half).apply(settings, take(cells, half), quantiles[half])
    return fitted_to(np.ones_like(first_half)), scored(panel, masked, cells, answers)
