import numpy as np
import pytest

from acssm_jax.training.series import Series, offsets_of


@pytest.fixture(scope="session")
def make_series():
    def make(times, values):
        time, rows = np.concatenate(times).astype(float), np.concatenate(values).astype(np.float32)
        rows = rows.reshape(len(time), -1)
        offsets, labels = offsets_of([len(x) for x in times]), np.full(len(time), -1, np.int32)
        return Series(offsets, time, rows, rows, labels, np.zeros((len(time), 0), np.float32))

    return make
