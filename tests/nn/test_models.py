"""The three rules that both models keep, and what each can do besides."""

import functools
from typing import NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from acssm_jax import InputError, Moments, Potentials, condition
from acssm_jax.nn import AmortizedModel, Answers, ExactLayer, ExactModel, from_grid
from acssm_jax.nn.tracks import Coordinates

SMALL = {"outputs": 2, "classes": 3, "width": 8}
EXACT = SMALL | {"coordinates": 4, "decoder_width": 8, "time_scales": (0.5, 5.0), "cycles": (3.0,)}
MODELS = {
    "amortized-history": AmortizedModel(**SMALL, bases=3, blocks=2),
    "amortized-full": AmortizedModel(**SMALL, bases=3, blocks=2, scheme="full"),
    "exact-history": ExactModel(**EXACT, layers=2),
    "exact-full": ExactModel(**EXACT, layers=2, rotate=True, scheme="full"),
    "exact-cells": ExactModel(**EXACT, cell_width=8, contrast=2.0),
}
ROWS = 10


class Grid(NamedTuple):
    time: np.ndarray
    values: np.ndarray
    observed: np.ndarray
    padding: np.ndarray


def make_grid(seed=0):
    """Three series. The first has two rows of padding, and its rows 0 and 4 show nothing."""
    rng = np.random.default_rng(seed)
    observed = rng.random((3, ROWS, 2)) < 0.7
    observed[0, [1, 3, 5, 7], 0], observed[0, [0, 4]] = True, False
    padding = np.arange(ROWS) >= np.array([[8], [10], [6]])
    time = np.cumsum(rng.uniform(0.2, 1, (3, ROWS)), axis=1, dtype=np.float32)
    return Grid(time, rng.standard_normal((3, ROWS, 2), np.float32), observed, padding)


@functools.cache
def random_params(model):
    """Far from the start, where layers of zeros would hide a leak."""
    shapes = jax.eval_shape(model.init, jax.random.key(0), *from_grid(*make_grid()))
    rng = np.random.default_rng(1)

    def draw(leaf):
        scale = 0.03 if leaf.ndim == 4 else 0.3
        return scale * rng.standard_normal(leaf.shape, np.float32)

    return jax.tree.map(draw, shapes)


@functools.partial(jax.jit, static_argnums=0)
def _predict(model, params, grid):
    return model.apply(params, *from_grid(*grid))


def predict(model, grid, rows=slice(8)):
    """The first series' predictions."""
    found = _predict(model, random_params(model), grid)
    return jax.tree.map(lambda x: np.asarray(x)[0, rows], found)


def assert_same(first, second):
    chex.assert_tree_all_finite(first)
    chex.assert_trees_all_close(first, second, rtol=1e-4, atol=1e-5)


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]


def test_padding_and_other_series_do_not_change_a_prediction(model):
    grid, other = make_grid(), make_grid(seed=1)
    for mine, theirs in zip(grid, other, strict=True):
        theirs[0, :8] = mine[0, :8]
    other.time[0, 8:], other.values[0, 8:], other.observed[0, 8:] = np.nan, np.nan, True
    assert_same(predict(model, grid), predict(model, other))
    assert_same(predict(model, grid), predict(model, Grid(*(x[:1, :8] for x in grid))))


def test_extra_query_times_do_not_change_a_prediction(model):
    grid, fewer, kept = make_grid(), make_grid(), [1, 2, 3, 5, 6, 7]
    for field in fewer[:3]:
        field[0, :6] = field[0, kept]
    fewer.padding[0, 6:] = True
    assert_same(predict(model, grid, kept), predict(model, fewer, slice(6)))


def test_later_rows_change_a_prediction_only_under_the_full_scheme(model):
    grid, changed = make_grid(), make_grid()
    changed.values[0, 5:] += 3
    changed.time[0, 5:] += 0.5
    before, after = (predict(model, each, slice(5)) for each in (grid, changed))
    if model.scheme == "history":
        assert_same(before, after)
    else:
        assert abs(before.mean - after.mean).max() > 1e-4
    assert abs(predict(model, grid).mean[5:] - predict(model, changed).mean[5:]).max() > 1e-3


