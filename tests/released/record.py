"""Record what a release promises, for test_released.py. Run it with that release installed.

python tests/released/record.py tests/released/COMMIT
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import program
import saved_models
import surface

SMALL = {
    "epochs": 40,
    "batch_size": 5,
    "data.builder": "made_up_wells",
    "data.cut_time": 6.0,
    "data.cut_spread": 2.0,
    "network.width": 8,
    "network.coordinates": 2,
    "network.decoder_width": 8,
    "training.buckets": 1,
    "training.validate_every": 10,
}


def record_run(killed, scratch):
    """Kill a run at its first checkpoint, and return the metrics of the same run unbroken."""
    command = [sys.executable, "-m", "experiments.run"]
    command += [f"--config={Path(__file__).with_name('config.py')}:exact,strict"]
    command += [f"--config.{name}={value}" for name, value in SMALL.items()]
    env = os.environ | {"TFDS_DATA_DIR": str(scratch), "JAX_NUM_CPU_DEVICES": "1"}
    with subprocess.Popen([*command, f"--workdir={killed}"], env=env) as process:
        while process.poll() is None and not (killed / "checkpoints/1").exists():
            time.sleep(0.002)
        process.kill()
    for marker in killed.rglob("commit_success.txt"):  # It names this machine's path.
        marker.write_text("Checkpoint commit was successful\n")
    subprocess.run([*command, f"--workdir={scratch / 'run'}"], env=env, check=True)
    metrics = json.loads((scratch / "run/metrics.json").read_text())
    return {"test": metrics["test"], "keys": program.keys(metrics)}


def write(path, content):
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(folder, scratch):
    promised = {
        "names": surface.names(),
        "flags": surface.command_flags(program.acssm),
        "config_fields": surface.config_fields(),
        "pure_functions": program.pure_functions(),
        "flax_modules": program.flax_modules(),
        "default_model": program.default_model(scratch),
        "run": record_run(folder / "killed", scratch),
    }
    for name in saved_models.SAMPLES:
        saved_models.save(name, folder)
        promised[name] = saved_models.answers(name, folder)
    for name, content in promised.items():
        write(folder / f"{name}.json", content)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(Path(sys.argv[1]).resolve(), Path(scratch))
