"""The record of scores, and the tables of docs/reference/accuracy.md that are made from it."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any

from acssm_jax.errors import InputError
from experiments.tables.cases import COMPETITIONS, CONTEST, IRREGULAR
from experiments.tables.methods import NAIVE, OURS, PACKAGES
from experiments.tables.pages import markdown

# Scores by case, then by method. Beside its scores, an entry says where they came "from".
Record = dict[str, dict[str, dict[str, Any]]]

STORED = Path(__file__).with_name("record.json")
CARRIED = "carried over"
_ABSENT = "not run"


def read_record(path: Path) -> Record:
    """Read a record. A file that is not there yet starts as the baselines' stored scores."""
    if not path.exists():
        stored = read_record(STORED) if path != STORED else {}
        return {
            case: {name: entry for name, entry in entries.items() if not name.startswith(OURS)}
            for case, entries in stored.items()
        }
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        for entries in record.values():
            for entry in entries.values():
                float(entry["error"])
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(f"{path} is not a record of scores. Give --record another file.") from None
    return record


def tables(record: Record) -> dict[str, str]:
    """A Markdown table for each group of cases."""
    return {
        "contest": _contest(record),
        "competitions": _competitions(record),
        "irregular": _irregular(record),
    }


def _contest(record: Record) -> str:
    rows, summary = [], []
    shown: list[tuple[str, dict[str, Any]]] = []
    for case in CONTEST:
        entries = record.get(case, {})
        baselines = {name: entries[name] for name in (NAIVE, *PACKAGES) if name in entries}
        if not baselines:
            continue
        best = min(baselines, key=lambda name: baselines[name]["error"])
        row = [case, best, f"{baselines[best]['error']:.3f}"]
        shown += baselines.items()
        if ours := entries.get(OURS):
            intervals = [entry["interval"] for entry in baselines.values() if "interval" in entry]
            error = ours["error"] / baselines[best]["error"]
            interval = ours["interval"] / min(intervals, default=float("nan"))
            summary.append((error, interval, ours["coverage"]))
            ratio = f"{error:.3f}" + " (loss)" * (error > 1)
            row += [f"{ours['error']:.3f}", ratio, f"{interval:.3f}", f"{ours['coverage']:.1%}"]
            shown.append((OURS, ours))
        rows.append(row if ours else [*row, _ABSENT, "", "", ""])
    if summary:
        errors, intervals, coverages = map(list, zip(*summary, strict=True))
        means = [f"{geometric_mean(errors):.3f}", f"{geometric_mean(intervals):.3f}"]
        rows.append([f"Mean of {len(summary)}", "", "", "", *means, f"{fmean(coverages):.1%}"])
    header = ["Case", "Best baseline", "Its error", "Ours", "Error ratio", "Interval ratio"]
    return _with_origins([*header, "90% coverage"], rows, shown)


def _competitions(record: Record) -> str:
    entries = [record.get(case, {}) for case in COMPETITIONS]
    names = dict.fromkeys([OURS, *(name for found in entries for name in found)])
    rows = [
        [name, *(f"{found[name]['error']:.3f}" if name in found else _ABSENT for found in entries)]
        for name in names
    ]
    shown = [pair for found in entries for pair in found.items()]
    return _with_origins(["Mean MASE", *COMPETITIONS], rows, shown)


def _irregular(record: Record) -> str:
    entries = {case: record.get(case, {}) for case in IRREGULAR}
    names = dict.fromkeys([OURS, *(name for found in entries.values() for name in found)])

    def cells(entry: dict[str, Any] | None) -> list[str]:
        return [f"{entry['error']:.3f}", f"{entry['coverage']:.1%}"] if entry else [_ABSENT, ""]

    header = [title for name in names for title in (f"Error, {name}", "90% coverage")]
    rows = [
        [case, *(cell for name in names for cell in cells(found.get(name)))]
        for case, found in entries.items()
    ]
    shown = [pair for found in entries.values() for pair in found.items()]
    return _with_origins(["Case", *header], rows, shown)


def _with_origins(
    header: Sequence[str], rows: list[list[str]], shown: Iterable[tuple[str, dict[str, Any]]]
) -> str:
    """A table, and under it where each method's figures came from."""
    origins: dict[str, dict[str, None]] = {}
    for name, entry in shown:
        origins.setdefault(entry.get("from", CARRIED), {})[name] = None
    notes = [f"- {', '.join(names)}: {origin}." for origin, names in origins.items()]
    return "\n".join([markdown(header, rows), "", *notes]).rstrip()
