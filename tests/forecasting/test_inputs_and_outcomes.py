"""The default model's known inputs, static inputs and outcome, through the API and the command."""

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax import InputError, TableWarning
from acssm_jax.cli import main as cli

pytestmark = pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
KEYS, LAST_SEEN = ["id", "hour"], 15
CLASSES = ["$low$", "=high"]


def make_study(count, seed):
    """A level that doses raise. The outcome is whether the patient's own baseline is high."""
    rng, hour = np.random.default_rng(seed), np.arange(24)
    dose = rng.choice([0, 0, 0, 0, 1, 2, 4], (count, 24))
    since = hour[:, None] - hour
    baseline = rng.uniform(10, 20, count)
    level = baseline[:, None] + dose @ np.where(since > 0, 0.7**since, 0).T * 3
    columns = {
        "id": np.repeat(np.arange(count), 24),
        "hour": np.tile(hour, count),
        "dose": dose.ravel(),
        "meal": rng.choice(["none", "light", "full"], count * 24),
        "ward": np.repeat(rng.choice(["east", "west"], count), 24),
        "level": (level + rng.normal(0, 0.2, level.shape)).ravel().round(2),
        "result": np.repeat(np.where(baseline > 15, CLASSES[1], CLASSES[0]), 24),
    }
    return pd.DataFrame(columns)


ROLES = {"id": "id", "time": "hour", "known": ["dose", "meal"], "static": "ward", "quiet": True}


@pytest.fixture(scope="module")
def dosing():
    return acssm_jax.fit(make_study(80, 0), outcome="result", **ROLES)


@pytest.fixture(scope="module")
def study():
    return make_study(30, 1)


@pytest.fixture
def past(study):
    return study[study["hour"] <= LAST_SEEN]


@pytest.fixture
def plan(study):
    return study.loc[study["hour"] > LAST_SEEN, [*KEYS, "dose", "meal"]]


def test_a_forecast_follows_its_plan_and_equals_predict(dosing, study, past, plan):
    found = dosing.forecast(past, horizon=8, future=plan)
    pd.testing.assert_frame_equal(found, dosing.predict(past, at=plan))
    both = found.merge(study)
    # Without the doses, no forecast has an error below 2.
    assert (both["q50"] - both["level"]).abs().mean() < 0.6


def test_doses_between_the_steps_count(dosing, past, plan):
    hourly = dosing.forecast(past, horizon=8, future=plan)
    sparse = dosing.forecast(past, horizon=8, every=4, future=plan)
    assert set(sparse["hour"]) == {19, 23}
    pd.testing.assert_frame_equal(sparse, sparse[KEYS].merge(hourly))


def test_the_outcome_never_reaches_the_input(dosing, past, plan):
    swapped = past.assign(result=past["result"].map(dict(zip(CLASSES, CLASSES[::-1], strict=True))))
    for other in (swapped, past.drop(columns="result")):
        pd.testing.assert_frame_equal(dosing.outcome(other), dosing.outcome(past))
        pd.testing.assert_frame_equal(dosing.predict(other, plan), dosing.predict(past, plan))
    never_told = acssm_jax.fit(make_study(80, 0).drop(columns="result"), **ROLES)
    pd.testing.assert_frame_equal(never_told.predict(past, plan), dosing.predict(past, plan))


def test_an_early_outcome_is_right_and_uses_nothing_later(dosing, study):
    early = study[study["hour"] < 5]
    found = dosing.outcome(early)
    assert list(found) == ["id", "label", "probability"] and found["label"][:2].tolist() == CLASSES
    np.testing.assert_allclose(found.groupby("id")["probability"].sum(), 1, rtol=1e-6)
    truth = study.drop_duplicates("id").rename(columns={"result": "label"})
    assert found.merge(truth)["probability"].mean() > 0.75

    # Neither other patients' later rows, nor having seen this one's, may change its answer.
    dosing.outcome(study)
    mixed = pd.concat([early.query("id == 0"), study.query("id > 0")])
    pd.testing.assert_frame_equal(dosing.outcome(mixed)[:2], found[:2])


def test_a_numeric_outcome_gets_a_mean_and_quantiles(study):
    def with_lowest(frame):
        return frame.assign(result=frame.groupby("id")["level"].transform("min"))

    model = acssm_jax.fit(with_lowest(make_study(60, 0)), outcome="result", epochs=1, **ROLES)
    found = model.outcome(study.drop(columns="result"), quantiles=[0.1, 0.975])
    assert list(found) == ["id", "mean", "q10", "q97.5"] and (found["q10"] < found["q97.5"]).all()
    # The mean of all patients has an error of 2.5.
    assert abs(found["mean"] - study.groupby("id")["level"].min()).mean() < 1


