"""A small multilayer perceptron in NumPy, trained by AdamW on any loss whose gradient is given.

Table models use it in place of Flax: at this size, importing JAX and compiling a step would take
longer than all of the training.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

Features = Float[np.ndarray, "example feature"]
Outputs = Float[np.ndarray, "example output"]
# Takes the examples' indices and the network's outputs for them, and returns d loss / d outputs.
LossGradient = Callable[[Int[np.ndarray, " example"], Outputs], Outputs]

# Standardised features are clipped here, so that an input unlike any in training does no harm.
LARGEST_FEATURE: Final = 6.0
# A feature that varies less than this is constant but for rounding.
LEAST_SPREAD = 1e-4
MOMENTUM, SQUARE_MOMENTUM, EPSILON = 0.9, 0.99, 1e-8
WARM_UP_SHARE = 0.03


class Schedule(NamedTuple):
    """How long and how hard to train. The rate warms up, and then falls in a line to zero."""

    steps: int
    batch_size: int = 256
    learning_rate: float = 3e-3
    weight_decay: float = 0.1
    # The share of features that each example loses, afresh in each step.
    dropout: float = 0.0


@dataclasses.dataclass(frozen=True, eq=False)
class Perceptron:
    """Standardises its features, and passes them through ReLU layers and a linear one.

    The last row of each layer's matrix is its bias.
    """

    centre: Float[np.ndarray, " feature"]
    spread: Float[np.ndarray, " feature"]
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
        centre, spread = features.mean(axis=0, dtype=float), features.std(axis=0, dtype=float)
        spread = np.where(spread > LEAST_SPREAD, spread, np.inf)
        return cls(centre.astype(np.float32), spread.astype(np.float32), tuple(layers))

    def __call__(self, features: Features) -> Outputs:
        """The outputs, in float64, so that they do not depend on the other rows' rounding."""
        return _activations(self.layers, self.standardised(features).astype(float))[-1]

    def standardised(self, features: Features) -> Features:
        """The features as the first layer reads them."""
        scaled = (features.astype(np.float32, copy=False) - self.centre) / self.spread
        return scaled.clip(-LARGEST_FEATURE, LARGEST_FEATURE, out=scaled)

    def trained(
        self,
        features: Features,
        loss_gradient: LossGradient,
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> Self:
        """A copy that has taken further steps, on batches drawn at random."""
        layers = tuple(layer.copy() for layer in self.layers)
        moments = [(np.zeros_like(layer), np.zeros_like(layer)) for layer in layers]
        for step in range(1, schedule.steps + 1):
            batch = rng.integers(len(features), size=schedule.batch_size)
            inputs = self.standardised(features[batch])
            if schedule.dropout:
                inputs *= rng.random(inputs.shape, np.float32) >= schedule.dropout
                inputs /= 1 - schedule.dropout
            activations = _activations(layers, inputs)
            slope = loss_gradient(batch, activations[-1]).astype(np.float32) / len(batch)
            gradients = layer_gradients(layers, activations, slope)
            for layer, gradient, moment in zip(layers, gradients, moments, strict=True):
                _adamw_step(layer, gradient, moment, step, schedule)
        return dataclasses.replace(self, layers=layers)

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays to save, with names that start with `prefix`."""
        layers = {f"{prefix}/layer{index}": layer for index, layer in enumerate(self.layers)}
        return {f"{prefix}/centre": self.centre, f"{prefix}/spread": self.spread, **layers}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], prefix: str) -> Self:
        """The inverse of `to_arrays`."""
        depth = sum(name.startswith(f"{prefix}/layer") for name in arrays)
        layers = tuple(arrays[f"{prefix}/layer{index}"] for index in range(depth))
        return cls(arrays[f"{prefix}/centre"], arrays[f"{prefix}/spread"], layers)


def _activations(layers: tuple[np.ndarray, ...], inputs: Features) -> list[np.ndarray]:
    """The input of each layer, and then the outputs."""
    activations = [inputs]
    for layer in layers:
        result = activations[-1] @ layer[:-1]
        result += layer[-1]
        activations.append(result if layer is layers[-1] else np.maximum(result, 0, out=result))
    return activations


def layer_gradients(
    layers: tuple[np.ndarray, ...], activations: list[np.ndarray], slope: Outputs
) -> list[np.ndarray]:
    """Backpropagate `slope`, the loss's gradient at the outputs, to each layer's matrix."""
    gradients = []
    for depth in reversed(range(len(layers))):
        inputs = activations[depth]
        gradients.append(np.vstack([inputs.T @ slope, slope.sum(axis=0)]))
        if depth:
            slope = (slope @ layers[depth][:-1].T) * (inputs > 0)
    return gradients[::-1]


def _adamw_step(
    layer: np.ndarray,
    gradient: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray],
    step: int,
    schedule: Schedule,
) -> None:
    """Update a layer and its moments in place (Loshchilov and Hutter, 2019)."""
    progress = step / (schedule.steps + 1)
    rate = schedule.learning_rate * min(progress / WARM_UP_SHARE, 1 - progress)
    mean, square = moments
    mean += (1 - MOMENTUM) * (gradient - mean)
    # The small addition keeps an idle unit's moments out of the slow subnormal range.
    square += (1 - SQUARE_MOMENTUM) * (gradient * gradient + EPSILON**2 - square)
    mean += EPSILON**3
    unbiased = (1 - SQUARE_MOMENTUM**step) ** 0.5 / (1 - MOMENTUM**step)
    layer[:-1] *= 1 - rate * schedule.weight_decay
    layer -= rate * unbiased * mean / (np.sqrt(square) + EPSILON)
