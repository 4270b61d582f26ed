"""The record of our scores, the published ones, and the tables that set them side by side."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import pandas as pd

from acssm_jax.errors import InputError
from experiments.tables.pages import markdown

# By task: "SQL", "MASE", "coverage", "cpu_seconds", and the code that they came "from".
Record = dict[str, dict[str, Any]]

STORED = Path(__file__).with_name("record.json")
PUBLISHED = Path(__file__).with_name("published.csv")
OURS, REFERENCE = "acssm", "Chronos-2"
SCORES = ["SQL", "MASE"]
FIELDS = {*SCORES, "coverage", "cpu_seconds", "from"}


def read_record(path: Path) -> Record:
    """Read a record, which is empty if its file is not there yet."""
    try:
        record = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        if all(entry.keys() >= FIELDS for entry in record.values()):
            return record
    except (ValueError, AttributeError):
        pass
    raise InputError(f"{path} is not a record of fev-bench scores. Give --record another file.")


def read_published(paths: Sequence[Path] = ()) -> pd.DataFrame:
    """The scores by model and task: those that ship here, and then those of fev's result files."""
    parts = []
    for path in (PUBLISHED, *paths):
        try:
            table = pd.read_csv(path).set_index(["model_name", "task_name"])
            parts.append(table[SCORES].astype(float).dropna())
        except (ValueError, KeyError):
            raise InputError(
                f"{path} needs the columns model_name, task_name, SQL and MASE. Give --published "
                "a file from benchmarks/fev_bench/results in fev's repository."
            ) from None
    published = pd.concat(parts).rename(index={REFERENCE.lower(): REFERENCE}, level="model_name")
    return published.groupby(level=[0, 1]).last()


def tables(record: Record, published: pd.DataFrame) -> str:
    """Each model's mean ratio to the reference, each task's scores, and where ours came from."""
    if not record:
        return "No task has been run."
    reference = published.loc[REFERENCE]
    origins = dict.fromkeys(entry["from"] for entry in record.values())
    notes = "\n".join(f"- {OURS}: {origin}." for origin in origins)
    parts = [_by_model(record, published), _by_task(record, reference["SQL"]), notes]
    return "\n\n".join(filter(None, parts))


def _by_model(record: Record, published: pd.DataFrame) -> str:
    tasks = published.loc[REFERENCE].index.intersection(list(record))
    if tasks.empty:
        return ""
    models = {name: scores.droplevel(0) for name, scores in published.groupby(level=0)}
    models[OURS] = pd.DataFrame.from_dict(record, orient="index")[SCORES]
    ratios = {
        name: (scores.loc[tasks] / models[REFERENCE].loc[tasks]).apply(geometric_mean).tolist()
        for name, scores in models.items()
        if tasks.isin(scores.index).all()
    }
    rows = [
        [name, *(f"{x:.3f}" for x in ratios[name])]
        for name in sorted(ratios, key=ratios.__getitem__)
    ]
    return markdown([f"Over {REFERENCE}'s, on {len(tasks)} tasks", *SCORES], rows)


def _by_task(record: Record, reference: pd.Series) -> str:
    rows = []
    for task in sorted(record, key=str.casefold):
        entry, beside = record[task], ["", ""]
        if task in reference:
            ratio = entry["SQL"] / reference[task]
            beside = [f"{reference[task]:.3f}", f"{ratio:.2f}" + " (loss)" * int(ratio > 1)]
        cost = f"{entry['cpu_seconds']:.0f}"
        rows.append([task, f"{entry['SQL']:.3f}", *beside, f"{entry['coverage']:.0%}", cost])
    return markdown(["Task", "SQL", f"{REFERENCE}'s", "Ratio", "80% coverage", "CPU seconds"], rows)
