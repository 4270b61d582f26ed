"""Both neural models on shops whose sales are a sum of planted effects."""

import holidays
import numpy as np
import pandas as pd
import pytest

import acssm_jax

pytestmark = pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
PROMOTION, LARGE, HOLIDAY, LAG = 8.0, 10.0, -9.0, 4
DAYS = pd.date_range("2023-03-15", "2023-06-30")
KEYS = ["shop", "day"]


def shops(count, seed):
    rng, closed = np.random.default_rng(seed), holidays.country_holidays("DE", years=2023)
    frames = []
    for shop in range(count):
        visits, promotion = rng.normal(size=len(DAYS) + LAG), rng.random(len(DAYS)) < 0.3
        sold = 30 + LARGE * (shop % 2) + PROMOTION * promotion + 3 * visits[:-LAG]
        sold += HOLIDAY * np.array([day in closed for day in DAYS]) + rng.normal(0, 0.5, len(DAYS))
        columns = {"promotion": promotion, "visits": 50 + 5 * visits[LAG:], "sold": sold}
        size = "large" if shop % 2 else "small"
        frames.append(pd.DataFrame({"shop": shop, "day": DAYS, "size": size, **columns}))
    return pd.concat(frames, ignore_index=True)


# New shops, up to two days before Whit Monday.
ROWS = shops(4, 1)
HISTORY = ROWS[ROWS["day"] <= "2023-05-27"]
AHEAD = ROWS[ROWS["day"].between("2023-05-28", "2023-06-04")].reset_index(drop=True)
PLAN = AHEAD[[*KEYS, "promotion"]]


@pytest.fixture(scope="module", params=["exact", "amortized"])
def model(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    roles = {"known": "promotion", "static": "size", "past": "visits", "holidays": "DE"}
    options = {"model": request.param, "horizon": "8d", "bounds": {"sold": (0, None)}}
    acssm_jax.fit(shops(12, 0), id="shop", time="day", **roles, **options, out=folder, quiet=True)
    return acssm_jax.load(folder)


def test_a_known_covariates_effect_is_recovered_in_forecasts_paths_and_imputations(model):
    plans = [PLAN.assign(promotion=PLAN["day"].eq("2023-05-31") & given) for given in (True, False)]
    on, off = (model.forecast(HISTORY, "8d", future=plan)["q50"] for plan in plans)
    then = plans[0]["promotion"]
    np.testing.assert_allclose((on - off)[then].mean(), PROMOTION, rtol=0.2)
    assert abs(on - off)[~then].mean() < 0.1 * PROMOTION
    on, off = (model.sample(HISTORY, plan, num_samples=1)["value"] for plan in plans)
    np.testing.assert_allclose((on - off)[then].mean(), PROMOTION, rtol=0.3)

    masked = (HISTORY["day"].dt.day % 7 == 3).to_numpy()
    filled = model.impute(HISTORY.assign(sold=HISTORY["sold"].mask(masked)))["q50"]
    assert abs(filled[masked].to_numpy() - HISTORY["sold"][masked]).mean() < 1.5


def test_a_holiday_and_a_leading_covariate_are_foreseen_as_far_as_its_lag(model):
    error = abs(model.predict(HISTORY, PLAN)["q50"] - AHEAD["sold"])
    # Without the visits the mean error is 2.4, and without the holiday 9 on that day.
    assert error[AHEAD["day"] <= "2023-05-31"].mean() < 1.5
    assert error[AHEAD["day"] == "2023-05-29"].mean() < 3


def test_a_static_covariate_tells_new_series_apart(model):
    first = ROWS[ROWS["day"] == "2023-06-06"].assign(sold=np.nan, visits=np.nan, promotion=False)
    if model.kind == "amortized":
        first["sold"] = 35.0  # It cannot answer before a series' first value.
    at = first[[*KEYS, "promotion"]].assign(day=pd.Timestamp("2023-06-14"))
    found = model.predict(first, at)["q50"].to_numpy()
    assert (found[1::2] - found[::2]).min() > 0.3 * LARGE


def test_a_past_value_after_the_origin_is_never_read(model):
    later = pd.concat([HISTORY, AHEAD.assign(sold=np.nan)])
    is_late = later["day"] > HISTORY["day"].max()
    changed = later.assign(visits=later["visits"].mask(is_late, 500))
    expected = model.predict(HISTORY, PLAN)
    for history in (later, changed):
        pd.testing.assert_frame_equal(model.predict(history, PLAN), expected)
    earlier = HISTORY.assign(visits=HISTORY["visits"] + 10 * HISTORY["day"].eq("2023-05-27"))
    moved = (model.predict(earlier, PLAN)["q50"] - expected["q50"])[PLAN["day"] == "2023-05-31"]
    assert moved.mean() > 3

    # A backtest's table holds the later values too.
    table = pd.concat([HISTORY, AHEAD])
    tables = (table, table.assign(visits=table["visits"].mask(is_late, 500)))
    scores = [model.evaluate(each, horizon="8d", origins=1)["backtest"] for each in tables]
    assert scores[0] == scores[1]


def test_a_saved_stream_keeps_covariates_at_a_fixed_size(model, tmp_path):
    if model.kind == "amortized":
        pytest.skip("It has no stream.")
    # Longer than the rows that a stream keeps, and with rows that hold only covariates.
    years = [HISTORY.assign(day=HISTORY["day"] - pd.Timedelta(days=74 * k)) for k in range(5)]
    rows = pd.concat(years).query("shop < 2").sort_values("day", ignore_index=True)
    rows["sold"] = rows["sold"].mask((rows["day"].dt.day % 5 == 0) | (rows["day"] == "2023-05-27"))
    live, sizes = model.stream(), set()
    for part in np.array_split(rows.index, 9):
        live.update(rows.loc[part])
        live.save(tmp_path / "live")
        live = model.stream(tmp_path / "live")
        sizes.add((tmp_path / "live").stat().st_size)
    at = PLAN.query("shop < 2")
    pd.testing.assert_frame_equal(live.predict(at), model.predict(rows, at), rtol=1e-3)
    assert len(sizes) == 1
