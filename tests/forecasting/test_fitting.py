import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import acssm_jax
from acssm_jax import InputError
from acssm_jax.forecasting import score_text
from acssm_jax.forecasting.neural import episodes
from acssm_jax.forecasting.structural import fitting as structural
from acssm_jax.series.batching import assemble
from acssm_jax.series.ragged import Series, offsets_of
from acssm_jax.stats import metrics


def decays(count, seed):
    """Short series that fall from a start of their own, with a target that is twice the value."""
    rng = np.random.default_rng(seed)
    hours = np.cumsum(rng.uniform(0.5, 1.5, (count, 8)), axis=1)
    level = rng.uniform(50, 150, (count, 1)) * np.exp(-hours / 6) + rng.normal(0, 2, hours.shape)
    columns = {"id": np.repeat(np.arange(count), 8), "hours": hours.ravel(), "level": level.ravel()}
    return pd.DataFrame(columns).assign(dose=lambda frame: 2 * frame["level"])


def test_a_killed_fit_spares_the_old_model_resumes_and_gives_honest_bands(model, tmp_path):
    out = tmp_path / "model"
    model.save(out)
    decays(400, 0).to_csv(tmp_path / "in.csv", index=False)
    command = [sys.executable, "-m", "acssm_jax", "fit", tmp_path / "in.csv", "--out", out]
    command += ["--id", "id", "--time", "hours", "--target", "dose", "--epochs", "12"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        while not any(out.glob(".unfinished/*/checkpoints/1")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.002)
        process.kill()
    assert acssm_jax.load(out).variables == model.variables

    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Resuming after epoch" in done.stderr and "times the error of last_value" in done.stdout
    assert not (out / ".unfinished").exists() and len(list(out.glob("[!.]*"))) == 2
    scores = acssm_jax.load(out).evaluate(decays(400, 1))
    assert scores["forecast"]["relative_mae"] < 0.3 and scores["target"]["relative_mae"] < 0.3
    assert 0.85 < scores["forecast"]["coverage_90"] < 0.95


@pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
def test_the_amortized_model_learns_a_cycle_and_says_what_it_cannot_do():
    wave = pd.DataFrame({"t": np.arange(160), "x": np.sin(np.arange(160) * np.pi / 4) + 5})
    frame = wave[:100]
    model = acssm_jax.fit(frame, time="t", model="amortized", epochs=6, horizon=40, quiet=True)
    found = model.forecast(frame, horizon=8)
    assert found["t"].tolist() == list(range(100, 108))
    # Any constant has an error of 0.6 or more.
    assert abs(found["q50"] - wave["x"][100:108].to_numpy()).mean() < 0.35
    assert "Calibrated 40 ahead" in repr(model)
    assert model.scores["forecast"]["variables"]["x"]["baselines"]["seasonal"] < 1e-6
    with pytest.raises(InputError, match="before a series' first observation"):
        model.predict(frame[5:], at=frame[:1])
    with pytest.raises(InputError, match="Only the exact model"):
        model.stream()


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"id": "dose", "model": "exact"}, "nothing to learn from"),
        ({"epochs": 0}, "epochs is 0"),
        ({"model": "lstm"}, "exact or amortized"),
        ({"model": "amortized", "static": "id", "outcome": "dose"}, "cannot take --outcome"),
        ({"model": "structural", "target": "dose"}, "--target needs the exact"),
        ({"target": "dose", "outcome": "id"}, "cannot go with --outcome"),
        ({"horizon": "3d"}, "plain numbers"),
    ],
)
def test_a_fit_that_cannot_work_is_refused_and_leaves_no_folder(choices, message, tmp_path):
    with pytest.raises(InputError, match=message):
        acssm_jax.fit(decays(3, 0), time="hours", out=tmp_path / "model", **choices)
    assert not list(tmp_path.iterdir())


