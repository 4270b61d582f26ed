"""The compiled sweeps against their reference implementations. `.ci/sanitize` runs these too."""

import functools
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acssm_jax import Moments, Potentials, condition, moments_scan, sample_paths
from acssm_jax.core import native
from acssm_jax.core.native import primitives

pytestmark = pytest.mark.skipif(not native.library(), reason=native.describe())

# Each argument's shape, for results of shape (2, T, d): all its own, or shared as far as can be.
LAYOUTS = {
    "full": lambda t, d: [
        (2, t),
        (2, t, d),
        (2, t, d),
        (2, d),
        (2, d),
        (2, t, d),
        (2, t, d),
        (2, t, d),
    ],
    "shared": lambda t, d: [(t,), (d,), (), (d,), (), (2, t, d), (t, d), (t, 1)],
}


def arguments(seed, shapes, dtype, rotates, scale=1.0):
    """Random arguments, of which some entries are zero, stiff, sharp or missing."""
    rng = np.random.default_rng(seed)

    def positive(shape, *special):
        values = rng.uniform(0.2, 2, shape)
        for value in special:
            values = np.where(rng.random(shape) < 0.15, value, values)
        return values.astype(dtype)

    def signed(shape):
        real, imag = rng.normal(size=(2, *shape)).astype(dtype)
        return real + 1j * imag if rotates else real

    dt, decay, control, mean, var, target, precision, diffusion = shapes
    decay = dtype(scale) * (positive(decay, 0, 1e6) + signed(decay).imag * (1j if rotates else 0))
    precision = positive(precision, 0, 0, 1e3)
    potentials = Potentials(np.where(precision == 0, np.nan, signed(target)), precision)
    initial = Moments(signed(mean), positive(var, 0))
    return positive(dt, 0), decay, signed(control), initial, potentials, positive(diffusion)


def scanned(args, method):
    return moments_scan(*args[:4], diffusion=args[5], method=method)


def conditioned(args, method):
    return condition(*args[:5], diffusion=args[5], method=method)[:4]


@functools.partial(jax.jit, static_argnums=(0, 2))
def with_gradient(function, args, method):
    """The results, and their pull-back along a direction that differs from entry to entry."""

    def direction(x):
        angle = np.arange(x.size).reshape(x.shape)
        return (np.exp(1j * angle) if jnp.iscomplexobj(x) else np.cos(angle)).astype(x.dtype)

    results, pull_back = jax.vjp(lambda args: function(args, method), args)
    return results, pull_back(jax.tree.map(direction, results))


def assert_close(found, expected, tolerance):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(ours).all()
        size = np.abs(theirs).max(initial=1)
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * size)


def widened(tree):
    return jax.tree.map(lambda x: np.asarray(x, np.result_type(x, np.float64)), tree)


@pytest.mark.parametrize(
    ("function", "layout", "length", "width", "rotates"),
    [
        (scanned, "full", 5, 19, False),
        (scanned, "shared", 1, 3, True),
        (scanned, "full", 3, 531, False),  # more than one tile
        (conditioned, "full", 5, 23, True),
        (conditioned, "full", 1, 1, False),
        (conditioned, "shared", 600, 37, False),  # enough work for two threads
        (conditioned, "shared", 4, 6, True),
    ],
)
@settings(max_examples=6)
@given(seed=st.integers(0, 2**31), scale=st.sampled_from([1.0, 1e-6, 0.1, 30.0]))
def test_every_instruction_set_gives_the_reference_values_and_gradients(
    each_instruction_set, function, layout, length, width, rotates, seed, scale
):
    single = arguments(seed, LAYOUTS[layout](length, width), np.float32, rotates, scale)
    expected = with_gradient(function, widened(single), "sequential")
    for _ in each_instruction_set():
        assert_close(with_gradient(function, widened(single), "native"), expected, 1e-9)
        found = with_gradient(function, single, "native")
        assert found[0][-1][1].dtype == np.float32
        assert_close(found, expected, 5e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 6e-7), (np.float64, 1e-15)])
def test_exp_sine_and_log_are_right_to_a_few_roundings(each_instruction_set, dtype, tolerance):
    rng, one = np.random.default_rng(0), np.ones(1, dtype)
    rate, sizes = np.linspace(-30, 30, 999, dtype=dtype), np.geomspace(1e-9, 1e9, 999, dtype=dtype)
    decay = rate + 1j * sizes * rng.choice([-one[0], one[0]], 999)
    start = Moments(np.ones_like(sizes), np.zeros_like(sizes))
    seen = Potentials(np.ones((999, 1, 1), dtype), sizes[:, None, None])
    for _ in each_instruction_set():
        kept = moments_scan(one, decay, dtype(0), start, method="native").mean[0]
        np.testing.assert_allclose(kept, np.exp(-widened(decay)), rtol=tolerance)
        span = moments_scan(one, sizes, dtype(1), Moments(start.var, start.var), method="native")
        expected = -np.expm1(-widened(sizes)) / sizes
        np.testing.assert_allclose(span.mean[0], expected, rtol=tolerance)
        found = condition(0 * one, one, dtype(0), Moments(one, 0 * one), seen, method="native")
        expected = np.log(widened(sizes) / (2 * np.pi)) / 2
        np.testing.assert_allclose(found.log_evidence, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("length", "width", "rotates"), [(700, 1, False), (1, 3, False), (130, 19, False), (9, 5, True)]
)
def test_every_instruction_set_draws_the_paths_that_jax_draws(
    each_instruction_set, length, width, rotates
):
    args = arguments(0, LAYOUTS["full"](length, width), np.float32, rotates)
    posterior, key = condition(*args[:5], diffusion=args[5]), jax.random.key(7)
    expected = sample_paths(key, posterior, 20, method="sequential")
    assert primitives.TARGET in sample_paths.lower(key, posterior, 20).as_text()
    for _ in each_instruction_set():
        assert_close(sample_paths(key, posterior, 20), expected, 1e-5)


