"""`python -m experiments.run`, as its own process: killed, preempted, and spread over devices."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

EPOCHS = 12
# The wells' config, in a process that gets SIGTERM as its third epoch begins.
PREEMPTED = """
import itertools, runpy, signal
from acssm_jax.training.loop import Epochs

get_config = runpy.run_path({wells!r})["get_config"]
run, count = Epochs.run, itertools.count(1)

def preempted(*args):
    if next(count) == 3:
        signal.raise_signal(signal.SIGTERM)
    return run(*args)

Epochs.run = preempted
"""


@pytest.fixture(scope="module")
def start(wells_file, prepared_dir):
    processes = []

    def run(workdir, *flags, devices=1, config=wells_file):
        command = [sys.executable, "-m", "experiments.run", f"--config={config}"]
        command += [f"--workdir={workdir}", f"--config.epochs={EPOCHS}", *flags]
        env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        env |= {"JAX_NUM_CPU_DEVICES": str(devices), "TFDS_DATA_DIR": str(prepared_dir)}
        pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
        processes.append(subprocess.Popen(command, env=env, text=True, **pipes))
        return processes[-1]

    yield run
    for process in processes:
        process.kill()
        process.communicate()


def finish(process, status=0):
    out, err = process.communicate(timeout=600)
    assert process.returncode == status, err
    assert "Traceback" not in err
    return out + err


def outcome(workdir):
    log = pd.read_json(workdir / "log.jsonl", lines=True, precise_float=True)
    return log.drop(columns="seconds"), pd.read_parquet(workdir / "predictions.parquet")


def assert_same_run(first, second, **closeness):
    for pair in zip(outcome(first), outcome(second), strict=True):
        pd.testing.assert_frame_equal(*pair, **closeness)


@pytest.fixture(scope="module")
def unbroken(start, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    return workdir, finish(start(workdir))


@pytest.fixture(scope="module")
def killed_once(start, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("killed")
    process = start(workdir)
    while not (workdir / "checkpoints/1").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    process.kill()
    process.communicate()
    assert not (workdir / "metrics.json").exists()
    return workdir


@pytest.fixture
def killed(killed_once, tmp_path):
    """A work folder whose run was killed at its first checkpoint."""
    return shutil.copytree(killed_once, tmp_path / "killed")


def test_a_run_prints_plain_progress_and_scores_and_leaves_its_files(unbroken):
    workdir, output = unbroken
    assert f"epoch {EPOCHS}/{EPOCHS}: loss" in output and "\r" not in output
    assert "last_value" in output
    log, _ = outcome(workdir)
    assert {"data", "control", "potential"} < set(log) and (log["series"] == 28).all()
    for picture in ("learning_curve.png", "predictions.png"):
        assert (workdir / picture).read_bytes().startswith(b"\x89PNG")
    metrics = json.loads((workdir / "metrics.json").read_text())
    assert metrics["series"] == {"train": 28, "valid": 0, "test": 7}
    assert "--workdir" not in metrics["command"]
    assert log["data"].iloc[-1] < 0.9 * log["data"].iloc[0]


def test_a_killed_run_ends_on_exactly_the_unbroken_figures(start, unbroken, killed):
    assert "Resuming after epoch" in finish(start(killed))
    assert_same_run(unbroken[0], killed, check_exact=True)


def test_two_devices_resume_from_one_and_make_the_same_updates(start, unbroken, killed):
    assert "Resuming after epoch" in finish(start(killed, devices=2))
    assert json.loads((killed / "metrics.json").read_text())["hardware"]["devices"] == 2
    assert_same_run(unbroken[0], killed, rtol=1e-3, atol=1e-4)


def test_sigterm_to_one_of_two_processes_stops_both_and_they_resume_to_the_run_of_one(
    start, unbroken, killed, wells_file, tmp_path
):
    def pair(*configs):
        with socket.create_server(("127.0.0.1", 0)) as free:
            flags = f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--processes=2"
        return [start(killed, *flags, f"--process={k}", config=configs[k]) for k in (0, 1)]

    preempted = tmp_path / "preempted.py"
    preempted.write_text(PREEMPTED.format(wells=str(wells_file)))
    for process in pair(wells_file, preempted):
        assert "The same command resumes" in finish(process, 128 + signal.SIGTERM)
    finished = len((killed / "log.jsonl").read_text().splitlines())
    assert 3 <= finished < EPOCHS

    first, second = map(finish, pair(wells_file, wells_file))
    assert f"Resuming after epoch {finished}." in first and "last_value" not in second
    assert json.loads((killed / "metrics.json").read_text())["hardware"]["processes"] == 2
    assert_same_run(unbroken[0], killed, rtol=1e-3, atol=1e-4)


def test_another_config_is_refused_with_the_flags_that_resume(start, unbroken, tmp_path):
    shutil.copytree(unbroken[0], tmp_path, dirs_exist_ok=True)
    flags = "--config.network.width=6", "--config.data.periods=[2.0,3.0]"
    refusal = finish(start(tmp_path, *flags), 1)
    assert "data.periods is [], not [2.0, 3.0]" in refusal
    assert refusal.endswith("add '--config.data.periods=()' --config.network.width=4\n")
    assert_same_run(unbroken[0], tmp_path, check_exact=True)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config=experiments/configs/nope.py", "activity, pendulum, physionet, ushcn"),
        ("--config=experiments/configs/ushcn.py:exakt", "no word 'exakt'"),
        ("--config.widht=3", "widht"),
        ("--workdir=gs:///run", "gs:///run is a URL"),
        ("--data_dir=file:///raw", "file:///raw is a URL"),
    ],
)
def test_a_bad_flag_gets_an_error_without_a_traceback(start, tmp_path, flag, message):
    assert message in finish(start(tmp_path, flag), 1)
