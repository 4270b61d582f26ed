"""A network's errors on an evaluation set, beside the naive baselines'."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.answers import certain_values, keep_certain
from acssm_jax.forecasting.evaluation import Scored, errors, summarise
from acssm_jax.forecasting.neural.episodes import EvaluationSet
from acssm_jax.forecasting.neural.preprocessing import Preprocessing
from acssm_jax.nn.batch import Prediction
from acssm_jax.series import baselines
from acssm_jax.series.metrics import Q05, Q50, Q95
from acssm_jax.series.ragged import Series
from acssm_jax.tables import Schema

BASELINES = {
    "forecast": (baselines.last_value, baselines.series_mean),
    "impute": (baselines.linear, baselines.last_value),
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
    found = keep_certain(found, certain_values(preprocessing, episode, values))

    def scored(cells: Bool[np.ndarray, "query output"], naive: dict[str, Float]) -> Scored:
        at = query, output = np.nonzero(cells)
        band = np.asarray(found.quantiles)[at][:, [Q05, Q50, Q95]].T
        guesses = {name: guess[at] for name, guess in naive.items()}
        return Scored(series.owner[source[query]], output, truth[at], *band, guesses)

    tasks, means = {}, np.array(preprocessing.mean)
    for task, methods in BASELINES.items():
        cells = episode.scored & (evaluation_set.is_forecast == (task == "forecast"))[:, None]
        naive = {m.__name__: baselines.naive(m, episode, values, means[:count]) for m in methods}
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
