"""`bounds=`, on shares that rise along a logistic curve whose true course is known."""

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax import InputError
from acssm_jax.cli.main import main
from acssm_jax.tables.bounds import BoundedScale

pytestmark = pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
ROLES = {"id": "town", "time": "month", "quiet": True}
SEEN, AHEAD = 60, 20


def shares():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([list("abcd"), range(SEEN + AHEAD)], names=["town", "month"])
    rows = rows.to_frame(index=False)
    logit = np.repeat(rng.uniform(-3.5, -2.5, 4), SEEN + AHEAD) + 0.09 * rows["month"]
    noisy = logit + rng.normal(0, 0.05, len(rows))
    return rows.assign(share=100 / (1 + np.exp(-noisy))), 100 / (1 + np.exp(-logit))


ROWS, TRUE_COURSE = shares()
HISTORY, FUTURE = (ROWS[part] for part in (ROWS["month"] < SEEN, ROWS["month"] >= SEEN))
AT = FUTURE[["town", "month"]]


@pytest.fixture(scope="module", params=["structural", "exact"])
def bounded(request, tmp_path_factory):
    folder, epochs = tmp_path_factory.mktemp("bounded"), None if request.param[0] == "s" else 2
    options = {"model": request.param, "epochs": epochs, "horizon": AHEAD, "out": folder}
    acssm_jax.fit(HISTORY, bounds={"share": (0, 100)}, **options, **ROLES)
    return acssm_jax.load(folder)


def test_no_answer_passes_a_bound(bounded):
    gappy = HISTORY.assign(share=HISTORY["share"].where(HISTORY["month"] % 20 < 12))
    filled = bounded.impute(gappy, quantiles=[1e-6, 0.5, 1 - 1e-6])
    far = bounded.forecast(HISTORY, 10 * AHEAD, quantiles=[1e-6, 1 - 1e-6])
    paths = bounded.sample(HISTORY, AT, num_samples=50)
    for values in (filled.filter(regex="^(q|mean)"), far.filter(regex="^(q|mean)"), paths["value"]):
        assert values.min(axis=None) >= 0 and 50 < values.max(axis=None) <= 100
    observed = gappy["share"].notna().to_numpy()
    for column in ("mean", "q50"):
        assert filled[column][observed].tolist() == gappy["share"].dropna().tolist()
    assert 'Bounds: "share" is at least 0 and at most 100.' in repr(bounded)


def test_the_mean_and_deviation_are_those_of_the_paths(bounded):
    at = AT[AT["month"] == SEEN + 5]
    stated, paths = bounded.predict(HISTORY, at), bounded.sample(HISTORY, at, num_samples=20_000)
    drawn = paths.groupby("town")["value"]
    assert (abs(drawn.mean().to_numpy() - stated["mean"]) < 0.05 * stated["std"]).all()
    np.testing.assert_allclose(drawn.std(), stated["std"], rtol=0.1)


def test_scores_are_in_the_users_units(bounded):
    # The last value of a straight line misses by 1.5 for each step of lead.
    line = pd.DataFrame({"town": "a", "month": range(SEEN), "share": 5 + 1.5 * np.arange(SEEN)})
    scores = bounded.evaluate(line, horizon=1)
    naive = {task: scores[task]["variables"]["share"]["baselines"]["last_value"] for task in scores}
    assert naive["backtest"] == pytest.approx(1.5)
    count = scores["forecast"]["variables"]["share"]["count"]
    steps = naive["forecast"] / 1.5 * count
    assert steps == pytest.approx(round(steps), abs=1e-6) and steps >= count


def test_a_stream_keeps_to_the_bounds_and_refuses_a_row_that_breaks_them(bounded, tmp_path):
    live = bounded.stream()
    live.update(HISTORY)
    with pytest.raises(InputError, match='104 at 60 in series "a", above its upper bound of 100'):
        live.update(FUTURE.head(1).assign(share=104))
    live.save(tmp_path / "live")
    found = bounded.stream(tmp_path / "live").predict(AT)
    pd.testing.assert_frame_equal(found, bounded.predict(HISTORY, AT), rtol=1e-3)


