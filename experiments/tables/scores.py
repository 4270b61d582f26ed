"""Scores of a method's answers: one long table of id, time, variable and quantiles per question."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from acssm_jax.errors import InputError
from acssm_jax.stats import metrics
from experiments.tables.splits import KEY, Case

SERIES = ["id", "variable"]
LEVEL = 0.9


def scaled_cells(case: Case, answers: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each true value with its answer, its unit `scale`, and the median's error `loss` in that.

    For later times the unit is the history's mean absolute seasonal difference, which makes the
    error a MASE. Otherwise it is the variable's mean absolute deviation from its median in
    training. Cells whose unit is zero or unknown are left out.
    """
    parts = []
    for index, (question, answer) in enumerate(zip(case.split.questions, answers, strict=True)):
        cells = true_cells(question.truth, case.values).assign(question=index)
        if case.task == "later":
            cells["scale"] = seasonal_scales(question.history, cells, case.seasons[0])
        else:
            train = case.split.train[list(case.values)]
            cells["scale"] = cells["variable"].map((train - train.median()).abs().mean())
        parts.append(answered(cells[cells["scale"] > 0], answer))
    cells = pd.concat(parts, ignore_index=True)
    return cells.assign(loss=(cells["q50"] - cells["value"]).abs() / cells["scale"])


def scaled_scores(case: Case, answers: Sequence[pd.DataFrame]) -> dict[str, float]:
    """The scaled error of `q50` and, given an interval, its scaled interval score and coverage.

    Each variable counts once in the first two.
    """
    cells = scaled_cells(case, answers)
    scores = {"error": mean_over_variables(cells, cells["loss"])}
    if "q05" in cells:
        interval = metrics.interval_score(*_interval_and_truth(cells), LEVEL)
        scores["interval"] = mean_over_variables(cells, interval / cells["scale"])
        scores["coverage"] = metrics.coverage(*_interval_and_truth(cells))
    return scores


def relative_scores(case: Case, answers: Sequence[pd.DataFrame]) -> dict[str, float]:
    """The absolute error of `q50` over the last value's, averaged over variables, and coverage.

    Cells with no last value are left out, and so are variables that the last value never misses.
    """
    parts = []
    for question, answer in zip(case.split.questions, answers, strict=True):
        last = question.history.groupby("id")[list(case.values)].last()
        cells = true_cells(question.truth, case.values)
        cells["last"] = _look_up(last, cells)
        parts.append(answered(cells.dropna(subset="last"), answer))
    cells = pd.concat(parts, ignore_index=True)
    errors = cells[["q50", "last"]].sub(cells["value"], axis="index").abs()
    totals = errors.groupby(cells["variable"]).sum()
    totals = totals[totals["last"] > 0]
    changing = cells[cells["variable"].isin(totals.index)]
    return {
        "error": float((totals["q50"] / totals["last"]).mean()),
        "coverage": metrics.coverage(*_interval_and_truth(changing)),
    }


def true_cells(truth: pd.DataFrame, values: Sequence[str]) -> pd.DataFrame:
    """A row of `id`, `time`, `variable` and `value` for each value that a wide table has."""
    cells = truth.melt(KEY, list(values), value_name="truth")
    return cells.rename(columns={"truth": "value"}).dropna(subset="value")


def seasonal_scales(history: pd.DataFrame, cells: pd.DataFrame, season: int) -> pd.Series:
    """For each cell, the mean absolute change of its history over `season` rows."""
    values = history[cells["variable"].unique()].astype(float)
    changes = values.groupby(history["id"]).diff(season).abs()
    return _look_up(changes.groupby(history["id"]).mean(), cells)


def answered(cells: pd.DataFrame, answer: pd.DataFrame) -> pd.DataFrame:
    """The cells, with the answer's quantiles beside them. Each must have got all of them."""
    quantiles = list(answer.filter(regex=r"^q\d\d$"))
    kinds = {"id": str, "variable": str, "time": cells["time"].dtype}
    answer = answer[[*KEY, "variable", *quantiles]].astype(kinds)
    cells = cells.merge(answer, how="left", on=[*KEY, "variable"], validate="1:1")
    if missing := int((~np.isfinite(cells[quantiles])).any(axis="columns").sum()):
        raise InputError(f"{missing} of {len(cells)} cells got no answer, so there is no score.")
    return cells


def mean_over_variables(cells: pd.DataFrame, score: pd.Series) -> float:
    """The mean of the cells' scores, in which each variable counts once and NaN not at all."""
    return float(score.groupby(cells["variable"]).mean().mean())


def _look_up(by_series: pd.DataFrame, cells: pd.DataFrame) -> pd.Series:
    """Each cell's entry in a table with a row for each id and a column for each variable."""
    entries = by_series.stack().rename_axis(SERIES).rename("entry")
    return cells.join(entries, on=SERIES)["entry"]


def _interval_and_truth(cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    low, high, truth = cells[["q05", "q95", "value"]].to_numpy(float).T
    return low, high, truth
