"""Outcomes that cannot be learned, and what a user should know about those that can."""

from typing import Any

import numpy as np
from jaxtyping import Float

from acssm_jax.errors import InputError

MIN_SERIES = 10  # Two for each fold.
MAX_CLASSES = 100  # The time grows with the classes, and the trees' memory with their square.
RARE = 5  # A class with fewer series gets a note.


def check_outcome(outcome: Float[np.ndarray, " series"], classes: int) -> None:
    """Raise an `InputError` unless there is something to learn. `classes` is 0 for a number."""
    known = outcome[~np.isnan(outcome)]
    if len(known) < MIN_SERIES:
        raise InputError(
            f"the outcome is known for {len(known)} series, and learning it takes at least "
            f"{MIN_SERIES}. Add series, or fit without an outcome."
        )
    if np.isinf(known).any():
        raise InputError("an outcome is infinite. Correct it, or leave its cell empty.")
    if not np.ptp(known):
        raise InputError(
            "every series has the same outcome, so there is nothing to learn. "
            "Add series with another outcome, or fit without one."
        )
    if classes > MAX_CLASSES:
        raise InputError(
            f"the outcome has {classes:,} classes, and the limit is {MAX_CLASSES}. Merge the rare "
            "ones, or pass --outcome-kind number if they are numbers."
        )
    if classes and not np.isin(known, np.arange(classes)).all():
        raise InputError(
            f"the outcome must be a class from 0 to {classes - 1}, or NaN for unknown."
        )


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