@pytest.mark.parametrize(("unit", "zero"), [(1, 0), (0.01, 0), (-1, 30)])
def test_a_share_levels_off_before_its_cap_in_any_unit(unit, zero):
    rows, ends = HISTORY.assign(share=zero + unit * HISTORY["share"]), (zero, zero + 100 * unit)
    model = acssm_jax.fit(rows, bounds={"share": sorted(ends)}, horizon=AHEAD, **ROLES)
    median = (model.forecast(rows, AHEAD)["q50"].to_numpy() - zero) / unit
    # The true course is 5 points below the cap, and 5 above the last values.
    assert abs(median - TRUE_COURSE[AT.index]).mean() < 1


def test_whole_numbers_stay_whole_and_reach_their_cap():
    seats = np.random.default_rng(0).poisson(19, 200).clip(max=20)
    rows = pd.DataFrame({"day": range(200), "seats": seats})
    model = acssm_jax.fit(rows, time="day", bounds={"seats": (None, 20)}, quiet=True)
    found = model.forecast(rows, 5)
    assert (found["q95"] == 20).all() and (found[["q05", "q50"]] % 1 == 0).all(axis=None)
    np.testing.assert_allclose(found["mean"], seats.mean(), atol=0.8)


def test_bounds_far_from_the_values_change_nothing():
    free, loose = (
        acssm_jax.fit(HISTORY, bounds=bounds, **ROLES).forecast(HISTORY, 3)
        for bounds in (None, {"share": (-1e300, 1e300)})
    )
    pd.testing.assert_frame_equal(free, loose, rtol=1e-6)


@pytest.mark.parametrize("curve", ["straight", "ceiling", "logit"])
@pytest.mark.parametrize("low", [-30.0, -5.0, 2.0])
def test_a_scale_rises_keeps_signs_and_is_undone(curve, low):
    scale, values = BoundedScale(0, low, low + 20, curve, 20, 0.02), low + np.arange(21.0)
    scaled = scale.apply(values)
    assert (np.diff(scaled) > 0).all() and (scaled * values >= 0).all()
    np.testing.assert_allclose(scale.restore(scaled), values, atol=1e-12)
    assert scale.restore(np.array([-1e9, 1e9])).tolist() == [low, low + 20]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"share": (10, 100)}, r'at 0 in series "a", below its lower bound of 10, .* wider --b'),
        ({"shore": (0, 100)}, 'no variable "shore" for --bounds. Did you mean "share"'),
        ({"share": (100, 0)}, "100, is not below the upper one, 0"),
        ({"share": (None, None)}, "a number at one end"),
        ({"share": (float("nan"), 1)}, "a number at one end"),
        ({"share": 100}, "Cannot read the bounds"),
        ({"share": (0, 50, 100)}, "Cannot read the bounds"),
        ((0, 100), "Cannot read the bounds"),
        ("share=0-100", "Cannot read the bounds"),
        (["share=0:", "Share=:100"], 'names "share" twice'),
    ],
)
def test_bad_bounds_are_refused_with_the_cure(bounds, message):
    with pytest.raises(InputError, match=message):
        acssm_jax.fit(HISTORY, bounds=bounds, **ROLES)


def test_the_command_takes_bounds_with_an_open_end(tmp_path):
    HISTORY.to_csv(table := tmp_path / "shares.csv", index=False)
    flags = ["--id", "town", "--time", "month", "--horizon", "40", "--bounds", "share=:100"]
    assert main(["forecast", str(table), *flags, "--out", str(tmp_path / "ahead.csv")]) == 0
    found = pd.read_csv(tmp_path / "ahead.csv")
    assert found["q50"].min() > 80 and 95 < found["q95"].max() <= 100