@functools.partial(jax.jit, static_argnums=0)
def loss_and_gradient(model, params, grid, truth, weights):
    labels = np.zeros(grid.time.shape, np.int32)
    answers = Answers(truth, weights, labels, weights[..., 0])

    def total(params):
        rngs = {"noise": jax.random.key(0), "dropout": jax.random.key(1)}
        terms = model.apply(params, *from_grid(*grid), answers, method="loss", rngs=rngs)
        return terms["loss"].sum(), terms

    return jax.grad(total, has_aux=True)(params)


def test_a_nan_in_a_masked_slot_changes_neither_loss_nor_gradient(model):
    grid = make_grid()
    grid.observed[2] = False
    hidden = ~grid.observed | grid.padding[..., None]
    weights = np.float32(~grid.observed & ~grid.padding[..., None])
    spoilt = grid._replace(
        time=np.where(grid.padding, np.nan, grid.time), values=np.where(hidden, np.nan, grid.values)
    )
    params = random_params(model)
    clean = loss_and_gradient(model, params, grid, grid.values, weights)
    dirty = loss_and_gradient(
        model, params, spoilt, np.where(weights, grid.values, np.nan), weights
    )
    chex.assert_tree_all_finite(dirty)
    chex.assert_trees_all_equal(clean, dirty)
    assert all(leaf.any() for leaf in jax.tree.leaves(clean[0]))


def test_quantiles_rise_and_probabilities_add_up(model):
    found = predict(model, make_grid())
    assert (np.diff(found.quantiles) > 0).all()
    np.testing.assert_allclose(found.probabilities.sum(axis=-1), 1, rtol=1e-5)


@pytest.mark.parametrize("name", ["amortized-history", "exact-full"])
def test_bfloat16_networks_stay_near_float32_and_answer_in_it(name):
    single, half = (
        predict(MODELS[name].clone(dtype=x), make_grid()) for x in ("float32", "bfloat16")
    )
    assert half.mean.dtype == np.float32
    assert 0 < abs(half.mean - single.mean).max() < 0.1 * (1 + abs(single.mean).max())


def test_feeding_rows_one_at_a_time_gives_the_batch_result():
    model, grid = MODELS["exact-history"], Grid(*(x[:1, :8] for x in make_grid()))
    params, (context, queries) = random_params(model), from_grid(*grid)
    advance, resume = (
        jax.jit(functools.partial(model.apply, method=m)) for m in ("advance", "resume")
    )
    expected, nothing = predict(model, grid), jax.tree.map(lambda x: x[:, -1:], context)
    state = advance(params, nothing)
    for row in range(8):
        if grid.observed[0, row].any():
            index = int(queries.seen[0, row]) - 1
            state = advance(
                params, jax.tree.map(lambda x, k=index: x[:, k : k + 1], context), state
            )
        query = jax.tree.map(lambda x, k=row: x[:, k : k + 1], queries)
        found = resume(params, nothing, query._replace(seen=0 * query.seen), state)
        assert_same(
            *(jax.tree.map(lambda x, k=k: x[k], y) for k, y in (((0, 0), found), (row, expected)))
        )


def test_a_query_between_rows_gets_the_posterior_of_a_row_with_no_precision():
    grid = Grid(*(x[:1, :8] for x in make_grid()))
    seen = np.repeat(grid.observed.any(axis=-1, keepdims=True), 2, axis=-1)
    context, queries = from_grid(grid.time, grid.values, seen)
    potentials = Potentials(context.values, 2.0 * context.observed)
    track, _ = Coordinates((1.0, 4.0), (3.0, 7.0)).init_with_output(
        jax.random.key(0), context.dt, potentials
    )
    rate = np.float32([1, 1 / 4])
    expected = condition(
        np.diff(grid.time, prepend=0),
        rate - 2j * np.pi / np.float32([3, 7]),
        0.0,
        Moments(np.zeros(2), np.ones(2)),
        Potentials(grid.values, 2.0 * seen),
        diffusion=np.sqrt(2 * rate),
    )
    assert_same(track.at(queries, smooth=True), expected.smoothed)
    assert_same(track.at(queries, smooth=False), expected.filtered)


