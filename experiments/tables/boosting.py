"""The LightGBM baseline: for each variable and quantile, one model over all series."""

from typing import Any

import numpy as np
import pandas as pd

from experiments.tables.features import Targets, features
from experiments.tables.splits import KEY, Case, Question

LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
ROUNDS = {"q05": 150, "q50": 400, "q95": 150}
SETTINGS = {
    "objective": "quantile",
    "learning_rate": 0.05,
    "feature_fraction": 0.7,
    "deterministic": True,
    "verbose": -1,
}
# A small table's rows are each used several times, from different origins, up to these limits.
WANTED_EXAMPLES = 60_000
MOST_REPEATS = 12


def boosted(case: Case) -> list[pd.DataFrame]:
    """Fit on lags, rolling means, the calendar and the inputs, and answer each question."""
    import lightgbm

    rng, categories = np.random.default_rng(0), _categories(case)
    settings = SETTINGS | {"min_data_in_leaf": 20 if case.task == "gaps" else 60}
    train = _coded(case.split.train, categories)
    answers: list[list[pd.DataFrame]] = [[] for _ in case.split.questions]
    for variable in case.values:
        inputs, outputs = _examples(case, train, variable, rng)
        trees = {
            name: lightgbm.train(
                settings | {"alpha": level}, lightgbm.Dataset(inputs, outputs), ROUNDS[name]
            )
            for name, level in LEVELS.items()
        }
        for answer, question in zip(answers, case.split.questions, strict=True):
            coded = Question(*(_coded(rows, categories) for rows in question))
            answer.append(_answer(case, coded, variable, trees))
    return [pd.concat(answer) for answer in answers]


def _categories(case: Case) -> dict[str, list[Any]]:
    """The distinct values of each input that is not a float."""
    inputs = case.rows[[*case.known, *case.static]].select_dtypes(exclude="float")
    return {name: sorted(column.dropna().unique()) for name, column in inputs.items()}


def _coded(rows: pd.DataFrame, categories: dict[str, list[Any]]) -> pd.DataFrame:
    codes = {name: pd.Categorical(rows[name], found).codes for name, found in categories.items()}
    return rows.assign(**codes)


def _examples(
    case: Case, train: pd.DataFrame, variable: str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The features and scaled values of every observed row, seen from random origins."""
    repeats = int(np.clip(WANTED_EXAMPLES // len(train), 1, MOST_REPEATS))
    inputs, outputs = [], []
    for _, series in train.groupby("id"):
        values = series[variable].to_numpy(float)
        rows = np.repeat(np.flatnonzero(~np.isnan(values)), repeats)
        if len(rows):
            found = features(case, series, variable, _random_targets(case, rows, rng))
            inputs.append(found.inputs)
            outputs.append((values[rows] - found.level) / found.scale)
    usable = np.isfinite(np.concatenate(outputs))
    return np.concatenate(inputs)[usable], np.concatenate(outputs)[usable]


def _random_targets(case: Case, rows: np.ndarray, rng: np.random.Generator) -> Targets:
    if case.task == "gaps":
        in_outage = rng.random(len(rows)) < 0.5
        before = np.where(in_outage, rng.integers(0, case.horizon, len(rows)), 0)
        after = np.where(in_outage, case.horizon - before, 1)
        return Targets(rows, rows - before - 1, rows + after)
    reach = case.horizon if case.task == "later" else np.maximum(rows, 1)
    return Targets(rows, rows - rng.integers(1, reach + 1, len(rows)))


def _answer(case: Case, question: Question, variable: str, trees: dict[str, Any]) -> pd.DataFrame:
    table = question.history
    if case.task != "gaps":
        table = pd.concat([table, question.truth.assign(**dict.fromkeys(case.values, np.nan))])
    whole, parts = table.groupby("id"), []
    median = case.split.train[variable].median()
    for name, asked in question.truth.groupby("id"):
        series = whole.get_group(name)
        rows = np.flatnonzero(series["time"].isin(asked["time"]))
        if case.task == "gaps":
            targets = Targets(rows, rows - 1, rows + 1)
        else:
            targets = Targets(rows, np.full_like(rows, rows[0] - 1))
        inputs, level, scale = features(case, series, variable, targets)
        level, scale = np.nan_to_num(level, nan=median), np.nan_to_num(scale)
        interval = {column: level + scale * tree.predict(inputs) for column, tree in trees.items()}
        parts.append(asked[KEY].assign(variable=variable, **interval))
    return pd.concat(parts)
