"""Each release's programs, saved models and work folders still work. record.py made the samples."""

import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import acssm_jax
from acssm_jax.forecasting.structural import prior

HERE = Path(__file__).parent
program = SimpleNamespace(**runpy.run_path(str(HERE / "program.py")))
surface = SimpleNamespace(**runpy.run_path(str(HERE / "surface.py")))
saved_models = SimpleNamespace(**runpy.run_path(str(HERE / "saved_models.py")))


@pytest.fixture
def release():
    """The first release. Its results are promised by every later one."""
    return HERE / "098f821"


@pytest.fixture(params=["098f821", "4f95f43"])
def any_release(request):
    return HERE / request.param


def broken(old, new, where="", tolerance=1e-3):
    """How `new` departs from `old`, but for added keys. A promise of none is one of presence."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            place = f"{where}/{key}"
            if key in new:
                yield from broken(old[key], new[key], place, tolerance)
            else:
                yield f"{place} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from broken(*pair, f"{where}/{index}", tolerance)
    elif old is not None:
        is_number = isinstance(old, float)
        if new != (pytest.approx(old, rel=tolerance, abs=tolerance / 10) if is_number else old):
            yield f"{where} was {old!r}, and is {new!r}"


def assert_kept(release, name, found):
    assert not list(broken(json.loads((release / f"{name}.json").read_text()), found))


def test_a_lost_key_or_a_changed_value_is_a_break_and_a_new_key_is_none():
    old = {"a": [1.0, "x"], "b": None, "c": {"d": None}}
    assert not list(broken(old, old | {"b": 2, "e": 3}))
    assert list(broken(old, {"a": [1.1, "x"], "c": {}})) == [
        "/a/0 was 1.0, and is 1.1",
        "/b is gone",
        "/c/d is gone",
    ]


def test_every_name_keeps_its_parameters_and_their_order(any_release):
    assert_kept(any_release, "names", surface.names())


def test_every_flag_is_there(any_release):
    assert_kept(any_release, "flags", surface.command_flags(program.acssm))


def test_every_config_field_is_there(any_release):
    assert_kept(any_release, "config_fields", surface.config_fields())


def test_the_pure_functions_give_their_old_values(release):
    assert_kept(release, "pure_functions", program.pure_functions())


def test_the_flax_modules_keep_their_parameters_and_results(release):
    assert_kept(release, "flax_modules", program.flax_modules())


def test_the_default_model_keeps_its_columns_and_keys(release, tmp_path):
    assert_kept(release, "default_model", program.default_model(tmp_path))


@pytest.mark.parametrize("kind", ["exact", "amortized"])
def test_a_saved_model_gives_its_old_forecast(release, kind, tmp_path):
    folder = shutil.copytree(release / kind, tmp_path / kind)
    assert_kept(release, kind, program.saved_model(folder))


@pytest.mark.parametrize("name", saved_models.FORMAT_2)
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_format_2_model_and_its_stream_answer_as_they_did(name, saved_again, tmp_path):
    folder = shutil.copytree(HERE / "4f95f43", tmp_path / "samples")
    if saved_again:
        acssm_jax.load(folder / name).save(folder / name)
    assert_kept(folder, name, saved_models.answers(name, folder))


@pytest.mark.parametrize("name", ["cafes", "exact", "amortized"])
def test_a_format_3_model_and_its_stream_answer_as_they_did(name, tmp_path, monkeypatch):
    monkeypatch.delattr(prior, "WEIGHTS_FILE")  # It has its own.
    prior.shipped_prior.cache_clear()
    folder = shutil.copytree(HERE / "0.2.0", tmp_path / "samples")
    assert_kept(folder, name, saved_models.answers(name, folder))


def test_no_tunable_default_moves_a_saved_models_answers(tmp_path):
    folder = shutil.copytree(HERE / "4f95f43", tmp_path / "samples")
    saved_models.save("cafes", folder)
    command = [sys.executable, HERE / "retuned.py", folder, *saved_models.SAMPLES]
    found = json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=600).stdout
    )
    assert found["changed"] > 200
    for name in saved_models.SAMPLES:
        expected = saved_models.answers(name, folder)
        assert not list(broken(expected, found["answers"][name], name, tolerance=1e-6))


def test_the_command_gives_the_old_forecast_with_a_users_compiler(release, tmp_path, users_env):
    folder = shutil.copytree(release / "exact", tmp_path / "model")
    table, out = tmp_path / "ponds.csv", tmp_path / "ahead.csv"
    program.ponds().query("pond < 'p02'").groupby("pond").head(8).to_csv(table, index=False)
    command = [sys.executable, "-m", "acssm_jax", "predict", folder, table, "--out", out]
    subprocess.run([*command, "--horizon=2d", "--every=1d"], env=users_env, check=True)
    old = json.loads((release / "exact.json").read_text())["forecast"]
    assert not list(broken(old, program.cells(pd.read_csv(out, parse_dates=["day"]))))


def test_a_killed_run_given_its_recorded_config_resumes_to_its_old_score(
    release, tmp_path, users_env
):
    workdir = shutil.copytree(release / "killed", tmp_path / "run")
    recorded = surface.dotted(json.loads((workdir / "config.json").read_text()))
    command = [sys.executable, "-m", "experiments.run", f"--workdir={workdir}"]
    command += [f"--config={HERE / 'config.py'}:{recorded['model']},{recorded['protocol']}"]
    command += [f"--config.{name}={value}" for name, value in recorded.items()]
    env = users_env | {"TFDS_DATA_DIR": str(tmp_path)}
    ran = subprocess.run(command, env=env, text=True, capture_output=True)
    assert ran.returncode == 0 and "Resuming after epoch 1." in ran.stderr, ran.stderr

    metrics = json.loads((workdir / "metrics.json").read_text())
    old = json.loads((release / "run.json").read_text())
    assert not list(broken(old["keys"], metrics))
    scores = {name: metrics["test"][name] for name in old["test"]}
    assert scores == pytest.approx(old["test"], rel=1e-3)
