"""Work folders that already hold something: a run of an earlier release, or somebody's files."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from acssm_datasets import Dataset
from acssm_jax import InputError
from experiments import experiment

SAMPLES = Path(__file__).with_name("samples")
WORDS = {"amortized": "strict,amortized", "exact": "strict,exact,interpolation"}


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in paths}


def stored_run(model, workdir, without=()):
    """Copy a version 1 work folder, as if it were older than the `data` fields `without`."""
    shutil.copytree(SAMPLES / f"version-1-{model}", workdir, dirs_exist_ok=True)
    recorded = json.loads((workdir / "config.json").read_text())
    for name in without:
        del recorded["data"][name]
    (workdir / "config.json").write_text(json.dumps(recorded))
    return json.loads((workdir / "expected.json").read_text())


def assert_trains_on(config, wells, workdir, expected):
    for epochs, scores in expected.items():
        config.epochs = int(epochs)
        found = experiment.run(config, wells, workdir)["test"]
        assert {name: found[name] for name in scores} == pytest.approx(scores, rel=1e-3)


def test_a_version_1_run_trains_on_and_then_refuses_changed_data(wells, wells_config, tmp_path):
    config = wells_config(WORDS["amortized"])
    assert_trains_on(config, wells, tmp_path, stored_run("amortized", tmp_path))
    before = contents(tmp_path)
    wells.splits["train"][3]["values"][1, 0] += 1e-3
    with pytest.raises(InputError, match=r"data has changed.*Put the earlier data back"):
        experiment.run(config, wells, tmp_path)
    assert contents(tmp_path) == before


def test_the_fingerprint_stays_what_stored_checkpoints_hold():
    from experiments.workdir import fingerprint

    record = {"id": "a", "time": np.float32([1]), "values": np.float32([[2]])}
    dataset = Dataset({"train": [record]}, ("depth",), (), (), "days")
    hashed = b'[["depth"], []]train a time (1,)\0\0\x80\x3ftrain a values (1, 1)\0\0\0\x40'
    assert fingerprint(dataset) == hashlib.sha256(hashed).hexdigest()


def test_a_field_that_a_version_1_run_lacks_takes_the_old_behaviour(
    wells, wells_config, tmp_path, capsys
):
    config = wells_config(WORDS["exact"])
    config.data.update(noise=2.0, periods=(3.0,))
    expected = stored_run("exact", tmp_path, without=("noise", "periods"))
    assert_trains_on(config, wells, tmp_path, expected)
    assert "older than data.noise, which stays 0.0" in capsys.readouterr().err
    assert config.data.noise == 2.0


def test_a_field_that_a_run_lacks_is_refused_if_it_was_set_by_name(wells_config, tmp_path):
    from experiments.workdir import resumed_config

    config = wells_config(WORDS["exact"])
    config.data.noise = 2.0
    stored_run("exact", tmp_path, without=("noise",))
    with pytest.raises(InputError, match=r"--config\.data\.noise=0\.0"):
        resumed_config(tmp_path, config, given=["data.noise"])


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        (
            WORDS["exact"],
            "add '--config.network.time_scales=(1.0, 6.0)' --config.training.learning_rate=0.01 "
            "--config.epochs=2",
        ),
        ("exact", "give the config file of wells with :interpolation,exact,strict"),
    ],
)
def test_after_defaults_change_the_refusal_says_what_resumes(
    wells, wells_config, tmp_path, words, cure
):
    config = wells_config(words)
    config.network.time_scales, config.training.learning_rate = (2.0, 9.0), 0.5
    stored_run("exact", tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError) as refusal:
        experiment.run(config, wells, tmp_path)
    assert str(refusal.value).endswith(cure) and contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("config.json", '{"model": "mine", "epochs": 3}'),
        ("config.json", "[1, 2]"),
        ("config.json", "// not JSON"),
        ("metrics.json", "{}"),
        ("log.jsonl", "{}"),
        ("predictions.parquet", "mine"),
        ("predictions.png", "mine"),
        ("learning_curve.png", "mine"),
        ("checkpoints/5/weights.pt", "mine"),
    ],
)
def test_somebodys_own_file_in_a_work_folder_is_not_replaced(
    wells, wells_config, tmp_path, name, text
):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"holds {name.split('/')[0]}, which a run would replace"):
        experiment.run(wells_config(), wells, tmp_path)
    assert contents(tmp_path) == {tmp_path / name: text.encode()}
    assert not (tmp_path / ".lock").exists()


def test_a_url_does_not_become_a_local_work_folder(wells, wells_config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="is a URL"):
        experiment.run(wells_config(), wells, Path("gs:///run"))
    assert not list(tmp_path.iterdir())
