"""A network's errors on an evaluation set, beside the naive baselines'."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from acssm_jax.forecasting.evaluation import Scored, errors, summarise
from acssm_jax.forecasting.naive import season_of, seasonal_naive
from acssm_jax.forecasting.neural.episodes import EvaluationSet
from acssm_jax.forecasting.neural.evidence import Evidence
from acssm_jax.forecasting.neural.preprocessing import Preprocessing
from acssm_jax.forecasting.neural.rules import Rules, certain_values, keep_certain
from acssm_jax.nn.batch import Prediction
from acssm_jax.series import baselines
from acssm_jax.series.metrics import Q05, Q50, Q95
from acssm_jax.series.ragged import Series
from acssm_jax.tables import Schema


def _baselines(schema: Schema, preprocessing: Preprocessing) -> dict[str, dict[str, Any]]:
    """Each task's naive methods by name, for times in the model's steps."""
    forecast: dict[str, Any] = {"last_value": baselines.last_value}
    step = preprocessing.step
    if season := season_of(preprocessing.cycles, step, dates=schema.time.kind == "date"):
        forecast["seasonal"] = seasonal_naive(season / step, 1)
    return {
        "forecast": forecast | {"series_mean": baselines.series_mean},
        "impute": {"linear": baselines.linear, "last_value": baselines.last_value},
    }


def score(
    schema: Schema,
    preprocessing: Preprocessing,
    series: Series,
    evaluation_set: EvaluationSet,
    found: Prediction,
    majority: int,
) -> dict[str, Any]:
    """Score `found` against `series`, both in the user's units. A task with no value is absent."""
    episode, count = evaluation_set.episode, len(schema.variables)
    source = evaluation_set.source[episode.asked]
    truth, values = series.targets[source], series.values[evaluation_set.source]
    rules = Rules.standing(preprocessing, Evidence.shown_by(preprocessing, episode, values))
    found = keep_certain(found, certain_values(rules, episode, values))

    def scored(cells: Bool[np.ndarray, "query output"], naive: dict[str, np.ndarray]) -> Scored:
        at = query, output = np.nonzero(cells)
        band = np.asarray(found.quantiles)[at][:, [Q05, Q50, Q95]].T
        guesses = {name: guess[at] for name, guess in naive.items()}
        return Scored._make([series.owner[source[query]], output, truth[at], *band, guesses])

    tasks, means = {}, np.array(preprocessing.mean)
    for task, methods in _baselines(schema, preprocessing).items():
        cells = episode.scored & (evaluation_set.is_forecast == (task == "forecast"))[:, None]
        # Where there is no value a season earlier, the last value stands in.
        fallbacks = dict.fromkeys(methods, means[:count]) | {"seasonal": np.full(count, np.nan)}
        naive = {
            name: baselines.naive(method, episode, values, fallbacks[name])
            for name, method in methods.items()
        }
        tasks[task] = scored(cells[:, :count], naive)
    scores = summarise(schema.variables, tasks)

    target = {"name": schema.columns.target}
    labels = episode.series.labels[episode.asked]
    cells = episode.scored & ~evaluation_set.is_forecast[:, None]
    cells[:, :count] = False
    if (rows := (labels >= 0) & ~evaluation_set.is_forecast).any():
        predicted = np.asarray(found.probabilities)[rows].argmax(axis=1)
        scores["target"] = target | {
            "count": int(rows.sum()),
            "accuracy": float(np.mean(predicted == labels[rows])),
            "baselines": {"majority": float(np.mean(labels[rows] == majority))},
        }
    elif cells.any():
        constant = {"mean": np.broadcast_to(means, truth.shape)}
        scores["target"] = target | errors(scored(cells, constant))
    return scores
