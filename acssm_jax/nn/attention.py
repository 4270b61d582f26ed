"""One-head masked attention, with memory linear in the length."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from acssm_jax.core.native.kernel import Arrays, Kernel
from acssm_jax.core.native.primitives import run
from acssm_jax.nn.layers import Dense, LayerNorm, affine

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
    query, key, value = (x[:, :, None] for x in (query, key, value))
    mask = present[:, None, None, :]
    return jax.nn.dot_product_attention(query, key, value, mask=mask, is_causal=causal)[:, :, 0]


def _blocks(rows: Rows) -> Float[Array, "batch block query width"]:
    batch, length, width = rows.shape
    count = -(-length // BLOCK)
    size = -(-length // count)
    padded = jnp.pad(rows, ((0, 0), (0, count * size - length), (0, 0)))
    return padded.reshape(batch, count, size, width)


def _joined(blocks: Float[Array, "batch block query width"], length: int) -> Rows:
    return blocks.reshape(len(blocks), -1, blocks.shape[-1])[:, :length]


def _scores(block: Array, query: Array, key_t: Array, present: Array, causal: bool) -> Array:
    allowed = present[None]
    if causal:
        position = block * len(query) + jnp.arange(len(query))
        allowed = allowed & (position[:, None] >= jnp.arange(len(present))[None])
    return jnp.where(allowed, query @ key_t, MASKED)


# Both passes take their transposes ready made: a product with one inside is several times slower.
def _forward(causal: bool, series: tuple[Array, ...]) -> tuple[Array, Array]:
    queries, key_t, value, present = series

    def attend(item: tuple[Array, Array]) -> tuple[Array, Array]:
        scores = _scores(*item, key_t, present, causal)
        top = scores.max(axis=1, keepdims=True)
        weights = jnp.exp(scores - top)
        total = weights.sum(axis=1, keepdims=True)
        return weights @ value / total, top + jnp.log(total)

    return jax.lax.map(attend, (jnp.arange(len(queries)), queries))


def _backward(causal: bool, series: tuple) -> tuple[tuple[Array, Array], Array]:
    key, key_t, value_t, present, blocks = series

    def attend(
        sums: tuple[Array, Array], item: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        block, query, query_t, d_output, d_output_t, expected, log_total = item
        weights = jnp.exp(_scores(block, query, key_t, present, causal) - log_total)
        d_scores = weights * (d_output @ value_t - expected)
        return (sums[0] + query_t @ d_scores, sums[1] + d_output_t @ weights), d_scores @ key

    zeros = jnp.zeros_like(key_t), jnp.zeros_like(value_t)
    return jax.lax.scan(attend, zeros, (jnp.arange(len(blocks[0])), *blocks))


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def blockwise_attention(
    query: Rows, key: Rows, value: Rows, present: Present, causal: bool
) -> Rows:
    """`plain_attention`, one block of one series at a time. The backward pass stores no scores."""
    return _blockwise_forward(query, key, value, present, causal)[0]


def _blockwise_forward(
    query: Rows, key: Rows, value: Rows, present: Present, causal: bool
) -> tuple[Rows, tuple[Array, ...]]:
    queries = _blocks(query * query.shape[-1] ** -0.5)
    inputs = (queries, key.mT, value, present)
    outputs, log_total = jax.lax.map(functools.partial(_forward, causal), inputs)
    return _joined(outputs, query.shape[1]), (queries, key, value, present, outputs, log_total)


def _blockwise_backward(causal: bool, saved: tuple[Array, ...], d_output: Rows) -> tuple:
    queries, key, value, present, outputs, log_total = saved
    d_outputs = _blocks(d_output)
    expected = (outputs * d_outputs).sum(axis=-1, keepdims=True)
    blocks = (queries, queries.mT, d_outputs, d_outputs.mT, expected, log_total)
    inputs = (key, key.mT, value.mT, present, blocks)
    (d_key_t, d_value_t), d_queries = jax.lax.map(functools.partial(_backward, causal), inputs)
    d_query = _joined(d_queries, key.shape[1]) * key.shape[-1] ** -0.5
    return d_query, d_key_t.mT, d_value_t.mT, None


blockwise_attention.defvjp(_blockwise_forward, _blockwise_backward)


@functools.partial(jax.jit, static_argnames="causal")
def _attention_in_jax(query: Rows, key: Rows, value: Rows, present: Present, causal: bool) -> Rows:
    """Attend by the method that suits the length and the platform."""

    def blockwise(query: Rows, key: Rows, value: Rows, present: Present) -> Rows:
        wide = (x.astype(jnp.promote_types(x.dtype, jnp.float32)) for x in (query, key, value))
        return blockwise_attention(*wide, present, causal).astype(query.dtype)

    if query.shape[1] > LONGEST_PLAIN:
        return blockwise(query, key, value, present)
    plain = functools.partial(plain_attention, causal=causal)
    return jax.lax.platform_dependent(query, key, value, present, cpu=blockwise, default=plain)


@functools.cache
def _kernel(causal: bool) -> Kernel:
    def twin(attend: Callable[..., Rows], x: Arrays) -> Arrays:
        attended = attend(x["query"], x["key"], x["value"], x["present"][..., 0], causal)
        return {"output": jnp.where(x["present"], attended, 0)}

    return Kernel(
        "causal_attention" if causal else "attention",
        functools.partial(twin, _attention_in_jax),
        lambda shapes: {"output": shapes["query"], "log_total": shapes["present"]},
        saved=lambda output, other: True,
        forward_twin=functools.partial(twin, plain_attention),
    )


def attention(query: Rows, key: Rows, value: Rows, present: Present, causal: bool) -> Rows:
    """`plain_attention` at the present rows and zero at the others, natively on a CPU."""
    return run(_kernel(causal), query=query, key=key, value=value, present=present[..., None])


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
        dense = functools.partial(Dense, rows.shape[-1], dtype=self.dtype)
        # One mask for all series keeps an update the same on any number of devices.
        drop = nn.Dropout(
            self.dropout, broadcast_dims=(0,), deterministic=not self.has_rng("dropout")
        )
        width, init = rows.shape[-1], nn.initializers.lecun_normal()
        to_query, to_key, to_value, to_output = (
            self.param(name, init, (width, width)) for name in ("query", "key", "value", "output")
        )
        # With one head the four projections fold into two, which halves the products for each row.
        query = affine(rows, (to_query @ to_key.T).astype(rows.dtype))
        attended = attention(query, rows, rows, present, self.causal)
        bias = self.param("bias", nn.initializers.zeros, (1, 1, width)).astype(rows.dtype)
        attended = affine(attended, (to_value @ to_output).astype(rows.dtype), bias.ravel())
        rows = LayerNorm(dtype=self.dtype)(rows + drop(attended))
        fed = dense()(nn.gelu(dense()(rows)))
        return LayerNorm(dtype=self.dtype)(rows + drop(fed))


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
