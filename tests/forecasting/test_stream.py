import pickle

import pandas as pd
import pytest

import acssm_jax
from acssm_jax import InputError

pytestmark = pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")


def from_the_last_rows(history):
    last = history.dropna(subset="height").groupby("station", as_index=False)["time"].max()
    return pd.concat(last.assign(time=last["time"] + pd.Timedelta(hours=h)) for h in (0, 1, 30))


def assert_as_batch(live, model, history):
    at = from_the_last_rows(history)
    pd.testing.assert_frame_equal(
        live.predict(at), model.predict(history, at), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("size", [1, 7, 60])
def test_a_stream_predicts_what_the_whole_history_does(model, history, size):
    live, rows = model.stream(), history.sort_values("time")
    for start in range(0, len(rows), size):
        live.update(rows[start : start + size])
    assert_as_batch(live, model, history)


def test_a_long_update_is_the_same(model, weather):
    history, live = weather.query("station == '007'"), model.stream()
    live.update(history)
    live.update(history[:0])
    assert_as_batch(live, model, history)


def test_one_time_stamp_may_arrive_in_several_updates(model, history):
    last = history.groupby("station").tail(1)[["station", "time"]]
    updates = [history.drop(last.index), last.assign(temperature=9.0, height=None)]
    updates += [last.assign(temperature=12.0, humidity=50.0), last.assign(temperature=30.0)]
    live = model.stream()
    for rows in updates:
        live.update(rows)
    now = live.predict(last).query("variable == 'temperature'")
    assert now["mean"].tolist() == [17, 17]
    at = from_the_last_rows(history)
    expected = model.predict(pd.concat(updates), at)
    pd.testing.assert_frame_equal(live.predict(at), expected, rtol=1e-4, atol=1e-4)


def test_an_old_row_is_refused_and_changes_nothing(model, history):
    live = model.stream()
    live.update(history)
    fine = history.head(1).assign(time=pd.Timestamp("2026-01-01"))
    with pytest.raises(InputError, match=r"is older\. Nothing was changed"):
        live.update(pd.concat([fine, history.iloc[[-2]]]))
    assert_as_batch(live, model, history)
    with pytest.raises(InputError, match="predict for the past"):
        live.predict(history.head(1))


def test_a_saved_stream_carries_on_where_it_was(model, history, tmp_path):
    rows, live = history.sort_values("time"), model.stream()
    live.save(tmp_path / "live")
    live = model.stream(tmp_path / "live")
    live.update(rows[:40])
    live.save(tmp_path / "live")
    model.save(tmp_path / "model")
    for again in (
        acssm_jax.load(tmp_path / "model").stream(tmp_path / "live"),
        pickle.loads(pickle.dumps(live)),
    ):
        again.update(rows[40:])
        assert_as_batch(again, model, history)


def test_a_damaged_stream_is_refused(model, tmp_path):
    model.stream().save(tmp_path / "live")
    (tmp_path / "live").write_bytes((tmp_path / "live").read_bytes()[:-40])
    with pytest.raises(InputError, match="is damaged"):
        model.stream(tmp_path / "live")


def test_rules_yield_in_a_stream_as_in_predict(model, history):
    odd, live = history.copy(), model.stream()
    odd.loc[odd.index[3], ["temperature", "height", "fog"]] = -4, 31, 0.5
    live.update(odd[:10])
    live.update(odd[10:])
    assert_as_batch(live, model, odd)
    with pytest.warns(acssm_jax.TableWarning) as notes:
        live.predict(from_the_last_rows(odd))
    assert any("never negative" in str(note.message) for note in notes)
