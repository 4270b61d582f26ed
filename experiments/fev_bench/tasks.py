"""The benchmark's tasks, through the `fev` package or from a local folder."""

import functools
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from pandas.tseries.frequencies import to_offset

from acssm_jax.errors import InputError
from experiments.tables.splits import KEY, Question

FEV_BENCH = "https://raw.githubusercontent.com/autogluon/fev/main/benchmarks/fev_bench/tasks.yaml"
# The unit of a horizon, by the first letter of a pandas frequency.
UNITS = {
    "Y": "y",
    "Q": "q",
    "M": "mo",
    "W": "w",
    "D": "d",
    "B": "B",
    "h": "h",
    "m": "min",
    "s": "s",
}


class Task(NamedTuple):
    """Forecasts of a table's `targets` from several origins.

    Attributes:
        horizon: How far ahead, as `fit` takes it.
        season: The lag, in rows, of the differences that scale the errors.
        targets: The variables.
        covariates: The columns that are "known", "past" and "static".
        windows: Gives each origin's history and the rows that follow it, earliest origin first.
    """

    horizon: str
    season: int
    targets: Sequence[str]
    covariates: dict[str, list[str]]
    windows: Callable[[], Iterator[Question]]


# By name, what loads each task. Loading may read a large file, or download it.
Tasks = dict[str, Callable[[], Task]]


def span(steps: int, frequency: str) -> str:
    """So many steps of a pandas frequency, as a horizon.

    Example:
        >>> span(288, "5min"), span(8, "QS-OCT")
        ('1440min', '8q')
    """
    offset = to_offset(frequency)
    return f"{steps * offset.n}{UNITS[offset.rule_code[0]]}"


def from_fev(benchmark: str) -> Tasks:
    """The tasks of one of fev's YAML files, at a path or an address."""
    try:
        import fev
    except ImportError:
        raise InputError("this needs a package: pip install fev. Or give --folder.") from None
    try:
        tasks = fev.Benchmark.from_yaml(benchmark).tasks
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"fev cannot read tasks from {benchmark} ({error}). Give --benchmark a copy of "
            "fev-bench's tasks.yaml, or give --folder."
        ) from None
    return {task.task_name: functools.partial(_load_with_fev, task) for task in tasks}


def _load_with_fev(task: Any) -> Task:
    import fev

    try:
        task.load_full_dataset(num_proc=1)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"fev cannot load the data: {error}") from None

    def windows() -> Iterator[Question]:
        for window in task.iter_windows():
            history, future, static = fev.convert_input_data(window, adapter="pandas")
            if static is not None:
                history = history.merge(static, on=task.id_column)
            truth = window.get_ground_truth().to_pandas()
            for target in task.target_columns:
                future[target] = truth[target].explode().to_numpy(float)
            names = {task.id_column: "id", task.timestamp_column: "time"}
            yield Question(history.rename(columns=names), future.rename(columns=names))

    covariates = {
        "known": task.known_dynamic_columns,
        "past": task.past_dynamic_columns,
        "static": task.static_columns,
    }
    horizon = span(task.horizon, task.freq)
    return Task(horizon, task.seasonality, task.target_columns, covariates, windows)


def from_folder(folder: Path) -> Tasks:
    """The tasks that a folder's `tasks.json` lists, each as an object with these keys.

    - `name`; and `file`, a Parquet file in the folder, with the columns `id` and `timestamp`. Each
      series has a row for every step of the pandas frequency `freq`.
    - `targets`, and optionally `known`, `past` and `static`: lists of its other columns.
    - `horizon`, `num_windows`, `window_step` and `seasonality`, in rows.
    - Optionally `initial_cutoff`, the first history's last date. Without it, the last window ends
      with each series.
    - Optionally `min_context_length`. A series with a shorter history, or with less than a horizon
      after it, is left out of that window.
    """
    path = folder / "tasks.json"
    try:
        listed = json.loads(path.read_text(encoding="utf-8"))
        return {entry["name"]: functools.partial(_load_file, path, entry) for entry in listed}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not a list of tasks ({error}). `from_folder` in {__name__} has its form."
        ) from None


def _load_file(path: Path, entry: dict[str, Any]) -> Task:
    try:
        covariates = {role: entry.get(role, []) for role in ("known", "past", "static")}
        columns = [*entry["targets"], *(name for names in covariates.values() for name in names)]
        table = pd.read_parquet(path.parent / entry["file"])[["id", "timestamp", *columns]]
        table = table.rename(columns={"timestamp": "time"}).sort_values(KEY, ignore_index=True)
        table["id"] = table["id"].astype(str)
        horizon, season = span(entry["horizon"], entry["freq"]), entry["seasonality"]
        lengths = _history_lengths(table, entry)
    except KeyError as error:
        raise InputError(f"its entry in {path}, or its file, lacks {error}. Add that.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"its entry in {path} cannot be used ({error}). Correct it.") from None

    def windows() -> Iterator[Question]:
        series, steps = table.groupby("id"), entry["horizon"]
        for length in lengths:
            fits = length.between(entry.get("min_context_length", 1), series.size() - steps)
            step = (series.cumcount() - table["id"].map(length)).where(table["id"].map(fits))
            yield Question(table[step < 0], table[step.between(0, steps - 1)])

    return Task(horizon, season, entry["targets"], covariates, windows)


def _history_lengths(table: pd.DataFrame, entry: dict[str, Any]) -> list[pd.Series]:
    """For each window, the number of rows that each series' history has."""
    shifts = [window * entry["window_step"] for window in range(entry["num_windows"])]
    if not shifts:
        raise ValueError("it has no window")
    if entry.get("initial_cutoff") is None:
        first = table.groupby("id").size() - entry["horizon"] - shifts[-1]
        return [first + shift for shift in shifts]
    start, step = pd.Timestamp(entry["initial_cutoff"]), to_offset(entry["freq"])
    # Adding no steps would still move a date to the frequency's next one.
    cutoffs = [start + shift * step if shift else start for shift in shifts]
    return [(table["time"] <= cutoff).groupby(table["id"]).sum() for cutoff in cutoffs]
