"""The training step and prediction, pmapped over every device of every process."""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import multihost_utils
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from acssm_jax.series.batching import (
    EMPTY,
    Batch,
    Shape,
    assemble,
    group_by_shape,
    rounded_up,
    slots,
)
from acssm_jax.series.masking import Episode
from acssm_jax.training.compiling import Compiled
from acssm_jax.training.models import Model
from acssm_jax.training.muon import AXIS

# The context rows and queries that a CPU device predicts in one call: they fit in its cache.
PREDICTED_ROWS = 2048


class Weights(NamedTuple):
    """What a training step changes."""

    params: PyTree
    optimizer: PyTree


def replicate(tree: PyTree) -> PyTree:
    """Give each local device a copy."""
    count = jax.local_device_count()
    return jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), tree)


def unreplicate(tree: PyTree) -> PyTree:
    """Copy the first device's replica to the host, without the gather that `x[0]` would cost."""

    def first(x: Any) -> np.ndarray:
        return np.array(np.asarray(x.addressable_data(0) if isinstance(x, jax.Array) else x)[0])

    return jax.tree.map(first, tree)


def spread(
    members: Int[np.ndarray, " member"], batch_size: int, micro_batch: int
) -> Int[np.ndarray, "device piece place"]:
    """Deal a batch out to all devices, in pieces of at most `micro_batch`, padded with `EMPTY`."""
    devices = jax.device_count()
    share = math.ceil(batch_size / devices)
    fewest = math.ceil(share / (micro_batch or share))
    # One or two more pieces may divide the share with less padding.
    pieces = min(range(fewest, fewest + 3), key=lambda count: math.ceil(share / count) * count)
    places = np.full(devices * pieces * math.ceil(share / pieces), EMPTY)
    places[: len(members)] = members
    return places.reshape(-1, devices).T.reshape(devices, pieces, -1)


def local_batch(
    episode: Episode, places: Int[np.ndarray, "device piece place"], shape: Shape
) -> Batch:
    """Assemble the share of this process, and no other."""
    local = places.reshape(jax.process_count(), -1, *places.shape[1:])[jax.process_index()]
    batch = assemble(episode, local.ravel(), shape)
    return jax.tree.map(lambda x: x.reshape(*local.shape, *x.shape[1:]), batch)


def initialize(model: Model, episode: Episode, seed: int) -> PyTree:
    """Draw a model's first parameters, for the kind of data in `episode`."""
    batch = assemble(episode, np.array([EMPTY]), (1, 1))
    # Threefry takes many times longer to compile, for each parameter.
    key = jax.random.key(seed, impl="unsafe_rbg")
    return jax.device_get(
        Compiled(jax.jit(model.init))(key, batch.context, batch.queries)["params"]
    )


def first_weights(
    model: Model, optimizer: optax.GradientTransformation, episode: Episode, seed: int
) -> Weights:
    """The first parameters, with the optimiser's first state, on the host."""
    params = initialize(model, episode, seed)
    return Weights(params, jax.device_get(Compiled(jax.jit(optimizer.init))(params)))


def train_step(
    model: Model,
    optimizer: optax.GradientTransformation,
    weights: Weights,
    batch: Batch,
    seed: Int[Array, " 2"],
    rate: Float[Array, ""],
) -> tuple[Weights, dict[str, Float[Array, ""]]]:
    """One update, on one device's pieces of a batch. Also returns the batch's summed loss terms."""
    noise, dropout = jax.random.split(jax.random.fold_in(jax.random.key(seed[0]), seed[1]))

    def summed(params: PyTree, piece: Batch) -> tuple[Array, dict[str, Array]]:
        rngs = {"noise": noise, "dropout": dropout}
        terms: Any = model.apply({"params": params}, *piece[:3], method="loss", rngs=rngs)
        terms = {name: jnp.where(piece.filled, term, 0).sum() for name, term in terms.items()}
        return terms["loss"], {**terms, "series": piece.filled.sum().astype(jnp.float32)}

    # Pieces small enough for the cache run faster on a CPU than the whole batch, in less memory.
    by_piece = jax.lax.map(
        lambda piece: jax.grad(summed, has_aux=True)(weights.params, piece), batch
    )
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: x.sum(axis=0), by_piece))
    gradient, terms = unravel(jax.lax.psum(flat, AXIS))
    gradient = jax.tree.map(lambda x: x / terms["series"], gradient)
    updates, state = optimizer.update(gradient, weights.optimizer, weights.params)
    params = jax.tree.map(lambda x, update: x + rate * update, weights.params, updates)
    return Weights(params, state), terms


