import json
import subprocess
from pathlib import Path

import pytest

from acssm_jax import InputError
from experiments import records, report


@pytest.mark.parametrize(
    "name", ["docs/how-to/reproduce-the-paper.md", "docs/reference/later-papers.md", "README.md"]
)
def test_a_pages_tables_are_those_of_the_recorded_runs(name):
    page = Path(__file__).parents[2] / name
    assert report.filled(page, report.read_runs()) == page.read_text(encoding="utf-8")


def test_each_recorded_run_was_made_by_the_default_config():
    runs = report.read_runs()
    assert {records.name_of(run) for run in runs} == {x.stem for x in report.RESULTS.iterdir()}
    for run in runs:
        changed = {flag.partition("=")[0] for flag in records.flags_of(run)[1:]}
        is_partial = report.recipe_of(run) == "paper_recipe"
        assert changed <= {
            "--config.seed",
            "--config.epochs" if is_partial else "--config.data.fold",
        }


def test_seeds_are_averaged_and_a_repeated_run_is_refused(tmp_path, capsys):
    run = {"dataset": "pendulum", "task": "regression", "model": "exact", "protocol": "paper"}
    run |= {"scored_part": "test", "baselines": {"constant": {"mse": 0.4}}}
    files = [tmp_path / f"{seed}.json" for seed in range(3)]
    for seed, file in enumerate(files):
        own = {"seed": seed, "test": {"mse": 0.001 * (seed + 1)}}
        file.write_text(json.dumps(run | own | {"train_seconds": 90 if seed else None}))
    report.main(list(map(str, files)))
    assert (
        "400.00 (`constant`) |  |  |  | 2.00 ± 1.00 (3 seeds) |  | 1.5 |" in capsys.readouterr().out
    )
    with pytest.raises(InputError, match="repeats"):
        report.read_runs(files * 2)


def test_naive_is_the_best_baseline():
    run = {"dataset": "ushcn", "task": "interpolation", "model": "exact", "protocol": "strict"}
    run |= {"baselines": {"linear": {"mse": 0.02}, "seasonal": {"mse": 0.01}}}
    text = report.table([run | {"test": {"mse": 0.005}, "train_seconds": 1}])
    assert "| 1.0000 (`seasonal`) |" in text and "0.5000 (1 seed)" in text


def test_a_benchmarks_row_counts_its_folds_and_shows_a_stand_in_split():
    run = {"dataset": "physionet", "task": "mortality", "note": "Drawn."}
    runs = [
        run | {"fold": k, "test": {"auroc": x, "auprc": 0.5}}
        | {"baselines": {"base_rate": {"auroc": 0.5, "auprc": 0.1 + 0.1 * k}}}
        for k, x in enumerate([0.8, 0.9])
    ]  # fmt: skip
    text = report.benchmark_table(runs)
    assert "85.0 ± 7.1 (2 of 5 folds)" in text and "15.0 (`base_rate`)" in text
    assert text.endswith("\nmortality: Drawn.\n")


def test_a_record_is_rerun_with_its_own_config_and_devices(tmp_path, monkeypatch, capsys):
    name, commands = "pendulum-regression-exact-paper-2", []
    [run] = report.read_runs([report.RESULTS / f"{name}.json"])
    run["hardware"]["devices"] = 3
    run["config"]["network"]["time_scales"] = [1.0, 9.0]
    monkeypatch.setattr(report, "RESULTS", tmp_path)
    monkeypatch.delenv("JAX_NUM_CPU_DEVICES")
    (tmp_path / f"{name}.json").write_text(json.dumps(run))

    def call(command, env):
        commands.append((command[3:-1], env["JAX_NUM_CPU_DEVICES"]))
        (tmp_path / name).mkdir()
        (tmp_path / name / "metrics.json").write_text(json.dumps(run))
        return 0

    monkeypatch.setattr(subprocess, "call", call)
    records.main(["rerun", "pendulum", f"--into={tmp_path}"])
    flags = ["--config=experiments/configs/pendulum.py:regression,exact,paper"]
    flags += ["--config.seed=2", "--config.network.time_scales=(1.0, 9.0)"]
    assert [(sorted(x), devices) for x, devices in commands] == [(sorted(flags), "3")]
    assert "recorded" in capsys.readouterr().out
    with pytest.raises(InputError, match=r"default config.*time_scales"):
        records.add(tmp_path / name)
    with pytest.raises(InputError, match="Try pendulum-regression"):
        records.rerun("pendel", tmp_path)
