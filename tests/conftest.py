import atexit
import contextlib
import os
import shutil
import tempfile
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from acssm_jax.core import native
from acssm_jax.series.ragged import Series, offsets_of

# Set before JAX starts, and inherited by the commands that tests run. The tests' arrays are tiny,
# so nearly all of their time would go into optimising code that runs once. With
# ACSSM_TEST_OPTIMIZED=1, or in `users_env`, they compile as a user's program does.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "1")
if not os.environ.get("ACSSM_TEST_OPTIMIZED"):
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    if metadata.version("jaxlib").startswith("0.10."):  # Later ones abort on this flag.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure():
    # One cache for the whole run: its workers and commands compile many of the same programs.
    if "PYTEST_XDIST_WORKER" not in os.environ and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.mkdtemp(prefix="acssm-tests-")
        atexit.register(shutil.rmtree, cache, ignore_errors=True)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data; a test that asks for it is skipped without one."""
    if not os.environ.get("ACSSM_DATA_DIR"):
        pytest.skip("set ACSSM_DATA_DIR to run the tests on real data")
    return Path(os.environ["ACSSM_DATA_DIR"]).resolve()


@pytest.fixture(scope="session")
def prepared_dir(tmp_path_factory):
    """A TFDS_DATA_DIR for all workers, so that each data set is prepared once."""
    base = tmp_path_factory.getbasetemp()
    return (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "prepared"


@pytest.fixture
def users_env():
    """The environment for a command that must get the devices and compiler options of a user."""
    shortcuts = ("JAX_NUM_CPU_DEVICES", "JAX_DISABLE_MOST_OPTIMIZATIONS", "XLA_FLAGS")
    return {name: value for name, value in os.environ.items() if name not in shortcuts}


@pytest.fixture(scope="session")
def make_series():
    def make(times, values):
        time, rows = np.concatenate(times).astype(float), np.concatenate(values).astype(np.float32)
        rows = rows.reshape(len(time), -1)
        offsets, labels = offsets_of([len(x) for x in times]), np.full(len(time), -1, np.int32)
        return Series(offsets, time, rows, rows, labels, np.zeros((len(time), 0), np.float32))

    return make


@pytest.fixture(scope="session")
def each_instruction_set():
    """A loop whose body runs once with each instruction set that this CPU has."""

    def each():
        library = native.library()
        chosen = library.acssm_instruction_set()
        try:
            for index in range(library.acssm_best_instruction_set() + 1):
                library.acssm_limit_instruction_set(index)
                yield native.INSTRUCTION_SETS[index]
        finally:
            library.acssm_limit_instruction_set(chosen)

    return each


@pytest.fixture
def size_limit():
    """A context in which a write past so many bytes fails, as under `ulimit -f`."""
    resource = pytest.importorskip("resource")

    @contextlib.contextmanager
    def limited(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited
