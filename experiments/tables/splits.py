"""A case, and the ways to cut its table into rows to fit on and questions to answer."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

KEY = ["id", "time"]
SPLIT_SEED = 0
# The share of cells masked singly, and about that masked in outages.
MASKED_SHARE = 0.05


class Question(NamedTuple):
    """The rows that a method may read, and the rows to answer, with their true values."""

    history: pd.DataFrame
    truth: pd.DataFrame


class Split(NamedTuple):
    """The rows to fit on, and the questions asked after the fit."""

    train: pd.DataFrame
    questions: list[Question]


class Case(NamedTuple):
    """A task on a wide table whose first columns are `id` and `time`.

    Attributes:
        task: "later" times of the same series, "unseen" series, or "gaps".
        split: The table's rows, cut for the task.
        values: The variables.
        horizon: How far ahead the questions go, or the length of an outage, in rows.
        seasons: The lengths of the seasons in rows, shortest first. Only the baselines are told.
        known: Covariates that are given with the rows to answer too.
        static: Covariates with one value for each series.
    """

    task: Literal["later", "unseen", "gaps"]
    split: Split
    values: Sequence[str]
    horizon: int = 0
    seasons: Sequence[int] = (1,)
    known: Sequence[str] = ()
    static: Sequence[str] = ()

    @property
    def rows(self) -> pd.DataFrame:
        """Every row that a method meets, some of them twice."""
        asked = [question.truth for question in self.split.questions]
        return pd.concat([self.split.train, self.split.questions[-1].history, *asked])


def later_times(table: pd.DataFrame, values: Sequence[str], horizon: int, origins: int) -> Split:
    """Ask `horizon` times ahead from each of the last `origins` origins; fit before the first.

    A series is asked about if it had a value in the `horizon` times before the origin.
    """
    grid = np.sort(table["time"].unique())
    # One step more than the horizon between origins, so that they fall at different phases.
    cuts = [len(grid) - horizon - back * (horizon + 1) for back in reversed(range(origins))]
    questions = []
    for cut in cuts:
        history = table[table["time"] < grid[cut]]
        last_seen = history.dropna(subset=list(values), how="all").groupby("id")["time"].max()
        alive = last_seen.index[last_seen >= grid[cut - horizon]]
        future = table[table["time"].isin(grid[cut : cut + horizon])]
        questions.append(Question(*(rows[rows["id"].isin(alive)] for rows in (history, future))))
    return Split(table[table["time"] < grid[cuts[0]]], questions)


def unseen_series(table: pd.DataFrame, percent: float, origin: float | None = None) -> Split:
    """Hold out a share of the series, and ask for the later part of each from its earlier part.

    The later part is what follows the time `origin`, or by default the later half of the rows.
    """
    names = np.random.default_rng(SPLIT_SEED).permutation(table["id"].unique())
    held_out = table["id"].isin(names[: int(len(names) * percent // 100)])
    test = table[held_out]
    series = test.groupby("id")
    if origin is None:
        early = series.cumcount() < series["time"].transform("size") // 2
    else:
        early = test["time"] <= origin
    has_history = early.groupby(test["id"]).transform("any")
    return Split(table[~held_out], [Question(test[early], test[has_history & ~early])])


def masked_cells(table: pd.DataFrame, values: Sequence[str], outage: int) -> Split:
    """Mask single cells, and outages of one variable that last `outage` rows."""
    rng, values = np.random.default_rng(SPLIT_SEED), list(values)
    masked = rng.random((len(table), len(values))) < MASKED_SHARE
    for row, column in np.argwhere(rng.random(masked.shape) < MASKED_SHARE / outage):
        masked[row : row + outage, column] = True
    shown, truth = table.copy(), table.copy()
    shown[values], truth[values] = table[values].mask(masked), table[values].where(masked)
    return Split(shown, [Question(shown, truth.dropna(subset=values, how="all"))])
