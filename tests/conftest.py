import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data; a test that asks for it is skipped without one."""
    if not os.environ.get("ACSSM_DATA_DIR"):
        pytest.skip("set ACSSM_DATA_DIR to run the tests on real data")
    return Path(os.environ["ACSSM_DATA_DIR"]).resolve()
