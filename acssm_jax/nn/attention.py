"""One-head masked attention, with memory linear in the length."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

Rows = Float[Array, "batch row width"]
Present = Bool[Array, "batch row"]

# Queries in a block. Its scores stay in a core's cache at the benchmarks' lengths.
BLOCK = 128
# Past this length the whole score matrix is too large to keep on any platform.
LONGEST_PLAIN = 2048
# Finite, so that a series with no observation gives numbers that nothing reads, and not NaN.
MASKED = -1e9


def plain_attention(query: Rows, key: Rows, value: Rows, present: Present, causal: bool) -> Rows:
    """Attend to the present rows; if `causal`, only to those up to each query's own."""
    heads = (x[:, :, None] for x in (query, key, value))
    mask = present[:, None, None, :]
    return jax.nn.dot_product_attention(*heads, mask=mask, is_causal=causal)[:, :, 0]


def _blocks(rows: Float[Array, "row width"]) -> Float[Array, "block query width"]:
    count = -(-len(rows) // BLOCK)
    size = -(-len(rows) // count)
    return jnp.pad(rows, ((0, count * size - len(rows)), (0, 0))).reshape(count, size, -1)


def _scores(block: Array, query: Array, key_t: Array, present: Array, causal: bool) -> Array:
    allowed = present[None]
    if causal:
        position = block * len(query) + jnp.arange(len(query))
        allowed = allowed & (position[:, None] >= jnp.arange(len(present))[None])
    return jnp.where(allowed, (query * len(key_t) ** -0.5) @ key_t, MASKED)


def _forward(causal: bool, series: tuple[Array, ...]) -> tuple[Array, Array]:
    query, key, value, present = series
    key_t = key.T

    def attend(item: tuple[Array, Array]) -> tuple[Array, Array]:
        scores = _scores(*item, key_t, present, causal)
        top = scores.max(axis=1, keepdims=True)
        weights = jnp.exp(scores - top)
        total = weights.sum(axis=1, keepdims=True)
        return weights @ value / total, top + jnp.log(total)

    blocks = _blocks(query)
    output, log_total = jax.lax.map(attend, (jnp.arange(len(blocks)), blocks))
    return output.reshape(-1, value.shape[1])[: len(query)], log_total


def _backward(causal: bool, series: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    query, key, value, present, output, log_total, d_output = series
    key_t, value_t = key.T, value.T

    def attend(
        sums: tuple[Array, Array], item: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        block, queries, outputs, d_outputs, log_totals = item
        weights = jnp.exp(_scores(block, queries, key_t, present, causal) - log_totals)
        expected = (outputs * d_outputs).sum(axis=1, keepdims=True)
        d_scores = weights * (d_outputs @ value_t - expected)
        return (sums[0] + queries.T @ d_scores, sums[1] + d_outputs.T @ weights), d_scores @ key

    items = (jnp.arange(len(log_total)), *map(_blocks, (query, output, d_output)), log_total)
    zeros = jnp.zeros_like(key_t), jnp.zeros_like(value_t)
    (d_key_t, d_value_t), d_query = jax.lax.scan(attend, zeros, items)
    scale = len(key_t) ** -0.5
    return d_query.reshape(-1, len(key_t))[: len(query)] * scale, d_key_t.T * scale, d_value_t.T


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def blockwise_attention(
    query: Rows, key: Rows, value: Rows, present: Present, causal: bool
) -> Rows:
    """`plain_attention`, one block of one series at a time. The backward pass stores no scores."""
    return _blockwise_forward(query, key, value, present, causal)[0]


def _blockwise_forward(
    query: Rows, key: Rows, value: Rows, present: Present, causal: bool
) -> tuple[Rows, tuple[Array, ...]]:
    inputs = (query, key, value, present)
    output, log_total = jax.lax.map(functools.partial(_forward, causal), inputs)
    return output, (*inputs, output, log_total)


def _blockwise_backward(causal: bool, saved: tuple[Array, ...], d_output: Rows) -> tuple:
    return *jax.lax.map(functools.partial(_backward, causal), (*saved, d_output)), None


blockwise_attention.defvjp(_blockwise_forward, _blockwise_backward)


@functools.partial(jax.jit, static_argnames="causal")
def attention(query: Rows, key: Rows, value: Rows, present: Present, causal: bool) -> Rows:
    """Attend by the method that suits the length and the platform."""

    def blockwise(query: Rows, key: Rows, value: Rows, present: Present) -> Rows:
        wide = (x.astype(jnp.promote_types(x.dtype, jnp.float32)) for x in (query, key, value))
        return blockwise_attention(*wide, present, causal).astype(query.dtype)

    if query.shape[1] > LONGEST_PLAIN:
        return blockwise(query, key, value, present)
    plain = functools.partial(plain_attention, causal=causal)
    return jax.lax.platform_dependent(query, key, value, present, cpu=blockwise, default=plain)


def time_encoding(time: Float[Array, "batch row"], width: int) -> Rows:
    """Sines and cosines of time, at frequencies from 1 down to 1e-4."""
    index = jnp.arange(width)[None, None]
    frequency = 1e-4 ** ((index // 2).astype(time.dtype) * 2 / width)
    return jnp.sin(time[..., None] * frequency + (index % 2).astype(time.dtype) * jnp.pi / 2)


class AttentionBlock(nn.Module):
    """Attention, then a feed-forward layer, each with a residual and a norm after it."""

    causal: bool
    dropout: float = 0.0
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, rows: Rows, present: Present) -> Rows:
        dense = functools.partial(nn.Dense, rows.shape[-1], dtype=self.dtype)
        # One mask for all series keeps an update the same on any number of devices.
        drop = nn.Dropout(
            self.dropout, broadcast_dims=(0,), deterministic=not self.has_rng("dropout")
        )
        query, key, value = (dense(use_bias=False)(rows) for _ in range(3))
        attended = dense()(attention(query, key, value, present, self.causal))
        rows = nn.LayerNorm(dtype=self.dtype)(rows + drop(attended))
        fed = dense()(nn.gelu(dense()(rows)))
        return nn.LayerNorm(dtype=self.dtype)(rows + drop(fed))


class AttentionStack(nn.Module):
    """Attention blocks in a loop, so that one block is compiled however many there are."""

    blocks: int
    causal: bool
    dropout: float = 0.0
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, rows: Rows, present: Present) -> Rows:
        loop = nn.scan(
            lambda block, rows, _: (block(rows, present), None),
            variable_axes={"params": 0},
            split_rngs={"params": True, "dropout": True},
            length=self.blocks,
        )
        return loop(AttentionBlock(self.causal, self.dropout, self.dtype), rows, None)[0]