@pytest.mark.parametrize("rotates", [False, True])
def test_native_paths_have_the_loops_gradient_and_map_over_keys(rotates):
    def drawn(args, method):
        posterior = condition(*args[:5], diffusion=args[5])
        keys = jax.random.split(jax.random.PRNGKey(0), 2)
        return jax.vmap(lambda key: sample_paths(key, posterior, 3, method=method))(keys)

    args = arguments(0, LAYOUTS["shared"](4, 2), np.float32, rotates)
    expected = with_gradient(drawn, args, "sequential")
    assert_close(with_gradient(drawn, args, "native"), expected, 1e-4)
    assert_close(drawn(args, "native"), expected[0], 1e-5)


def test_another_generator_or_float64_is_left_to_jax():
    args = arguments(0, LAYOUTS["full"](3, 2), np.float32, False)[:5]
    single, double, key = condition(*args), condition(*widened(args)), jax.random.key(0)
    with jax.threefry_partitionable(False):
        assert primitives.TARGET not in sample_paths.lower(key, single, 1).as_text()
    for case in ((key, double), (jax.random.key(0, impl="rbg"), single)):
        assert primitives.TARGET not in sample_paths.lower(*case, 1).as_text()


def test_nan_is_passed_on_and_growth_overflows_to_infinity(each_instruction_set):
    decay, start = np.array([np.nan, -1e4, np.inf]), Moments(np.ones(3), np.ones(3))
    for _ in each_instruction_set():
        mean = moments_scan(np.ones(1), decay, 1.0, start, method="native").mean
        np.testing.assert_array_equal(mean[0], [np.nan, np.inf, 0])


@pytest.mark.parametrize("shape", [(2, 0, 3), (0, 4, 3), (2, 4, 0)])
def test_empty_axes_give_empty_results_and_gradients(shape):
    batch, _, width = shape
    shapes = [shape[:2], shape, shape, (batch, width), (batch, width), shape, shape, ()]
    args = arguments(0, shapes, np.float64, False)
    (filtered, _, evidence, _), (gradient,) = with_gradient(conditioned, args, "native")
    assert filtered.mean.shape == scanned(args, "native").var.shape == gradient[1].shape == shape
    np.testing.assert_array_equal(evidence, np.zeros(batch))


@pytest.fixture
def small():
    return arguments(1, LAYOUTS["shared"](3, 2), np.float64, False)


@pytest.mark.parametrize("field", range(4))
def test_each_field_alone_has_the_gradient_that_it_has_among_all(small, field):
    def alone(args, method):
        return conditioned(args, method)[field]

    def among_all(args, method):
        fields = conditioned(args, method)
        others = sum(x.sum() for x in jax.tree.leaves(fields))
        return jax.tree.map(lambda x: x + 0 * others, fields[field])

    assert_close(*(with_gradient(f, small, "native") for f in (alone, among_all)), 1e-12)


def test_a_field_that_nothing_reads_is_not_computed(small):
    text = jax.jit(lambda args: conditioned(args, "auto")[0]).lower(small).as_text()
    (call,) = (line for line in text.splitlines() if primitives.TARGET in line)
    assert "filtered" in call and not any(x in call for x in ("smoothed", "future", "evidence"))


def smoothed_by(args):
    dt, _, *rest = args
    return lambda decay: conditioned((dt, decay, *rest), "native")[1]


def test_second_derivatives_of_condition_match_finite_differences(small):
    gradient = jax.jit(jax.grad(lambda decay: (smoothed_by(small)(decay).mean ** 2).sum()))
    decay, steps = np.array([0.3, 1.1]), 1e-6 * np.eye(2)
    expected = [(gradient(decay + step) - gradient(decay - step)) / 2e-6 for step in steps]
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(gradient))(decay), expected, rtol=1e-6, atol=1e-9)


