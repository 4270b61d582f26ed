import copy
import importlib
import json

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import acssm_datasets
from acssm_jax.training import step
from acssm_jax.training.optimizers import make_optimizer
from experiments import experiment, scoring
from experiments.benchmarks.models import SHAPES, made_up
from experiments.protocol import Protocol


def default_config(name, words):
    return importlib.import_module(f"experiments.configs.{name}").get_config(words)


@pytest.mark.parametrize("words", ["amortized,extrapolation", "exact,interpolation"])
def test_under_strict_neither_the_test_part_nor_a_hidden_value_leaks(
    wells, wells_config, tmp_path, words
):
    config, changed = wells_config(f"strict,{words}"), copy.deepcopy(wells)
    for record in changed.splits["test"]:
        record["values"] = record["values"] * 7 - 100
    changed.splits["test"].pop()
    first, second = Protocol(config, wells), Protocol(config, changed)
    params = experiment.fit(first, tmp_path / "first").params
    chex.assert_trees_all_equal(params, experiment.fit(second, tmp_path / "second").params)
    np.testing.assert_equal(first.part("test").scaling, second.part("test").scaling)

    def predicted(dataset):
        protocol = Protocol(config, dataset)
        part = protocol.part("test")
        return scoring.run_model(
            protocol.model(), params, part, protocol.scored_episode(part.series)
        )

    before, changed = predicted(wells), copy.deepcopy(wells)
    hidden = np.split(
        before.part.series.observed & ~before.episode.shown, before.part.series.offsets[1:-1]
    )
    for record, cells in zip(changed.splits["test"], hidden, strict=True):
        record["values"] = np.where(cells, np.float32(1e4), record["values"])
    after = predicted(changed)
    assert after.truth.min() > before.truth.max()
    chex.assert_trees_all_equal(before.prediction, after.prediction)


def test_the_papers_protocol_scales_the_test_part_by_its_own_extremes(wells, wells_config):
    for record in wells.splits["test"]:
        record["values"] = record["values"] * 2
    paper, strict = (
        Protocol(wells_config(x), wells).part("test").truth for x in ("paper", "strict")
    )
    np.testing.assert_allclose(
        [np.nanmin(paper, 0), np.nanmax(paper, 0)], [[0, 0], [1, 1]], atol=1e-6
    )
    assert np.nanmax(strict) > 1.5


def test_what_is_hidden_at_test_time_does_not_depend_on_the_seed(wells, wells_config):
    asked = []
    for seed in (0, 1):
        config = wells_config("strict,interpolation")
        config.seed = seed
        protocol = Protocol(config, wells)
        asked.append(protocol.scored_episode(protocol.part("test").series).asked)
    assert len(asked[0]) == 7 * 4
    np.testing.assert_equal(*asked)


@pytest.mark.parametrize(("protocol", "mse"), [("paper", 0.005280), ("strict", 0.006391)])
def test_physionet_has_the_known_count_and_baseline(data_dir, protocol, mse):
    protocol = Protocol(
        default_config("physionet", protocol), acssm_datasets.load("acssm_physionet", data_dir)
    )
    part = protocol.part("test")
    episode = protocol.scored_episode(part.series)
    assert episode.scored.sum() == 306_861
    found = scoring.baseline_scores(protocol, part, episode)["last_value"]["mse"]
    assert found == pytest.approx(mse, abs=5e-7)


@pytest.mark.parametrize(
    ("name", "count"),
    [("physionet", 28_521), ("ushcn", 18_545), ("pendulum", 19_637), ("activity", 1_655_687)],
)
def test_the_amortized_model_is_within_a_tenth_of_the_authors_size(name, count):
    protocol = Protocol(default_config(name, ""), made_up(name, 2, 8))
    batch = step.assemble(protocol.scored_episode(protocol.train.series), np.arange(2), (8, 8))
    shapes = jax.eval_shape(protocol.model().init, jax.random.key(0), *batch[:2])
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == pytest.approx(count, rel=0.1)


@pytest.mark.parametrize(("name", "model"), [("pendulum", "amortized"), ("ushcn", "exact")])
def test_the_training_step_lowers_for_cuda_and_tpu(name, model):
    config = default_config(name, model)
    config.network.dtype = "bfloat16"
    protocol = Protocol(config, made_up(name, 2, SHAPES[name][0]))
    network, optimizer = protocol.model(), make_optimizer(experiment.settings_of(config))
    episode = protocol.training_episode(np.random.default_rng(0))
    batch = step.local_batch(episode, step.spread(np.arange(2), 2, 0), episode.sizes.max(axis=0))
    piece = jax.tree.map(lambda x: x[0, 0], batch)
    params = jax.eval_shape(network.init, jax.random.key(0), *piece[:2])["params"]
    weights = step.Weights(params, jax.eval_shape(optimizer.init, params))
    weights = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), weights)
    weights, seed, rate = step.replicate((weights, np.zeros(2, np.int32), np.float32(0)))
    traced = jax.jit(step.pmapped_step(network, optimizer)).trace(weights, batch, seed, rate)
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "bf16" in text and "xla_cpu" not in text and "lapack" not in text


TASKS = [
    ("physionet", "extrapolation", "amortized", "exact"),
    ("physionet", "interpolation", "amortized", "exact"),
    ("ushcn", "extrapolation", "exact", "amortized"),
    ("ushcn", "interpolation", "amortized", "exact"),
    ("activity", "classification", "amortized", "exact"),
    ("pendulum", "regression", "exact", "amortized"),
]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (name, f"{task},{protocol},{model}")
        for name, task, *models in TASKS
        for protocol, model in zip(("paper", "strict"), models, strict=True)
    ],
)
def test_each_task_learns_on_real_data_and_its_scores_can_be_recomputed(
    data_dir, tmp_path, name, words
):
    config = default_config(name, words)
    config.update(epochs=4, batch_size=4)
    config.data.most_series = 8
    config.training.update(buckets=1, optimizer="adamw", learning_rate=5e-3, validate_every=4)
    small = {"width": 8, "bases": 2, "blocks": 1, "coordinates": 2, "decoder_width": 8, "layers": 1}
    config.network.update({key: small[key] for key in small.keys() & config.network.keys()})
    experiment.run(config, acssm_datasets.load(config.data.builder, data_dir), tmp_path)

    losses = pd.read_json(tmp_path / "log.jsonl", lines=True)["loss"]
    assert losses.iloc[-1] < losses.iloc[0]
    scores = json.loads((tmp_path / "metrics.json").read_text())["test"]
    rows = pd.read_parquet(tmp_path / "predictions.parquet")
    assert rows["id"].nunique() == 8
    if name == "activity":
        assert list(rows) == ["id", "time", "label", "predicted"]
        assert (rows["label"] == rows["predicted"]).mean() == scores["accuracy"]
    else:
        assert list(rows) == ["id", "time", "variable", "value", "mean", "std", "q05", "q95"]
        error = rows["value"] - rows["mean"]
        assert (error**2).mean() == pytest.approx(scores["mse"], rel=1e-12)
        assert error.abs().mean() == pytest.approx(scores["mae"], rel=1e-12)
        assert rows["value"].between(rows["q05"], rows["q95"]).mean() == scores["coverage_90"]
