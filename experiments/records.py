"""Rerun recorded runs, recompute a benchmark's scores from its predictions, or record a new run."""

import argparse
import importlib
import json
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from acssm_jax.errors import InputError, without_traceback
from acssm_jax.files import local_path, write_json
from experiments import report
from experiments.comparison import Metrics, flat_config
from experiments.configs.common import base_config
from experiments.contests import BENCHMARKS
from experiments.scoring import Scores, side_by_side


def name_of(run: Metrics) -> str:
    """The name of a run's file in experiments/results, without ".json"."""
    words = [str(run[name]) for name in ("dataset", "task", "model", "protocol", "seed")]
    words += [f"fold{run.get('fold')}"] * (run["protocol"] == "contest")
    return "-".join(words + _recipe_word(run))


def _recipe_word(run: Metrics) -> list[str]:
    return ["paper_recipe"] * (report.recipe_of(run) == "paper_recipe")


def flags_of(run: Metrics) -> list[str]:
    """Find the flags that repeat a run, whatever the defaults have become since.

    Args:
        run: what a `metrics.json` holds.

    Returns:
        Flags for `python -m experiments.run`: the config, and each field that differs from it.

    Example:
        >>> [run] = report.read_runs([report.RESULTS / "pendulum-regression-exact-paper-1.json"])
        >>> flags_of(run)
        ['--config=experiments/configs/pendulum.py:regression,exact,paper', '--config.seed=1']
    """
    words = ",".join([run["task"], run["model"], run["protocol"], *_recipe_word(run)])
    module = importlib.import_module(f"experiments.configs.{run['dataset']}")
    default = flat_config(module.get_config(words).to_dict())
    # A field that is newer than the run takes its plainest value, which is how the run behaved.
    recorded = flat_config(base_config(run["dataset"], words, (run["task"],)).to_dict())
    recorded |= flat_config(run["config"])
    changed = [f"--config.{x}={value}" for x, value in recorded.items() if value != default[x]]
    return [f"--config=experiments/configs/{run['dataset']}.py:{words}", *changed]


def rerun(prefix: str, folder: Path) -> None:
    """Repeat recorded runs, each on as many devices as it had, and print both sets of scores.

    Args:
        prefix: the start of the records' names, such as "physionet-csdi" for all of its folds.
        folder: where their work folders go. Runs that it holds are resumed.

    Raises:
        InputError: if no record's name starts so, or a run fails.
    """
    runs = {name_of(run): run for run in report.read_runs()}
    if not (names := [name for name in runs if name.startswith(prefix)]):
        tasks = sorted({f"{run['dataset']}-{run['task']}" for run in runs.values()})
        raise InputError(f"no record's name starts with {prefix!r}. Try {', '.join(tasks)}.")
    for name in names:
        run, workdir = runs[name], folder / name
        arguments = ["-m", "experiments.run", *flags_of(run), f"--workdir={workdir}"]
        print(shlex.join(["python", *arguments]), flush=True)
        # The order of sums, and so the last digits, depend on the number of devices.
        environment = {"JAX_NUM_CPU_DEVICES": str(run["hardware"]["devices"]), **os.environ}
        if subprocess.call([sys.executable, *arguments], env=environment):
            raise InputError(f"{name} did not finish. The same command resumes.")
        [again] = report.read_runs([workdir / "metrics.json"])
        print(side_by_side("rerun", again["test"], {"recorded": run["test"]}), end="\n\n")


def rescore(workdir: Path) -> Scores:
    """Compute a benchmark's scores from its predictions alone.

    Args:
        workdir: the work folder of a finished run.

    Returns:
        The scores that its `metrics.json` should have under "test".

    Raises:
        InputError: if the folder holds no finished run of a benchmark.
    """
    try:
        task = json.loads((workdir / "config.json").read_bytes())["task"]
        if task in BENCHMARKS:
            return BENCHMARKS[task].scores(pd.read_parquet(workdir / "predictions.parquet"))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{workdir} holds no finished run that can be read ({error}). Run its command again."
        ) from None
    raise InputError(f"{workdir} holds a run of {task}. Give one of {', '.join(BENCHMARKS)}.")


def add(workdir: Path, *, timed: bool = True) -> Path:
    """Copy a run's `metrics.json` to experiments/results, replacing a record of the same name.

    Args:
        workdir: the work folder of a finished run.
        timed: whether to keep its times, which mean nothing if it shared its cores.

    Returns:
        The record's path.

    Raises:
        InputError: if the run is not scored on the test part, or its config is not a default one.
    """
    [run] = report.read_runs([workdir / "metrics.json"])
    own: tuple[str, ...] = ("--config.seed=", "--config.data.fold=")
    if _recipe_word(run):
        own += (
            "--config.epochs=",
        )  # At its constant rate, a shorter run is the start of the whole.
    if changed := [flag for flag in flags_of(run)[1:] if not flag.startswith(own)]:
        raise InputError(
            f"a record must come from a default config, and {workdir} has {shlex.join(changed)}. "
            "Make that the default first."
        )
    if not timed:
        run |= {"train_seconds": None, "seconds_per_epoch": None}
    path = report.RESULTS / f"{name_of(run)}.json"
    write_json(path, run)
    return path


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command that `argv` names."""
    parser = argparse.ArgumentParser(prog="python -m experiments.records", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    again = commands.add_parser("rerun", help="repeat recorded runs")
    again.add_argument("name", help="the start of their names in experiments/results")
    again.add_argument("--into", default="runs/reruns", help="the folder for their work folders")
    commands.add_parser("rescore", help="score a benchmark's predictions").add_argument("workdir")
    adding = commands.add_parser("add", help="copy finished runs to experiments/results")
    adding.add_argument("workdirs", nargs="+")
    adding.add_argument("--untimed", action="store_true", help="the runs shared their cores")
    args = parser.parse_args(argv)
    if args.command == "rerun":
        rerun(args.name, local_path(args.into))
    elif args.command == "rescore":
        print(json.dumps(rescore(local_path(args.workdir)), indent=2))
    else:
        for workdir in args.workdirs:
            print(add(local_path(workdir), timed=not args.untimed))


if __name__ == "__main__":
    with without_traceback():
        main()