def test_transformations_compose(small):
    function, decays = smoothed_by(small), np.array([[0.3, 1.1], [0.0, 2.0], [0.7, 0.1]])
    gradient = jax.grad(lambda decay: (function(decay).mean ** 2).sum())
    expected = np.stack([gradient(decay) for decay in decays])
    np.testing.assert_allclose(jax.vmap(gradient, 1)(decays.T), expected)
    np.testing.assert_allclose(jax.pmap(gradient)(decays[:1]), expected[:1])
    assert jax.vmap(gradient)(decays[:0]).shape == (0, 2)
    with jax.disable_jit():
        np.testing.assert_allclose(gradient(decays[0]), expected[0])
    mapped = jax.checkpoint(jax.vmap(function))
    np.testing.assert_allclose(jax.grad(lambda x: (mapped(x).mean ** 2).sum())(decays), expected)
    modes = (jax.jit(mode(mapped))(decays) for mode in (jax.jacfwd, jax.jacrev))
    chex.assert_trees_all_close(*modes, atol=1e-12)


def test_the_means_map_from_the_control_can_be_transposed():
    def mean(control):
        return moments_scan(np.ones(3), 0.0, control, Moments(0.0, 1.0)).mean

    # With no decay the mean is a running sum, whose transpose is one from the end.
    (found,) = jax.linear_transpose(mean, np.ones((3, 1)))(np.array([[1.0], [10.0], [100.0]]))
    np.testing.assert_allclose(found[:, 0], [111, 110, 100])


def test_a_shared_decay_has_the_same_gradient_under_shard_map(small):
    def loss(decay, control):
        return moments_scan(small[0], decay, control, small[3]).mean.sum()

    mesh = jax.make_mesh((1,), ("series",), (jax.sharding.AxisType.Auto,))
    sharded = jax.shard_map(
        lambda *args: jax.lax.psum(loss(*args), "series"),
        mesh=mesh,
        in_specs=(jax.P(), jax.P("series")),
        out_specs=jax.P(),
    )
    args = np.ones(2), np.ones((2, 3, 2))
    np.testing.assert_allclose(jax.jit(jax.grad(sharded))(*args), jax.grad(loss)(*args))


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_a_cpu_is_given_the_kernel(small, platform):
    traced = jax.jit(jax.grad(lambda x: smoothed_by(small)(x).mean.sum())).trace(np.ones(2))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert text.count(primitives.TARGET) == (2 if platform == "cpu" else 0)
    assert "stablehlo.while" not in text


def test_an_exported_program_needs_no_kernel(small):
    function = jax.jit(smoothed_by(small))
    exported = jax.export.export(function)(np.ones(2))
    assert primitives.TARGET not in exported.mlir_module()
    chex.assert_trees_all_close(exported.call(np.ones(2)), function(np.ones(2)))


@pytest.mark.parametrize(
    ("kernel", "names", "shape", "dtype", "message"),
    [
        ("sweeps", "decay filtered.second", (4, 3), np.float32, "decay has the wrong shape"),
        ("sweeps", "decay filtered.second", (1, 4, 2), np.float32, "decay has the wrong shape"),
        ("sweeps", "decay filtered.second", (4, 2), np.int8, "decay has the wrong dtype"),
        ("sweeps", "decay filtered.second", (2,), np.float32, "at least two axes"),
        ("sweeps", "decay other", (4, 2), np.float32, "filtered is missing"),
        ("sweeps", "decay", (4, 2), np.float32, "has no name"),
        ("sweeps_adjoint", "filtered.second d_decay", (5, 2), np.float32, "wrong shape"),
        ("paths", "decay paths", (4, 3), np.float32, "decay has the wrong shape"),
        ("nothing", "a b", (4, 2), np.float32, "not in the library"),
    ],
)
def test_the_library_refuses_a_wrong_shape_or_type(kernel, names, shape, dtype, message):
    assert primitives.is_available()
    call = jax.ffi.ffi_call(primitives.TARGET, jax.ShapeDtypeStruct((4, 2), np.float32))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        call(np.zeros(shape, dtype), kernel=kernel, names=names).block_until_ready()


def test_without_the_kernels_auto_runs_and_native_names_the_cause():
    code = """
import sys
from acssm_jax.core import native
print(native.describe(), "jax" in sys.modules)
from acssm_jax import moments_scan
import numpy as np
print(moments_scan(np.ones(2), 0.0, 3.0, (0.0, 0.0)).mean[-1, 0])
moments_scan(np.ones(2), 0.0, 3.0, (0.0, 0.0), method="native")
"""
    environment = os.environ | {native.VARIABLE: "off"}
    ran = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert ran.stdout.decode().splitlines() == [
        "plain JAX, without the native CPU kernels: ACSSM_KERNELS is 'off' False",
        "6.0",
    ]
    assert "ValueError: method is 'native', but this is plain JAX" in ran.stderr.decode()


def test_a_jax_that_refuses_the_kernels_gets_a_warning_and_plain_jax(monkeypatch):
    monkeypatch.setattr(jax.ffi, "register_ffi_target", lambda *args: None)
    monkeypatch.setattr(primitives, "_register_rules", primitives._register_rules.__wrapped__)
    monkeypatch.delattr(primitives.partial_eval, "dce_rules")
    with pytest.warns(UserWarning, match="slower reference implementations run instead"):
        assert not primitives.is_available.__wrapped__()
