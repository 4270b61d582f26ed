"""Make the results table from copies of `metrics.json`, by default those in experiments/results."""

import argparse
import json
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from acssm_jax.errors import InputError, without_traceback
from acssm_jax.files import replacing

RESULTS = Path(__file__).with_name("results")
START, END = "<!-- report -->\n", "<!-- end of report -->\n"
Run = dict[str, Any]


class Task(NamedTuple):
    """A row of the table. The paper's figures are as it prints them."""

    title: str
    dataset: str
    task: str
    factor: float
    digits: int
    paper: str
    rival: str


TASKS = [
    Task("PhysioNet extrapolation, MSE e-2", "physionet", "extrapolation", 1e2, 3,
         "0.627 ± 0.019", "0.340 (mTAND)"),
    Task("PhysioNet interpolation, MSE e-2", "physionet", "interpolation", 1e2, 3,
         "0.116 ± 0.011", "0.182 (CRU)"),
    Task("USHCN extrapolation, MSE e-2", "ushcn", "extrapolation", 1e2, 3,
         "0.941 ± 0.014", "1.273 (CRU)"),
    Task("USHCN interpolation, MSE e-2", "ushcn", "interpolation", 1e2, 4,
         "0.006 ± 0.001", "0.009 (RKN-Δt)"),
    Task("Pendulum, MSE e-3", "pendulum", "regression", 1e3, 2,
         "2.98 ± 0.30", "3.20 (mTAND)"),
    Task("Activity, accuracy %", "activity", "classification", 1e2, 1,
         "91.4 ± 0.4", "91.1 (mTAND)"),
]  # fmt: skip


def _figure(scores: dict[str, float]) -> float:
    """What the paper reports: accuracy, or else the error averaged over samples."""
    return next(scores[name] for name in ("accuracy", "mse_of_samples", "mse") if name in scores)


def _naive(task: Task, run: Run) -> str:
    names = run["baselines"]
    if run["protocol"] == "strict" and task.task == "interpolation":
        names = ["linear"]
    name = min(names, key=lambda name: _figure(run["baselines"][name]))
    return f"{task.factor * _figure(run['baselines'][name]):.{task.digits}f} (`{name}`)"


def _ours(task: Task, runs: list[Run]) -> list[str]:
    if not runs:
        return ["", "", ""]
    figures = [task.factor * _figure(run["test"]) for run in runs]
    text = f"{statistics.mean(figures):.{task.digits}f}"
    if len(runs) > 1:
        text += f" ± {statistics.stdev(figures):.{task.digits}f} ({len(runs)} seeds)"
    bands = [run["test"]["coverage_90"] for run in runs if "coverage_90" in run["test"]]
    minutes = statistics.mean(run["train_seconds"] for run in runs) / 60
    return [text, f"{statistics.mean(bands):.1%}" if bands else "", f"{minutes:.1f}"]


def table(runs: list[Run]) -> str:
    """One Markdown table for each protocol."""
    ours = [x for model in ("amortized", "exact") for x in (f"`{model}`", "in band", "minutes")]
    blocks = []
    for protocol, theirs in (("paper", ["The paper", "Its best rival"]), ("strict", [])):
        rows = [[f"`{protocol}` protocol", *theirs, "Naive", *ours]]
        rows.append(["---"] * len(rows[0]))
        for task in TASKS:
            key = (task.dataset, task.task, protocol)
            if found := [r for r in runs if (r["dataset"], r["task"], r["protocol"]) == key]:
                row = [task.title, *[task.paper, task.rival][: len(theirs)], _naive(task, found[0])]
                for model in ("amortized", "exact"):
                    row += _ours(task, [run for run in found if run["model"] == model])
                rows.append(row)
        if rows[2:]:
            blocks.append("".join(f"| {' | '.join(row)} |\n" for row in rows))
    return "\n".join(blocks)


def read_runs(paths: Sequence[Path] = ()) -> list[Run]:
    """The runs in these files, or the recorded ones. Each must be scored on the test part, once."""
    runs: dict[tuple, Run] = {}
    for path in paths or sorted(RESULTS.glob("*.json")):
        try:
            run = json.loads(path.read_text(encoding="utf-8"))
            key = tuple(run[name] for name in ("dataset", "task", "model", "protocol", "seed"))
            part = run["scored_part"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is not a run's metrics.json ({error!r})") from None
        if part != "test" or key in runs:
            cause = "repeats another file's run" if key in runs else f"is scored on the {part} part"
            raise InputError(f"{path} {cause}. Leave it out.")
        runs[key] = run
    return list(runs.values())


def main(argv: Sequence[str] | None = None) -> None:
    """Print the table, and put it into a page if asked."""
    parser = argparse.ArgumentParser(prog="python -m experiments.report", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="METRICS")
    parser.add_argument("--write", type=Path, metavar="PAGE", help="such as docs/results.md")
    args = parser.parse_args(argv)
    text = table(read_runs(args.files))
    print(text, end="")
    if args.write:
        before, _, rest = args.write.read_text(encoding="utf-8").partition(START)
        if END not in rest:
            raise InputError(f"{args.write} needs the lines {START.strip()} and {END.strip()}")
        with replacing(args.write) as scratch:
            scratch.write_text(before + START + text + rest[rest.index(END) :], encoding="utf-8")


if __name__ == "__main__":
    with without_traceback():
        main()