def test_exact_layers_stack_in_another_network():
    class Stacked(nn.Module):
        @nn.compact
        def __call__(self, dt, rows, observed):
            for _ in range(2):
                rows, _ = ExactLayer(coordinates=4, time_scales=(1.0, 10.0))(dt, rows, observed)
            return rows

    grid = make_grid()
    run = jax.jit(
        lambda rows: Stacked().init_with_output(
            jax.random.key(0, impl="rbg"), grid.time, rows, ~grid.padding
        )[0]
    )
    changed = (
        run(grid.values) != run(grid.values + [1, -1] * (np.arange(ROWS) == 3)[:, None])
    ).any(axis=-1)
    assert changed[1, :5].tolist() == [False] * 3 + [True] * 2


def test_amortized_paths_have_the_predicted_marginals_and_are_joined_in_time():
    model, grid = (
        MODELS["amortized-history"].clone(noise_std=1e-3, evaluation_samples=4000),
        make_grid(),
    )
    grid.time[0, 4] = grid.time[0, 3] + 1e-3
    params = jax.tree.map(np.copy, random_params(model))
    params["params"]["dynamics"]["potential_log_var"][:] = -12
    context, queries = from_grid(*(x[:1, :8] for x in grid))
    sample = jax.jit(functools.partial(model.apply, method="sample", num_samples=4000))
    paths = np.asarray(sample(params, context, queries, jax.random.key(0)))[:, 0]
    found = jax.jit(model.apply)(params, context, queries)
    std = np.sqrt(found.sample_var[0] + 1e-6)
    assert (abs(paths.mean(axis=0) - found.mean[0]) < 0.1 * std).all()
    np.testing.assert_allclose(paths.std(axis=0), std, rtol=0.15)
    assert np.corrcoef(paths[:, 3, 0], paths[:, 4, 0])[0, 1] > 0.9


def test_one_evaluation_sample_gives_the_mean_of_many_through_a_linear_decoder():
    many = MODELS["amortized-history"].clone(decoder_depth=0, blocks=1)
    one, grid = many.clone(evaluation_samples=1), make_grid()
    found, expected = (_predict(x, random_params(many), grid) for x in (one, many))
    assert_same(found.mean, expected.mean)
    assert not found.sample_var.any() and (np.diff(found.quantiles) > 0).all()
    with pytest.raises(InputError, match="evaluation_samples is 0"):
        _predict(one.clone(evaluation_samples=0), random_params(many), grid)


def test_negative_times_start_the_state_at_the_first_observation(model):
    early, from_zero = make_grid(), make_grid()
    from_zero.time[0] -= from_zero.time[0, 1]
    early.time[0] = from_zero.time[0] - 50
    (context, queries), expected = from_grid(*early), from_grid(*from_zero)
    assert_same(context.dt[0], expected[0].dt[0])
    assert_same(queries.since[0], expected[1].since[0])
    assert context.dt[0, 0] == queries.since[0, 0] == 0
    if isinstance(model, ExactModel):
        # It is stationary, so where the clock starts cannot matter.
        assert_same(predict(model, early), predict(model, make_grid()))
    else:
        assert abs(predict(model, early).mean).max() < 2 * abs(predict(model, from_zero).mean).max()


def test_the_exact_models_latents_hold_each_value_and_fade_to_the_prior():
    model, grid = MODELS["exact-full"], Grid(*(x[:1, :9] for x in make_grid()))
    grid.padding[0, 8], grid.observed[0, 8], grid.time[0, 8] = False, False, 1e6
    latents = jax.jit(functools.partial(model.apply, method="latents"))
    mean, var = (x[0] for x in latents(random_params(model), *from_grid(*grid)))
    # Two variables have four real coordinates and a rotating pair; two layers have four pairs.
    assert mean.shape == var.shape == (9, 2 * (4 + 2) + 2 * 4 * 2) and mean.dtype == np.float32
    seen = grid.observed[0]
    np.testing.assert_allclose(mean[:, :2][seen], 3 * np.arcsinh(grid.values[0][seen] / 3), 0, 0.02)
    assert_same((mean[8], var[8]), (np.zeros(28), np.ones(28)))


def test_a_series_too_long_for_attention_is_sent_to_the_exact_model():
    def start(time):
        inputs = from_grid(time, jnp.zeros((*time.shape, 2)), jnp.ones((*time.shape, 2), bool))
        return MODELS["amortized-full"].init(jax.random.key(0), *inputs)

    with pytest.raises(InputError, match=r"40,000 observed times.*exact model"):
        jax.eval_shape(start, np.zeros((1, 40_000), np.float32))
