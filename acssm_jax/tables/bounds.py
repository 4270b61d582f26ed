"""A variable's bounds: as the user gives them, and as a scale on which a model can ignore them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from acssm_jax.errors import InputError
from acssm_jax.tables.names import require
from acssm_jax.tables.report import quote

# A variable's name, its lower bound and its upper one.
GivenBounds = tuple[str, float | None, float | None]
FORMS = (
    'Write --bounds share=0:100 (in Python, bounds={"share": (0, 100)}). '
    "An end that is left out, or None, is open."
)


def parse_bounds(given: Any) -> tuple[GivenBounds, ...]:
    """From a mapping of names to pairs, from texts such as "share=0:100", or from this result."""
    items: Any = [] if given is None else given
    if isinstance(items, Mapping):
        items = [(name, *ends) if _is_pair(ends) else {name: ends} for name, ends in items.items()]
    return tuple(map(_parsed, items if isinstance(items, list | tuple) else [items]))


def _is_pair(ends: Any) -> bool:
    return isinstance(ends, list | tuple | np.ndarray) and np.shape(np.array(ends, object)) == (2,)


def _parsed(item: Any) -> GivenBounds:
    parts = item
    if isinstance(item, str):
        name, _, ends = item.rpartition("=")
        parts = [name.strip(), *(end.strip() or None for end in ends.split(":"))]
    try:
        name, *ends = parts
        low, high = (None if end is None else float(end) for end in ends)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"Cannot read the bounds {item!r}. {FORMS}") from None
    low, high = (None if low == -math.inf else low), (None if high == math.inf else high)
    numbers = [end for end in (low, high) if end is not None]
    if name == "" or not numbers or not math.isfinite(numbers[-1] - numbers[0]):
        raise InputError(f"The bounds {item!r} need a name, and a number at one end. {FORMS}")
    if low is not None and high is not None and low >= high:
        raise InputError(
            f"The lower bound of {quote(str(name))}, {low:g}, is not below the upper one, "
            f"{high:g}. {FORMS}"
        )
    return str(name), low, high


@dataclasses.dataclass(frozen=True)
class BoundedScale:
    """A rising map from a bounded variable to a scale on which it may trend freely.

    Zero, or else the bound that is nearest to it, goes to zero, so a value keeps its sign.

    Attributes:
        variable: an index into `Schema.variables`.
        low: the lower bound, if there is one.
        high: the upper bound, if there is one.
        curve: "logit", on which a straight line levels off at either bound; "ceiling", which is
            logarithmic near the upper bound and straight far from it; or "straight", which serves
            a lower bound alone, since the models follow a decay to zero themselves.
        width: to the upper bound, from the lower one or for a ceiling from the least value seen.
        margin: how far past a bound the scale ends, which keeps a value on the bound finite.
        integer: whether values are whole numbers, which they no longer are on the scale.
    """

    variable: int
    low: float | None
    high: float | None
    curve: str = "straight"
    width: float = 1.0
    margin: float = 0.0
    integer: bool = False

    @property
    def ends(self) -> tuple[float, float]:
        """The bounds, with an infinity for an open end."""
        return (
            -math.inf if self.low is None else self.low,
            math.inf if self.high is None else self.high,
        )

    def apply(self, values: Any) -> np.ndarray:
        """From values within the bounds to the scale."""
        return self._unshifted(values) - self._unshifted(np.clip(0.0, *self.ends))

    def restore(self, scaled: Any) -> np.ndarray:
        """The inverse of `apply`. What lies past a bound is put on it."""
        low, high = self.ends
        values = scaled + self._unshifted(np.clip(0.0, low, high))
        if self.curve != "straight":
            with np.errstate(invalid="ignore"):  # A NaN stays one, and needs no warning.
                softplus = np.logaddexp(0, -values / self.width)
            reach = self.width + 2 * self.margin
            below = -reach * np.expm1(-softplus) if self.curve == "logit" else self.width * softplus
            values = np.where(scaled >= self.apply(high), high, high + self.margin - below)
        values = np.where(scaled == 0, 0, np.round(values) if self.integer else values)
        return values.clip(low, high) + 0.0  # Adding zero makes -0.0 plain zero.

    def _unshifted(self, values: Any) -> np.ndarray:
        if self.curve == "straight":
            return np.asarray(values, float)
        low, high = self.ends
        below = high - values + self.margin
        if self.curve == "ceiling":
            return -below - self.width * np.log(-np.expm1(-below / self.width))
        return self.width * np.log((values - low + self.margin) / below)


def straight_scales(given: Sequence[GivenBounds], variables: Sequence[str]) -> list[BoundedScale]:
    """A scale for each of the `variables` that was given bounds."""
    scales = {}
    for typed, low, high in given:
        name = require(typed, variables, "The model", "bounds", "variable")
        if name in scales:
            raise InputError(f"--bounds names {quote(name)} twice. Give both ends in one.")
        scales[name] = BoundedScale(variables.index(name), low, high)
    return list(scales.values())
