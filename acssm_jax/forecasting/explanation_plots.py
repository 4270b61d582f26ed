"""Pictures that explain: a forecast's components, and a history's anomalies."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib
import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acssm_jax.errors import InputError
from acssm_jax.files import save_picture
from acssm_jax.forecasting.plots import (
    PLAIN_TEXT,
    NotebookFigure,
    short_label,
    tick_times,
    time_axis,
    time_label,
)
from acssm_jax.forecasting.predictor import QuerySet
from acssm_jax.tables import Table

MOST_FORECASTS, MOST_EFFECTS, MOST_HISTORIES = 3, 6, 4
# So many of a history's anomalies get their time written beside them.
MOST_LABELS = 4
# Beyond this many steps, bars would be too thin to see.
MOST_BARS = 100
TREND = "trend"
RAISES, LOWERS, ANOMALY = "C0", "C1", "C3"


def check_choice(components: bool, anomalies: bool, asked: Mapping[str, object]) -> None:
    """Refuse keywords of `plot` that do not go with the picture that was chosen."""
    given = [name for name, value in asked.items() if value is not None]
    if anomalies and (extra := given + ["components"] * components):
        raise InputError(f"anomalies are values of the history itself, so leave out {extra[0]}.")
    if components and "horizon" not in given:
        raise InputError('components take a forecast apart, so give a horizon, such as "14d".')


def draw_components(
    history: Table,
    queries: QuerySet,
    effects: Mapping[str, Float[np.ndarray, "query variable"]],
    path: Path | None,
) -> Figure:
    """Draw the first few forecasts over their trends, and under each its other components.

    A forecast's components share one scale, so that their sizes can be compared by eye.
    """
    schema, owners = history.schema, history.find_series(queries.table)
    forecasts = [(k, v) for k in np.unique(queries.series) for v in range(len(schema.variables))]
    shown, median = forecasts[:MOST_FORECASTS], np.sum(list(effects.values()), axis=0)
    drawn = np.zeros(median.shape, bool)
    for series, variable in shown:
        drawn[queries.series == series, variable] = True
    others = _largest({name: x for name, x in effects.items() if name != TREND}, drawn)

    with matplotlib.rc_context(PLAIN_TEXT):
        size = (4.5 + 3 * len(shown), 3.4 + 1.15 * len(others))
        figure = NotebookFigure(figsize=size, layout="constrained")
        heights = [2.2] + [1] * len(others)
        grid = figure.subplots(
            len(heights), len(shown), sharex="col", squeeze=False, height_ratios=heights
        )
        for (series, variable), (top, *below) in zip(shown, grid.T, strict=True):
            own = queries.series == series
            time, x = queries.time[own], time_axis(schema, queries.time[own])
            _draw_recent(top, history, owners[series], variable, time)
            top.plot(x, median[own, variable], ".-", color=RAISES, ms=3, label="median forecast")
            if TREND in effects:
                top.plot(x, effects[TREND][own, variable], "--", color="C2", label=TREND)
            top.set_title(_title(queries.table, series, variable))
            for axes, effect in zip(below, others.values(), strict=True):
                _draw_effect(axes, x, effect[own, variable])
                if axes is not below[0]:
                    axes.sharey(below[0])
            tick_times(top, schema)
        grid[0, 0].set_ylabel("forecast")
        for axes, name in zip(grid[1:, 0], others, strict=True):
            axes.set_ylabel(f"+ {short_label(name)}", rotation=0, ha="right", va="center")
        _finish(figure, history, len(shown), len(forecasts), path)
    return figure


def _largest(
    effects: dict[str, Float[np.ndarray, "query variable"]],
    drawn: Bool[np.ndarray, "query variable"],
) -> dict[str, Float[np.ndarray, "query variable"]]:
    """The effects that are not all zero, in their order. If too many, the smallest are summed."""
    sizes = {name: abs(x[drawn]).max() for name, x in effects.items() if x[drawn].any()}
    if len(sizes) <= MOST_EFFECTS:
        return {name: effects[name] for name in sizes}
    smallest = sorted(sizes, key=sizes.__getitem__)[: len(sizes) - MOST_EFFECTS + 1]
    kept = {name: effects[name] for name in sizes if name not in smallest}
    return kept | {f"{len(smallest)} more": np.sum([effects[x] for x in smallest], axis=0)}


def _draw_recent(
    axes: Axes, history: Table, series: int, variable: int, ahead: Float[np.ndarray, " query"]
) -> None:
    """As much of the history as the forecast is long, and at least its last few values."""
    rows = history.rows(series)
    time, values = history.time[rows], history.values[rows, variable]
    time, values = time[np.isfinite(values)], values[np.isfinite(values)]
    recent = time >= time[-7:].min(initial=ahead[0] - np.ptp(ahead))
    x = time_axis(history.schema, time[recent])
    axes.plot(x, values[recent], ".-", color="0.25", lw=0.7, ms=3, label="observed")


def _draw_effect(axes: Axes, x: np.ndarray, effect: Float[np.ndarray, " query"]) -> None:
    axes.use_sticky_edges = False
    axes.axhline(0, color="0.6", lw=0.6)
    if 1 < len(x) <= MOST_BARS:
        colours = np.where(effect < 0, LOWERS, RAISES)
        axes.bar(x, effect, width=np.diff(x).min() * 0.8, color=colours)
    elif len(x) == 1:
        axes.vlines(x, 0, effect, color=LOWERS if effect[0] < 0 else RAISES, lw=6)
    else:
        axes.fill_between(x, np.maximum(effect, 0), color=RAISES, lw=0)
        axes.fill_between(x, np.minimum(effect, 0), color=LOWERS, lw=0)


def draw_anomalies(
    history: Table,
    interval: Float[np.ndarray, "row variable 3"],
    level: float,
    path: Path | None,
) -> Figure:
    """Draw the histories with the worst anomalies, each inside what was expected of it.

    Args:
        history: The observations.
        interval: Each row's lower end, expected value and upper end; NaN where it has none.
        level: The share of values that the intervals should hold.
        path: Where to write the picture, if anywhere.
    """
    schema, excess = history.schema, _excess(history.values, interval)
    worst = np.array([excess[history.rows(k)].max(axis=0) for k in range(history.num_series)])
    order = np.argsort(-worst, axis=None, kind="stable")[:MOST_HISTORIES]
    with matplotlib.rc_context(PLAIN_TEXT):
        figure = NotebookFigure(figsize=(11, 1.6 + 2.2 * len(order)), layout="constrained")
        panels = figure.subplots(len(order), squeeze=False)[:, 0]
        for axes, series, variable in zip(
            panels, *np.unravel_index(order, worst.shape), strict=True
        ):
            rows = np.arange(len(history.time))[history.rows(series)]
            rows = rows[np.isfinite(history.values[rows, variable])]
            x, values = time_axis(schema, history.time[rows]), history.values[rows, variable]
            lower, expected, upper = interval[rows, variable].T
            label = f"{100 * level:g}% interval"
            axes.fill_between(x, lower, upper, color=RAISES, alpha=0.22, lw=0, label=label)
            axes.plot(x, expected, color=RAISES, lw=0.5, label="expected")
            axes.plot(x, values, ".", color="0.2", ms=2.5, label="observed")
            _frame_values(axes, values, interval[rows, variable])
            count = _mark_anomalies(axes, x, values, excess[rows, variable])
            title = f"{_title(history, series, variable)}: {count:,} of {len(rows):,} outside"
            axes.set_title(title, loc="left", fontsize="medium")
            tick_times(axes, schema)
        _finish(figure, history, len(order), worst.size, path)
    return figure


def _frame_values(
    axes: Axes, values: Float[np.ndarray, " row"], interval: Float[np.ndarray, "row 3"]
) -> None:
    """Show every value and the usual intervals. A series' first ones may be far wider than all."""
    ends = interval[np.isfinite(interval)]
    shown = np.append(values, np.quantile(ends, [0.02, 0.98]) if ends.size else [])
    if shown.size and (margin := 0.1 * np.ptp(shown)):
        axes.set_ylim(shown.min() - margin, shown.max() + margin)


