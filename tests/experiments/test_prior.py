"""The simulator, and the command that pretrains the prior."""

import importlib.resources
import json

import numpy as np
import pandas as pd
import pytest

from acssm_jax.forecasting.structural.prior import WEIGHTS_FILE, shipped_prior
from acssm_jax.stats.perceptron import Perceptron
from experiments.prior import ablation, command
from experiments.prior.examples import examples_of


@pytest.fixture(scope="module")
def unseen():
    return examples_of(99, range(25))


def test_a_table_follows_from_the_seed_and_its_number_alone(unseen):
    first = examples_of(99, range(3))
    np.testing.assert_array_equal(first.features, unseen.features[: len(first.features)])
    assert np.isfinite(unseen.features).all()


def test_the_shipped_prior_is_small_and_beats_the_ensemble_on_tables_that_it_has_not_seen(unseen):
    weights = importlib.resources.files("acssm_jax.forecasting.structural") / WEIGHTS_FILE
    assert len(weights.read_bytes()) < 2_000_000
    assert command.relative_loss(shipped_prior(), unseen) < 0.9


def test_a_tiny_rebuild_learns(tmp_path, unseen):
    command.main([f"--out={tmp_path}/prior.npz", "--tables=60", "--steps=60", "--workers=1"])
    with np.load(tmp_path / "prior.npz") as arrays:
        weights = Perceptron.from_arrays(dict(arrays), "prior")
    assert [x.shape for x in weights.layers] == [x.shape for x in shipped_prior().layers]
    assert command.relative_loss(weights, unseen) < 0.98


def test_a_missing_folder_is_refused_before_any_work(tmp_path, capsys):
    with pytest.raises(SystemExit):
        command.main([f"--out={tmp_path}/none/prior.npz"])
    assert "does not exist" in capsys.readouterr().err


def test_the_ablation_shows_the_prior_and_no_network_on_a_small_table(tmp_path, capsys):
    days = pd.date_range("2024-01-01", periods=80)
    values = np.random.default_rng(0).normal(10, 1, 80)
    pd.DataFrame({"id": "a", "timestamp": days, "y": values}).to_parquet(tmp_path / "a.parquet")
    task = {"name": "a", "file": "a.parquet", "targets": ["y"], "freq": "D", "seasonality": 1}
    task |= {"horizon": 5, "num_windows": 2, "window_step": 5}
    (tmp_path / "tasks.json").write_text(json.dumps([task]))
    ablation.main([str(tmp_path)])
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("| a |"))
    filters, with_prior, with_network, both = map(float, row.split("|")[2:-1])
    assert filters == with_network == 1 != with_prior == both
