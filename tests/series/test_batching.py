import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from acssm_jax.nn import from_grid
from acssm_jax.series import batching, masking
from acssm_jax.training import step


@given(
    sizes=st.lists(st.tuples(st.integers(0, 300), st.integers(0, 300)), min_size=1, max_size=60),
    batch_size=st.integers(1, 20),
    devices=st.integers(1, 8),
    micro_batch=st.integers(0, 5),
    buckets=st.integers(1, 3),
)
def test_every_series_gets_one_place_that_holds_it(
    sizes, batch_size, devices, micro_batch, buckets
):
    sizes = np.array(sizes)
    # Shapes from half of the series, as when a later epoch outgrows the first.
    shapes, placed = batching.choose_shapes(sizes[::2], buckets), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "device_count", lambda: devices)
        for members, shape in batching.plan_batches(
            sizes, shapes, batch_size, np.random.default_rng(0)
        ):
            places = step.spread(members, batch_size, micro_batch)
            assert len(places) == devices and (sizes[members] <= shape).all()
            placed += places[places != batching.EMPTY].tolist()
    assert sorted(placed) == list(range(len(sizes)))
    groups = batching.group_by_shape(sizes, buckets)
    assert sorted(np.concatenate([members for members, _ in groups])) == list(range(len(sizes)))
    assert all((sizes[members] <= shape).all() for members, shape in groups)


def test_a_batch_is_what_the_padded_grid_gives_and_holds_no_hidden_value(make_series):
    series = make_series([[1, 2, 4, 7, 8]], [[10, 20, 30, 40, 50]])
    shown = np.array([False, True, False, True, False])
    batch = batching.assemble(
        masking.split_rows(series, shown, shown | True), np.array([0]), (2, 5)
    )
    assert batch.context.values.ravel().tolist() == [20, 40]
    assert batch.context.dt.tolist() == [[2, 5]]
    expected = [[[0, 1, 1, 2, 2]], [[1, 0, 2, 0, 1]], [[1, 5, 3, 0, 0]]]
    grid = from_grid(series.time[None], series.values[None], shown[None, :, None])[1]
    assert [x.tolist() for x in batch.queries[:3]] == [x.tolist() for x in grid[:3]] == expected


def test_steps_stay_exact_at_times_that_float32_cannot_hold(make_series):
    series = make_series([1.7e9 + np.array([0, 1, 3])], [[1, 2, 3]])
    batch = batching.assemble(masking.mask_nothing(series), np.array([0]), (3, 3))
    assert batch.context.dt[0, 1:].tolist() == [1, 2]


def test_a_forecast_from_a_random_origin_never_reads_its_own_row(make_series):
    series = make_series([np.arange(30)] * 20, [np.arange(30)] * 20)
    episode = masking.mask_around(series, np.full(20, 15.0), 10, np.random.default_rng(0))
    batch = batching.assemble(episode, np.arange(20), (30, 30))
    asked = batch.answers.weights[..., 0] > 0
    assert (batch.queries.since[asked] >= 1).all() and not batch.queries.until.any()
    assert len(np.unique(batch.queries.seen[asked])) > 10


def test_thinning_keeps_each_series_weight(make_series):
    series = make_series([np.arange(40), np.arange(3)], [np.ones(40), np.ones(3)])
    episode = masking.mask_nothing(series).thinned(8, np.random.default_rng(0))
    assert episode.sizes[:, 1].tolist() == [8, 3]
    assert np.bincount(series.owner[episode.asked], episode.weight).tolist() == [40, 3]


def test_thinning_by_importance_is_unbiased_and_always_keeps_what_matters_most(make_series):
    series = make_series([np.arange(5)] * 2000, [np.ones(5)] * 2000)
    importance = np.tile([0, 1, 1, 2, 12], 2000)
    episode = masking.mask_nothing(series).thinned_by(importance, 2, np.random.default_rng(0))
    assert episode.sizes[:, 1].max() == 2
    assert np.bincount(episode.asked % 5)[[0, 4]].tolist() == [0, 2000]
    weights = np.bincount(episode.asked % 5, episode.weight) / 2000
    np.testing.assert_allclose(weights, [0, 1, 1, 1, 1], atol=0.15)