def _excess(
    values: Float[np.ndarray, "row variable"], interval: Float[np.ndarray, "row variable 3"]
) -> Float[np.ndarray, "row variable"]:
    """How many widths of its interval each value lies outside it; 0 inside, and without one."""
    lower, upper = interval[..., 0], interval[..., 2]
    miss = np.fmax(np.fmax(lower - values, values - upper), 0)
    # An interval of no width would make any miss infinite, so its miss counts as one width.
    return np.divide(miss, upper - lower, out=np.sign(miss), where=upper > lower)


def _mark_anomalies(
    axes: Axes, x: np.ndarray, values: Float[np.ndarray, " row"], excess: Float[np.ndarray, " row"]
) -> int:
    """Ring the values outside their intervals, write the worst ones' times, and count them."""
    outside = np.flatnonzero(excess)
    axes.plot(x[outside], values[outside], "o", color=ANOMALY, mfc="none", ms=7, label="anomaly")
    written: list[int] = []
    for row in outside[np.argsort(-excess[outside])]:
        crowded = any(abs(x[row] - x[other]) < np.ptp(x) / 8 for other in written)
        if len(written) < MOST_LABELS and not crowded:
            # The text goes towards the middle, so that it stays inside the panel.
            align, shift = ("right", -7) if x[row] - x[0] > x[-1] - x[row] else ("left", 7)
            axes.annotate(
                np.datetime_as_string(x[row], "auto").replace("T", " ")
                if x.dtype.kind == "M"
                else f"{x[row]:.10g}",
                (x[row], values[row]),
                xytext=(shift, 0),
                textcoords="offset points",
                ha=align,
                va="center",
                color=ANOMALY,
                fontsize="small",
                bbox={"color": "white", "alpha": 0.8, "pad": 0.5},
            )
            written.append(row)
    return len(outside)


def _title(table: Table, series: int, variable: int) -> str:
    return short_label(", ".join([*table.keys[series], table.schema.variables[variable]]))


def _finish(figure: Figure, history: Table, shown: int, total: int, path: Path | None) -> None:
    """Name the axis of times, say what was left out, add the legend, and write the picture."""
    left_out = f"    ({shown} of {total:,} series and variables)" * (shown < total)
    figure.supxlabel(time_label(history.schema) + left_out, fontsize="medium")
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    if path:
        save_picture(figure, path)
