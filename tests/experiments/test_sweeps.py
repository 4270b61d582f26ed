"""A sweep's folders and its report, a third model, and a project's own experiments/ folder."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import flax.linen as nn
import jax.numpy as jnp
import pytest

import experiments
from acssm_jax import InputError
from acssm_jax.nn import LEVELS, Prediction
from acssm_jax.training.models import MODELS
from experiments import experiment, report
from experiments.configs import ushcn
from experiments.folder_names import default_workdir

PLAIN = "runs/wells-extrapolation-amortized-strict-seed0"


@pytest.fixture
def folder_for(wells_config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def named(overrides):
        config = wells_config("strict")
        config.update_from_flattened_dict(overrides)
        return default_workdir(config, overrides).as_posix()

    return named


def test_overrides_are_part_of_the_default_folders_name(folder_for):
    assert folder_for({}) == PLAIN
    assert folder_for({"seed": 1, "tune": True}) == f"{PLAIN[:-1]}1-tune"
    overrides = {"training.learning_rate": 3e-3, "data.periods": (1.0, 2.5), "data.builder": "a/b"}
    expected = f"{PLAIN}-data.builder=a_b-data.periods=1.0,2.5-training.learning_rate=0.003"
    assert folder_for(overrides) == folder_for(dict(reversed(overrides.items()))) == expected
    long = {folder_for({"data.periods": (1.0,) * 99 + (last,)}) for last in (1.0, 2.0)}
    assert len(long) == 2 and max(map(len, long)) < 255


def test_a_released_folder_is_found_by_its_old_command_and_by_no_other(folder_for):
    shutil.copytree(Path(__file__).with_name("samples") / "version-1-amortized", PLAIN)
    recorded = json.loads(Path(PLAIN, "config.json").read_text())
    recorded["training"]["learning_rate"] = 0.5
    Path(PLAIN, "config.json").write_text(json.dumps(recorded))
    old = {"training.learning_rate": 0.5, "epochs": 2}
    assert folder_for(old) == folder_for(old | {"epochs": 9}) == PLAIN
    assert folder_for(old | {"training.learning_rate": 0.1}).endswith("rate=0.1")
    # Once this release has run there, other epochs are another setting of a sweep.
    Path(PLAIN, "predictor.json").touch()
    assert folder_for(old) == PLAIN != folder_for(old | {"epochs": 9})


def finished(workdir, rate, seed, mse, part="valid"):
    run = {"dataset": "ushcn", "task": "extrapolation", "model": "exact", "protocol": "paper"}
    config = run | {"seed": seed, "epochs": 3, "training": {"learning_rate": rate}}
    run |= {"seed": seed, "scored_part": part, "test": {"mse": mse}, "config": config}
    workdir.mkdir()
    (workdir / "metrics.json").write_text(json.dumps(run))
    return str(workdir)


@pytest.mark.parametrize("part", ["valid", "test"])
def test_the_report_ranks_settings_by_their_mean_over_seeds(tmp_path, capsys, part):
    runs = [(0.1, 0, 1.0), (0.1, 1, 7.0), (0.2, 0, 2.0), (0.2, 1, 3.0)]
    folders = [finished(tmp_path / str(k), *run, part) for k, run in enumerate(runs)]
    (tmp_path / "unfinished").mkdir()
    report.main([*folders, str(tmp_path / "unfinished")])
    out, err = capsys.readouterr()
    assert out.splitlines()[2::2] == [
        "| training.learning_rate | mse | runs | first folder |",
        f"| 0.2 | 2.5 ± 0.71 | 2 | {folders[2]} |",
    ]
    assert "| 0.1 | 4 ± 4.2 | 2 |" in out and "unfinished holds no finished run" in err
    assert report.compare(folders)["mse"].tolist() == [1, 2, 3, 7]


def test_scores_on_different_parts_are_never_ranked_together(tmp_path, capsys):
    folders = [finished(tmp_path / part, 0.1, 0, 1.0, part) for part in ("valid", "test")]
    report.main(folders)
    assert capsys.readouterr().out.count("| mse | runs |") == 2
    with pytest.raises(InputError, match="do not compare"):
        report.compare(folders)


class Persistence(nn.Module):
    """A share of the first row, everywhere. It has neither a `scheme` nor `classes`."""

    outputs: int
    spread: float = 1.0

    @nn.compact
    def __call__(self, context, queries):
        share = self.param("share", nn.initializers.zeros, (1, 1, self.outputs))
        mean = share * context.values[:, :1] + 0 * queries.since[..., None]
        quantiles = mean[..., None] + self.spread * jnp.reshape(LEVELS - 0.5, (1, 1, 1, -1))
        return Prediction(mean, quantiles, 0 * mean, mean[..., :0])

    def loss(self, context, queries, answers):
        error = jnp.nan_to_num(answers.values) - self(context, queries).mean
        return {"loss": (answers.weights * error**2).sum(axis=(1, 2))}


def test_a_third_model_is_configured_trained_and_opened_by_its_name(wells, tmp_path, monkeypatch):
    monkeypatch.setitem(MODELS, "persistence", Persistence)
    config = ushcn.get_config("persistence")
    config.data.cut_step, config.network.spread, config.training.learning_rate = 4, 2.0, 0.1
    assert experiment.run(config, wells, tmp_path)["parameters"] == 2
    run = experiments.load_run(tmp_path)
    assert run.model == Persistence(outputs=2, spread=2.0) and run.params["share"].all()
    assert run.predict(wells.splits["test"][:1], [[20.0]])[0].mean.shape == (1, 2)
    monkeypatch.delitem(MODELS, "persistence")
    with pytest.raises(InputError, match="import the code that adds it"):
        experiments.load_run(tmp_path)


def test_a_projects_own_experiments_folder_stays_importable_and_ours_loads_no_jax(tmp_path):
    (tmp_path / "experiments/configs").mkdir(parents=True)
    for name in ("mine", "report", "configs/ours"):
        (tmp_path / f"experiments/{name}.py").write_text("VALUE = 2")
    code = (
        "import sys; from experiments import mine; from experiments.configs import ours\n"
        "print(mine.VALUE + ours.VALUE, 'jax' in sys.modules)"
    )
    env = os.environ | {"PYTHONPATH": str(Path(experiments.__file__).parents[1])}
    options = {"cwd": tmp_path, "env": env, "text": True, "capture_output": True}
    ran = subprocess.run([sys.executable, "-c", code], **options)
    assert ran.stdout == "4 False\n" and "experiments.report is acssm-jax's" in ran.stderr
