import inspect
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax import InputError, TableWarning
from acssm_jax.cli import main as cli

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
    for text in ("=1+1 $x$", "sample paths", "90% interval", "median", "observed"):
        assert f"<!-- {text} -->" in plot.read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--impute --future in.csv --out out.csv", "goes with --horizon"),
        ("--at in.csv --every 1h --out out.csv", "leave out --horizon and --every"),
        ("--outcome --out out.csv", "has no outcome"),
        ("--impute --quantiles 10,90 --out out.csv", "between 0 and 1"),
        ("--impute --wide --quantiles 0.1 --out out.csv", "only the median"),
        ("--impute --wide --samples 3 --out out.csv", "writes paths"),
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


def test_chosen_quantiles_get_their_own_columns_and_agree_with_paths(model, history):
    usual = model.forecast(history, horizon="24h", every="8h")
    found = model.forecast(history, "24h", "8h", quantiles=[0.05, 0.1, 0.5, 0.975])
    assert list(found)[3:9] == ["mean", "std", "q05", "q10", "q50", "q97.5"]
    pd.testing.assert_frame_equal(found[["q05", "q50"]], usual[["q05", "q50"]])
    both = model.sample(history, at=found[KEYS], num_samples=2000, seed=1).merge(found)
    both = both.query("variable == 'temperature'")
    assert (both["value"] < both["q10"]).mean() == pytest.approx(0.1, abs=0.015)
    assert (both["value"] < both["q97.5"]).mean() == pytest.approx(0.975, abs=0.01)


@pytest.mark.parametrize("quantiles", [[], [0], [1], [50], ["0.5"], [np.nan], "0.5", [True]])
def test_levels_outside_0_to_1_are_refused(model, history, quantiles):
    with pytest.raises(InputError, match="quantiles"):
        model.impute(history, quantiles=quantiles)


def test_a_wide_grid_has_the_medians_under_the_tables_own_names(model, history):
    wide = model.impute(history, every="2h", wide=True)
    assert list(wide) == list(history) and wide.notna().all(axis=None)
    assert (wide.groupby("station")["time"].diff().dropna() == pd.Timedelta(hours=2)).all()
    long = model.predict(history, at=wide[KEYS])
    np.testing.assert_allclose(long.query("variable == 'humidity'")["q50"], wide["humidity"])
    assert long["label"].dropna().tolist() == wide["sky"].tolist()


def test_a_history_below_zero_overrules_the_floor_of_its_own_series(model, history):
    is_cold = history["station"] == "007"
    cold = history.assign(temperature=history["temperature"] - 28 * is_cold)
    with pytest.warns(TableWarning, match='"temperature" was never negative in training'):
        found = model.forecast(cold, horizon="24h", every="8h")
    own = found.query("station == '007' and variable == 'temperature'")
    assert (own["q50"] < 0).all() and (own["q05"] < own["q95"] - 1).all()
    paths = model.sample(cold, at=own[KEYS]).query("variable == 'temperature'")
    assert paths["value"].median() < 0
    usual, others = model.forecast(history, "24h", "8h"), found["station"] != "007"
    pd.testing.assert_frame_equal(found[others], usual[others], rtol=1e-4, atol=1e-4)


def test_a_fixed_variable_that_changes_is_no_longer_held(model, history):
    rising = history.assign(height=history["height"] + (history["station"] == "007").cumsum())
    with pytest.warns(TableWarning) as notes:
        found = model.forecast(rising, horizon="24h", every="8h").query("variable == 'height'")
    assert any('"height" never changed within a series' in str(note.message) for note in notes)
    own = found.query("station == '007'")
    assert (own["std"] > 1).all() and (np.diff(own["q50"], prepend=60) > 3).all()
    assert (found.query("station != '007'")["std"] == 0).all()


def test_only_leads_past_the_calibrated_one_are_warned_of(model, history):
    with warnings.catch_warnings():
        warnings.simplefilter("error", TableWarning)
        model.forecast(history, horizon="24h", every="8h")
    # 48 rows were calibrated, and the stations report every 76 minutes.
    with pytest.warns(TableWarning, match="calibrated, which is 2.53d"):
        model.forecast(history, horizon="9d", every="3d")


def test_a_model_prints_what_it_is_and_how_well_it_did(model):
    text = repr(model)
    assert 'the exact model of "temperature", "humidity"' in text and 'Target: "sky"' in text
    assert f"{model.scores['forecast']['relative_mae']:.2f} times the error of last_value" in text
    assert "Seasonality: 1d" in text and "Large series weigh most" in text


def test_every_flag_is_a_keyword_in_the_signature(model, history):
    commands = cli.build_parser()._subparsers._group_actions[0].choices
    flags = {name: {action.dest for action in sub._actions} for name, sub in commands.items()}
    # In Python the cluster is Dask's current client, so these two flags have no keyword.
    assert flags["fit"] - {"help", "workers", "scheduler"} <= set(
        inspect.signature(acssm_jax.fit).parameters
    )
    assert flags["evaluate"] - {"help", "model", "json", "workers", "scheduler"} <= set(
        inspect.signature(model.evaluate).parameters
    )
    with pytest.raises(TypeError, match="quantile"):
        model.impute(history, quantile=0.5)


def test_plot_gives_a_figure_of_the_forecast_that_a_notebook_shows(model, history):
    figure = model.plot(history, horizon="24h", every="8h")
    median = next(line for line in figure.axes[0].lines if line.get_label() == "median")
    expected = model.forecast(history, "24h", "8h", wide=True).query("station == '007'")
    np.testing.assert_allclose(median.get_ydata(), expected["temperature"])
    assert not figure.axes[1].title.get_parse_math()
    assert figure._repr_png_().startswith(b"\x89PNG")
