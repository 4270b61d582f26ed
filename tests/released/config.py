"""The PhysioNet config as this release has it, with made-up wells to stand in for its data."""

import runpy
from pathlib import Path

from experiments.configs.physionet import get_config  # noqa: F401

runpy.run_path(str(Path(__file__).parents[1] / "experiments/wells.py"))
