"""The guard holds for released models, and whatever a network says."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from acssm_jax import FittedModel, TableWarning
from acssm_jax.forecasting.storage import load_predictor

SAMPLES = Path(__file__).parents[1] / "released" / "4f95f43"
DAYS = pd.date_range("2024-01-01", periods=48)
# It stays near zero, and then jumps. Nothing in it is above 50, or gives reason for 200.
SOLD = np.append(np.arange(36) % 2, [3, 9, 25, 50.0])
HISTORY = pd.DataFrame({"id": "jump", "time": DAYS[:40], "sold": SOLD})
AT = pd.DataFrame({"id": "jump", "time": DAYS[40:]})


@pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
@pytest.mark.parametrize("kind", ["exact", "amortized"])
def test_no_answer_of_a_wild_network_explodes_and_the_series_is_named(kind):
    predictor = load_predictor(SAMPLES / kind)
    post = predictor.postprocessing
    wild = post.preprocessing._replace(offset=post.preprocessing.offset + 1e6)
    post = post._replace(preprocessing=wild, is_study=False)
    model = FittedModel(dataclasses.replace(predictor, postprocessing=post))
    levels = [1e-6, 0.5, 1 - 1e-6]
    with pytest.warns(TableWarning, match='"sold" in series "jump" lies far outside'):
        frames = [model.predict(HISTORY, AT, quantiles=levels)]
    frames.append(model.impute(HISTORY.drop(range(10, 20)), every="1d", quantiles=levels))
    frames.append(model.sample(HISTORY, AT))
    if kind == "exact":
        live = model.stream()
        for part in (HISTORY[:25], HISTORY[25:]):
            live.update(part)
        with pytest.warns(TableWarning, match='"sold" in series "jump" lies far outside'):
            frames.append(live.predict(AT, quantiles=levels))
    for frame in frames:
        values = frame[frame["variable"] == "sold"].filter(regex="^(q|mean|std|value)")
        assert 100 < values.max(axis=None) < 200


@pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")
def test_a_released_default_model_is_guarded_where_a_series_takes_off():
    model = FittedModel(load_predictor(SAMPLES / "shops"))
    covariates = {"price": 2.5, "offer": False, "sky": "sun"}
    # From 1 to 500 in twelve days. Its release answered with a median of 1,300,000.
    sold = np.append(np.ones(28), np.round(500 * 1.7 ** np.arange(-11.0, 1)))
    history = HISTORY.assign(sold=sold, **covariates)
    at = pd.DataFrame({"id": "jump", "time": pd.date_range(DAYS[40], periods=20), **covariates})
    with pytest.warns(TableWarning, match='"sold" in series "jump" lies far outside'):
        found = model.predict(history, at, quantiles=[0.5, 0.95, 0.99])
    assert found.filter(regex="^(q|mean)").max(axis=None) < 5 * 500
    assert model.sample(history, at)["value"].max() < 5 * 500
