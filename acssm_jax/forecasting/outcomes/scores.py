"""Held-out scores of an outcome, beside a constant's, and what a user should know about a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.stats import metrics
from acssm_jax.stats.quantiles import Q05, Q50, Q95

RARE = 5  # A class with fewer series gets a note.


def label_scores(
    probabilities: Float[np.ndarray, "series classes"],
    labels: Int[np.ndarray, " series"],
    base_rates: Float[np.ndarray, " classes"],
) -> dict[str, Any]:
    """Accuracy, log loss and, for two classes, AUROC. The baseline always says `base_rates`."""

    def both(given: Float[np.ndarray, "#series classes"]) -> dict[str, Any]:
        accuracy = metrics.accuracy(given.argmax(axis=1), labels)
        return {"accuracy": accuracy, "log_loss": metrics.log_loss(given, labels)}

    scores = both(probabilities) | {"baseline": both(base_rates[None])}
    if len(base_rates) == 2 and np.ptp(labels):
        scores["auroc"] = metrics.auroc(probabilities[:, 1], labels == 1)
    return scores


def number_scores(
    quantiles: Float[np.ndarray, "series level"], truth: Float[np.ndarray, " series"], guess: float
) -> dict[str, Any]:
    """The median's absolute error and the 90% interval's coverage. The baseline says `guess`."""
    return {
        "mae": float(abs(quantiles[:, Q50] - truth).mean()),
        "coverage": metrics.coverage(quantiles[:, Q05], quantiles[:, Q95], truth),
        "baseline": {"mae": float(abs(guess - truth).mean())},
    }


def outcome_notes(outcome: Float[np.ndarray, " series"], used: int, classes: int) -> list[str]:
    """Notes on the series that were left out, and on rare classes."""
    known, notes = outcome[~np.isnan(outcome)], []
    if unknown := len(outcome) - len(known):
        notes.append(f"The outcome of {unknown:,} series is unknown, so they do not teach it.")
    if used < len(known):
        notes.append(
            f"To bound memory, the outcome was learned from {used:,} of {len(known):,} series."
        )
    if classes and (rare := np.sum(np.bincount(known.astype(int), minlength=classes) < RARE)):
        notes.append(
            f"{rare} of the {classes} classes had fewer than {RARE} series. "
            "The probability of such a class is little more than its base rate."
        )
    return notes


def fence_notes(fenced: Float[np.ndarray, " series"]) -> list[str]:
    """A note on the outcomes that lay beyond the fences of their `NumberScale`, if any did."""
    if not fenced.size:
        return []
    return [
        f"The outcome of {len(fenced):,} series lies far from the rest ({fenced[0]:g}, for one), "
        "so its pull on the fit was limited. If that is a code for unknown, pass it to --missing."
    ]


def verdict(scores: dict[str, Any]) -> list[str]:
    """A note if the model did not beat the best constant on held-out series."""
    name, guess = ("mae", "median") if "mae" in scores else ("log_loss", "base rate")
    if scores[name] < scores["baseline"][name]:
        return []
    return [f"On held-out series the outcome was predicted no better than by its {guess}."]


def describe_outcome_scores(scores: Mapping[str, Any]) -> list[str]:
    """Put an outcome's scores into words.

    Args:
        scores: what `fit_outcome` returned beside the model.

    Returns:
        The lines to print, with the notes last.

    Example:
        >>> scores = {"series": 80, "mae": 1.5, "coverage": 0.9, "baseline": {"mae": 4.0}}
        >>> print(*describe_outcome_scores(scores))
        Outcome, on 80 held-out series: MAE 1.5 (the median: 4), 90% inside the 90% interval.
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
            f"{scores['coverage']:.0%} inside the 90% interval"
        )
    ranking = f", AUROC {scores['auroc']:.3f}" if "auroc" in scores else ""
    return (
        f"accuracy {scores['accuracy']:.1%} (the commonest class: {baseline['accuracy']:.1%}), "
        f"log loss {scores['log_loss']:.3f} (the base rate: {baseline['log_loss']:.3f}){ranking}"
    )
