"""The four benchmarks: their scores by hand, what they hide, and their figures on real data."""

import copy
import importlib
import json

import chex
import numpy as np
import pandas as pd
import pytest

from acssm_datasets import Dataset, load_fold
from acssm_jax import InputError
from acssm_jax.series.batching import assemble
from experiments import experiment, records
from experiments.contests import BENCHMARKS

LEVELS = np.arange(1, 20) / 20
QUANTILES = [f"q{level:02}" for level in range(5, 100, 5)]


def default_config(name, words):
    return importlib.import_module(f"experiments.configs.{name}").get_config(words)


def made_up(task):
    """Stays whose pulse and pressure follow one wave, on a level that decides the outcome."""
    rng, stays = np.random.default_rng(0), []
    for stay in range(96):
        time, level = np.arange(0.0, 48, 2), rng.normal()
        wave = level + np.sin(time / 3.82) + 0.3 * rng.standard_normal(len(time))
        values = np.column_stack([80 + 10 * wave, 120 - 5 * wave, np.full(len(time), np.nan)])
        values[0, 2] = rng.uniform(20, 90)
        stays.append({"id": str(stay), "time": time, "values": np.float32(values)})
        if task == "mortality":
            stays[-1]["labels"] = np.full(len(time), level > 0.3, np.int32)
        if task == "csdi":
            hidden = np.arange(len(time))[:, None] % 6 == [1, 4, -1]
            stays[-1]["targets"] = np.where(hidden, stays[-1]["values"], np.nan)[:, :2]
            stays[-1]["values"] = np.where(hidden, np.nan, stays[-1]["values"])[:, :2]
    names = ("pulse", "pressure") if task == "csdi" else ("pulse", "pressure", "age")
    splits = {"train": stays[:56], "valid": stays[56:76], "test": stays[76:]}
    classes = ("survived", "died") * (task == "mortality")
    return Dataset(splits, names, names * (task == "csdi"), classes, "hours")


def small_config(task):
    config = default_config("physionet", task)
    config.update(epochs=20, batch_size=8)
    config.data.static = ("age",) * (task != "csdi")
    config.network.update(layers=0, decoder_width=16, dropout=0.0)
    config.network.cell_width = min(config.network.cell_width, 16)
    config.training.update(optimizer="adamw", learning_rate=1e-2, buckets=1, validate_every=20)
    return config


def test_tpatchgnn_averages_each_variable_before_the_variables():
    rows = pd.DataFrame({"variable": list("aaab"), "value": 0.0, "mean": [1, -1, 1, 3]})
    scores = BENCHMARKS["tpatchgnn"].scores(rows.assign(q05=-1, q50=0, q95=1))
    assert (scores["mse"], scores["mae"]) == (5, 2)


def test_csdis_crps_is_twice_the_pinball_loss_over_the_size_of_the_targets():
    # Of a uniform law on 0..1. A value of 2 loses level * (2 - level), and one of -1 the same.
    rows = pd.DataFrame({"value": [2.0, -1.0], **dict(zip(QUANTILES, LEVELS, strict=True))})
    scores = BENCHMARKS["csdi"].scores(rows)
    assert scores["mae"] == 1.5
    assert scores["crps"] == pytest.approx(2 * 2 * (1 - 0.325) / 3)


def test_mortality_scores_the_ranking():
    rows = pd.DataFrame({"label": [1, 0, 1, 0], "probability": [0.9, 0.8, 0.7, 0.1]})
    scores = BENCHMARKS["mortality"].scores(rows)
    assert (scores["auroc"], scores["auprc"]) == pytest.approx((3 / 4, (1 + 2 / 3) / 2))


@pytest.mark.parametrize("task", BENCHMARKS)
def test_neither_the_test_part_nor_what_is_scored_reaches_an_input(task):
    def inputs(dataset, name):
        benchmark = experiment.protocol_of(small_config(task), dataset)
        episode = benchmark.training_episode(np.random.default_rng(0))
        if name == "test":
            episode = benchmark.scored_episode(benchmark.part(name).series)
        batch = assemble(episode, np.arange(20), (48, 48))
        return batch[:2] if name == "test" else batch

    dataset = made_up(task)
    changed = copy.deepcopy(dataset)
    for record in changed.splits["test"]:
        if task == "tpatchgnn":
            record["values"][record["time"] >= 24] *= 3
        else:
            key = "targets" if task == "csdi" else "labels"
            record[key] = 1 - record[key]
    chex.assert_trees_all_equal(inputs(dataset, "test"), inputs(changed, "test"))
    for record in changed.splits["test"]:
        record["values"] *= 7
    np.testing.assert_equal(inputs(dataset, "train"), inputs(changed, "train"))


