import json

import numpy as np
import pandas as pd
import pytest

from acssm_jax import FittedModel, InputError, TableWarning
from acssm_jax.forecasting.predictor import Forecast
from acssm_jax.forecasting.score_text import describe_scores
from acssm_jax.stats.quantiles import KNOTS, Distribution, Marginals
from acssm_jax.tables import Columns, read_table


class LastValuePlusInputs:
    """A model whose errors can be worked out by hand: the last value, and all inputs since."""

    def __init__(self, frame, **columns):
        self.schema = read_table(frame, Columns(**columns)).schema

    def evaluate(self, table):
        return {}

    def forecast(self, history, asked):
        last = history.values[history.offsets[1:] - 1][history.find_series(asked.table)]
        added = pd.Series(asked.known.sum(axis=1)).groupby(asked.series).cumsum().to_numpy()
        median = last[asked.series] + added[:, None]
        stated = median.reshape(-1, 1) + np.array([-4, -2.5, -1, 0, 1, 2.5, 4])
        far, no = np.full(len(stated), np.inf), np.zeros(len(stated), bool)
        marginals = Marginals(stated, -far, far, no, no - 1, np.empty((last.shape[1], 0)), KNOTS)
        return Forecast(asked, Distribution.of(marginals), None, history, [])


def by_hand(frame, **columns):
    return FittedModel(LastValuePlusInputs(frame, **columns))


@pytest.mark.parametrize(
    ("step", "horizon", "labels", "season"),
    [
        ("D", "4d", "1d 2d 3d 4d", 7),
        ("h", "4h", "1h 2h 3h 4h", 24),
        ("MS", "4mo", "1mo 2mo 3mo 4mo", 12),
        ("ME", "4mo", "1mo 2mo 3mo 4mo", 12),
        ("QS", "1y", "3mo 6mo 9mo 12mo", 4),
        ("YS", "4y", "12mo 24mo 36mo 48mo", None),
    ],
)
def test_on_a_line_the_error_at_each_lead_is_the_lead(step, horizon, labels, season):
    frame = pd.DataFrame({"t": pd.date_range("1901", periods=100, freq=step), "x": range(100)})
    scores = by_hand(frame, time="t", values="x").evaluate(frame, horizon=horizon, origins=10)
    found = json.loads(json.dumps(scores, allow_nan=False))["backtest"]
    rows = found["by_horizon"]
    assert found["origins"] == 10 and [row["count"] for row in rows] == [10] * 4
    assert [row["horizon"] for row in rows] == labels.split()
    assert [row["variables"]["x"]["mae"] for row in rows] == [1, 2, 3, 4]
    assert [row["coverage_90"] for row in rows] == [1, 1, 0, 0]
    assert found["variables"]["x"]["baselines"].get("seasonal") == season
    assert "From 10 origins: The model does NOT beat last_value" in describe_scores(scores)


def test_each_series_is_tested_at_its_own_end_with_its_known_inputs():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat([1, 2, 3], [30, 50, 1]), "added": rng.integers(1, 9, 81)})
    frame["t"], frame["x"] = frame.groupby("id").cumcount(), frame.groupby("id")["added"].cumsum()
    frame.loc[[28, 78], "x"] = np.nan
    model = by_hand(frame, id="id", time="t", known="added")
    found = model.evaluate(frame, horizon=5, origins=2)["backtest"]["variables"]["x"]
    assert (found["mae"], found["count"], found["series"]) == (0, 18, 2)


def test_a_short_table_gets_fewer_origins_and_a_note_or_an_error():
    frame = pd.DataFrame({"t": range(6), "x": [1, 4, 2, 8, 5, 7]})
    model = by_hand(frame, time="t")
    with pytest.warns(TableWarning, match="only 3 origins"):
        assert model.evaluate(frame, horizon=3, origins=10)["backtest"]["origins"] == 3
    with pytest.raises(InputError, match="nothing to backtest"):
        model.evaluate(frame, horizon=0.5)
    with pytest.raises(InputError, match="needs --horizon"):
        model.evaluate(frame, origins=3)


@pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
def test_a_network_of_format_1_is_backtested_as_a_user_would(model, history):
    rows = history.query("station == '007'").dropna(subset="height")
    found = model.evaluate(rows, horizon="10h", origins=1)
    origin = rows["time"][rows["time"] <= rows["time"].max() - pd.Timedelta(hours=10)].max()
    early = rows[rows["time"] <= origin]
    late = rows[rows["time"].between(origin, origin + pd.Timedelta(hours=10), inclusive="right")]
    guess = model.predict(early, at=late[["station", "time"]], wide=True)["temperature"]
    expected = np.nanmean(abs(guess.to_numpy() - late["temperature"].to_numpy()))
    assert found["backtest"]["variables"]["temperature"]["mae"] == pytest.approx(expected, rel=1e-4)
    assert "seasonal" in found["forecast"]["variables"]["temperature"]["baselines"]


DOSED = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "dose": 0, "x": [5, 5, 7, 7]})
PLAN = pd.DataFrame({"id": [1, 1, 1, 2, 2], "t": [2, 2.5, 3, 2, 3], "dose": [1, 10, 100, 0, 2]})


def test_a_plans_rows_between_the_steps_reach_the_model_and_not_the_result():
    found = by_hand(DOSED, id="id", time="t", known="dose").forecast(DOSED, 2, future=PLAN)
    assert found[["t", "q50"]].to_numpy().tolist() == [[2, 6], [3, 116], [2, 7], [3, 9]]


def test_rows_after_the_last_values_serve_as_the_plan():
    model = by_hand(DOSED, id="id", time="t", known="dose")
    with pytest.warns(TableWarning, match="Took the 5 rows after the last values"):
        found = model.forecast(pd.concat([DOSED, PLAN]), 2, every=1)
    assert found["q50"].tolist() == [6, 116, 7, 9]


def test_a_plan_that_lacks_an_input_is_refused_by_column_and_row():
    model = by_hand(DOSED, id="id", time="t", known="dose")
    with pytest.raises(InputError, match='known covariate "dose", which the future lacks'):
        model.forecast(DOSED, 2)
    with pytest.raises(InputError, match=r'"dose", at id "2", t "3"'):
        model.forecast(DOSED, 2, future=PLAN[:-1])
    with pytest.raises(InputError, match=r'row 2 .*"dose"'):
        model.predict(DOSED, at=PLAN.replace({"dose": {10: None}}))


def test_rows_of_a_plan_that_cannot_count_get_a_note():
    model = by_hand(DOSED, id="id", time="t", known="dose")
    spare = pd.DataFrame({"id": [1, 9], "t": [1, 2], "dose": 1000})
    with pytest.warns(TableWarning) as notes:
        found = model.forecast(DOSED, 2, future=pd.concat([PLAN, spare]))
    assert found["q50"].tolist() == [6, 116, 7, 9] and len(notes) == 2
