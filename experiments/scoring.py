"""Scoring a model and the naive baselines on the same values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float, PyTree

from acssm_jax.nn.batch import Prediction
from acssm_jax.series import baselines
from acssm_jax.series.masking import Episode
from acssm_jax.series.scaling import means
from acssm_jax.stats import metrics
from acssm_jax.stats.quantiles import Q05, Q95, standard_deviation
from acssm_jax.training.models import Model
from acssm_jax.training.step import predict
from experiments.protocol import Protocol, ScaledPart

Scores = dict[str, float]


class PartPrediction(NamedTuple):
    """A part's predictions, on the scale that is scored."""

    part: ScaledPart
    episode: Episode
    prediction: Prediction

    @property
    def truth(self) -> Float[np.ndarray, " value"]:
        """The scored values, in the order of `episode.scored`."""
        return self.part.truth[self.episode.asked][self.episode.scored].astype(np.float64)

    @property
    def labels(self) -> np.ndarray:
        """The true class at each query."""
        return self.part.series.labels[self.episode.asked]


def run_model(
    model: Model, params: PyTree, part: ScaledPart, episode: Episode, buckets: int = 1
) -> PartPrediction:
    """Predict an episode of a part, in up to `buckets` padded shapes."""
    raw = predict(model, params, episode, buckets)
    offset, scale = part.scaling
    quantiles = np.asarray(raw.quantiles)  # The largest array of a run, so it changes in place.
    quantiles *= scale[:, None]
    quantiles += offset[:, None]
    rescaled = (raw.mean * scale + offset, quantiles, raw.sample_var * scale**2)
    return PartPrediction(part, episode, Prediction(*rescaled, raw.probabilities))


def _accuracy(predicted: np.ndarray, episode: Episode) -> Scores:
    """Over all times. If each series has one label, also over the series, each at its last time."""
    labels, owner = episode.series.labels[episode.asked], episode.series.owner[episode.asked]
    predicted, is_last = np.broadcast_to(predicted, labels.shape), np.diff(owner, append=-1) != 0
    scores = {"accuracy": metrics.accuracy(predicted, labels)}
    if not np.diff(labels)[~is_last[:-1]].any():
        scores["series_accuracy"] = metrics.accuracy(predicted[is_last], labels[is_last])
    return scores


def error(found: PartPrediction) -> float:
    """What a model is chosen by: the share of wrong labels, or else the mean squared error."""
    if found.prediction.probabilities.shape[1]:
        predicted = found.prediction.probabilities.argmax(axis=1)
        return 1 - metrics.accuracy(predicted, found.labels)
    mean = found.prediction.mean[found.episode.scored]
    return metrics.point_scores(mean, found.truth)["mse"]


def model_scores(protocol: Protocol, found: PartPrediction) -> Scores:
    """Every score of the model."""
    if protocol.dataset.classes:
        return _accuracy(found.prediction.probabilities.argmax(axis=1), found.episode)
    truth, scored = found.truth, found.episode.scored
    mean, quantiles, sample_var = (np.asarray(x[scored]) for x in found.prediction[:3])
    scores = metrics.point_scores(mean, truth)
    scores |= {
        "crps": metrics.crps(quantiles, truth),
        "coverage_90": metrics.coverage(quantiles[:, Q05], quantiles[:, Q95], truth),
    }
    if protocol.config.model == "amortized":
        scores["mse_of_samples"] = scores["mse"] + float(sample_var.mean())
    return scores


def baseline_scores(protocol: Protocol, part: ScaledPart, episode: Episode) -> dict[str, Scores]:
    """The scores of each naive baseline that suits the task."""
    if protocol.dataset.classes:
        known = protocol.train.series.labels
        majority = np.bincount(known[known >= 0]).argmax()
        return {"majority": _accuracy(np.asarray(majority), episode)}
    fallback, scored = means(protocol.train.truth), episode.scored
    truth = part.truth[episode.asked][scored]
    if not protocol.forecasts:
        return {
            "constant": metrics.point_scores(np.broadcast_to(fallback, scored.shape)[scored], truth)
        }
    simple = (baselines.last_value, baselines.series_mean, baselines.linear)
    methods: dict[str, Callable] = {method.__name__: method for method in simple}
    if protocol.config.data.season:
        methods["seasonal"] = baselines.harmonic_regression(protocol.config.data.season)
    return {
        name: metrics.point_scores(
            baselines.naive(method, episode, part.truth, fallback)[scored], truth
        )
        for name, method in methods.items()
    }


def prediction_table(protocol: Protocol, found: PartPrediction) -> pa.Table:
    """One row for each scored value."""
    part, episode, prediction = found
    if protocol.dataset.classes:
        classes, query = pa.array(protocol.dataset.classes), np.flatnonzero(found.labels >= 0)
        predicted = prediction.probabilities[query].argmax(axis=1)
        columns = {
            "label": classes.take(found.labels[query]),
            "predicted": classes.take(np.asarray(predicted)),
        }
    else:
        query, variable = np.nonzero(episode.scored)
        quantiles = np.asarray(prediction.quantiles[query, variable], np.float64)
        columns = {
            "variable": pa.array(protocol.outputs).take(variable),
            "value": found.truth,
            "mean": prediction.mean[query, variable],
            "std": standard_deviation(quantiles),
            "q05": quantiles[:, Q05],
            "q95": quantiles[:, Q95],
        }
    rows = episode.asked[query]
    # The shortest decimals of float32 times give 24.1 and not 24.100000381.
    stamps, index = np.unique(
        part.series.time[rows].astype(protocol.time_dtype), return_inverse=True
    )
    time = stamps.astype(str).astype(np.float64)[index]
    return pa.table(
        {"id": pa.array(part.ids).take(part.series.owner[rows]), "time": time, **columns}
    )


def side_by_side(model: str, scores: Scores, naive: dict[str, Scores]) -> str:
    """A text table of the model's scores over the baselines'."""
    lines = [f"{'':<12}" + "".join(f"{name:>16}" for name in scores)]
    for row, values in {model: scores, **naive}.items():
        cells = (f"{values[name]:>16.5g}" if name in values else " " * 16 for name in scores)
        lines.append(f"{row:<12}{''.join(cells)}".rstrip())
    return "\n".join(lines)
