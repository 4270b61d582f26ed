"""Held-out scores of an outcome, beside those of a guess that reads no series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.series.metrics import Q50, coverage


def auroc(score: Float[np.ndarray, " series"], positive: Bool[np.ndarray, " series"]) -> float:
    """The chance that a positive series scores above a negative one. A tie counts a half."""
    negatives = np.sort(score[~positive])
    below = np.searchsorted(negatives, score[positive], side="left")
    up_to = np.searchsorted(negatives, score[positive], side="right")
    return float(np.mean(below + up_to) / (2 * len(negatives)))


def label_scores(
    probabilities: Float[np.ndarray, "series classes"],
    labels: Int[np.ndarray, " series"],
    base_rates: Float[np.ndarray, " classes"],
) -> dict[str, Any]:
    """Accuracy, log loss and, for two classes, AUROC. The baseline always says `base_rates`."""
    given = np.maximum(probabilities[np.arange(len(labels)), labels], np.finfo(float).tiny)
    scores = {
        "accuracy": float(np.mean(probabilities.argmax(axis=1) == labels)),
        "log_loss": float(-np.log(given).mean()),
        "baseline": {
            "accuracy": float(np.mean(base_rates.argmax() == labels)),
            "log_loss": float(-np.log(base_rates[labels]).mean()),
        },
    }
    if len(base_rates) == 2 and np.ptp(labels):
        scores["auroc"] = auroc(probabilities[:, 1], labels == 1)
    return scores


def number_scores(
    quantiles: Float[np.ndarray, "series level"], truth: Float[np.ndarray, " series"], guess: float
) -> dict[str, Any]:
    """The median's absolute error and the 90% band's coverage. The baseline says `guess`."""
    return {
        "mae": float(abs(quantiles[:, Q50] - truth).mean()),
        "coverage": coverage(quantiles, truth),
        "baseline": {"mae": float(abs(guess - truth).mean())},
    }


def describe_outcome_scores(scores: Mapping[str, Any]) -> list[str]:
    """Put an outcome's scores into words.

    Args:
        scores: what `fit_outcome` returned beside the model.

    Returns:
        The lines to print, with the notes last.

    Example:
        >>> scores = {"series": 80, "mae": 1.5, "coverage": 0.9, "baseline": {"mae": 4.0}}
        >>> describe_outcome_scores(scores)
        ['Outcome, on 80 held-out series: MAE 1.5 (the median: 4), 90% inside the 90% band.']
    """
    lines = [f"Outcome, on {scores['series']:,} held-out series: {_describe(scores)}."]
    if "early" in scores:
        lines.append(f"Asked in the first half of a typical series: {_describe(scores['early'])}.")
    return [*lines, *scores.get("notes", ())]


def _describe(scores: Mapping[str, Any]) -> str:
    baseline = scores["baseline"]
    if "mae" in scores:
        return (
            f"MAE {scores['mae']:.4g} (the median: {baseline['mae']:.4g}), "
            f"{scores['coverage']:.0%} inside the 90% band"
        )
    ranking = f", AUROC {scores['auroc']:.3f}" if "auroc" in scores else ""
    return (
        f"accuracy {scores['accuracy']:.1%} (the commonest class: {baseline['accuracy']:.1%}), "
        f"log loss {scores['log_loss']:.3f} (the base rate: {baseline['log_loss']:.3f}){ranking}"
    )
