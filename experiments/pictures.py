"""The pictures of a run: its learning curve, and predictions in the form that suits the task."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acssm_jax.stats.quantiles import Q05, Q95
from experiments.protocol import Protocol
from experiments.scoring import PartPrediction


def learning_curve(history: list[dict[str, float]]) -> Figure:
    """Each term of the loss, and the validation error, by epoch."""
    skipped = ("epoch", "series", "learning_rate", "seconds")
    names = [
        name for name in history[-1] if name not in skipped and any(r.get(name) for r in history)
    ]
    figure = Figure(figsize=(3.2 * len(names), 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        points = [(record["epoch"], record[name]) for record in history if name in record]
        axes.plot(*zip(*points, strict=True), marker=".")
        axes.set(
            title="validation error" if name == "valid" else f"{name}, per series", xlabel="epoch"
        )
    return figure


def _interval(axes: Axes, found: PartPrediction, series: int, output: int, is_input: bool) -> None:
    part, episode, prediction = found
    queries = slice(*episode.query_offsets[series : series + 2])
    time, quantiles = (
        part.series.time[episode.asked[queries]],
        prediction.quantiles[queries, output],
    )
    axes.fill_between(
        time, quantiles[:, Q05], quantiles[:, Q95], alpha=0.25, lw=0, label="90% interval"
    )
    axes.plot(time, prediction.mean[queries, output], lw=1, label="mean")
    rows = np.arange(*part.series.offsets[series : series + 2])
    shown = episode.shown[rows, output] if is_input else np.zeros(len(rows), bool)
    for picked, color, label in ((rows[shown], "black", "shown"), (rows[~shown], "C3", "masked")):
        if len(picked):
            axes.plot(
                part.series.time[picked],
                part.truth[picked, output],
                ".",
                ms=3,
                c=color,
                label=label,
            )


def _intervals(protocol: Protocol, found: PartPrediction) -> Figure:
    series = np.flatnonzero(found.episode.sizes[:, 1])[:3]
    outputs = np.sort(np.argsort(-found.episode.scored.sum(axis=0))[:5])
    figure = Figure(figsize=(4.2 * len(series), 0.6 + 1.7 * len(outputs)), layout="constrained")
    grid = figure.subplots(len(outputs), len(series), sharex=True, squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        _interval(axes, found, int(series[column]), int(outputs[row]), protocol.forecasts)
        grid[0, column].set_title(found.part.ids[series[column]])
        grid[row, 0].set_ylabel(protocol.outputs[outputs[row]])
    figure.supxlabel(f"time ({protocol.dataset.time_unit}); values are on the scored scale")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _frames(protocol: Protocol, found: PartPrediction) -> Figure:
    series = found.part.series
    rows = np.linspace(0, series.lengths[0] - 1, 16).astype(int)
    figure = Figure(figsize=(11, 1.4 + 2 * len(protocol.outputs)), layout="constrained")
    grid = figure.add_gridspec(
        1 + len(protocol.outputs), len(rows), height_ratios=[1] + [2] * len(protocol.outputs)
    )
    for column, row in enumerate(rows):
        axes = figure.add_subplot(grid[0, column])
        axes.imshow(series.values[row], cmap="gray", vmin=0, vmax=255)
        axes.set(title=f"{series.time[row]:g}", xticks=[], yticks=[])
    for output, name in enumerate(protocol.outputs):
        axes = figure.add_subplot(grid[1 + output, :], ylabel=name)
        _interval(axes, found, 0, output, is_input=False)
    axes.set_xlabel(f"time ({protocol.dataset.time_unit})")
    axes.legend(ncols=3)
    return figure


def _confusion(protocol: Protocol, found: PartPrediction) -> Figure:
    classes, known = protocol.dataset.classes, found.labels >= 0
    counts = np.zeros((len(classes),) * 2, int)
    np.add.at(
        counts, (found.labels[known], found.prediction.probabilities[known].argmax(axis=1)), 1
    )
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.add_subplot(
        xlabel="predicted", ylabel="true", title="Counts, shaded by share of row"
    )
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    axes.set_xticks(range(len(classes)), classes, rotation=35, ha="right")
    axes.set_yticks(range(len(classes)), classes)
    for (row, column), count in np.ndenumerate(counts):
        color = "white" if shares[row, column] > 0.5 else "black"
        axes.text(column, row, str(count), ha="center", va="center", color=color)
    return figure


def predictions(protocol: Protocol, found: PartPrediction) -> Figure:
    """A confusion matrix for labels, frames over targets for images, or intervals over time."""
    if protocol.dataset.classes:
        return _confusion(protocol, found)
    return (_frames if found.part.series.values.ndim > 2 else _intervals)(protocol, found)
