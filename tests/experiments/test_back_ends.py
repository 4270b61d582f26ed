import shutil
from pathlib import Path

import jax
import pytest

from experiments.back_ends import suit_back_end
from experiments.configs import physionet


@pytest.mark.parametrize(
    ("back_end", "given", "expected"),
    [("cpu", (), (25, 4)), ("gpu", (), (0, 1)), ("tpu", ("training.micro_batch",), (25, 1))],
)
def test_an_accelerator_takes_whole_batches_of_one_shape(
    monkeypatch, tmp_path, back_end, given, expected
):
    monkeypatch.setattr(jax, "default_backend", lambda: back_end)
    config = physionet.get_config()
    suit_back_end(config, tmp_path, given)
    assert (config.training.micro_batch, config.training.buckets) == expected


def test_a_run_keeps_the_pieces_that_it_began_with(monkeypatch, tmp_path):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    workdir = shutil.copytree(Path(__file__).parent / "samples/version-1-exact", tmp_path / "run")
    (workdir / "config.json").write_text('{"training": {"micro_batch": 7, "buckets": 3}}')
    config = physionet.get_config()
    suit_back_end(config, workdir)
    assert (config.training.micro_batch, config.training.buckets) == (7, 3)
