"""The command: run methods on cases, keep their scores, and print or rewrite the tables."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from acssm_jax.errors import InputError, without_traceback
from acssm_jax.files import write_json
from experiments.tables.cases import COMPETITIONS, CONTEST, IRREGULAR, competition
from experiments.tables.methods import NAIVE, OURS, PACKAGES, Method, is_installed, methods_for
from experiments.tables.pages import our_origin, rewrite_page
from experiments.tables.record import STORED, Record, read_record, tables
from experiments.tables.scores import relative_scores, scaled_cells, scaled_scores
from experiments.tables.sources import Sources, competition_series
from experiments.tables.splits import Case

GROUPS = {"contest": [*CONTEST], "competitions": [*COMPETITIONS], "irregular": [*IRREGULAR]}
METHODS = (OURS, NAIVE, *PACKAGES)


def main(words: Sequence[str] | None = None) -> None:
    """Run the command on `words`, or on the process's own."""
    options = _parser().parse_args(words)
    with without_traceback("With --record, the finished cases are kept."):
        names = _case_names(options.cases)
        _check(options, names)
        record = read_record(options.record or STORED)
        if not options.no_run:
            record = _run(names, options, record)
        for group, table in tables(record).items():
            if set(names) & set(GROUPS[group]) and not options.earlier:
                print(f"\n{table}")
        if options.page:
            rewrite_page(options.page, tables(record))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.tables",
        description="Score the default table model, and the installed baselines, on public tables.",
        epilog=" ".join(f"{group}: {', '.join(names)}." for group, names in GROUPS.items()),
    )
    add = parser.add_argument
    add("cases", nargs="*", default=["contest"], help="cases or groups (default: contest)")
    add(
        "--data",
        type=Path,
        action="append",
        default=[],
        metavar="FOLDER",
        help="where to look for the tables, before ACSSM_DATA_DIR; repeatable",
    )
    add(
        "--downloads",
        type=Path,
        default=Path("runs/downloads"),
        metavar="FOLDER",
        help="where downloads are kept (default: %(default)s)",
    )
    add(
        "--only",
        choices=METHODS,
        action="append",
        help="run only this method; repeatable. The others keep their recorded scores",
    )
    add(
        "--earlier",
        type=int,
        default=0,
        metavar="N",
        help="score a competition N horizons before its test part, which is not read",
    )
    add("--record", type=Path, metavar="JSON", help="add the scores to this record")
    add("--release", metavar="NAME", help=f'record our scores apart, as "{OURS} NAME"')
    add("--page", type=Path, metavar="MD", help="rewrite this page's tables from the record")
    add("--plots", type=Path, metavar="FOLDER", help="draw our worst forecasts of each case there")
    add("--no-run", action="store_true", help="only print or rewrite the tables")
    return parser


def _case_names(words: Sequence[str]) -> list[str]:
    cases = [name for names in GROUPS.values() for name in names]
    names = [name for word in words for name in GROUPS.get(word, [word])]
    if unknown := [name for name in names if name not in cases]:
        raise InputError(f"no case is called {unknown[0]}. Use {', '.join([*GROUPS, *cases])}.")
    return list(dict.fromkeys(names))


def _check(options: argparse.Namespace, names: Sequence[str]) -> None:
    """Refuse at once what would otherwise fail, or be ignored, after a long run."""
    if options.earlier < 0 or (options.earlier and not set(names) <= COMPETITIONS.keys()):
        raise InputError("--earlier takes a positive number, and applies only to the competitions.")
    for method in options.only or ():
        if not is_installed(method):
            raise InputError(f"{method} needs a package: pip install {PACKAGES[method]}")
    if options.record and not options.record.parent.is_dir():
        raise InputError(f"the folder {options.record.parent} is not there. Make it first.")
    if options.page and not options.page.is_file():
        raise InputError(f"{options.page} is not there. Give --page a page to rewrite.")


def _run(names: Sequence[str], options: argparse.Namespace, record: Record) -> Record:
    sources = Sources(options.data, options.downloads)
    if options.plots:
        options.plots.mkdir(parents=True, exist_ok=True)
    if absent := [name for name in options.only or METHODS if not is_installed(name)]:
        print(f"note: not installed, so not rerun: {', '.join(absent)}.", file=sys.stderr)
    for name in names:
        if name in COMPETITIONS:
            case = competition(*competition_series(COMPETITIONS[name]), options.earlier)
        else:
            case = (CONTEST | IRREGULAR)[name](sources)
        title = f"{name}, {options.earlier} earlier" if options.earlier else name
        for method, answer in methods_for(case).items():
            # An irregular table's score has its baseline built in.
            if method not in (options.only or METHODS) or (name in IRREGULAR and method != OURS):
                continue
            scores = _measure(name, case, answer, options.plots if method == OURS else None)
            label = f"{OURS} {options.release}" if method == OURS and options.release else method
            figures = ", ".join(f"{key} {value:g}" for key, value in scores.items())
            print(f"{title}, {label}: {figures}", flush=True)
            if options.record:
                record = read_record(options.record)  # Another run may have added to it.
            record.setdefault(title, {})[label] = scores | {
                "from": _origin(method, options.release)
            }
            if options.record:
                write_json(options.record, record)
    return record


def _measure(name: str, case: Case, answer: Method, plots: Path | None) -> dict[str, Any]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        answers = answer(case)
    seconds = time.perf_counter() - start
    if plots:
        from experiments.tables.worst import plot_worst  # Matplotlib is slow to import.

        histories = (question.history for question in case.split.questions)
        title = f"{name}: the answers with the largest scaled error"
        plot_worst(scaled_cells(case, answers), histories, title, plots / f"{name}.png")
    scores = (relative_scores if name in IRREGULAR else scaled_scores)(case, answers)
    return {key: float(f"{value:.4g}") for key, value in (scores | {"seconds": seconds}).items()}


def _origin(method: str, release: str | None) -> str:
    """The code that gave a method's scores."""
    if method in PACKAGES:
        return f"run with {PACKAGES[method]} {metadata.version(PACKAGES[method])}"
    if method == NAIVE:
        return "run by this command"
    return our_origin(release)
