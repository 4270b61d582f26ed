"""The command: run tasks, record each one's scores as it ends, and print or rewrite the tables."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from acssm_jax.errors import InputError, without_traceback
from acssm_jax.files import write_json
from experiments.fev_bench import scores
from experiments.fev_bench.record import read_published, read_record, tables
from experiments.fev_bench.tasks import FEV_BENCH, Task, from_fev, from_folder
from experiments.tables.pages import our_origin, rewrite_page


def main(words: Sequence[str] | None = None) -> None:
    """Run the command on `words`, or on the process's own."""
    options = _parser().parse_args(words)
    with without_traceback("The finished tasks are kept, and the same command resumes."):
        published = read_published(options.published)
        read_record(options.record)  # So that a wrong file is refused before a long run.
        if options.page and not options.page.is_file():
            raise InputError(f"{options.page} is not there. Give --page a page to rewrite.")
        failed = [] if options.no_run else _run(options)
        text = tables(read_record(options.record), published)
        print(f"\n{text}")
        if failed:
            raise InputError(f"no score for {', '.join(failed)}. The causes are above.")
        if options.page:
            rewrite_page(options.page, {"fev-bench": text})


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.fev_bench",
        description="Score the default table model on fev-bench, beside the published scores.",
    )
    add, source = parser.add_argument, parser.add_mutually_exclusive_group()
    add("tasks", nargs="*", help="the names of the tasks to run (default: all)")
    source.add_argument(
        "--benchmark",
        default=FEV_BENCH,
        metavar="YAML",
        help="the path or address of tasks for the fev package to load (default: fev-bench's)",
    )
    source.add_argument(
        "--folder", type=Path, help="read tasks.json and its Parquet files from here, without fev"
    )
    add(
        "--record",
        type=Path,
        default=Path("runs/fev_bench/record.json"),
        metavar="JSON",
        help="where scores go; its tasks from this commit are skipped (default: %(default)s)",
    )
    add("--again", action="store_true", help="run those tasks too")
    add("--plots", type=Path, metavar="FOLDER", help="draw each task's worst forecasts into this")
    add(
        "--published",
        type=Path,
        action="append",
        default=[],
        metavar="CSV",
        help="a file of fev's published results, to add to those that ship here; repeatable",
    )
    add("--page", type=Path, metavar="MD", help="rewrite this page's table from the record")
    add("--no-run", action="store_true", help="only print or rewrite the table")
    return parser


def _run(options: argparse.Namespace) -> list[str]:
    """Run the tasks that the record lacks, and return the names of those that failed."""
    tasks = from_folder(options.folder) if options.folder else from_fev(options.benchmark)
    if unknown := [name for name in options.tasks if name not in tasks]:
        raise InputError(f"no task is called {unknown[0]}. Use {', '.join(tasks)}.")
    for folder in filter(None, (options.record.parent, options.plots)):
        folder.mkdir(parents=True, exist_ok=True)
    origin, failed = our_origin(), []
    for name in options.tasks or tasks:
        if not options.again and read_record(options.record).get(name, {}).get("from") == origin:
            print(f"{name}: in the record already", flush=True)
            continue
        try:
            entry = _measure(name, tasks[name](), options.plots)
        except InputError as error:
            print(f"{name}: {error}", file=sys.stderr, flush=True)
            failed.append(name)
            continue
        print(f"{name}: {', '.join(f'{key} {x:.4g}' for key, x in entry.items())}", flush=True)
        # Read again, since another process may be running other tasks into the same record.
        record = read_record(options.record) | {name: entry | {"from": origin}}
        write_json(options.record, dict(sorted(record.items())))
    return failed


def _measure(name: str, task: Task, plots: Path | None) -> dict[str, Any]:
    answers, seconds = scores.forecasts(task)
    cells = scores.scored_cells(task, answers)
    found = scores.scores(cells)
    if math.isnan(found["SQL"]):
        raise InputError("in some window no series has changed over a season, so SQL has no scale.")
    if plots:
        from experiments.tables.worst import plot_worst  # Matplotlib is slow to import.

        histories = (window.history for window in task.windows())
        path = plots / f"{name.replace('/', '-')}.png"
        plot_worst(cells, histories, f"{name}: the forecasts with the largest SQL", path)
    return {key: float(f"{x:.6g}") for key, x in (found | {"cpu_seconds": seconds}).items()}
