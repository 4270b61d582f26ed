import warnings

import numpy as np
import pandas as pd
import pytest

import acssm_jax


@pytest.fixture(scope="session")
def fit():
    """`acssm_jax.fit` on the columns `id` and `time`, without a word."""

    def quietly(table, **keywords):
        with warnings.catch_warnings(action="ignore"):
            return acssm_jax.fit(table, id="id", time="time", quiet=True, **keywords)

    return quietly


@pytest.fixture(scope="session")
def long_table():
    """A table from an array of shape (series, time) for each variable."""

    def build(time, **variables):
        series = len(np.atleast_2d(next(iter(variables.values()))))
        ids = np.repeat([f"s{index:03}" for index in range(series)], len(time))
        columns = {name: np.ravel(values) for name, values in variables.items()}
        return pd.DataFrame({"id": ids, "time": np.tile(time, series), **columns})

    return build
