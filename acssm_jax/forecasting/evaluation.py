"""A model's errors beside the naive baselines', for each variable: as JSON and as text."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.answers import certain_values, keep_certain
from acssm_jax.forecasting.neural.episodes import EvaluationSet
from acssm_jax.forecasting.neural.preprocessing import Preprocessing
from acssm_jax.nn.batch import Prediction
from acssm_jax.series import baselines, metrics
from acssm_jax.series.ragged import Series
from acssm_jax.tables import Schema
from acssm_jax.tables.report import printable, quote_all

# Each task's title, and its baselines, of which the first is what errors are divided by.
TASKS = {
    "forecast": ("Forecasts", (baselines.last_value, baselines.series_mean)),
    "impute": ("Filled gaps", (baselines.linear, baselines.last_value)),
}


def _errors(
    quantiles: Float[np.ndarray, "query level"],
    truth: Float[np.ndarray, " query"],
    guesses: dict[str, Float[np.ndarray, " query"]],
    rows: Bool[np.ndarray, " query"],
) -> dict[str, Any]:
    def mae(guess: Float[np.ndarray, " query"]) -> float:
        return metrics.point_scores(guess[rows], truth[rows])["mae"]

    naive = {name: mae(guess) for name, guess in guesses.items()}
    error, reference = mae(quantiles[:, metrics.Q50]), next(iter(naive.values()))
    return {
        "count": int(rows.sum()),
        "mae": error,
        "baselines": naive,
        "relative_mae": error / reference if reference else None,
        "coverage_90": metrics.coverage(quantiles[rows], truth[rows]),
    }


def _overall(variables: dict[str, dict[str, Any]]) -> dict[str, Any]:
    # A variable that never changes is always inside its band, which would flatter the others.
    changing = [each for each in variables.values() if each["relative_mae"] is not None]
    scores, ratios = changing or variables.values(), [each["relative_mae"] for each in changing]
    coverages, counts = ([each[name] for each in scores] for name in ("coverage_90", "count"))
    return {
        "relative_mae": float(np.mean(ratios)) if ratios else None,
        "coverage_90": float(np.average(coverages, weights=counts)),
        "variables": variables,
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
    truth, values = (
        series.targets[evaluation_set.source[episode.asked]],
        series.values[evaluation_set.source],
    )
    found = keep_certain(found, certain_values(preprocessing, episode, values))
    quantiles, scored = np.asarray(found.quantiles), episode.scored
    scores: dict[str, Any] = {}
    for task, (_, methods) in TASKS.items():
        rows = scored & (evaluation_set.is_forecast == (task == "forecast"))[:, None]
        naive = {
            method.__name__: baselines.naive(
                method, episode, values, np.array(preprocessing.mean[:count])
            )
            for method in methods
        }
        variables = {
            name: _errors(
                quantiles[:, k], truth[:, k], {m: x[:, k] for m, x in naive.items()}, rows[:, k]
            )
            for k, name in enumerate(schema.variables)
            if rows[:, k].any()
        }
        if variables:
            scores[task] = _overall(variables)

    target = {"name": schema.columns.target}
    labels = episode.series.labels[episode.asked]
    if (rows := (labels >= 0) & ~evaluation_set.is_forecast).any():
        predicted = np.asarray(found.probabilities)[rows].argmax(axis=1)
        scores["target"] = target | {
            "count": int(rows.sum()),
            "accuracy": float(np.mean(predicted == labels[rows])),
            "baselines": {"majority": float(np.mean(labels[rows] == majority))},
        }
    elif truth.shape[1] > count and (rows := scored[:, -1] & ~evaluation_set.is_forecast).any():
        constant = {"mean": np.full(len(truth), preprocessing.mean[-1])}
        scores["target"] = target | _errors(quantiles[:, -1], truth[:, -1], constant, rows)
    return scores


def _table(title: str, variables: dict[str, dict[str, Any]]) -> list[str]:
    names = {name: printable(name) for name in variables}
    width = max(len(title), *(len(name) + 2 for name in names.values()))
    heads = ["values", "error", *next(iter(variables.values()))["baselines"], "ratio", "in band"]
    lines = [f"{title:<{width}}" + "".join(f"{head:>13}" for head in heads)]
    for name, each in variables.items():
        ratio = "-" if each["relative_mae"] is None else f"{each['relative_mae']:.2f}"
        errors = (f"{error:.4g}" for error in (each["mae"], *each["baselines"].values()))
        cells = [f"{each['count']:,}", *errors, ratio, f"{each['coverage_90']:.0%}"]
        lines.append(f"{'  ' + names[name]:<{width}}" + "".join(f"{cell:>13}" for cell in cells))
    return lines


def _verdict(scores: dict[str, Any], baseline: str) -> str:
    band = f"The 90% band holds {scores['coverage_90']:.0%} of the values."
    ratio = scores["relative_mae"]
    if ratio is None:
        return f"{baseline} makes no error here, so the model does not beat it. {band}"
    if ratio >= 1:
        return f"The model does NOT beat {baseline}: it has {ratio:.2f} times its error. {band}"
    worse = [
        name
        for name, each in scores.get("variables", {}).items()
        if min(each["baselines"].values()) < each["mae"]
    ]
    but = f" A baseline does better on {quote_all(worse)}." if worse else ""
    return f"The model has {ratio:.2f} times the error of {baseline}. {band}{but}"


def describe_scores(scores: dict[str, Any]) -> str:
    """The scores as tables, each with a sentence that says whether the model is worth using."""
    blocks = [["Each error is the mean absolute error; the model's is that of its median."]]
    for task, (title, methods) in TASKS.items():
        if task in scores:
            verdict = _verdict(scores[task], methods[0].__name__)
            blocks.append([*_table(title, scores[task]["variables"]), verdict])
    if (target := scores.get("target")) and "accuracy" in target:
        accuracy, majority = target["accuracy"], target["baselines"]["majority"]
        verb = "beats" if accuracy > majority else "does NOT beat"
        line = f"Labels of {printable(target['name'])}: {accuracy:.1%} right, which {verb}"
        blocks.append([f"{line} the commonest label's {majority:.1%}."])
    elif target:
        blocks.append([*_table("Target", {target["name"]: target}), _verdict(target, "the mean")])
    return "\n\n".join("\n".join(block) for block in blocks)
