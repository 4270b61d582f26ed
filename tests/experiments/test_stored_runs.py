"""Work folders of each format version, as a release wrote them, still open and train on."""

import json
import shutil
from pathlib import Path

import pytest

from experiments import experiment

SAMPLES = Path(__file__).with_name("samples")


@pytest.mark.parametrize("model", ["amortized", "exact"])
def test_a_version_1_checkpoint_gives_its_scores_and_trains_on(
    wells, wells_config, tmp_path, model
):
    shutil.copytree(SAMPLES / f"version-1-{model}", tmp_path, dirs_exist_ok=True)
    expected = json.loads((tmp_path / "expected.json").read_text())
    config = wells_config(f"strict,{model},{'interpolation' if model == 'exact' else ''}")
    for epochs, scores in expected.items():
        config.epochs = int(epochs)
        assert experiment.run(config, wells, tmp_path)["test"] == pytest.approx(scores, rel=1e-3)
