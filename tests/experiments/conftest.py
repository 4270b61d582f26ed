import runpy
from pathlib import Path

import pytest

import acssm_datasets


@pytest.fixture(autouse=True)
def own_prepared_data(prepared_dir, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(prepared_dir))


@pytest.fixture(scope="session")
def wells_file():
    return Path(__file__).with_name("wells.py")


@pytest.fixture(scope="session")
def wells_config(wells_file):
    return runpy.run_path(str(wells_file))["get_config"]


@pytest.fixture
def wells(wells_config):
    return acssm_datasets.load("made_up_wells")
