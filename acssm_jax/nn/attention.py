"""One-head masked attention, with memory linear in the length."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from acssm_jax.core.native.kernel import Arrays, Kernel
from acssm_jax.core.native.primitives import run
from acssm_jax.nn.layers import Dense, LayerNorm, affine
from acssm_jax.nn.precision import weight_product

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


def blockwise_attention(
    query: Rows, key: Rows, value: Rows, present: Present, causal: bool
) -> Rows:
    """`plain_attention`, one block of one series at a time. The backward pass stores no scores."""

    def attend_series(series: tuple[Array, ...]) -> Array:
        queries, key_t, value, present = series

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def attend(item: tuple[Array, Array]) -> Array:
            block, query = item
            allowed = present[None]
            if causal:
                position = block * len(query) + jnp.arange(len(query))
                allowed = allowed & (position[:, None] >= jnp.arange(len(present))[None])
            scores = jnp.where(allowed, query @ key_t, MASKED)
            weights = jnp.exp(scores - jax.lax.stop_gradient(scores).max(axis=1, keepdims=True))
            return weights @ value / weights.sum(axis=1, keepdims=True)

        return jax.lax.map(attend, (jnp.arange(len(queries)), queries))

    # The keys are transposed once: a product with a transpose inside is several times slower.
    series = (_blocks(query * query.shape[-1] ** -0.5), key.mT, value, present)
    return _joined(jax.lax.map(attend_series, series), query.shape[1])


@functools.partial(jax.jit, static_argnames="causal")
def _attention_in_jax(query: Rows, key: Rows, value: Rows, present: Present, causal: bool) -> Rows:
    """Attend by the method that suits the length and the platform."""

    def blockwise(query: Rows, key: Rows, value: Rows, present: Present) -> Rows:
        dtype, wide = query.dtype, jnp.promote_types(query.dtype, jnp.float32)
        query, key, value = (x.astype(wide) for x in (query, key, value))
        return blockwise_attention(query, key, value, present, causal).astype(dtype)

    if query.shape[1] > LONGEST_PLAIN:
        return blockwise(query, key, value, present)
    plain = functools.partial(plain_attention, causal=causal)
    return jax.lax.platform_dependent(query, key, value, present, cpu=blockwise, default=plain)


@functools.cache
def _kernel(causal: bool) -> Kernel:
    def reference(x: Arrays) -> Arrays:
        attended = _attention_in_jax(x["query"], x["key"], x["value"], x["present"][..., 0], causal)
        return {"output": jnp.where(x["present"], attended, 0)}

    return Kernel(
        "causal_attention" if causal else "attention",
        reference,
        lambda shapes: {"output": shapes["query"], "log_total": shapes["present"]},
        saved=lambda output, other: True,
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
        query = affine(rows, weight_product(to_query, to_key.T).astype(rows.dtype))
        attended = attention(query, rows, rows, present, self.causal)
        bias = self.param("bias", nn.initializers.zeros, (1, 1, width)).astype(rows.dtype)
        attended = affine(
            attended, weight_product(to_value, to_output).astype(rows.dtype), bias.ravel()
        )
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
