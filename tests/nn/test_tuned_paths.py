"""Each tuned path against its reference implementation, in value and derivatives."""

import functools

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from acssm_jax.nn import attention, convolution, gru
from acssm_jax.nn.decoders import MLPDecoder
from acssm_jax.nn.dynamics import cayley


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape, np.float32)


def assert_alike(plain, tuned, *args):
    def both(function):
        value, pull_back = jax.vjp(function, *args)
        tangent = jax.jvp(function, args, tuple(normal(*x.shape, seed=8) for x in args))[1]
        return value, tangent, pull_back(normal(*value.shape, seed=9))

    found = (jax.jit(functools.partial(both, function))() for function in (plain, tuned))
    chex.assert_trees_all_close(*found, rtol=1e-4, atol=2e-4)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("length", [9, 261])
def test_attention_agrees_with_its_reference(length, causal):
    present = np.arange(length)[None] < np.array([[length], [5]])
    assert_alike(
        lambda *rows: attention.plain_attention(*rows, present, causal),
        lambda *rows: attention.blockwise_attention(*rows, present, causal),
        *(normal(2, length, 4, seed=seed) for seed in range(3)),
    )


def test_gru_agrees_with_its_reference():
    assert_alike(gru.plain_gru, gru.tuned_gru, normal(7, 2, 12), normal(4, 12) / 2)


def test_the_plain_gru_is_flaxs():
    drives, kernel = normal(5, 2, 12), normal(4, 12)
    params = {}
    for gate, picks, echo in zip(
        "rzn", np.split(np.eye(12), 3, 1), np.split(kernel, 3, 1), strict=True
    ):
        params[f"i{gate}"] = {"kernel": picks, "bias": np.zeros(4)}
        params[f"h{gate}"] = {"kernel": echo} | ({"bias": np.zeros(4)} if gate == "n" else {})
    state = jnp.zeros((2, 4))
    for drive in drives:
        state, _ = nn.GRUCell(4).apply({"params": params}, state, drive)
    np.testing.assert_allclose(gru.plain_gru(drives, kernel)[-1], state, atol=1e-5)


@pytest.mark.parametrize(("size", "stride", "side", "channels"), [(5, 1, 24, 1), (3, 2, 12, 3)])
def test_convolution_agrees_with_its_reference(size, stride, side, channels):
    assert_alike(
        functools.partial(convolution.plain_conv_pool, stride=stride),
        functools.partial(convolution.windowed_conv_pool, stride=stride),
        normal(channels, side, side, 2),
        normal(size, size, channels, 4) / 4,
    )


def test_the_decoder_reads_the_sum_that_it_never_makes():
    states, matrix, shift, covariates = (
        normal(3, 2, 5, 4),
        normal(4, 4),
        normal(1, 2, 5, 4),
        normal(2, 5, 1),
    )
    params = {"kernel": normal(5, 6), "bias": normal(1, 1, 1, 6)}
    found = MLPDecoder(6, 4, 0).apply({"params": params}, states, matrix, [shift], covariates)
    inputs = np.concatenate([states @ matrix + shift, np.stack([covariates] * 3)], axis=-1)
    np.testing.assert_allclose(found, inputs @ params["kernel"] + params["bias"], atol=1e-5)


def test_the_basis_is_orthogonal():
    basis = cayley(normal(6, 6))
    np.testing.assert_allclose(basis @ basis.T, np.eye(6), atol=1e-5)
