"""Every score of a prediction.

First come the metrics on plain arrays. Then `Scored` holds a table's held-out values, and
`summarise` reports their errors beside the naive baselines', for each variable, as plain JSON.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.stats.quantiles import level_grid

# Errors below this share of the values are rounding, so that an exact answer ties with another.
ROUNDING = 1e-9
# The CRPS is an integral over levels, of which this many are taken.
CRPS_LEVELS = 100

Values = Float[np.ndarray, "*value"]


def point_scores(guess: Values, truth: Values) -> dict[str, float]:
    """The pooled squared and absolute errors."""
    error = np.asarray(guess, np.float64) - truth
    return {"mse": float(np.mean(error**2)), "mae": float(np.mean(abs(error)))}


def pinball_loss(error: Any, level: Any) -> Any:
    """The quantile loss of each `error`, the truth less the quantile. JAX can differentiate it."""
    return error * (level - (error < 0))


def crps(quantiles: Float[np.ndarray, "value level"], truth: Float[np.ndarray, " value"]) -> float:
    """The mean continuous ranked probability score of quantiles at `LEVELS`.

    That is twice the pinball loss, averaged over all levels.
    """
    levels, weights = level_grid(CRPS_LEVELS)
    losses = [
        pinball_loss(truth - quantiles @ column, level).mean()
        for level, column in zip(levels, weights.T, strict=True)
    ]
    return 2 * float(np.mean(losses))


def coverage(low: Values, high: Values, truth: Values) -> float:
    """The share of values inside their prediction interval, ends included."""
    return float(np.mean((low <= truth) & (truth <= high)))


def interval_score(low: Values, high: Values, truth: Values, level: float) -> Values:
    """Each central interval's width, plus its miss times `2 / (1 - level)` (Winkler, 1972)."""
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return high - low + 2 / (1 - level) * miss


def accuracy(predicted: Int[np.ndarray, "*#value"], labels: Int[np.ndarray, " value"]) -> float:
    """The share of right classes. A negative label is unknown, and does not count."""
    return float(np.mean((predicted == labels)[labels >= 0]))


def log_loss(
    probabilities: Float[np.ndarray, "#value classes"], labels: Int[np.ndarray, " value"]
) -> float:
    """The mean negative log probability of the true class."""
    given = np.take_along_axis(probabilities, labels[:, None], axis=1)
    return float(-np.log(np.maximum(given, np.finfo(float).tiny)).mean())


def auroc(score: Float[np.ndarray, " value"], positive: Bool[np.ndarray, " value"]) -> float:
    """The chance that a positive scores above a negative. A tie counts a half."""
    from sklearn.metrics import roc_auc_score  # Imported late, as that takes a second.

    return float(roc_auc_score(positive, score))


class Scored(NamedTuple):
    """Held-out values, each with its prediction's 5%, 50% and 95% quantiles, in the user's units.

    `baselines` holds naive guesses by name. Errors are divided by the first one's, which also
    stands in wherever another has no guess (NaN).
    """

    series: Int[np.ndarray, " value"]
    variable: Int[np.ndarray, " value"]
    truth: Float[np.ndarray, " value"]
    low: Float[np.ndarray, " value"]
    median: Float[np.ndarray, " value"]
    high: Float[np.ndarray, " value"]
    baselines: dict[str, Float[np.ndarray, " value"]]

    def select(self, values: Bool[np.ndarray, " value"] | Int[np.ndarray, " some"]) -> Self:
        """Some of the values."""
        *arrays, baselines = self
        guesses = {name: guess[values] for name, guess in baselines.items()}
        return type(self)._make([*(np.asarray(array)[values] for array in arrays), guesses])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The values of all parts, of which there is at least one."""
        *arrays, baselines = zip(*parts, strict=True)
        guesses = {
            name: np.concatenate([each[name] for each in baselines]) for name in baselines[0]
        }
        return cls._make([*map(np.concatenate, arrays), guesses])


def _error_ratio(
    error: Float[np.ndarray, " series"], reference: Float[np.ndarray, " series"]
) -> float | None:
    """One error over another, with each series counting once whatever its size or length.

    Each series' two errors are scaled to add up to one before they are summed. Unlike a mean of
    ratios, this stays finite where a short series happens to suit the baseline exactly.
    """
    if not reference.any():
        return None
    both = error + reference
    share = np.mean(error[both > 0] / both[both > 0])
    return float(share / max(1 - share, ROUNDING))


def errors(scored: Scored) -> dict[str, Any]:
    """Score one variable. `mae` pools the values; in ratios and coverage a series counts once."""
    _, series, counts = np.unique(scored.series, return_inverse=True, return_counts=True)
    truth = scored.truth.astype(np.float64)
    rounding = ROUNDING * abs(truth)
    reference = next(iter(scored.baselines.values()))

    def by_series(values: np.ndarray) -> Float[np.ndarray, " series"]:
        return np.bincount(series, values) / counts

    def absolute_error(guess: Float[np.ndarray, " value"]) -> Float[np.ndarray, " value"]:
        error = abs(np.where(np.isnan(guess), reference, guess) - truth)
        return np.where(error <= rounding, 0, error)

    model = absolute_error(scored.median)
    naive = {name: absolute_error(guess) for name, guess in scored.baselines.items()}
    ratios = {name: _error_ratio(by_series(model), by_series(naive[name])) for name in naive}
    inside = (scored.low - rounding <= truth) & (truth <= scored.high + rounding)
    return {
        "count": len(truth),
        "series": len(counts),
        "mae": float(model.mean()),
        "baselines": {name: float(error.mean()) for name, error in naive.items()},
        "relative_mae": next(iter(ratios.values())),
        "relative_to": ratios,
        "coverage_90": float(by_series(inside).mean()),
    }


def overall(variables: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The mean of the variables' scores, with those scores under `variables`."""
    # A variable that never changes is always inside its interval, which would flatter the others.
    changing = [each for each in variables.values() if each["relative_mae"] is not None]
    ratios = [each["relative_mae"] for each in changing]
    counted = changing or list(variables.values())
    coverages = [each["coverage_90"] for each in counted]
    return {
        "relative_mae": float(np.mean(ratios)) if ratios else None,
        "coverage_90": float(np.average(coverages, weights=[each["count"] for each in counted])),
        "variables": variables,
    }


def score_task(variables: Sequence[str], scored: Scored) -> dict[str, Any]:
    """Score each variable that has a value, and all of them together."""
    present = np.unique(scored.variable)
    return overall({variables[k]: errors(scored.select(scored.variable == k)) for k in present})


def summarise(variables: Sequence[str], tasks: Mapping[str, Scored]) -> dict[str, Any]:
    """Score the tasks "forecast" and "impute". A task with no value is left out."""
    return {task: score_task(variables, each) for task, each in tasks.items() if len(each.truth)}
