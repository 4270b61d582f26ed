"""A picture of a benchmark's worst forecasts, which a mean score would hide."""

from collections.abc import Iterable
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acssm_jax.files import save_picture

ROWS, COLUMNS = 3, 2
# A panel shows this many times as many rows of history as it has forecast, or at least that many.
HISTORY_PER_FORECAST, LEAST_HISTORY = 6, 40
FORECAST = ["question", "id", "variable"]


def worst_forecasts(cells: pd.DataFrame) -> pd.Series:
    """The largest mean losses, by question, series and variable, largest first."""
    return cells.groupby(FORECAST)["loss"].mean().nlargest(ROWS * COLUMNS)


def plot_worst(
    cells: pd.DataFrame, histories: Iterable[pd.DataFrame], title: str, path: Path
) -> None:
    """Draw the forecasts with the largest loss, each with its history and its truth.

    Args:
        cells: A row for each scored value, with its `question` (an index into `histories`), `id`,
            `time`, `variable`, `value`, `loss`, and its quantiles, as columns such as `q50`.
        histories: The table that each question's forecasts read.
        title: What the loss is, and of which case.
        path: Where the picture goes.
    """
    worst, forecasts = worst_forecasts(cells), cells.groupby(FORECAST)
    with matplotlib.rc_context({"text.parse_math": False}):
        figure = Figure(figsize=(6 * COLUMNS, 2.6 * ROWS), layout="constrained")
        panels = {
            key: figure.add_subplot(ROWS, COLUMNS, k + 1) for k, key in enumerate(worst.index)
        }
        for index, history in enumerate(histories):
            for key in (key for key in panels if key[0] == index):
                _, name, variable = key
                seen = history.loc[history["id"] == name].set_index("time")[variable]
                _draw(panels[key], seen, forecasts.get_group(key))
                label = f"{name}, {variable}, origin {index + 1}: {worst[key]:.3g}"
                panels[key].set_title(label, fontsize="medium")
        for axes in figure.axes[:1]:
            axes.legend(fontsize="small")
        figure.suptitle(title)
        save_picture(figure, path)


def _draw(axes: Axes, seen: pd.Series, forecast: pd.DataFrame) -> None:
    time, quantiles = forecast["time"], forecast.filter(regex=r"^q\d\d$").sort_index(axis="columns")
    low, high = quantiles.columns[[0, -1]]
    shown = max(HISTORY_PER_FORECAST * len(forecast), LEAST_HISTORY)
    first = max(seen.index.searchsorted(time.min()) - shown, 0)
    axes.plot(seen.iloc[first:], color="0.3", lw=0.8, label="history")
    axes.fill_between(time, forecast[low], forecast[high], alpha=0.25, label=f"{low} to {high}")
    axes.plot(time, forecast["q50"], color="C0", label="median")
    axes.plot(time, forecast["value"], ".", color="C3", ms=4, label="truth")
    if pd.api.types.is_datetime64_any_dtype(time):
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
