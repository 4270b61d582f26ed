import os
import platform
import subprocess
import sys

import pytest

PROGRAM = """
import resource
import numpy as np
from acssm_jax.forecasting.distributed.memory import reusing_memory

def page_faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    inside = page_faults()
print(inside, page_faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has these settings")
def test_under_dask_s_setting_freed_memory_is_reused_only_while_a_model_runs():
    env = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    env["MALLOC_TRIM_THRESHOLD_"] = "65536"
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=env)
    inside, afterwards = map(int, printed.split())
    assert 10 * inside < afterwards
