from pathlib import Path

import numpy as np
import pytest

import acssm_jax
from acssm_jax.cli.example import example_table


def make_weather():
    """The example table, with a value that never changes, a 0/1 flag, and a label."""
    frame = example_table()
    frame["station"] = frame["station"].replace({"airport": "007", "bridge": "=1+1 $x$"})
    frame["height"] = frame["station"].str.len() * 10.0
    frame["fog"] = np.where(frame["humidity"].isna(), np.nan, frame["humidity"] > 75)
    frame["sky"] = np.where(frame["time"].dt.hour.between(6, 18), "light", "dark")
    return frame


@pytest.fixture(scope="session")
def weather():
    return make_weather()


@pytest.fixture(scope="session")
def saved():
    """The model that format version 1 saved from `make_weather`, with `sky` as its target."""
    return Path(__file__).with_name("samples") / "version-1"


@pytest.fixture(scope="session")
def model(saved):
    return acssm_jax.load(saved)


@pytest.fixture
def history(weather):
    """The first 30 rows of two stations."""
    return weather[weather["station"].isin(["007", "=1+1 $x$"])].groupby("station").head(30)
