"""Training a `Perceptron` on any loss, with JAX's gradients and Optax's AdamW.

Importing this loads JAX, so the table models import it only when they train.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array, Float

from acssm_jax.stats.perceptron import Features, Perceptron, Schedule, forward
from acssm_jax.training.compiling import Compiled

# Takes a batch's outputs and its part of the targets, and gives each example's loss.
Loss = Callable[[Float[Array, "example output"], Any], Float[Array, " example"]]

# Batches go to the device this many at a time, so one compilation serves any size of data.
STEPS_AT_ONCE = 20
WARM_UP_SHARE, SQUARE_MOMENTUM = 0.03, 0.99


def train(
    network: Perceptron,
    features: Features,
    targets: Any,
    loss: Loss,
    schedule: Schedule,
    rng: np.random.Generator,
) -> Perceptron:
    """A copy of the network that has taken further steps, on batches drawn at random.

    Args:
        network: where to start.
        features: what the network reads of each example.
        targets: a tree of arrays with a row for each example, which `loss` reads.
        loss: a function at the top level of a module, so that its compilation is kept.
        schedule: the steps are rounded up to a multiple of `STEPS_AT_ONCE`.
        rng: draws the batches and the dropped features.
    """
    rounds = -(-schedule.steps // STEPS_AT_ONCE)
    progress = np.linspace(0, 1, rounds * STEPS_AT_ONCE + 2, dtype=np.float32)[1:-1]
    rates = schedule.learning_rate * np.minimum(progress / WARM_UP_SHARE, 1 - progress)
    layers = network.layers
    features, targets = jax.tree.map(np.ascontiguousarray, (features, targets))
    # AdamW starts from zeros. NumPy makes them without compiling one function for each shape.
    shapes = jax.eval_shape(_optimiser(0.0, 0.0).init, layers)
    state = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), shapes)
    for round_rates in rates.reshape(rounds, STEPS_AT_ONCE):
        rows = rng.integers(len(features), size=(STEPS_AT_ONCE, schedule.batch_size))
        inputs = network.standardised(features.take(rows, axis=0))
        if schedule.dropout:
            inputs *= _kept(inputs.shape, schedule.dropout, rng)
            inputs /= 1 - schedule.dropout
        batches = (round_rates, inputs, _rows_of(targets, rows))
        # Waiting for the round before keeps the batches from piling up in memory.
        start = jax.block_until_ready((layers, state))
        layers, state = _steps(loss)(start, np.float32(schedule.weight_decay), batches)
    return network._replace(layers=tuple(np.asarray(layer) for layer in layers))


def _kept(shape: tuple[int, ...], dropout: float, rng: np.random.Generator) -> np.ndarray:
    """The features that dropout spares. Each takes 16 raw bits, which cost less than a float."""
    size = math.prod(shape)
    draws = rng.bit_generator.random_raw(size // 4 + 1).view(np.uint16)[:size]
    return draws.reshape(shape) >= round(dropout * 2**16)


def _rows_of(targets: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda field: field.take(rows, axis=0).astype(np.float32), targets)


def _optimiser(rate: Any, weight_decay: Any) -> optax.GradientTransformation:
    return optax.adamw(rate, b2=SQUARE_MOMENTUM, weight_decay=weight_decay)


@functools.cache
def _steps(loss: Loss) -> Compiled:
    """The function that takes a step on each of some batches."""

    def steps(start: Any, weight_decay: Float[Array, ""], batches: Any) -> Any:
        def step(carried: Any, batch: Any) -> tuple[Any, None]:
            (layers, state), (rate, inputs, targets) = carried, batch
            gradients = jax.grad(lambda own: loss(forward(own, inputs), targets).mean())(layers)
            updates, state = _optimiser(rate, weight_decay).update(gradients, state, layers)
            return (optax.apply_updates(layers, updates), state), None

        return jax.lax.scan(step, start, batches)[0]

    return Compiled(jax.jit(steps))
