import re

import pytest

from acssm_jax import InputError
from experiments.benchmarks import tables


def test_each_command_is_run_and_gets_a_time_and_a_peak_memory(capsys):
    tables.main(["--series", "3"])
    lines = re.findall(r"^(\w+).* ([\d.]+) s +(\d+) MB$", capsys.readouterr().out, re.MULTILINE)
    assert [name for name, *_ in lines] == ["forecast", "predict", "fit"]
    assert all(float(seconds) > 0 and int(megabytes) > 20 for _, seconds, megabytes in lines)


def test_a_command_that_fails_is_not_timed(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv"):
        tables.cost_of(tmp_path, "inspect absent.csv --time time")