def pmapped_step(model: Model, optimizer: optax.GradientTransformation) -> Any:
    """`train_step` over all devices. Every argument gains a leading axis of local devices."""
    return jax.pmap(functools.partial(train_step, model, optimizer), axis_name=AXIS)


def packed(tree: PyTree, concatenate: Callable = np.concatenate) -> dict[str, Any]:
    """Join a tree's arrays into one flat array for each dtype."""
    by_dtype = collections.defaultdict(list)
    for leaf in jax.tree.leaves(tree):
        by_dtype[leaf.dtype.name].append(leaf.ravel())
    return {dtype: concatenate(leaves) for dtype, leaves in by_dtype.items()}


def unpacked(flat: dict[str, Any], like: PyTree) -> PyTree:
    """Undo `packed`, for a tree with the shapes and dtypes of `like`."""
    taken = dict.fromkeys(flat, 0)

    def take(leaf: Any) -> Any:
        dtype = leaf.dtype.name
        start, taken[dtype] = taken[dtype], taken[dtype] + leaf.size
        return flat[dtype][start : taken[dtype]].reshape(leaf.shape)

    return jax.tree.map(take, like)


def pmapped_packed_step(
    model: Model, optimizer: optax.GradientTransformation, like: Weights
) -> Any:
    """`pmapped_step` on `packed` weights: each array that a call passes costs the host time."""

    def step(flat: dict[str, Array], *inputs: Any) -> tuple[dict[str, Array], dict[str, Array]]:
        weights, terms = train_step(model, optimizer, unpacked(flat, like), *inputs)
        return packed(weights, jnp.concatenate), terms

    return jax.pmap(step, axis_name=AXIS)


def pmapped_predict(model: Model, method: str = "__call__") -> Any:
    """What a method of the model gives for each local device's pieces of a batch."""

    def run(params: PyTree, batch: Batch) -> PyTree:
        apply = functools.partial(model.apply, {"params": params}, method=method)
        return jax.lax.map(lambda piece: apply(piece.context, piece.queries), batch)

    return jax.pmap(run)


@functools.lru_cache(maxsize=8)
def _compiled_predict(model: Model, method: str) -> Compiled:
    return Compiled(pmapped_predict(model, method))


def predict(
    model: Model, params: PyTree, episode: Episode, buckets: int = 1, method: str = "__call__"
) -> Any:
    """Answer each of the episode's queries, in their order. Every process gets all the answers.

    They are the model's `Prediction`, or the named tuple that another `method` returns.
    """
    params = replicate(params)
    rows_at_once = PREDICTED_ROWS * (1 if jax.default_backend() == "cpu" else 16)
    result = None
    for group, shape in group_by_shape(episode.sizes, buckets):
        share = rounded_up(math.ceil(len(group) / jax.device_count()))
        size = jax.device_count() * max(min(share, rows_at_once // sum(shape)), 1)
        for start in range(0, len(group), size):
            places = spread(group[start : start + size], size, 0)
            batch = local_batch(episode, places, shape)
            found = jax.device_get(_compiled_predict(model, method)(params, batch))
            if jax.process_count() > 1:
                found = multihost_utils.process_allgather(found, tiled=True)
            if result is None:
                result = [np.empty((len(episode.asked), *x.shape[4:]), x.dtype) for x in found]
            index, real = slots(episode.query_offsets, places.ravel(), shape[1])
            for flat, padded in zip(result, found, strict=True):
                flat[index[real]] = padded.reshape(*real.shape, *flat.shape[1:])[real]
    assert result is not None, "an episode has at least one series"
    return type(found)(*result)
