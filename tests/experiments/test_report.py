import importlib
import json
from pathlib import Path

import pytest
from ml_collections import ConfigDict

from acssm_jax import InputError
from experiments import report


def test_the_docs_table_is_that_of_the_recorded_runs():
    page = (Path(__file__).parents[2] / "docs/results.md").read_text(encoding="utf-8")
    assert report.START + report.table(report.read_runs()) + report.END in page


def test_each_recorded_run_was_made_by_the_default_config():
    for run in report.read_runs():
        module = importlib.import_module(f"experiments.configs.{run['dataset']}")
        config = module.get_config(f"{run['task']},{run['model']},{run['protocol']}")
        config.seed = run["seed"]
        default = json.dumps(config.to_dict())
        # A field that is newer than the run keeps its default.
        recorded = ConfigDict(json.loads(default))
        recorded.update(run["config"])
        assert json.dumps(recorded.to_dict()) == default


def test_seeds_are_averaged_and_a_repeated_run_is_refused(tmp_path, capsys):
    run = {"dataset": "pendulum", "task": "regression", "model": "exact", "protocol": "paper"}
    run |= {"scored_part": "test", "train_seconds": 90, "baselines": {"constant": {"mse": 0.4}}}
    files = [tmp_path / f"{seed}.json" for seed in range(3)]
    for seed, file in enumerate(files):
        file.write_text(json.dumps(run | {"seed": seed, "test": {"mse": 0.001 * (seed + 1)}}))
    report.main(list(map(str, files)))
    assert (
        "400.00 (`constant`) |  |  |  | 2.00 ± 1.00 (3 seeds) |  | 1.5 |" in capsys.readouterr().out
    )
    with pytest.raises(InputError, match="repeats"):
        report.read_runs(files * 2)
