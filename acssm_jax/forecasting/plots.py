"""A picture of predictions: observations, the median, the band and sample paths."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acssm_jax.errors import InputError
from acssm_jax.files import save_picture
from acssm_jax.forecasting.answers import output_names
from acssm_jax.forecasting.neural.predictor import Outlook
from acssm_jax.forecasting.neural.preprocessing import as_series
from acssm_jax.series.metrics import Q05, Q50, Q95
from acssm_jax.tables import Schema
from acssm_jax.tables.report import printable
from acssm_jax.tables.restore import to_microseconds
from acssm_jax.tables.zones import to_wall

MOST_SERIES, MOST_OUTPUTS, PATHS = 3, 6, 4
SUFFIXES = (".png", ".svg", ".pdf")
# A user's "$" is a dollar sign, whatever their Matplotlib settings say.
PLAIN_TEXT: Any = {"text.parse_math": False, "text.usetex": False}


def check_picture(path: Path) -> None:
    """Refuse a path that a picture cannot be written to: call it before long work."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot write {path}: end its name with one of {', '.join(SUFFIXES)}.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: give a file's name in a folder that exists.")


def _axis(schema: Schema, time: Float[np.ndarray, " row"]) -> np.ndarray:
    if schema.time.kind == "date":
        return to_wall(to_microseconds(time), schema.time.zone).view("M8[us]")
    return time + float(schema.time.origin)


def _label(text: str) -> str:
    return printable(text if len(text) <= 40 else text[:37] + "...")


def _panel(axes: Axes, outlook: Outlook, paths: np.ndarray, series: int, output: int) -> None:
    asked, history = outlook.asked, outlook.history
    queries = np.flatnonzero(asked.series == series)
    time, quantiles = asked.time[queries], np.asarray(outlook.found.quantiles)[queries, output]
    known = as_series(history).select(history.find_series(asked.table)[[series]])
    # Enough of the history to judge by, and not so much that the predictions become a sliver.
    reach, before = 2.5 * np.ptp(time), np.searchsorted(known.time, time[0])
    start = min(time[0] - reach, known.time[max(before - 20, 0)])
    rows = (known.time >= start) & (known.time <= time[-1] + reach)

    x, style = _axis(history.schema, time), {"color": "C0", "marker": "_" * (len(time) < 3)}
    band = quantiles[:, Q05], quantiles[:, Q95]
    axes.fill_between(x, *band, color="C0", alpha=0.22, lw=4 * (len(time) < 2), label="90% band")
    for index, path in enumerate(paths[:PATHS, queries, output]):
        axes.plot(x, path, color="C1", lw=0.6, alpha=0.7, label=None if index else "sample paths")
    axes.plot(x, quantiles[:, Q50], lw=1.8, label="median", **style)  # type: ignore[arg-type]
    past = _axis(history.schema, known.time[rows])
    axes.plot(past, known.targets[rows, output], ".", color="black", ms=3.5, label="observed")
    if history.schema.time.kind == "date":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def draw(outlook: Outlook, paths: Float[np.ndarray, "sample query output"], path: Path) -> Figure:
    """Draw the first few series and outputs, and write the picture to `path`."""
    schema, keys = outlook.history.schema, outlook.asked.table.keys
    names = output_names(schema)
    # A numeric target comes last, and is what its user most wants to see.
    outputs = [*range(len(schema.variables), len(names)), *range(len(schema.variables))]
    rows, columns = min(len(names), MOST_OUTPUTS), min(len(keys), MOST_SERIES)
    with matplotlib.rc_context(PLAIN_TEXT):
        figure = Figure(figsize=(4 + 3 * columns, 1 + 1.8 * rows), layout="constrained")
        grid = figure.subplots(rows, columns, sharex="col", squeeze=False)
        for (row, column), axes in np.ndenumerate(grid):
            _panel(axes, outlook, paths, column, outputs[row])
            grid[0, column].set_title(_label(", ".join(keys[column])))
            grid[row, 0].set_ylabel(_label(names[outputs[row]]))
        label = _label(", ".join(schema.columns.time))
        label += " (seconds)" * (schema.time.kind == "duration")
        if (rows, columns) != (len(names), len(keys)):
            label += f"    ({columns} of {len(keys):,} series, {rows} of {len(names)} variables)"
        figure.supxlabel(label, fontsize="medium")
        legend = grid[0, 0].get_legend_handles_labels()
        figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
        save_picture(figure, path)
    return figure
