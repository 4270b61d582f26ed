"""The imputer inside a fitted model: when it is fitted, and how far its answers may go."""

import pickle

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax.forecasting.imputation import fitting

DAY = np.arange(120)
GAP = (DAY >= 80) & (DAY < 95)


def readings(seed=0):
    """The level is twice the gauge, plus the known rain."""
    rng = np.random.default_rng(seed)
    gauge, rain = rng.normal(0, 3, len(DAY)), rng.normal(size=len(DAY))
    level = 2 * gauge + rain + rng.normal(0, 0.1, len(DAY))
    return pd.DataFrame({"day": DAY, "level": level, "gauge": gauge, "rain": rain})


def fit():
    return acssm_jax.fit(readings(), time="day", known="rain", quiet=True)


@pytest.fixture(scope="module")
def model():
    return fit()


def test_the_imputer_is_fitted_once_and_not_for_a_forecast(monkeypatch):
    fits, fit_imputer = [], fitting.fit_imputer
    monkeypatch.setattr(
        fitting, "fit_imputer", lambda *given: fits.append(1) or fit_imputer(*given)
    )
    model, table = fit(), readings()
    model.forecast(table[:100], 3, future=table[["day", "rain"]][100:103])
    assert not fits
    copy = pickle.loads(pickle.dumps(model))
    assert len(fits) == 1
    table.loc[GAP, "level"] = np.nan
    pd.testing.assert_frame_equal(copy.impute(table), model.impute(table))
    np.testing.assert_allclose(model.impute(table, wide=True)["level"], readings()["level"], atol=1)
    assert copy.scores["impute"] == model.scores["impute"]
    assert len(fits) == 1


@pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
@pytest.mark.parametrize("wild", ["gauge", "rain"])
@pytest.mark.parametrize("seed", range(4))
def test_no_imputation_leaves_the_range_by_much_whatever_the_other_columns_do(model, wild, seed):
    table, rng = readings(seed), np.random.default_rng(seed)
    shapes = [np.exp((DAY - 80).clip(0, 14)), 1e6 * (DAY == 85), -1e4 * (DAY >= 85), 1e3 * GAP]
    table[wild] += shapes[seed] * rng.uniform(1, 10)
    table["level"] = np.where(GAP, np.nan, table["level"] / 20)
    low, high = table["level"].min(), table["level"].max()

    imputed = model.impute(table, quantiles=[0.001, 0.5, 0.999]).query("variable == 'level'")
    paths = model.sample(table, table.loc[GAP, ["day", "rain"]], 50).query("variable == 'level'")
    values = np.append(imputed[["mean", "q0.1", "q50", "q99.9"]], paths["value"])
    assert low - 1.1 * (high - low) < values.min() < values.max() < high + 1.1 * (high - low)