def test_a_model_that_loses_says_so():
    worse = {"count": 9, "mae": 3.0, "baselines": {"last_value": 2.0}}
    summary = {"relative_mae": 1.5, "coverage_90": 0.9}
    text = score_text.describe_scores({"forecast": summary | {"variables": {"x": worse | summary}}})
    assert "does NOT beat last_value: it has 1.50 times its error" in text


def test_help_loads_neither_jax_nor_pandas():
    code = "import sys, acssm_jax.cli.main as c; c.build_parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"jax", "pandas", "numpy"} & set(loaded)


def numbered(lengths):
    """Each value is its own row's number."""
    rows = np.arange(sum(lengths), dtype=np.float32)[:, None]
    time = np.concatenate([np.arange(float(length)) for length in lengths])
    return Series(offsets_of(lengths), time, rows, rows, np.full(len(time), -1), rows[:, :0])


LENGTHS = st.lists(st.integers(1, 20) | st.integers(200, 900), min_size=1, max_size=14)


@given(lengths=LENGTHS, causal=st.booleans())
def test_training_never_asks_for_a_value_that_it_may_read(lengths, causal):
    episode = episodes.WindowSampler(numbered(lengths), 256, causal=causal)(
        np.random.default_rng(0)
    )
    shape = np.maximum(episode.sizes.max(axis=0), 1)
    context, queries, answers, _ = assemble(episode, np.arange(len(episode.series)), shape)
    same = (context.values.mT == answers.values) & context.observed.mT & (answers.weights > 0)
    readable = (np.arange(shape[0]) < queries.seen[..., None]) | (queries.until[..., None] > 0)
    assert not (same & readable).any()


@given(lengths=LENGTHS.filter(lambda lengths: max(lengths) > 1))
def test_no_scored_row_is_trained_on_or_shown(lengths):
    series = numbered(lengths)
    split = episodes.hold_out(series, np.random.default_rng(0))
    episode = episodes.make_evaluation_set(series.select(split.held_out), split.first, 256).episode
    assert len(episode.asked) and not episode.shown[episode.asked].any()
    trained = series.windows(*split.training).values
    assert not np.isin(episode.series.values[episode.asked], trained).any()


def test_series_on_one_calendar_are_validated_after_every_training_time():
    series = numbered([100] * 10 + [70, 95])
    split = episodes.hold_out(series, np.random.default_rng(0), dates=True)
    first_scored = series.time[series.offsets[split.held_out] + split.first]
    assert series.windows(*split.training).time.max() < first_scored.min()
    assert split.held_out.tolist() == [*range(10), 11]


def test_series_on_their_own_clocks_are_held_out_whole():
    split = episodes.hold_out(numbered([12] * 20), np.random.default_rng(0))
    assert len(split.held_out) == 4 and not split.first.any()


def test_a_constant_variable_does_not_lift_the_overall_coverage():
    dose = {"relative_mae": None, "coverage_90": 1.0, "count": 30}
    level = {"relative_mae": 0.5, "coverage_90": 0.7, "count": 10}
    assert metrics.overall({"dose": dose, "level": level})["coverage_90"] == pytest.approx(0.7)
    assert metrics.overall({"dose": dose})["coverage_90"] == 1.0


def test_a_fit_multiplies_on_one_thread_and_gives_the_callers_threads_back(monkeypatch):
    def threads():
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        return {pool["filepath"]: pool["num_threads"] for pool in pools}

    def watched(*args, **keywords):
        during.update(threads())
        return train(*args, **keywords)

    during, train = {}, structural.fit_forecaster
    monkeypatch.setattr(structural, "fit_forecaster", watched)
    with threadpool_limits(2, user_api="blas"):
        before = threads()
        if not before:
            pytest.skip("this NumPy's threads cannot be set")
        acssm_jax.fit(decays(12, seed=0), id="id", time="hours")
        assert {during[library] for library in before} == {1}
        assert before.items() <= threads().items()
