import numpy as np
import pytest

from acssm_jax.series.ragged import Panel, offsets_of


@pytest.fixture(scope="session")
def make_panel():
    """Make a panel from a list of times and a list of values, with one entry for each series."""

    def make(times, values, known=None, static=None):
        time = np.concatenate(times).astype(float)
        return Panel(
            offsets_of([len(each) for each in times]),
            time,
            time,
            np.concatenate(values).astype(float).reshape(len(time), -1),
            np.zeros((len(time), 0)) if known is None else np.concatenate(known),
            np.zeros((len(times), 0)) if static is None else static,
        )

    return make
