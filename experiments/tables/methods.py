"""The methods: ours, a naive rule, and the baselines that are installed. None is a dependency."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

import acssm_jax
from experiments.tables.boosting import boosted
from experiments.tables.features import time_as_number
from experiments.tables.splits import KEY, Case, Question

Method = Callable[[Case], list[pd.DataFrame]]

OURS = "acssm"
NAIVE = "naive"
# The package that each baseline needs.
PACKAGES = {"LightGBM": "lightgbm", "AutoETS": "statsforecast", "AutoTheta": "statsforecast"}
# statsforecast is refitted at every origin, on at most this many steps before the last.
MOST_HISTORY = 2000
# Its models need more rows than this, and its ETS takes no longer season than that.
TOO_FEW_ROWS = 8
LONGEST_SEASON = 24


class _Track(NamedTuple):
    """One variable of one series: what was observed, and the id and time of the rows asked."""

    variable: str
    time: Float[np.ndarray, " seen"]
    value: Float[np.ndarray, " seen"]
    asked: pd.DataFrame


def methods_for(case: Case) -> dict[str, Method]:
    """Ours, and the installed baselines that can do the case's task."""
    methods: dict[str, Method] = {OURS: ours, NAIVE: naive, "LightGBM": boosted}
    if case.task == "later":
        methods |= {name: functools.partial(statistical, name) for name in ("AutoETS", "AutoTheta")}
    return {name: method for name, method in methods.items() if is_installed(name)}


def is_installed(method: str) -> bool:
    """Whether the package that a method needs is there."""
    return method not in PACKAGES or importlib.util.find_spec(PACKAGES[method]) is not None


def ours(case: Case) -> list[pd.DataFrame]:
    """One default fit, which is told the columns alone."""
    inputs: dict[str, Any] = {"known": list(case.known), "static": list(case.static)}
    inputs = {keyword: columns for keyword, columns in inputs.items() if columns}
    model = acssm_jax.fit(
        case.split.train, id="id", time="time", values=list(case.values), quiet=True, **inputs
    )
    asked = [*KEY, *inputs.get("known", ())]
    return [model.predict(history, at=truth[asked]) for history, truth in case.split.questions]


def naive(case: Case) -> list[pd.DataFrame]:
    """The last value (a season ago, if there is a season), or a straight line through a gap."""

    def answer(track: _Track) -> pd.DataFrame:
        if not len(track.time):
            guess = case.split.train[track.variable].median()
        elif case.task == "gaps":
            guess = np.interp(time_as_number(track.asked["time"]), track.time, track.value)
        else:
            guess = np.resize(track.value[-case.seasons[-1] :], len(track.asked))
        return track.asked.assign(variable=track.variable, q50=guess)

    return [pd.concat(map(answer, _tracks(case, question))) for question in case.split.questions]


def statistical(name: str, case: Case) -> list[pd.DataFrame]:
    """statsforecast's AutoETS or AutoTheta on each series, with its gaps filled by lines."""
    grid = np.unique(time_as_number(case.rows["time"]))

    def answer(track: _Track, origin: int) -> pd.DataFrame:
        first, last = np.searchsorted(grid, track.time[[0, -1]])
        filled = np.interp(
            grid[max(first, last - MOST_HISTORY) : last + 1], track.time, track.value
        )
        model = _statistical_model(name, case, len(filled))
        forecast = model.forecast(filled, origin + case.horizon - (last + 1), level=[90])
        ahead = np.searchsorted(grid, time_as_number(track.asked["time"])) - (last + 1)
        columns = {"q05": "lo-90", "q50": "mean", "q95": "hi-90"}
        interval = {ours: np.asarray(forecast[theirs])[ahead] for ours, theirs in columns.items()}
        return track.asked.assign(variable=track.variable, **interval)

    answers = []
    for question in case.split.questions:
        origin = int(np.searchsorted(grid, time_as_number(question.truth["time"]).min()))
        observed = (track for track in _tracks(case, question) if len(track.time))
        answers.append(pd.concat(answer(track, origin) for track in observed))
    return answers


def _statistical_model(name: str, case: Case, rows: int) -> Any:
    from statsforecast import models

    if rows <= TOO_FEW_ROWS:
        return models.Naive()
    if max(case.seasons) <= LONGEST_SEASON:
        return getattr(models, name)(season_length=case.seasons[0])
    trend = models.AutoETS(model="ZZN") if name == "AutoETS" else models.AutoTheta()
    return models.MSTL(list(case.seasons), trend_forecaster=trend)


def _tracks(case: Case, question: Question) -> Iterator[_Track]:
    histories = dict(list(question.history.groupby("id")))
    for name, asked in question.truth.groupby("id"):
        for variable in case.values:
            seen = histories[name].dropna(subset=variable)
            time, value = time_as_number(seen["time"]), seen[variable].to_numpy(float)
            yield _Track(variable, time, value, asked[KEY])
