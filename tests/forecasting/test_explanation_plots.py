"""The pictures of components and anomalies show the numbers that they are given."""

import numpy as np
import pandas as pd
import pytest

from acssm_jax import FittedModel, InputError
from acssm_jax.forecasting import queries
from acssm_jax.forecasting.explanation_plots import draw_anomalies, draw_components
from acssm_jax.tables import Columns, read_table

DATES = pd.date_range("2025-01-01", periods=60)


def shops(times, spikes=()):
    rows = pd.DataFrame({"shop": np.repeat([*"abcde"], 60), "day": np.tile(times, 5), "sold": 10.0})
    for row, value in spikes:
        rows.loc[row, "sold"] = value
    return read_table(rows, Columns(id="shop", time="day"))


def lines(axes):
    return {line.get_label(): list(line.get_ydata()) for line in axes.lines}


@pytest.mark.parametrize(
    ("times", "horizon"), [(DATES, "7d"), (DATES, "1d"), (DATES, "200d"), (range(60), 7)]
)
def test_the_forecast_is_the_sum_and_the_smallest_components_share_a_panel(
    times, horizon, tmp_path
):
    history = shops(times)
    asked = queries.ahead(history, horizon, None, None, {}).queries
    sizes = {"trend": 10, "holidays": 0} | {f"${k}": (-1) ** k * k for k in range(1, 8)}
    effects = {name: np.full((len(asked.time), 1), float(size)) for name, size in sizes.items()}
    figure = draw_components(history, asked, effects, tmp_path / "why.png")
    top, *below = figure.axes[::3]
    assert top.get_title() == "a, sold" and set(lines(top)["median forecast"]) == {6}
    assert [x.get_ylabel() for x in below] == [*(f"+ ${k}" for k in range(3, 8)), "+ 2 more"]
    assert all(x.get_ylim()[0] <= -7 and x.get_ylim()[1] >= 6 for x in below)
    assert (tmp_path / "why.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("times", "label"), [(DATES, "2025-01-31"), (range(60), "30")])
def test_the_series_with_the_worst_anomaly_comes_first(times, label, tmp_path):
    history = shops(times, spikes=[(0, 99), (70, 14), (270, 1), (271, 12.5), (272, np.nan)])
    interval = np.tile([8.0, 10.0, 12.0], (len(history.time), 1, 1))
    interval[0] = np.nan  # Nothing is expected of a first row, so it is no anomaly.
    interval[241, 0, 2] = 1e4
    first, second, third, _ = draw_anomalies(history, interval, 0.99, tmp_path / "odd.png").axes
    assert first.get_ylim()[0] < 1 and 12.5 < first.get_ylim()[1] < 20
    assert first.get_title("left") == "e, sold: 2 of 59 outside"
    assert [lines(x)["anomaly"] for x in (first, second, third)] == [[1, 12.5], [14], []]
    assert [text.get_text() for text in first.texts] == [label]


@pytest.mark.parametrize(
    ("keywords", "cure"),
    [
        ({"components": True}, "give a horizon"),
        ({"anomalies": True, "horizon": 3}, "leave out horizon"),
        ({"anomalies": True, "components": True}, "leave out components"),
    ],
)
def test_keywords_of_two_pictures_are_refused_before_anything_is_read(keywords, cure):
    with pytest.raises(InputError, match=cure):
        FittedModel(None).plot("absent.csv", **keywords)
