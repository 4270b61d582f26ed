"""The Pallas kernels, interpreted, against the sequential scan; and what they lower to."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from acssm_jax import Moments, Potentials, condition, moments_scan
from acssm_jax.core.pallas import sweeps

DEVICES = {"tpu": "TPU v5 lite", "cuda": "NVIDIA H100 80GB HBM3"}
KERNEL_CALLS = {"tpu": "@tpu_custom_call", "cuda": "xla.gpu.triton"}


def scanned(args, method):
    return moments_scan(*args[:4], diffusion=args[5], method=method)


def conditioned(args, method):
    return condition(*args[:5], diffusion=args[5], method=method)[:4]


def arguments(batch, length, width, kind="real", dtype=np.float64):
    """The decay is each step's own, the diffusion is shared, and some potentials are missing."""
    rng, shape = np.random.default_rng(0), (batch, length, width)
    dt, decay, precision, var = (
        rng.uniform(0, 2, x).astype(dtype) for x in (shape[:2], shape, shape, width)
    )
    control, seen, turn = rng.normal(size=(3, *shape)).astype(dtype)
    potentials = Potentials(np.where(precision < 0.5, np.nan, seen), precision * (precision >= 0.5))
    decay = decay + 1j * turn if kind == "complex" else decay
    return dt, decay, control, Moments(control[:, 0], var), potentials, var + 1


def with_gradient(function, method):
    def total(args):
        results = function(args, method)
        return sum(jnp.sin(x.real + 2 * x.imag).sum() for x in jax.tree.leaves(results)), results

    return jax.jit(jax.grad(total, has_aux=True))


def assert_as_sequential(function, args):
    found = (with_gradient(function, method)(args) for method in ("pallas", "sequential"))
    chex.assert_trees_all_close(*found, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("function", "shape", "kind"),
    [
        (scanned, (1, 1, 1), "real"),
        (scanned, (3, 70, 5), "complex"),  # three blocks of rows, the last one short
        (conditioned, (3, 37, 347), "real"),  # two tiles of lanes, the last one nearly empty
        (conditioned, (2, 33, 3), "complex"),
    ],
)
def test_values_and_gradients_are_right_at_sizes_that_fit_no_block(function, shape, kind):
    assert_as_sequential(function, arguments(*shape, kind))


def test_a_gpus_blocks_give_the_same_answers(monkeypatch):
    block_for = sweeps.block_for
    monkeypatch.setattr(sweeps, "block_for", lambda _, *sizes: block_for("cuda", *sizes))
    assert_as_sequential(conditioned, arguments(3, 41, 47))


def test_vmap_maps_some_arguments_and_shares_the_others():
    def mapped(args, method):
        axes = (0, 0, 0, Moments(0, None), 0, None)
        return jax.vmap(lambda args: conditioned(args, method), (axes,))(args)

    assert_as_sequential(mapped, arguments(3, 5, 2))


def lowered(function, kind, platform):
    # Later versions of JAX must be told which device they lower for.
    device = jax.sharding.AbstractDevice(DEVICES[platform], 1, platform)
    mesh = jax.sharding.AbstractMesh((), (), abstract_device=device)
    with jax.enable_x64(False), jax.sharding.use_abstract_mesh(mesh):
        traced = with_gradient(function, "pallas").trace(arguments(3, 37, 347, kind, np.float32))
        return traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("platform", KERNEL_CALLS)
@pytest.mark.parametrize(("function", "sweeps"), [(scanned, 1), (conditioned, 2)])
def test_each_sweep_lowers_to_one_kernel_call_each_way(function, sweeps, kind, platform):
    text = lowered(function, kind, platform)
    assert text.count(KERNEL_CALLS[platform]) == 2 * sweeps
    assert "stablehlo.while" not in text
    assert ("stablehlo.exponential" in text) == (kind == "complex")


@pytest.mark.parametrize("platform", KERNEL_CALLS)
def test_auto_does_not_pick_them(platform):
    traced = with_gradient(scanned, "auto").trace(arguments(1, 2, 1))
    assert KERNEL_CALLS[platform] not in traced.lower(lowering_platforms=(platform,)).as_text()
