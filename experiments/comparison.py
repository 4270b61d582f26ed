"""Comparing the runs of a sweep by the settings in which they differ."""

import json
import os
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from flax import traverse_util

from acssm_jax.errors import InputError
from acssm_jax.files import local_path

# What a `metrics.json` holds.
Metrics = dict[str, Any]

# Scores compare only between runs that agree in these.
SAME_TEST = ("dataset", "task", "protocol", "scored_part")
# Runs that differ only in these are repeats of one setting.
REPEATS = ("seed", "data.fold")
# Runs are ranked by the first of these that they have.
RANKED_BY = ("accuracy", "auroc", "mse", "mae")
HIGHER_IS_BETTER = ("accuracy", "auroc", "auprc")


def read_metrics(paths: Sequence[str | os.PathLike[str]]) -> list[tuple[Path, Metrics]]:
    """Read each work folder or `metrics.json`. An unfinished run is left out, with a note."""
    found = []
    for path in map(local_path, paths):
        file = path / "metrics.json" if path.is_dir() else path
        if path.is_dir() and not file.exists():
            print(f"note: {path} holds no finished run, and is left out.", file=sys.stderr)
            continue
        try:
            run = json.loads(file.read_bytes())
            if lacking := [x for x in (*SAME_TEST, "model", "seed", "test") if x not in run]:
                raise KeyError(lacking[0])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{file} is not a run's metrics.json ({error!r})") from None
        found.append((file.parent if file.name == "metrics.json" else file, run))
    if not found:
        raise InputError("no run has finished. Give work folders, or their metrics.json.")
    return found


def flat_config(config: dict[str, Any]) -> dict[str, Any]:
    """Each field of a config that came through JSON, by its dotted name."""
    flat = traverse_util.flatten_dict(config, sep=".")
    return {name: tuple(x) if isinstance(x, list) else x for name, x in flat.items()}


def differing_settings(runs: Sequence[Metrics]) -> list[str]:
    """The fields that have several values among the runs that have them, but for `REPEATS`."""
    configs = [flat_config(run.get("config", {})) for run in runs]
    names = sorted(set().union(*configs) - {*REPEATS, *SAME_TEST, "tune"})
    return [name for name in names if len({repr(x[name]) for x in configs if name in x}) > 1]


def compare(paths: Sequence[str | os.PathLike[str]]) -> pd.DataFrame:
    """Rank runs of one task, tuning runs included.

    Args:
        paths: work folders, or their `metrics.json`.

    Returns:
        A row for each run, the best first: its `workdir` and `seed`, the settings that differ, and
        its scores.

    Raises:
        InputError: if a path holds no run, or the runs were not scored on the same values.

    Example:
        >>> from experiments.report import RESULTS
        >>> compare(list(RESULTS.glob("pendulum-*-paper-1.json")))["model"].tolist()
        ['exact', 'amortized']
    """
    groups = _by_test(read_metrics(paths))
    if len(groups) > 1:
        first, second, *_ = groups
        raise InputError(f"the scores of {first} and of {second} do not compare. Give one's runs.")
    [group] = groups.values()
    settings = differing_settings([run for _, run in group])
    rows = [
        {"workdir": path, "seed": run["seed"], **_values(run, settings), **run["test"]}
        for path, run in sorted(group, key=lambda pair: _rank([pair[1]]))
    ]
    return pd.DataFrame(rows)


def comparison_tables(found: list[tuple[Path, Metrics]]) -> str:
    """A Markdown table for each task, with a row for each setting, the best first."""
    blocks = []
    for title, group in _by_test(found).items():
        settings = differing_settings([run for _, run in group])
        scores = list(dict.fromkeys(name for _, run in group for name in run["test"]))
        repeats: dict[tuple[str, ...], list[tuple[Path, Metrics]]] = {}
        for path, run in group:
            key = tuple("" if x is None else str(x) for x in _values(run, settings).values())
            repeats.setdefault(key, []).append((path, run))
        rows = []
        for key in sorted(repeats, key=lambda key: _rank([run for _, run in repeats[key]])):
            paths, runs = zip(*repeats[key], strict=True)
            means = [
                _mean_text([x["test"][name] for x in runs if name in x["test"]]) for name in scores
            ]
            rows.append([*key, *means, str(len(runs)), str(paths[0])])
        header = [*settings, *scores, "runs", "first folder"]
        blocks.append(f"{title}:\n\n{markdown(header, rows)}")
    return "\n".join(blocks)


def markdown(header: list[str], rows: list[list[str]]) -> str:
    """A table, or nothing if it has no rows."""
    lines = [header, ["---"] * len(header), *rows] if rows else []
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _by_test(found: list[tuple[Path, Metrics]]) -> dict[str, list[tuple[Path, Metrics]]]:
    groups: dict[str, list[tuple[Path, Metrics]]] = {}
    for path, run in found:
        title = "{} {} ({} protocol, {} part)".format(*(run[name] for name in SAME_TEST))
        groups.setdefault(title, []).append((path, run))
    return groups


def _values(run: Metrics, settings: list[str]) -> dict[str, Any]:
    config = flat_config(run.get("config", {}))
    return {name: config.get(name) for name in settings}


def _rank(runs: Sequence[Metrics]) -> float:
    """Lower is better."""
    score = next(name for name in RANKED_BY if name in runs[0]["test"])
    mean = statistics.mean(run["test"][score] for run in runs)
    return -mean if score in HIGHER_IS_BETTER else mean


def _mean_text(figures: list[float]) -> str:
    spread = f" ± {statistics.stdev(figures):.2g}" if len(figures) > 1 else ""
    return f"{statistics.mean(figures):.4g}{spread}" if figures else ""
