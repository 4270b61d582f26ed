"""Tabulate runs: a sweep by the settings that differ, and others beside the published figures."""

import argparse
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path

from acssm_jax.errors import InputError, without_traceback
from acssm_jax.files import replacing
from experiments.comparison import (
    HIGHER_IS_BETTER,
    Metrics,
    comparison_tables,
    differing_settings,
    markdown,
    read_metrics,
)
from experiments.comparison import compare as compare
from experiments.published import BENCHMARK_SCORES, TASKS, BenchmarkScore, Task

RESULTS = Path(__file__).with_name("results")
START, END = "<!-- report -->\n", "<!-- end of report -->\n"
MODELS = ("amortized", "exact")


def recipe_of(run: Metrics) -> str:
    """ "quick", as every run from before there were recipes, or "paper_recipe"."""
    return run.get("config", {}).get("recipe", "quick")


def _row_of(run: Metrics) -> tuple[str, ...]:
    return (*(run[name] for name in ("dataset", "task", "model", "protocol")), recipe_of(run))


def _runs_of(
    runs: list[Metrics], row: Task | BenchmarkScore, recipe: str = "quick", **fields: str
) -> list[Metrics]:
    wanted = {"dataset": row.dataset, "task": row.task, **fields}
    runs = [run for run in runs if recipe_of(run) == recipe]
    return [run for run in runs if all(run[name] == value for name, value in wanted.items())]


def _score(row: Task | BenchmarkScore, scores: dict[str, float]) -> str:
    """A row's score. The paper reports accuracy, or else the error averaged over samples."""
    if isinstance(row, BenchmarkScore):
        return row.score
    return next(name for name in ("accuracy", "mse_of_samples", "mse") if name in scores)


def _naive(row: Task | BenchmarkScore, runs: list[Metrics]) -> str:
    """The best baseline, as its mean over the runs."""
    baselines = runs[0]["baselines"]
    score = _score(row, next(iter(baselines.values())))
    means = {x: statistics.mean(run["baselines"][x][score] for run in runs) for x in baselines}
    best = (max if score in HIGHER_IS_BETTER else min)(means, key=means.__getitem__)
    return f"{row.factor * means[best]:.{row.digits}f} (`{best}`)"


def _ours(row: Task | BenchmarkScore, runs: list[Metrics]) -> str:
    """The runs' mean and standard deviation, and how many there are."""
    if not runs:
        return ""
    figures = [row.factor * run["test"][_score(row, run["test"])] for run in runs]
    text = f"{statistics.mean(figures):.{row.digits}f}"
    if len(runs) > 1:
        text += f" ± {statistics.stdev(figures):.{row.digits}f}"
    if row.task in ("csdi", "mortality"):
        folds = len({run["fold"] for run in runs})
        return f"{text} ({folds} of 5 folds{f', {len(runs)} runs' * (len(runs) > folds)})"
    return f"{text} ({len(runs)} seed{'s' * (len(runs) > 1)})"


def _coverage(runs: list[Metrics]) -> str:
    shares = [run["test"]["coverage_90"] for run in runs if "coverage_90" in run["test"]]
    return f"{statistics.mean(shares):.1%}" if shares else ""


def _minutes(runs: list[Metrics]) -> str:
    seconds = [run["train_seconds"] for run in runs if run["train_seconds"] is not None]
    return f"{statistics.mean(seconds) / 60:.1f}" if seconds else ""


def table(runs: list[Metrics]) -> str:
    """Tabulate the paper's tasks.

    Args:
        runs: what `read_runs` returns.

    Returns:
        One Markdown table for each protocol that has a run.

    Example:
        >>> print(table(read_runs())[:32])
        | `paper` protocol | The paper |
    """
    ours = [x for model in MODELS for x in (f"`{model}`", "coverage", "minutes")]
    blocks = []
    for protocol, theirs in (("paper", ["The paper", "Its best baseline"]), ("strict", [])):
        rows = []
        for task in TASKS:
            if found := _runs_of(runs, task, protocol=protocol):
                row = [task.title, *[task.paper, task.baseline][: len(theirs)], _naive(task, found)]
                for model in MODELS:
                    own = _runs_of(found, task, model=model)
                    row += [_ours(task, own), _coverage(own), _minutes(own)]
                rows.append(row)
        blocks.append(markdown([f"`{protocol}` protocol", *theirs, "Naive", *ours], rows))
    return "\n".join(filter(None, blocks))


def benchmark_table(runs: list[Metrics]) -> str:
    """Tabulate the benchmarks of later papers.

    Args:
        runs: what `read_runs` returns.

    Returns:
        A Markdown table with a row for each score that has a run, and under it the runs' notes.

    Example:
        >>> benchmark_table([])
        ''
    """
    rows = [
        [row.title, _naive(row, own), "; ".join(row.published), _ours(row, own), _coverage(own)]
        for row in BENCHMARK_SCORES
        if (own := _runs_of(runs, row))
    ]
    notes = sorted({f"\n{run['task']}: {run['note']}\n" for run in runs if "note" in run})
    return markdown(["Benchmark", "Naive", "Published", "`exact`", "coverage"], rows) + "".join(
        notes
    )


