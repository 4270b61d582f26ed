import json
import shutil

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax import InputError, TableWarning
from acssm_jax.cli import main as cli
from acssm_jax.forecasting import storage

pytestmark = pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
KEYS, NUMBERS = ["station", "time"], ["mean", "std", "q05", "q50", "q95"]


def test_the_version_1_model_predicts_what_it_did(model, history, saved):
    expected = pd.read_csv(saved.with_suffix(".csv"))
    found = model.forecast(history, horizon="24h", every="8h")
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-3, atol=1e-3)
    assert found["label"].dropna().tolist() == expected["label"].dropna().tolist()


def test_forecasts_are_in_the_users_ids_times_and_units(model, history):
    found = model.forecast(history, horizon="24h", every="8h")
    assert list(found) == [*KEYS, "variable", *NUMBERS, "label", "probability"]
    rows = found.query("station == '007' and variable == 'humidity'")
    last = history.query("station == '007'")["time"].max()
    assert rows["time"].tolist() == [last + pd.Timedelta(hours=h) for h in (8, 16, 24)]
    assert rows["q50"].between(30, 100).all() and (rows["q05"] < rows["q95"]).all()
    assert (found.query("station == '007' and variable == 'height'")[["q05", "q95"]] == 30).all(
        axis=None
    )
    fog = found.query("variable == 'fog'")
    assert fog["q50"].isin([0, 1]).all() and (fog["q05"] >= 0).all()


def test_imputing_keeps_observed_values_and_fills_the_rest(model, history):
    given = history.drop(columns="sky").melt(KEYS)
    found = given.merge(model.impute(history), on=[*KEYS, "variable"], validate="1:1")
    kept = found.dropna(subset="value")
    assert len(found) == len(given) > len(kept)
    assert kept[["mean", "q05", "q50", "q95"]].eq(kept["value"], axis=0).all(axis=None)
    assert (kept["std"] == 0).all() and found[NUMBERS].notna().all(axis=None)


def test_the_target_is_labelled_without_being_read(model, history):
    labels = model.impute(history.drop(columns="sky")).query("variable == 'sky'")
    assert (labels.merge(history, on=KEYS).eval("label == sky")).mean() > 0.9


def test_a_prediction_depends_on_neither_other_series_nor_other_queries(model, history):
    many = history[KEYS].assign(time=history["time"] - pd.Timedelta(minutes=7))
    alone = model.predict(history.query("station == '007'"), at=many.iloc[[0, 9]])
    among = alone[[*KEYS, "variable"]].merge(model.predict(history, at=many))
    pd.testing.assert_frame_equal(alone, among, rtol=1e-4, atol=1e-4)


def test_a_new_series_with_one_row_or_no_value_is_forecast(model):
    rows = {"station": ["new", "silent"], "time": "2031-01-01 12:00", "temperature": [24.0, None]}
    found = model.forecast(pd.DataFrame(rows), horizon="10min", every="10min")
    new, silent = found.query("variable == 'temperature'").itertuples()
    assert new.q05 < 24 < new.q95 and new.std < silent.std


def test_a_value_too_large_for_float32_leaves_forecasts_finite(model, history):
    wild = history.assign(humidity=history["humidity"].mask(history.index == 28, 1e99))
    found = model.forecast(wild, horizon="24h", every="8h").query("variable != 'sky'")
    assert np.isfinite(found[NUMBERS]).all(axis=None)


def test_queries_about_an_unknown_series_are_refused_by_name(model, history):
    with pytest.raises(InputError, match='no row of the series "7"'):
        model.predict(history, at=pd.DataFrame({"station": ["7"], "time": "2025-05-02"}))


def test_a_horizon_far_past_training_is_warned_of(model, history):
    with pytest.warns(TableWarning, match="much further ahead"):
        model.forecast(history, horizon="3y", every="1y")


def test_paths_follow_the_band_and_hold_together_over_time(model, history):
    bands = model.forecast(history, horizon="24h", every="8h").query("variable == 'temperature'")
    paths = model.sample(history, at=bands[KEYS], num_samples=2000, seed=1)
    assert list(paths) == [*KEYS, "variable", "sample", "value"]
    both = paths.merge(bands, on=[*KEYS, "variable"])
    inside = both["value"].between(both["q05"], both["q95"]).groupby([both[k] for k in KEYS]).mean()
    np.testing.assert_allclose(inside, 0.9, atol=0.03)
    correlation = both.pivot(index="sample", columns=KEYS, values="value").corr().to_numpy()
    assert correlation[1, 2] > 0.4 and abs(correlation[2, 3]) < 0.1
    assert paths.query("variable == 'fog'")["value"].isin([0, 1]).all()
    assert paths.equals(model.sample(history, at=bands[KEYS], num_samples=2000, seed=1))


