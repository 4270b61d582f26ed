"""A decoder that is shared by all variables, and decodes one cell at a time.

A cell is one variable at one query. What the network learns of a common variable, such as how far
to trust a stale value, then serves a rare one too, and training pays only for the cells that are
known, which in clinical data are one in six.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from acssm_jax.nn.batch import take_rows
from acssm_jax.nn.layers import Dense
from acssm_jax.nn.quantiles import Estimates, QuantileDecoder, Readout

# What a cell reads of its query: numbers that are meant for its variable alone, and shared ones.
OWN_CHANNELS, SHARED_CHANNELS = 4, 24
EMBEDDING = 16


class Cells(NamedTuple):
    """Some cells of each series."""

    query: Int[Array, "batch cell"]
    variable: Int[Array, "batch cell"]

    def of(
        self, grid: Float[Array, "batch query variable *rest"]
    ) -> Float[Array, "batch cell *rest"]:
        """Pick these cells from an array that has them all."""
        batch, _, variables, *rest = grid.shape
        return take_rows(grid.reshape(batch, -1, *rest), self.query * variables + self.variable)


def sample_cells(
    weights: Float[Array, "batch query variable"], count: int, start: Float[Array, ""] | float
) -> tuple[Cells, Float[Array, " batch"]]:
    """Draw `count` cells of each series in proportion to `weights`, by systematic sampling.

    Also returns the weight that each draw stands for. With `start` uniform in (0, 1), a weighted
    sum over the draws is an unbiased estimate of that over all cells.
    """
    # Two short cumulative sums, over queries and then within one, cost less than one long one.
    through = jnp.cumsum(weights.sum(axis=-1), axis=-1)
    each = through[:, -1] / count
    points = (jnp.arange(count) + start) * each[:, None]
    query = jnp.minimum((through[:, None] < points[..., None]).sum(axis=-1), through.shape[1] - 1)
    within = jnp.cumsum(take_rows(weights, query), axis=-1)
    rest = points - take_rows(through, query) + within[..., -1]
    # Rounding must not carry a point past the query's last known cell.
    rest = jnp.minimum(rest, within[..., -1])
    return Cells(query, (within < rest[..., None]).sum(axis=-1)), each


class CellDecoder(nn.Module):
    """A gated network over each query's features, then one `QuantileDecoder` for every cell."""

    classes: int
    width: int
    depth: int
    cell_width: int
    dropout: float = 0.0
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self,
        features: Float[Array, "batch query feature"],
        own: Float[Array, "batch query variable own"],
        estimates: Estimates,
        cells: Cells | None = None,
    ) -> Readout:
        """Decode every cell, or only `cells`, which then take the place of the queries."""
        batch, queries, variables, _ = own.shape
        hidden = self._summary(features)
        zeros = nn.initializers.zeros
        channels = Dense(variables * OWN_CHANNELS, kernel_init=zeros, dtype=self.dtype)(hidden)
        channels = channels.reshape(batch, queries, variables, -1).astype(jnp.float32) / 4
        shared = Dense(SHARED_CHANNELS, dtype=self.dtype)(hidden)
        embedding = self.param("embedding", nn.initializers.normal(0.5), (variables, EMBEDDING))

        def picked(grid: Array) -> Array:
            return cells.of(grid) if cells else grid.reshape(batch, -1, *grid.shape[3:])

        if cells:
            shared = take_rows(shared, cells.query)
            embedding = jax.nn.one_hot(cells.variable, variables) @ embedding
        else:
            shared = jnp.repeat(shared, variables, axis=1)
            embedding = jnp.tile(embedding, (batch, queries, 1))
        channels = picked(channels)
        # The first channel is added to the prediction, so that other variables act on it directly.
        columns = Estimates(
            [*(picked(mean)[..., None] for mean in estimates.means), channels[..., :1]],
            (*estimates.first_weights, 1.0),
            picked(estimates.staleness)[..., None],
        )
        decoder = QuantileDecoder(1, 0, self.cell_width, 2, dtype=self.dtype)
        inputs = jnp.concatenate([picked(own), channels, shared, embedding], axis=-1)
        mean, quantiles, _ = decoder(inputs, columns)
        if not cells:
            mean, *quantiles = (x.reshape(batch, queries, variables) for x in (mean, *quantiles))
        logits = jnp.zeros((batch, queries, 0))
        if self.classes:
            logits = Dense(self.classes, kernel_init=zeros)(hidden)
        return Readout(mean, quantiles, logits)

    def _summary(
        self, features: Float[Array, "batch query feature"]
    ) -> Float[Array, "batch query width"]:
        """Gates multiply, which is how a value is weighed by whether it is fresh."""
        drop = nn.Dropout(
            self.dropout, broadcast_dims=(0,), deterministic=not self.has_rng("dropout")
        )
        hidden = Dense(self.width, dtype=self.dtype)(features)
        for _ in range(self.depth - 1):
            gate, value = (Dense(self.width, dtype=self.dtype)(hidden) for _ in range(2))
            hidden += Dense(self.width, dtype=self.dtype)(drop(nn.silu(gate) * value))
        return drop(nn.RMSNorm(use_scale=False, dtype=self.dtype)(hidden))