@pytest.mark.parametrize("hours", [1, 7])
def test_a_stream_with_known_inputs_equals_predict_across_a_save(
    dosing, past, plan, hours, tmp_path
):
    past, plan = past.query("id < 3"), plan.query("id < 3")
    past = past.assign(level=past["level"].mask(past["hour"].isin([6, LAST_SEEN])))
    live = dosing.stream()
    for part, rows in past.groupby(past["hour"] // hours):
        live.update(rows.drop(columns="ward") if part else rows)
        live.save(tmp_path / "live")
        live = dosing.stream(tmp_path / "live")
    pd.testing.assert_frame_equal(live.predict(plan), dosing.predict(past, plan), rtol=1e-5)
    with pytest.raises(InputError, match=r'row 1 .* lacks the known covariate "dose"'):
        live.predict(plan.drop(columns="dose"))


def test_a_stream_of_another_model_is_refused(dosing, model, tmp_path):
    dosing.stream().save(tmp_path / "live")
    with pytest.raises(InputError, match="saved with another model"):
        model.stream(tmp_path / "live")


def test_an_unseen_category_and_an_unused_column_get_notes_and_an_answer(dosing, past, plan):
    with pytest.warns(TableWarning) as notes:
        found = dosing.predict(past, at=plan.assign(meal="feast", nurse="Ada"))
    text = " ".join(str(note.message) for note in notes)
    assert '"feast"' in text and '"nurse"' in text
    np.testing.assert_allclose(found["q50"], dosing.predict(past, at=plan)["q50"], rtol=0.1)


def test_pandas_and_polars_frames_give_the_same_answer(study, past, plan):
    polars = pytest.importorskip("polars")

    def answer(convert):
        model = acssm_jax.fit(convert(past.drop(columns="result")), epochs=1, **ROLES)
        return model.forecast(convert(past), horizon=8, future=convert(plan))

    # pandas 2 keeps text as objects, and pandas 3 in a type of its own.
    def as_objects(frame):
        return frame.astype({name: object for name in ("meal", "ward") if name in frame})

    expected = answer(lambda frame: frame)
    assert expected.merge(study).eval("abs(q50 - level)").mean() < 1
    for convert in (as_objects, lambda frame: polars.DataFrame(frame.to_dict("list"))):
        pd.testing.assert_frame_equal(answer(convert), expected)


def test_the_command_writes_and_draws_outcomes_with_class_names_as_text(dosing, past, tmp_path):
    dosing.save(tmp_path / "model")
    past.to_csv(tmp_path / "in.csv", index=False)
    out, plot = tmp_path / "out.csv", tmp_path / "out.svg"
    flags = [tmp_path / "model", tmp_path / "in.csv", "--outcome", "--out", out, "--plot", plot]
    assert cli.main(["predict", *map(str, flags)]) == 0
    found = pd.read_csv(out)
    assert set(found["label"]) == {"$low$", "'=high"}
    np.testing.assert_allclose(found["probability"], dosing.outcome(past)["probability"])
    # As mathematics, the name would be set in italics.
    assert "$low$ -->" in plot.read_text() and "Oblique" not in plot.read_text()


def test_an_input_that_acts_late_and_fades_by_a_static_size_is_learned():
    rng, day = np.random.default_rng(0), np.arange(134)
    lag, sizes = day[:, None] - day, rng.choice(["small", "medium", "large"], 30)
    pushes, noise = rng.random((30, 134)) < 0.12, rng.normal(0, 1, (30, 134))
    gain = pd.Series(sizes).map({"small": 5, "medium": 10, "large": 20}).to_numpy()
    values = 50 + gain[:, None] * (pushes @ np.where(lag >= 2, 0.6 ** (lag - 2.0), 0).T) + noise
    keys = {"id": np.repeat(range(30), 134), "day": np.tile(day, 30), "size": np.repeat(sizes, 134)}
    table = pd.DataFrame(keys | {"push": pushes.ravel(), "y": values.ravel()})
    past, later = table[table["day"] < 120], table[table["day"] >= 120]
    model = acssm_jax.fit(past, id="id", time="day", known="push", static="size", quiet=True)
    found = model.forecast(past, horizon=14, future=later[["id", "day", "push"]])
    assert abs(found["q50"] - later["y"].to_numpy()).mean() < 1.3 * abs(noise[:, 120:]).mean()