def test_too_many_values_are_refused(model, history):
    with pytest.raises(InputError, match="past the limit"):
        model.sample(history, at=history[KEYS], num_samples=10**8)


def test_the_command_writes_users_text_as_text_and_draws(saved, history, tmp_path):
    history.to_csv(tmp_path / "in.csv", index=False)
    out, plot = tmp_path / "out.csv", tmp_path / "out.svg"
    flags = ["--horizon", "24h", "--every", "8h", "--out", out, "--plot", plot, "--samples", "3"]
    assert cli.main(["predict", *map(str, [saved, tmp_path / "in.csv", *flags])]) == 0
    assert set(pd.read_csv(out, dtype=str)["station"]) == {"007", "'=1+1 $x$"}
    for text in ("=1+1 $x$", "sample paths", "90% band", "median", "observed"):
        assert f"<!-- {text} -->" in plot.read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--horizon 24h --out out.csv", "go together"),
        ("--horizon 24 --every 1 --out out.csv", "needs a unit"),
        ("--impute --out in.csv", "would overwrite"),
        ("--impute --out out.csv --samples 0", "--samples is 0"),
        ("--impute --out out.csv --plot out.bmp", ".png"),
    ],
)
def test_a_bad_request_gets_one_line_and_writes_nothing(
    saved, history, tmp_path, monkeypatch, capsys, flags, message
):
    monkeypatch.chdir(tmp_path)
    history.to_csv("in.csv", index=False)
    assert cli.main(["predict", str(saved), "in.csv", *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_evaluate_scores_the_later_half_as_a_user_would(model, saved, history, tmp_path, capsys):
    history.to_csv(tmp_path / "in.csv", index=False)
    assert cli.main(["evaluate", str(saved), str(tmp_path / "in.csv"), "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)["forecast"]["variables"]["temperature"]
    early, late = history.groupby("station").head(15), history.groupby("station").tail(15)
    rows = model.predict(early, at=late).query("variable == 'temperature'").merge(late, on=KEYS)
    last = rows["station"].map(early.groupby("station")["temperature"].last())
    assert scores["mae"] == pytest.approx(
        (rows["q50"] - rows["temperature"]).abs().mean(), rel=1e-4
    )
    assert scores["baselines"]["last_value"] == pytest.approx(
        (last - rows["temperature"]).abs().mean()
    )


def edit_index(folder, old, new):
    (folder / "model.json").write_text((folder / "model.json").read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda folder: edit_index(folder, '"format_version": 1', '"format_version": 2'),
            "Upgrade",
        ),
        (lambda folder: edit_index(folder, '"step": ', '"step": 1'), "has been changed"),
        (lambda folder: edit_index(folder, "{", "["), "cannot be read"),
        (lambda folder: (folder / "model.json").unlink(), "holds no model"),
        (lambda folder: next(folder.glob("*.npz")).unlink(), "is missing"),
        (lambda folder: next(folder.glob("*.npz")).write_bytes(b"PK"), "cut short"),
        (lambda folder: storage.write(folder, {}, {"a": np.array([{}])}), "plain arrays"),
        (lambda folder: storage.write(folder, {}, {}), "incomplete"),
    ],
)
def test_a_damaged_or_later_model_gets_a_clear_error(saved, tmp_path, damage, message):
    damage(shutil.copytree(saved, tmp_path / "model"))
    with pytest.raises(InputError, match=message):
        acssm_jax.load(tmp_path / "model")


def test_a_save_that_fails_half_way_leaves_the_old_model(model, tmp_path, monkeypatch):
    model.save(tmp_path)
    monkeypatch.setattr(storage, "write_json", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        storage.write(tmp_path, {}, {"other": np.ones(1)})
    assert acssm_jax.load(tmp_path).scores == model.scores


def test_a_folder_of_other_files_is_not_written_to(model, tmp_path):
    (tmp_path / "model.json").write_text("someone else's")
    with pytest.raises(InputError, match="holds other files"):
        model.save(tmp_path)
