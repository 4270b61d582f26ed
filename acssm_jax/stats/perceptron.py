"""A multilayer perceptron, as a pure function of its weights that NumPy and JAX both run.

Predicting uses NumPy, and so loads no JAX. `training/perceptron.py` differentiates the same
function.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.series.records import batches

# A NumPy or a JAX array. `array.__array_namespace__()` is the module that goes with it.
AnyArray = Any
Features = Float[np.ndarray, "example feature"]

# Standardised features are clipped, so that an input unlike any in training does no harm.
FEATURE_LIMIT = 6.0
# A feature that varies less than this is constant but for rounding.
LEAST_SPREAD = 1e-4
# So many rows' activations stay in a core's cache.
ROWS_AT_ONCE: Final = 256


def forward(
    layers: Sequence[Float[AnyArray, "input+1 output"]], inputs: Float[AnyArray, "example input"]
) -> Float[AnyArray, "example output"]:
    """ReLU layers, and then a linear one. The last row of each matrix is its bias."""
    xp = inputs.__array_namespace__()
    for layer in layers[:-1]:
        inputs = xp.maximum(inputs @ layer[:-1] + layer[-1], 0)
    return inputs @ layers[-1][:-1] + layers[-1][-1]


class Perceptron(NamedTuple):
    """The layers of `forward`, and how features are standardised for them."""

    centre: Float[np.ndarray, " feature"]
    spread: Float[np.ndarray, " feature"]
    limit: float
    layers: tuple[Float[np.ndarray, "input+1 output"], ...]

    @classmethod
    def untrained(
        cls, features: Features, widths: tuple[int, ...], outputs: int, rng: np.random.Generator
    ) -> Self:
        """A network for features like these, whose outputs start at zero."""
        sizes = (features.shape[1], *widths, outputs)
        layers = [np.zeros((ins + 1, outs), np.float32) for ins, outs in itertools.pairwise(sizes)]
        for layer in layers[:-1]:
            layer[:-1] = rng.normal(0, max(len(layer) - 1, 1) ** -0.5, layer[:-1].shape)
        centre = features.mean(axis=0, dtype=float).astype(np.float32)
        spread = features.std(axis=0, dtype=float).astype(np.float32)
        spread[spread <= LEAST_SPREAD] = np.inf
        return cls(centre, spread, FEATURE_LIMIT, tuple(layers))

    def __call__(self, features: Features) -> Float[np.ndarray, "example output"]:
        """The outputs, in float64, so that they do not depend on the other rows' rounding."""
        layers = [layer.astype(float) for layer in self.layers]
        outputs = np.empty((len(features), layers[-1].shape[1]))
        for rows in batches(len(features), ROWS_AT_ONCE):
            outputs[rows] = forward(layers, self.standardised(features[rows]).astype(float))
        return outputs

    def standardised(self, features: Float[np.ndarray, "*example feature"]) -> np.ndarray:
        """The features as the first layer reads them."""
        scaled = features.astype(np.float32, copy=False) - self.centre
        scaled /= self.spread
        return scaled.clip(-self.limit, self.limit, out=scaled)

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays to save, with names that start with `prefix`."""
        arrays = {"centre": self.centre, "spread": self.spread, "limit": np.array(self.limit)}
        arrays |= {f"layer{index}": layer for index, layer in enumerate(self.layers)}
        return {f"{prefix}/{name}": array for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> Self:
        """The inverse of `to_arrays`. Saved models of format 2 lack the limit, which was 6."""
        depth = sum(name.startswith(f"{prefix}/layer") for name in arrays)
        layers = tuple(arrays[f"{prefix}/layer{index}"] for index in range(depth))
        limit = float(arrays.get(f"{prefix}/limit", 6))
        return cls(arrays[f"{prefix}/centre"], arrays[f"{prefix}/spread"], limit, layers)


class Schedule(NamedTuple):
    """How long and how hard to train. The rate warms up, and then falls in a line to zero."""

    steps: int
    batch_size: int = 256
    learning_rate: float = 3e-3
    weight_decay: float = 0.1
    # The share of features that each example loses, afresh in each step.
    dropout: float = 0.0