def recipe_table(runs: list[Metrics]) -> str:
    """Tabulate the runs of `paper_recipe`, with how far each got, beside those of our defaults."""
    rows = []
    for task in TASKS:
        if own := _runs_of(runs, task, "paper_recipe", protocol="paper"):
            quick = _runs_of(runs, task, protocol="paper", model="amortized")
            done = min(run["epochs"] for run in own)
            epochs = f"{done} of {task.epochs}" + " (partial)" * (done < task.epochs)
            rows.append([task.title, task.paper, _ours(task, own), epochs, _ours(task, quick)])
    return markdown(["Test figure", "The paper", "`paper_recipe`", "its epochs", "`quick`"], rows)


def headline_table(runs: list[Metrics]) -> str:
    """Tabulate the figures that the README shows.

    Args:
        runs: what `read_runs` returns.

    Returns:
        One Markdown table: the paper's tasks on which both models have a run, then the benchmarks.

    Example:
        >>> headline_table(read_runs()).splitlines()[0]
        '| Test figure | Naive | Best baseline | The paper | Its model, here | Our exact model |'
    """
    rows = []
    for task in TASKS:
        found = _runs_of(runs, task, protocol="paper")
        ours = [_ours(task, _runs_of(found, task, model=model)) for model in MODELS]
        if all(ours):
            rows.append(
                [task.title, _naive(task, found).split()[0], task.baseline, task.paper, *ours]
            )
    for row in BENCHMARK_SCORES:
        if row.score in ("mae", "auroc") and (found := _runs_of(runs, row)):
            naive = _naive(row, found).split()[0]
            rows.append([row.title, naive, row.published[-1], "", "", _ours(row, found)])
    models = ["The paper", "Its model, here", "Our exact model"]
    return markdown(["Test figure", "Naive", "Best baseline", *models], rows)


# What goes between the lines <!-- NAME --> and <!-- end of NAME --> of a page.
TABLES: dict[str, Callable[[list[Metrics]], str]] = {
    "report": table,
    "contests": benchmark_table,
    "recipe": recipe_table,
    "headline": headline_table,
}


def read_runs(paths: Sequence[Path] = ()) -> list[Metrics]:
    """Read runs that were scored on the test part.

    Args:
        paths: work folders, or files like their `metrics.json`; by default the recorded ones.

    Returns:
        What each file holds.

    Raises:
        InputError: if a file is no such run, is scored on the valid part, or repeats another.

    Example:
        >>> sorted({run["model"] for run in read_runs()})
        ['amortized', 'exact']
    """
    runs: dict[tuple, Metrics] = {}
    for path, run in read_metrics(paths or sorted(RESULTS.glob("*.json"))):
        key, part = (*_row_of(run), run["seed"], run.get("fold", 0)), run["scored_part"]
        if part != "test" or key in runs:
            cause = "repeats another file's run" if key in runs else f"is scored on the {part} part"
            raise InputError(f"{path} {cause}. Leave it out.")
        runs[key] = run
    return list(runs.values())


def _is_sweep(runs: list[Metrics]) -> bool:
    """Whether the tables of published figures would leave a run out, or mix different settings."""
    rows: list[Task | BenchmarkScore] = [*TASKS, *BENCHMARK_SCORES]
    published = {(row.dataset, row.task) for row in rows}
    return any(
        run["scored_part"] != "test"
        or (run["dataset"], run["task"]) not in published
        or run["model"] not in MODELS
        or differing_settings([other for other in runs if _row_of(other) == _row_of(run)])
        for run in runs
    )


def filled(page: Path, runs: list[Metrics]) -> str:
    """The text of a page, with each table that it marks made anew from `runs`."""
    text, marked = page.read_text(encoding="utf-8"), False
    for name, make in TABLES.items():
        start, end = START.replace("report", name), END.replace("report", name)
        before, _, rest = text.partition(start)
        if end in rest:
            text, marked = before + start + make(runs) + rest[rest.index(end) :], True
    if not marked:
        raise InputError(f"{page} needs the lines {START.strip()} and {END.strip()}")
    return text


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables, and put them into pages if asked."""
    parser = argparse.ArgumentParser(prog="python -m experiments.report", description=__doc__)
    parser.add_argument(
        "files",
        nargs="*",
        type=Path,
        metavar="RUN",
        help="a work folder or its metrics.json; by default the recorded runs",
    )
    parser.add_argument(
        "--write",
        type=Path,
        action="append",
        default=[],
        metavar="PAGE",
        help="such as README.md; may be given several times",
    )
    args = parser.parse_args(argv)
    if args.files and not args.write:
        found = read_metrics(args.files)
        if _is_sweep([run for _, run in found]):
            print(comparison_tables(found), end="")
            return
    runs = read_runs(args.files)
    print("\n".join(filter(None, (table(runs), recipe_table(runs), benchmark_table(runs)))), end="")
    for page in args.write:
        text = filled(page, runs)
        with replacing(page) as scratch:
            scratch.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    with without_traceback():
        main()
