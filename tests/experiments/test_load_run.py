"""A run opens again from its folder, and answers as it did when it was scored."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import experiments
from acssm_datasets import Dataset
from acssm_jax import InputError
from acssm_jax.training import loop
from experiments import experiment
from experiments.configs import physionet
from experiments.configs.common import base_config

SAMPLES = Path(__file__).with_name("samples")
SMALL = {"width": 4, "bases": 2, "blocks": 1, "encoder_depth": 1, "decoder_depth": 1}
SMALL |= {"coordinates": 2, "decoder_width": 4, "layers": 1, "cell_width": 0, "training_cells": 0}


def made_up(task):
    """Series at times that float32 rounds, in units that are far from any scaled ones."""
    rng, records = np.random.default_rng(0), []
    for index in range(14):
        time = np.float32(np.sort(rng.choice(480, 8, replace=False)) / 10)
        values = rng.normal([80, 1200, 50], [10, 300, 20], (8, 3)).astype(np.float32)
        values[1:, 2], values[2, 1], values[3, 0] = np.nan, np.nan, -1
        record = {"id": f"s{index}", "time": time, "values": values}
        if task == "regression":
            record["values"] = rng.integers(256, size=(8, 8, 8), dtype=np.uint8)
            record["targets"] = values
        if task in ("classification", "mortality"):
            record["labels"] = np.full(8, index % 2, np.int32)
        if task == "csdi":
            masked = np.arange(8)[:, None] % 4 == [1, 3, -1]
            record["targets"] = np.where(masked, values, np.nan)
            record["values"] = np.where(masked, np.nan, values)
        records.append(record)
    names, splits = ("pulse", "urine", "age"), {"train": records[:7], "valid": records[7:10]}
    variables, targets = names * (task != "regression"), names * ("targets" in records[0])
    classes = ("well", "ill") * ("labels" in records[0])
    return Dataset(splits | {"test": records[10:]}, variables, targets, classes, "hours")


def small_config(words):
    task = words.split(",")[0]
    if task in ("tpatchgnn", "csdi", "mortality"):
        config = physionet.get_config(task)
        config.data.static = ("age",) * (task != "csdi")
    else:
        config = base_config("made_up", words, tasks=(task,))
        config.data.update(cut_time=24.0, periods=(24.0,))
    config.update(epochs=2, batch_size=7)
    config.training.update(optimizer="adamw", learning_rate=0.05, buckets=1, validate_every=1)
    config.network.update({name: SMALL[name] for name in SMALL.keys() & config.network.keys()})
    return config


def shown(config, record, scored_times):
    """The part of a record that the task shows."""
    rows = np.ones(len(record["time"]), bool)
    if config.task in ("extrapolation", "tpatchgnn"):
        rows = record["time"] < config.data.cut_time
    elif (config.task, config.protocol) == ("interpolation", "strict"):
        rows = ~np.isin(record["time"], np.float32(scored_times))
    return {"time": record["time"][rows], "values": record["values"][rows]}


def assert_reproduces(run, dataset, workdir):
    table = pd.read_parquet(workdir / "predictions.parquet")
    records = {record["id"]: record for record in dataset.splits["test"]}
    ids, tables = zip(*table.groupby("id"), strict=True)
    # Mortality is scored once, at the end of the second day.
    times = [rows.get("time", [48.0]) for rows in tables]
    inputs = [shown(run.config, records[x], at) for x, at in zip(ids, times, strict=True)]
    for name, answer, rows in zip(ids, run.predict(inputs, times), tables, strict=True):
        if "probability" in rows:
            np.testing.assert_allclose(answer.probabilities[:, 1], rows["probability"], rtol=1e-4)
        elif "predicted" in rows:
            classes = np.array(run.classes)[answer["probabilities"].argmax(axis=1)]
            assert classes.tolist() == rows["predicted"].tolist() and "mean" not in answer
        else:
            cells = np.arange(len(rows)), rows["variable"].map(run.outputs.index).to_numpy()
            offset, scale = (x[cells[1]] for x in run.scored_scale)
            np.testing.assert_allclose(
                (answer.mean[cells] - offset) / scale, rows["mean"], 1e-4, 1e-5
            )
            np.testing.assert_allclose(answer["std"][cells] / scale, rows["std"], 1e-3)
            # The same map takes the scored values back to those of the record.
            record = records[name]
            row = np.searchsorted(record["time"], np.float32(rows["time"]))
            truth = record.get("targets", record["values"])[row, cells[1]]
            np.testing.assert_allclose(rows["value"] * scale + offset, truth, 1e-4, 1e-4)


@pytest.mark.parametrize(
    "words",
    [
        "extrapolation,amortized,paper",
        "extrapolation,exact,strict",
        "interpolation,amortized,strict",
        "interpolation,exact,paper",
        *(f"{x},{y}" for x in ("classification", "regression") for y in ("amortized", "exact")),
        *("tpatchgnn", "csdi", "mortality"),
    ],
)
def test_an_opened_run_reproduces_its_own_predictions(words, tmp_path):
    config = small_config(words)
    dataset = made_up(config.task)
    metrics = experiment.run(config, dataset, tmp_path / "run")
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    run = experiments.load_run(str(moved))
    assert run.config == config and run.epoch == metrics["reported_epoch"]
    assert_reproduces(run, dataset, moved)
    if config.task == "classification":
        last = pd.read_parquet(moved / "predictions.parquet").groupby("id").last()
        assert metrics["test"]["series_accuracy"] == (last["label"] == last["predicted"]).mean()


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory):
    """A run that was stopped in its second epoch, and a record to ask it about."""
    workdir, run_epoch = tmp_path_factory.mktemp("interrupted"), loop.Epochs.run

    def first_epoch_only(self, weights, epoch, on_step):
        if epoch > 1:
            raise KeyboardInterrupt
        return run_epoch(self, weights, epoch, on_step)

    dataset = made_up("extrapolation")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop.Epochs, "run", first_epoch_only)
        experiment.run(small_config("extrapolation,amortized,paper"), dataset, workdir)
    return workdir, dataset.splits["test"][0]


def test_an_interrupted_run_answers_at_any_times_in_any_order(interrupted):
    workdir, record = interrupted
    run, times = experiments.load_run(workdir), np.array([60.0, -5.0, 3.33, 60.0, 20.0])
    nothing = {"time": [], "values": np.zeros((0, 3))}
    answer, alone, unasked, blind = run.predict([record] * 3 + [nothing], [times, [3.33], [], [1]])
    assert run.epoch == 1 and unasked.mean.shape == (0, 3) and np.isfinite(blind.mean).all()
    np.testing.assert_allclose(answer.mean[[2, 3]], [alone.mean[0], answer.mean[0]], rtol=1e-5)
    assert (abs(answer.mean - [80, 1200, 50]) < [60, 900, 60]).all()

    [latent] = run.latents([record], [times])
    # Before the origin the state has its initial law.
    dynamics = run.params["dynamics"]
    assert latent.mean.shape == latent.var.shape == (5, 4)
    np.testing.assert_allclose(latent.mean[1], dynamics["initial_mean"], rtol=1e-5)
    np.testing.assert_allclose(latent.var[1], 10 * np.exp(dynamics["initial_log_var"]), rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "times", "message"),
    [
        ({}, [], "one array of times for each"),
        ({}, [3.0], "flat array of finite numbers"),
        ({}, [[np.nan]], "flat array of finite numbers"),
        ({"values": np.zeros((8, 2))}, [[1]], r"record 0: values has the shape \(8, 2\)"),
        ({"time": -np.arange(8)}, [[1]], "time must ascend"),
    ],
)
def test_a_wrong_record_or_time_is_named(interrupted, change, times, message):
    workdir, record = interrupted
    with pytest.raises(InputError, match=message):
        experiments.load_run(workdir).predict([record | change], times)


def test_a_folder_that_cannot_be_opened_says_why(interrupted, tmp_path):
    with pytest.raises(InputError, match="holds no run's config"):
        experiments.load_run(tmp_path)
    shutil.copytree(interrupted[0], tmp_path, dirs_exist_ok=True)
    for text, message in (("{", "is damaged"), ('{"format_version": 2}', "format version 2")):
        (tmp_path / "predictor.json").write_text(text)
        with pytest.raises(InputError, match=message):
            experiments.load_run(tmp_path)
    shutil.rmtree(tmp_path / "checkpoints")
    with pytest.raises(InputError, match="no checkpoint yet"):
        experiments.load_run(tmp_path)


@pytest.mark.parametrize("model", ["amortized", "exact"])
def test_a_released_run_opens_with_its_data_and_has_its_old_score(model, wells, tmp_path):
    workdir = shutil.copytree(SAMPLES / f"version-1-{model}", tmp_path / "run")
    run = experiments.load_run(workdir)
    assert not (workdir / "predictor.json").exists()
    metrics = experiment.run(run.config, wells, workdir)
    expected = json.loads((workdir / "expected.json").read_text())["2"]
    assert metrics["test"]["mse"] == pytest.approx(expected["mse"], rel=1e-3)
    assert_reproduces(run, wells, workdir)

    shutil.copy(SAMPLES / f"predictor-1-{model}.json", workdir / "predictor.json")
    assert_reproduces(experiments.load_run(workdir), wells, workdir)


def test_a_run_without_its_scaling_refuses_other_data(interrupted, tmp_path):
    workdir = shutil.copytree(interrupted[0], tmp_path / "run")
    (workdir / "predictor.json").unlink()
    with pytest.raises(InputError, match=r"must come from its data.*No data set is named"):
        experiments.load_run(workdir)
    dataset = made_up("extrapolation")
    assert experiments.load_run(workdir, dataset=dataset).outputs == dataset.variables
    dataset.splits["train"][0]["values"] += 1
    with pytest.raises(InputError, match="has changed since"):
        experiments.load_run(workdir, dataset=dataset)


def test_the_worked_example_opens_the_better_run_and_plots_its_latent_paths(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(Path(__file__).parents[2] / "examples/own_data_sweep.py")["main"]()
    # Ponds differ by 3 degrees, so a model that ignores the first day misses by over 2.
    assert found["rate"] == 1e-2 and found["error"] < 1
    assert "| training.learning_rate | mse |" in capsys.readouterr().out
    assert (tmp_path / "latent_paths.png").read_bytes().startswith(b"\x89PNG")