@pytest.mark.parametrize(
    ("task", "columns"),
    [
        ("tpatchgnn", ["id", "time", "variable", "value", "mean", "std", "q05", "q50", "q95"]),
        ("csdi", ["id", "time", "variable", "value", "mean", "std", *QUANTILES]),
        ("mortality", ["id", "label", "probability"]),
    ],
)
def test_a_run_learns_and_its_predictions_give_its_scores(tmp_path, task, columns):
    metrics = experiment.run(small_config(task), made_up(task), tmp_path, note="A stand-in.")
    rows = pd.read_parquet(tmp_path / "predictions.parquet")
    assert list(rows) == columns and rows["id"].nunique() == 20
    assert records.rescore(tmp_path) == metrics["test"]
    assert json.loads((tmp_path / "metrics.json").read_text())["note"] == "A stand-in."
    if task == "mortality":
        assert metrics["test"]["auroc"] > 0.9
    else:
        best = min(naive["mae"] for naive in metrics["baselines"].values())
        assert metrics["test"]["mae"] < 0.7 * best


@pytest.mark.parametrize("words", ["csdi,amortized", "mortality,paper", "csdi,mortality"])
def test_a_benchmark_takes_no_other_model_protocol_or_task(words):
    with pytest.raises(InputError, match=r"Leave out|Give one"):
        default_config("physionet", words)


def real(data_dir, name, task):
    """The benchmark's sizes, its test part, and the baselines' scores there."""
    config = default_config(name, task)
    benchmark = experiment.protocol_of(config, load_fold(config.data.builder, 0, data_dir)[0])
    part = benchmark.part("test")
    return benchmark, [len(x) for x in benchmark.records.values()], part, benchmark.baselines(part)


def test_tpatchgnns_activity_has_the_known_windows_and_naive_scores(data_dir):
    benchmark, sizes, _, naive = real(data_dir, "activity", "tpatchgnn")
    assert sizes == [3318, 1007, 1075]
    for part, names in (("test", "B04 D02 A01 E04 C02"), ("valid", "B03 C01 C05 D05 B02")):
        assert {record["id"][:3] for record in benchmark.records[part]} == set(names.split())
    assert naive["last_value"]["mse"] == pytest.approx(3.571e-3, abs=5e-7)
    assert naive["last_value"]["mae"] == pytest.approx(3.35e-2, abs=5e-5)


def test_tpatchgnns_physionet_has_the_known_stays_and_naive_scores(data_dir):
    benchmark, sizes, _, naive = real(data_dir, "physionet", "tpatchgnn")
    assert (sizes, len(benchmark.outputs)) == ([7200, 2400, 2400], 37)
    assert min(x["mse"] for x in naive.values()) == pytest.approx(6.40e-3, abs=5e-6)
    assert min(x["mae"] for x in naive.values()) == pytest.approx(3.77e-2, abs=5e-5)


def test_csdi_has_the_known_cells_and_naive_score(data_dir):
    benchmark, sizes, part, naive = real(data_dir, "physionet", "csdi")
    assert (sum(sizes), sizes[0], part.ids[:3]) == (3997, 2797, ["133039", "139758", "134108"])
    stays = [record for each in benchmark.records.values() for record in each]
    assert sum(np.isfinite(record["targets"]).sum() for record in stays) == 129_040
    assert benchmark.scored_episode(part.series).scored.sum() == 25_718
    assert naive["linear"]["mae"] == pytest.approx(0.371, abs=5e-4)


def test_mortality_has_the_known_stays_and_deaths(data_dir):
    dataset, note = load_fold("acssm_physionet_mortality", 0, data_dir)
    deaths = {x["id"]: x["labels"][0] for each in dataset.splits.values() for x in each}
    assert (len(deaths), sum(deaths.values())) == (11_988, 1707)
    assert np.mean(list(deaths.values())) == pytest.approx(0.142, abs=5e-4)
    assert [len(each) for each in dataset.splits.values()] == [9590, 1199, 1199]
    if note:
        pytest.skip("needs the published splits")
    for fold, count in enumerate([154, 171, 167, 172, 202]):
        tested = load_fold("acssm_physionet_mortality", fold, data_dir)[0].splits["test"]
        assert sum(record["labels"][0] for record in tested) == count
