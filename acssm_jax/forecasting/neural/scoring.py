"""A network's errors on an evaluation set, beside the naive baselines'."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.bounds import score_tasks
from acssm_jax.forecasting.neural.episodes import EvaluationSet
from acssm_jax.forecasting.neural.postprocessing import Postprocessing, Shown
from acssm_jax.forecasting.neural.preprocessing import Preprocessing
from acssm_jax.nn.batch import Prediction
from acssm_jax.series import baselines
from acssm_jax.series.ragged import Series
from acssm_jax.series.seasonality import season_of
from acssm_jax.stats.metrics import Scored, accuracy, errors
from acssm_jax.tables import Schema


def _baselines(schema: Schema, preprocessing: Preprocessing) -> dict[str, dict[str, Any]]:
    """Each task's naive methods by name, for times in the model's steps."""
    forecast: dict[str, Any] = {"last_value": baselines.last_value}
    seasons, step = preprocessing.seasons.tolist(), preprocessing.step
    if season := season_of(seasons, step, dates=schema.time.kind == "date"):
        forecast["seasonal"] = baselines.seasonal_naive(season / step, 1)
    return {
        "forecast": forecast | {"series_mean": baselines.series_mean},
        "impute": {"linear": baselines.linear, "last_value": baselines.last_value},
    }


def score(
    postprocessing: Postprocessing,
    series: Series,
    evaluation_set: EvaluationSet,
    raw: Prediction,
    factors: Float[np.ndarray, "query output"],
    majority: int,
) -> dict[str, Any]:
    """Score a network's output against `series` in the user's units, by task."""
    schema, preprocessing = postprocessing.schema, postprocessing.preprocessing
    episode, count = evaluation_set.episode, len(schema.variables)
    source = evaluation_set.source[episode.asked]
    truth, values = series.targets[source], series.values[evaluation_set.source]
    shown = Shown.by(episode, values, postprocessing.constraints)
    intervals = postprocessing.distribution(raw, factors, shown).quantiles([0.05, 0.5, 0.95])

    def scored(cells: Bool[np.ndarray, "query output"], naive: dict[str, np.ndarray]) -> Scored:
        at = query, output = np.nonzero(cells)
        guesses = {name: guess[at] for name, guess in naive.items()}
        owner = series.owner[source[query]]
        return Scored._make([owner, output, truth[at], *intervals[at].T, guesses])

    tasks, means = {}, preprocessing.mean
    for task, methods in _baselines(schema, preprocessing).items():
        cells = episode.scored & (evaluation_set.is_forecast == (task == "forecast"))[:, None]
        # Where there is no value a season earlier, the last value stands in.
        fallbacks = dict.fromkeys(methods, means[:count]) | {"seasonal": np.full(count, np.nan)}
        naive = {
            name: baselines.naive(method, episode, values, fallbacks[name])
            for name, method in methods.items()
        }
        tasks[task] = scored(cells[:, :count], naive)
    scores = score_tasks(schema, tasks)

    target = {"name": schema.columns.target}
    labels = episode.series.labels[episode.asked]
    cells = episode.scored & ~evaluation_set.is_forecast[:, None]
    cells[:, :count] = False
    if (rows := (labels >= 0) & ~evaluation_set.is_forecast).any():
        predicted = np.asarray(raw.probabilities)[rows].argmax(axis=1)
        scores["target"] = target | {
            "count": int(rows.sum()),
            "accuracy": accuracy(predicted, labels[rows]),
            "baselines": {"majority": accuracy(np.array(majority), labels[rows])},
        }
    elif cells.any():
        constant = {"mean": np.broadcast_to(means, truth.shape)}
        scores["target"] = target | errors(scored(cells, constant))
    return scores
