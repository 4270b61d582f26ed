"""JAX's transformations of both models, with the CPU kernels and without, as on an accelerator."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from acssm_jax.core.native import primitives
from acssm_jax.nn import AmortizedModel, Answers, ExactModel, from_grid

SMALL = {"outputs": 2, "classes": 2, "width": 4, "decoder_depth": 1}
MODELS = {
    "amortized": AmortizedModel(**SMALL, bases=2, blocks=1, encoder_depth=1, evaluation_samples=2),
    "exact": ExactModel(**SMALL, coordinates=2, decoder_width=4, scheme="full", rotate=True),
}
# A prime that no size of a weight matrix is a multiple of.
SERIES = ROWS = 7
STEP = 1e-3


def inputs_and_params(model):
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.uniform(0.2, 1, (SERIES, ROWS)), axis=1, dtype=np.float32)
    values = rng.standard_normal((SERIES, ROWS, 2), np.float32)
    context, queries = from_grid(time, values, rng.random(values.shape) < 0.7)
    ones = np.ones_like(values)
    answers = Answers(values, ones, np.zeros(time.shape, np.int32), ones[..., 0])
    shapes = jax.eval_shape(model.init, jax.random.key(0), context, queries)

    def draw(_):
        return jax.tree.map(lambda x: 0.2 * rng.standard_normal(x.shape, np.float32), shapes)

    return (context, queries, answers), *map(draw, range(2))


def mean_loss(model, params, *inputs):
    return model.apply(params, *inputs, method="loss", rngs={"noise": jax.random.key(0)})[
        "loss"
    ].mean()


@pytest.fixture(params=["kernels on", "kernels off"])
def has_kernels(request, monkeypatch):
    if request.param == "kernels off":
        monkeypatch.setattr(primitives, "is_available", lambda: False)
    elif not primitives.is_available():
        pytest.skip("the kernels are not built")
    jax.clear_caches()  # A function that was traced the other way must not be reused.
    yield request.param == "kernels on"
    jax.clear_caches()


@pytest.mark.parametrize("name", MODELS)
def test_forward_mode_and_hessians_agree_with_differences(name, has_kernels):
    model = MODELS[name]
    (context, queries, answers), params, direction = inputs_and_params(model)

    def moved(shift):
        """A point on one line through the parameters and the observed values."""
        shifted = jax.tree.map(lambda x, dx: x + shift * dx, params, direction)
        return shifted, context._replace(values=context.values * (1 + shift)), queries

    def predicted(shift):
        return model.apply(*moved(shift)).mean

    def loss_and_slope(shift):
        loss = jax.checkpoint(lambda shift: mean_loss(model, *moved(shift), answers))
        return jnp.stack(jax.value_and_grad(loss)(shift))

    def assert_tangent_is_difference(function):
        both = jax.vmap(lambda shift: jax.jvp(function, [shift], [jnp.ones_like(shift)]))
        traced = jax.jit(both).trace(ends := np.float32([STEP, -STEP]))
        assert ("acssm_kernel" in str(traced.jaxpr)) == has_kernels
        values, tangents = map(np.asarray, traced.lower().compile()(ends))
        expected = (values[0] - values[1]) / (2 * STEP)
        assert abs(expected).max() > 0.01
        np.testing.assert_allclose(
            tangents.mean(axis=0), expected, 0.02, 0.01 * abs(expected).max()
        )
        return values, tangents

    assert_tangent_is_difference(predicted)
    # Forward over reverse is how `jax.hessian` works. The two modes also give the same slope.
    values, tangents = assert_tangent_is_difference(loss_and_slope)
    np.testing.assert_allclose(values[:, 1], tangents[:, 0], rtol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_on_a_tpu_only_products_of_weights_ask_for_full_precision(name):
    inputs, params, _ = inputs_and_params(MODELS[name])
    traced = jax.jit(lambda x: mean_loss(MODELS[name], x, *inputs)).trace(params)
    lines = traced.lower(lowering_platforms=("tpu",)).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert len(products) > 5
    for line in products:
        sizes = map(int, re.findall(r"(\d+)x", line))
        is_over_rows = any(size % ROWS == 0 for size in sizes)
        assert ("HIGHEST" in line) != is_over_rows, line
