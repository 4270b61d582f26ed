"""Scores of a method's answers: one long table of id, time, variable and quantiles per question."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from acssm_jax.errors import InputError
from experiments.tables.splits import KEY, Case, Question

SERIES = ["id", "variable"]
# The interval score charges a miss 2 / alpha times its size, and the interval leaves out 10%.
MISS_PENALTY = 2 / 0.1


def scaled_scores(case: Case, answers: Sequence[pd.DataFrame]) -> dict[str, float]:
    """The absolute error of `q50` and, given an interval, its interval score and coverage.

    For later times the unit is the history's mean absolute seasonal difference, which makes the
    error a MASE. Otherwise it is the variable's mean absolute deviation from its median in
    training. Each variable counts once, and cells whose unit is zero or unknown are left out.
    """
    parts = []
    for question, answer in zip(case.split.questions, answers, strict=True):
        cells = _true_cells(case, question)
        cells["scale"] = _scales(case, question.history, cells)
        parts.append(_answered(cells[cells["scale"] > 0], answer))
    cells = pd.concat(parts, ignore_index=True)

    def mean(loss: pd.Series) -> float:
        return float((loss / cells["scale"]).groupby(cells["variable"]).mean().mean())

    scores = {"error": mean((cells["q50"] - cells["value"]).abs())}
    if "q05" in cells:
        miss = _miss(cells)
        scores["interval"] = mean(cells["q95"] - cells["q05"] + MISS_PENALTY * miss)
        scores["coverage"] = float((miss == 0).mean())
    return scores


def relative_scores(case: Case, answers: Sequence[pd.DataFrame]) -> dict[str, float]:
    """The absolute error of `q50` over the last value's, averaged over variables, and coverage.

    Cells with no last value are left out, and so are variables that the last value never misses.
    """
    parts = []
    for question, answer in zip(case.split.questions, answers, strict=True):
        last = question.history.groupby("id")[list(case.values)].last()
        cells = _true_cells(case, question)
        cells["last"] = _look_up(last, cells)
        parts.append(_answered(cells.dropna(subset="last"), answer))
    cells = pd.concat(parts, ignore_index=True)
    errors = cells[["q50", "last"]].sub(cells["value"], axis="index").abs()
    totals = errors.groupby(cells["variable"]).sum()
    totals = totals[totals["last"] > 0]
    return {
        "error": float((totals["q50"] / totals["last"]).mean()),
        "coverage": float((_miss(cells[cells["variable"].isin(totals.index)]) == 0).mean()),
    }


def _true_cells(case: Case, question: Question) -> pd.DataFrame:
    cells = question.truth.melt(KEY, list(case.values), value_name="truth")
    return cells.rename(columns={"truth": "value"}).dropna(subset="value")


def _scales(case: Case, history: pd.DataFrame, cells: pd.DataFrame) -> pd.Series:
    values = list(case.values)
    if case.task == "later":
        changes = history.groupby("id")[values].diff(case.seasons[0]).abs()
        return _look_up(changes.groupby(history["id"]).mean(), cells)
    train = case.split.train[values]
    return cells["variable"].map((train - train.median()).abs().mean())


def _look_up(by_series: pd.DataFrame, cells: pd.DataFrame) -> pd.Series:
    """Each cell's entry in a table with a row for each id and a column for each variable."""
    entries = by_series.stack().rename_axis(SERIES).rename("entry")
    return cells.join(entries, on=SERIES)["entry"]


def _answered(cells: pd.DataFrame, answer: pd.DataFrame) -> pd.DataFrame:
    quantiles = [name for name in ("q05", "q50", "q95") if name in answer]
    kinds = {"id": str, "variable": str, "time": cells["time"].dtype}
    answer = answer[[*KEY, "variable", *quantiles]].astype(kinds)
    cells = cells.merge(answer, how="left", on=[*KEY, "variable"], validate="1:1")
    if missing := int((~np.isfinite(cells[quantiles])).any(axis="columns").sum()):
        raise InputError(f"{missing} of {len(cells)} cells got no answer, so there is no score.")
    return cells


def _miss(cells: pd.DataFrame) -> pd.Series:
    """How far each value lies outside its interval."""
    below, above = cells["q05"] - cells["value"], cells["value"] - cells["q95"]
    return below.clip(lower=0) + above.clip(lower=0)
