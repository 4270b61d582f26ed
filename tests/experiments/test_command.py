"""`python -m experiments.run`, as its own process: killed, restarted, and spread over devices."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

EPOCHS = 12


@pytest.fixture(scope="module")
def start(wells_file, prepared_dir):
    processes = []

    def run(workdir, *flags, devices=1):
        command = [sys.executable, "-m", "experiments.run", f"--config={wells_file}"]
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


def kill_at_first_checkpoint(process, workdir):
    while not (workdir / "checkpoints/1").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    process.kill()
    process.communicate()
    assert not (workdir / "metrics.json").exists()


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


def test_a_killed_run_ends_on_exactly_the_unbroken_figures(start, unbroken, tmp_path):
    kill_at_first_checkpoint(start(tmp_path), tmp_path)
    assert "Resuming after epoch" in finish(start(tmp_path))
    assert_same_run(unbroken[0], tmp_path, check_exact=True)


def test_two_devices_resume_from_one_and_make_the_same_updates(start, unbroken, tmp_path):
    kill_at_first_checkpoint(start(tmp_path), tmp_path)
    assert "Resuming after epoch" in finish(start(tmp_path, devices=2))
    assert json.loads((tmp_path / "metrics.json").read_text())["hardware"]["devices"] == 2
    assert_same_run(unbroken[0], tmp_path, rtol=1e-3, atol=1e-4)


def test_two_processes_resume_after_a_kill_and_reach_the_run_of_one(start, unbroken, tmp_path):
    def pair():
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"--coordinator=127.0.0.1:{free.getsockname()[1]}"
        return [start(tmp_path, address, "--processes=2", f"--process={k}") for k in (0, 1)]

    first, second = pair()
    kill_at_first_checkpoint(second, tmp_path)
    first.kill()  # As a scheduler does once one task of a job has died.
    first.communicate()
    first, second = map(finish, pair())
    assert "Resuming after epoch" in first and "last_value" not in second
    assert json.loads((tmp_path / "metrics.json").read_text())["hardware"]["processes"] == 2
    assert_same_run(unbroken[0], tmp_path, rtol=1e-3, atol=1e-4)


def test_a_work_folder_with_another_config_is_refused_by_field(start, unbroken, tmp_path):
    shutil.copytree(unbroken[0], tmp_path, dirs_exist_ok=True)
    assert "network.width is 4, not 6" in finish(start(tmp_path, "--config.network.width=6"), 1)
    assert_same_run(unbroken[0], tmp_path, check_exact=True)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config=experiments/configs/nope.py", "activity, pendulum, physionet, ushcn"),
        ("--config=experiments/configs/ushcn.py:exakt", "no word 'exakt'"),
        ("--config.widht=3", "widht"),
    ],
)
def test_a_bad_flag_gets_an_error_without_a_traceback(start, tmp_path, flag, message):
    assert message in finish(start(tmp_path, flag), 1)
