"""Forecast a task's windows with default settings, and score them as fev does."""

import time
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

import acssm_jax
from acssm_jax.stats.metrics import pinball_loss
from experiments.fev_bench.tasks import Task
from experiments.tables.scores import answered, mean_over_variables, seasonal_scales, true_cells
from experiments.tables.splits import KEY

DECILES = {f"q{percent}": percent / 100 for percent in range(10, 100, 10)}
WINDOWS_PER_FIT = 5


def forecasts(task: Task) -> tuple[list[pd.DataFrame], float]:
    """Each window's deciles, and the CPU seconds that fitting and predicting took."""
    covariates = {role: names for role, names in task.covariates.items() if names}
    options = {"values": list(task.targets), "horizon": task.horizon, "quiet": True, **covariates}
    answers, seconds = [], 0.0
    for index, (history, truth) in enumerate(task.windows()):
        # A known covariate may not be blank in a query, so it takes the row before's value.
        queries = truth[[*KEY, *task.covariates["known"]]].ffill().bfill()
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=acssm_jax.TableWarning):
            if index % WINDOWS_PER_FIT == 0:
                model = acssm_jax.fit(history, id="id", time="time", **options)  # type: ignore[arg-type]
            answers.append(model.predict(history, at=queries, quantiles=list(DECILES.values())))
        seconds += time.process_time() - start
    return answers, seconds


def scored_cells(task: Task, answers: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Each true value with its deciles, the median's scaled `error`, and their scaled `loss`.

    Both are NaN for a series whose history has no seasonal difference, or only zeros.
    """

    def windows() -> Iterator[pd.DataFrame]:
        for index, (window, answer) in enumerate(zip(task.windows(), answers, strict=True)):
            cells = true_cells(window.truth, task.targets).assign(question=index)
            cells["scale"] = seasonal_scales(window.history, cells, task.season)
            yield answered(cells, answer)

    cells = pd.concat(windows(), ignore_index=True)
    scale = cells["scale"].where(cells["scale"] > 0)
    errors = cells[["value"]].to_numpy(float) - cells[list(DECILES)].to_numpy(float)
    loss = 2 * pinball_loss(errors, np.array(list(DECILES.values()))).mean(axis=1)
    return cells.assign(error=(cells["value"] - cells["q50"]).abs() / scale, loss=loss / scale)


def scores(cells: pd.DataFrame) -> dict[str, float]:
    """SQL, MASE and the 80% interval's coverage: means over cells, then targets, then windows."""
    cells = cells.assign(inside=cells["value"].between(cells["q10"], cells["q90"]))
    windows = [window for _, window in cells.groupby("question")]
    return {
        name: float(np.mean([mean_over_variables(window, window[column]) for window in windows]))
        for name, column in (("SQL", "loss"), ("MASE", "error"), ("coverage", "inside"))
    }
