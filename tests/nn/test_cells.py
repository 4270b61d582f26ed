"""The decoder that variables share, and the sample of cells that trains it."""

import jax
import numpy as np
import pytest

from acssm_jax import InputError
from acssm_jax.nn import Answers, ExactModel, from_grid
from acssm_jax.nn.cells import sample_cells

FIELDS = {"outputs": 3, "width": 4, "coordinates": 2, "decoder_width": 8, "cell_width": 8}


def test_cells_are_drawn_in_proportion_to_their_weights():
    weights = np.float32([[[0, 1, 0], [0, 0, 0], [3, 0, 2], [0, 0, 0]], np.zeros((4, 3))])
    for start in (0.01, 0.5, 0.99):
        cells, each = jax.jit(sample_cells, static_argnums=1)(weights, 6, start)
        drawn = np.zeros((4, 3))
        np.add.at(drawn, (np.asarray(cells.query[0]), np.asarray(cells.variable[0])), 1)
        np.testing.assert_array_equal(drawn, weights[0])
        np.testing.assert_array_equal(each, [1, 0])


def test_a_sample_that_hits_each_cell_by_its_weight_gives_the_whole_loss():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((1, 4, 3), np.float32)
    hidden = np.array([[[0, 0, 0], [1, 0, 1], [0, 0, 0], [0, 1, 0]]], bool)
    inputs = from_grid(np.float32([[1, 2, 4, 5]]), values, ~hidden)
    none = np.zeros((1, 4), np.int32)
    answers = Answers(np.where(hidden, values, np.nan), np.float32(hidden), none, np.float32(none))
    fields = FIELDS | {"output_weights": (1.0, 2.0, 3.0), "error_weights": (0.1, 0.5, 2.0)}
    whole, sampled = (ExactModel(**fields, scheme="full", training_cells=n) for n in (0, 6))
    shapes = jax.eval_shape(whole.init, jax.random.key(0), *inputs)
    params = jax.tree.map(lambda x: 0.3 * rng.standard_normal(x.shape, np.float32), shapes)

    def loss(model):
        return jax.jit(lambda: model.apply(params, *inputs, answers, method="loss"))()["loss"]

    assert loss(whole) > 0
    np.testing.assert_allclose(loss(sampled), loss(whole), rtol=1e-5)


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"outputs": 2}, "input variables"), ({"cell_width": 0, "training_cells": 4}, "cell_width")],
)
def test_fields_that_do_not_suit_the_shared_decoder_are_refused(fields, message):
    inputs = from_grid(np.float32([[1]]), np.ones((1, 1, 3), np.float32), np.ones((1, 1, 3), bool))
    with pytest.raises(InputError, match=message):
        jax.eval_shape(ExactModel(**FIELDS | fields).init, jax.random.key(0), *inputs)


def test_filters_that_do_not_learn_get_no_gradient_and_all_else_does():
    rng, none = np.random.default_rng(0), np.zeros((1, 4), np.int32)
    values = rng.standard_normal((1, 4, 3), np.float32)
    inputs = from_grid(np.float32([[1, 2, 4, 5]]), values, values > -0.5)
    answers = Answers(values, np.ones_like(values), none, np.float32(none))
    model = ExactModel(**FIELDS, learn_filters=False)
    shapes = jax.eval_shape(model.init, jax.random.key(0), *inputs)
    params = jax.tree.map(lambda x: 0.3 * rng.standard_normal(x.shape, np.float32), shapes)
    gradient = jax.grad(lambda x: model.apply(x, *inputs, answers, method="loss")["loss"].sum())
    found = jax.jit(gradient)(params)["params"]
    assert not any(leaf.any() for leaf in jax.tree.leaves(found.pop("variable_layer")))
    assert all(leaf.any() for leaf in jax.tree.leaves(found))
