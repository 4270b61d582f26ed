"""The layers' native kernels against plain JAX and Flax. `.ci/sanitize` runs these too."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acssm_jax import Moments, Posterior
from acssm_jax.core import native
from acssm_jax.core.native import primitives
from acssm_jax.nn import attention, convolution, gru, layers, tracks
from acssm_jax.nn.batch import Queries, take_rows

pytestmark = pytest.mark.skipif(not native.library(), reason=native.describe())


def attending(batch, length, width, causal):
    # Rows are absent at random, and in the last series all of them are.
    present = np.random.default_rng(0).random((batch, length)) < 0.8
    present[0, 0], present[-1] = True, False

    def plain(query, key, value):
        allowed = present[:, None] & (np.tri(length, dtype=bool)[None] | (not causal))
        weights = jax.nn.softmax(jnp.where(allowed, query @ key.mT / width**0.5, -1e9))
        return weights @ value * present[..., None]

    ours = functools.partial(attention.attention, present=present, causal=causal)
    return ours, plain, [(batch, length, width)] * 3


def recurring(batch, length, width):
    def plain(drives, weights):
        return gru.plain_gru(3 * drives.swapaxes(0, 1), weights / width).swapaxes(0, 1)

    shapes = [(batch, length, 3 * width), (width, 3 * width)]
    return lambda drives, weights: gru.gru(3 * drives, weights / width), plain, shapes


def convolving(sizes, channels, features, count):
    def ours(images, *params):
        return convolution.image_features(images, [params[:2], params[2:]])

    def plain(images, *params):
        maps = images[..., None]
        for stride, (kernel, bias) in zip((1, 2), (params[:2], params[2:]), strict=True):
            size = len(kernel)
            layer = nn.Conv(len(bias), (size, size), stride, size // 2)
            maps = nn.relu(layer.apply({"params": {"kernel": kernel, "bias": bias}}, maps))
            maps = nn.max_pool(maps, (2, 2), (2, 2))
        return jnp.moveaxis(maps, -1, 1).reshape(count, -1)

    first, second = (sizes[0],) * 2 + (1, channels), (sizes[1],) * 2 + (channels, features)
    return ours, plain, [(count, 8, 16), first, (channels,), second, (features,)]


def as_functions(ours, flaxs, names, *shapes):
    def function(module, rows, *params):
        return module.clone(dtype=rows.dtype).apply(
            {"params": dict(zip(names, params, strict=True))}, rows
        )

    return functools.partial(function, ours), functools.partial(function, flaxs), shapes


def projecting(rows, width, features):
    modules, shapes = (layers.Dense(features), nn.Dense(features)), [(width, features), (features,)]
    return as_functions(*modules, ("kernel", "bias"), (2, rows, width), *shapes)


def normalising(rows, width):
    modules = layers.LayerNorm(), nn.LayerNorm()
    return as_functions(*modules, ("scale", "bias"), (rows, width), (width,), (width,))


def taking(width):
    index = np.array([[0, 2, 2, 9], [1, -1, 0, 1]])
    ours = functools.partial(take_rows, index=index)
    return ours, lambda rows: rows[np.arange(2)[:, None], index.clip(0, 2)], [(2, 3, width)]


def querying(width, rotates, smooth):
    seen = np.array([[0, 0, 1, 3, 3], [2, 2, 9, 1, 0]], np.int32)
    # Some times are zero, and some so long that nothing is left.
    scales = np.array([[0, 1, 1e-4, 1, 1e4], [1, 0, 1, 1, 1]], np.float32)

    def at(is_plain, rows, constants, times):
        def law(real, imag, spread):
            return Moments(real + 1j * imag if rotates else real, jnp.exp(spread))

        filtered, smoothed, initial = law(*rows[:3]), law(*rows[3:]), law(*constants[:3])
        decay = law(jnp.exp(constants[3]), 3 * constants[4], 0.0).mean
        since, until = jnp.exp(times[0]) * scales, jnp.exp(times[1]) * scales[:, ::-1]
        if is_plain:
            first = tuple(x[None, None] for x in initial)
            columns = (x[..., None] for x in (seen, since, until))
            later = smoothed if smooth else None
            mean, var = tracks.plain_at(filtered, first, decay[None, None], *columns, later)[
                "output"
            ]
        else:
            track = tracks.Track(decay, initial, Posterior(filtered, smoothed, *[None] * 4))
            queries = Queries(seen=seen, since=since, until=until, covariates=None)
            mean, var = track.at(queries, smooth=smooth)
        return jnp.stack([mean.real, mean.imag, var])

    shapes = [(6, 2, 3, width), (5, width), (2, 2, 5)]
    return functools.partial(at, False), functools.partial(at, True), shapes


def repeating(width):
    ours = functools.partial(layers.for_each_row, batch=(3, 50))
    return ours, lambda values: jnp.broadcast_to(values, (3, 50, width)), [(width,)]


CASES = {
    "attention": attending(3, 150, 21, causal=False),
    "causal attention": attending(2, 77, 35, causal=True),
    "attention to one row": attending(2, 1, 1, causal=True),
    "gru": recurring(9, 40, 53),
    "gru of one row": recurring(1, 1, 3),
    "many images": convolving((5, 3), 4, 5, 67),
    "three images": convolving((3, 1), 3, 2, 3),
    "dense": projecting(101, 51, 301),
    "narrow dense": projecting(39, 21, 53),
    "dense of no rows": projecting(0, 3, 2),
    "norm": normalising(301, 21),
    "norm of one row": normalising(1, 3),
    "filtered track": querying(19, rotates=False, smooth=False),
    "smoothed track": querying(11, rotates=True, smooth=True),
    "take rows": taking(11),
    "for each row": repeating(13),
}


@functools.partial(jax.jit, static_argnums=0)
def with_gradient(function, args):
    value, pull_back = jax.vjp(function, *args)
    return value, *pull_back(
        jnp.cos(jnp.arange(value.size, dtype=value.dtype)).reshape(value.shape)
    )


def assert_close(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max(initial=1))


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**31))
def test_every_instruction_set_gives_the_plain_values_and_gradients(
    each_instruction_set, name, seed
):
    (ours, plain, shapes), rng = CASES[name], np.random.default_rng(seed)
    single = [rng.standard_normal(shape, np.float32) for shape in shapes]
    double = [x.astype(np.float64) for x in single]
    assert primitives.TARGET in with_gradient.lower(ours, single).as_text()
    for _ in each_instruction_set():
        with jax.enable_x64(True):
            expected = jax.device_get(with_gradient(plain, double))
            assert_close(with_gradient(ours, double), expected, 1e-10)
        assert_close(with_gradient(ours, single), expected, 5e-5)


@pytest.mark.parametrize(
    "name", ["causal attention", "gru", "three images", "narrow dense", "norm", "take rows"]
)
def test_an_ensemble_under_vmap_has_each_members_gradient(name):
    (ours, _, shapes), rng = CASES[name], np.random.default_rng(0)
    stacked = [rng.standard_normal((2, *shape), np.float32) for shape in shapes]
    found = jax.vmap(functools.partial(with_gradient, ours))(stacked)
    assert_close([x[1] for x in found], with_gradient(ours, [x[1] for x in stacked]), 1e-5)


@pytest.mark.parametrize("name", ["attention to one row", "gru of one row", "three images", "norm"])
def test_an_exported_layer_needs_no_kernel(name):
    (ours, _, shapes), rng = CASES[name], np.random.default_rng(0)
    args = [rng.standard_normal(shape, np.float32) for shape in shapes]
    function = jax.jit(functools.partial(with_gradient, ours))
    exported = jax.export.export(function, platforms=["cpu", "cuda"])(args)
    assert primitives.TARGET not in exported.mlir_module()
    assert_close(exported.call(args), with_gradient(ours, args), 1e-5)


@pytest.mark.parametrize(
    ("name", "place", "wrong", "message"),
    [
        ("attention", 2, (3, 149, 21), "value has the wrong shape"),
        ("gru", 1, (53, 53), "weights has the wrong shape"),
        ("three images", 3, (1, 1, 2, 2), "weights1 has the wrong shape"),
        ("three images", 1, (4, 4, 1, 3), "must have an odd size"),
    ],
)
def test_a_wrong_shape_is_an_error(name, place, wrong, message):
    ours, _, shapes = CASES[name]
    args = [np.zeros(wrong if k == place else shape, np.float32) for k, shape in enumerate(shapes)]
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        ours(*args).block_until_ready()


@pytest.mark.parametrize("name", ["causal attention", "gru", "norm"])
def test_a_hessian_times_a_vector_is_the_plain_one(name):
    (ours, plain, shapes), rng = CASES[name], np.random.default_rng(0)
    args = [rng.standard_normal(shape, np.float32) for shape in shapes]

    def product(function):
        gradient = jax.grad(lambda args: jnp.sin(function(*args)).sum())
        return jax.jit(lambda args: jax.jvp(gradient, [args], [args])[1])(args)

    assert_close(product(ours), product(plain), 1e-4)


def test_the_layers_start_from_flaxs_parameters():
    key, rows = jax.random.key(0, impl="rbg"), np.ones((2, 3), np.float32)
    for pair in ((layers.Dense(4), nn.Dense(4)), (layers.LayerNorm(), nn.LayerNorm())):
        np.testing.assert_equal(*(jax.device_get(module.init(key, rows)) for module in pair))
