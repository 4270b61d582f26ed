"""A picture of predictions: observations, the median, the prediction interval and sample paths."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acssm_jax.files import save_picture
from acssm_jax.forecasting.checks import DEFAULT_LEVELS, output_names
from acssm_jax.forecasting.results import Result
from acssm_jax.series.seasonality import DAY
from acssm_jax.stats.quantiles import quantiles_at
from acssm_jax.tables import Schema, Table, local_times
from acssm_jax.tables.report import printable

MOST_SERIES, MOST_OUTPUTS, PATHS = 3, 6, 4
MOST_OUTCOMES, MOST_CLASSES = 30, 10
# A user's "$" is a dollar sign, whatever their Matplotlib settings say.
PLAIN_TEXT: Any = {"text.parse_math": False, "text.usetex": False}


class NotebookFigure(Figure):
    """A figure that a notebook shows, though pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def time_axis(schema: Schema, time: Float[np.ndarray, " row"]) -> np.ndarray:
    """Times as an axis shows them: dates by the local clock, or the user's own numbers."""
    if schema.time.kind == "date":
        return local_times(schema, time)
    return time + float(schema.time.origin)


def tick_times(axes: Axes, schema: Schema) -> None:
    """Give an axis of dates a few short ticks."""
    if schema.time.kind == "date":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def time_label(schema: Schema) -> str:
    """What the axis of times is called."""
    return short_label(", ".join(schema.columns.time)) + " (seconds)" * (
        schema.time.kind == "duration"
    )


def short_label(text: str) -> str:
    """A user's name for something, cut to fit a picture."""
    return printable(text if len(text) <= 40 else text[:37] + "...")


def _observed(history: Table, series: int, output: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of one series' output. A numeric target may be absent."""
    rows = history.rows(series)
    time = history.time[rows]
    if output < history.values.shape[1]:
        return time, history.values[rows, output]
    return time, np.full(len(time), np.nan) if history.target is None else history.target[rows]


def _after_closed_hours(schema: Schema, time: Float[np.ndarray, " query"]) -> np.ndarray:
    """The queries that follow a long gap, where most gaps are one step of less than a day."""
    gaps = np.diff(time)
    step = gaps.min(initial=DAY)
    is_timetable = schema.time.kind == "date" and step < DAY / 2 and np.median(gaps) == step
    return np.flatnonzero((gaps > 2 * step) & is_timetable) + 1


def _panel(
    axes: Axes,
    schema: Schema,
    observed: tuple[np.ndarray, np.ndarray],
    time: Float[np.ndarray, " query"],
    quantiles: Float[np.ndarray, "query 3"],
    paths: Float[np.ndarray, "sample query"],
) -> None:
    past, values = observed
    # Enough of the history to judge by, and not so much that the predictions become a sliver.
    reach, before = 2.5 * np.ptp(time), np.searchsorted(past, time[0])
    start = min(time[0] - reach, past[max(before - 20, 0)])
    rows = (past >= start) & (past <= time[-1] + reach)

    # Lines break over closed hours, of which nothing is predicted.
    closed = _after_closed_hours(schema, time)
    quantiles = np.insert(quantiles, closed, np.nan, axis=0)
    time, paths = np.insert(time, closed, time[closed]), np.insert(paths, closed, np.nan, axis=1)

    x, style = time_axis(schema, time), {"color": "C0", "marker": "_" * (len(time) < 3)}
    low, median, high = quantiles.T
    axes.fill_between(
        x, low, high, color="C0", alpha=0.22, lw=4 * (len(time) < 2), label="90% interval"
    )
    for index, path in enumerate(paths[:PATHS]):
        axes.plot(x, path, color="C1", lw=0.6, alpha=0.7, label=None if index else "sample paths")
    axes.plot(x, median, lw=1.8, label="median", **style)  # type: ignore[arg-type]
    axes.plot(time_axis(schema, past[rows]), values[rows], ".k", ms=3.5, label="observed")
    tick_times(axes, schema)


def draw(
    result: Result, paths: Float[np.ndarray, "sample query output"], path: Path | None
) -> Figure:
    """Draw the first few series and outputs, and write the picture if there is a `path`."""
    queries, history = result.queries, result.forecast.history
    assert history is not None
    schema, keys, owners = history.schema, queries.table.keys, history.find_series(queries.table)
    quantiles = result.quantiles(DEFAULT_LEVELS)
    names = output_names(schema)
    # A numeric target comes last, and is what its user most wants to see.
    outputs = [*range(len(schema.variables), len(names)), *range(len(schema.variables))]
    rows, columns = min(len(names), MOST_OUTPUTS), min(len(keys), MOST_SERIES)
    with matplotlib.rc_context(PLAIN_TEXT):
        figure = NotebookFigure(figsize=(4 + 3 * columns, 1 + 1.8 * rows), layout="constrained")
        grid = figure.subplots(rows, columns, sharex="col", squeeze=False)
        for (row, column), axes in np.ndenumerate(grid):
            own, output = queries.series == column, outputs[row]
            found = queries.time[own], quantiles[own, output], paths[:, own, output]
            _panel(axes, schema, _observed(history, owners[column], output), *found)
            grid[0, column].set_title(short_label(", ".join(keys[column])))
            grid[row, 0].set_ylabel(short_label(names[outputs[row]]))
        label = time_label(schema)
        if (rows, columns) != (len(names), len(keys)):
            label += f"    ({columns} of {len(keys):,} series, {rows} of {len(names)} variables)"
        figure.supxlabel(label, fontsize="medium")
        legend = grid[0, 0].get_legend_handles_labels()
        figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
        if path:
            save_picture(figure, path)
    return figure


def draw_outcomes(history: Table, predicted: Any, path: Path) -> None:
    """Draw the first few series' outcomes: class probabilities, or a median and its interval."""
    schema, keys = history.schema, history.keys[:MOST_OUTCOMES]
    places = np.arange(len(keys))
    with matplotlib.rc_context(PLAIN_TEXT):
        figure = Figure(figsize=(8, 1.5 + 0.25 * len(keys)), layout="constrained")
        axes = figure.subplots()
        if classes := schema.outcome_classes:
            shares = predicted.probabilities[places]
            shown = np.sort(np.argsort(-shares.sum(axis=0))[:MOST_CLASSES])
            starts = shares[:, shown].cumsum(axis=1) - shares[:, shown]
            bars: list[Any] = [
                axes.barh(places, shares[:, k], left=starts[:, n]) for n, k in enumerate(shown)
            ]
            # Matplotlib leaves a label out of the legend if it starts with "_".
            names = [f" {short_label(classes[k])}" for k in shown]
            figure.legend(bars, names, loc="outside right upper", frameon=False)
        else:
            low, median, high = quantiles_at(predicted.quantiles[places], DEFAULT_LEVELS).T
            axes.errorbar(median, places, xerr=[median - low, high - median], fmt="o")
        axes.set_yticks(places, [short_label(", ".join(key)) for key in keys])
        axes.invert_yaxis()
        what = "probability" if classes else "median and 90% interval"
        count = f"{len(keys)} of {history.num_series:,} series"
        axes.set_xlabel(f"{short_label(str(schema.columns.outcome))}: {what}    ({count})")
        save_picture(figure, path)
