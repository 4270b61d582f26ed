"""The code in the README, the docs, the docstrings and examples/ runs, and their links hold."""

import doctest
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from acssm_jax.cli import main as cli
from acssm_jax.core import moments, posterior

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def run_python(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names


def test_the_readme_goes_from_a_csv_to_a_picture_and_python_takes_over(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in re.findall("^acssm (.*)", "".join(blocks("README.md", "sh")), re.M):
        words = shlex.split(command, comments=True)
        assert cli.main(words + ["--epochs", "3"] * (words[0] == "fit")) == 0
    assert Path("forecast.png").read_bytes().startswith(b"\x89PNG")

    names = run_python("docs/tables.md")
    pd.testing.assert_frame_equal(names["ahead"], names["same"])
    np.testing.assert_allclose(pd.read_csv("forecast.csv")["q50"], names["ahead"]["q50"])
    assert names["now"]["mean"][0] == 11.5
    assert names["model"].scores["forecast"]["relative_mae"] < 0.8


def test_the_readmes_scan_has_a_gradient():
    assert (run_python("README.md")["slope"] < 0).all()


def test_the_api_page_runs():
    assert np.isfinite(run_python("docs/api.md")["prediction"].mean).all()


def test_the_config_on_the_experiments_page_loads():
    assert run_python("docs/experiments.md")["get_config"]("exact,strict").data.builder == "wells"


@pytest.mark.parametrize("module", [moments, posterior])
def test_docstring_examples_hold(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_the_tank_example_is_closer_to_the_truth_than_its_readings():
    assert runpy.run_path(ROOT / "examples/custom_model.py")["main"]() < 0.05


def test_the_gaussian_process_example_finds_its_kernel():
    found = runpy.run_path(ROOT / "examples/gaussian_process.py")["main"]()
    np.testing.assert_allclose(found, [2, 5, 0.3], rtol=0.2)


def test_every_link_between_pages_holds():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"(?m)`[^`\n]+`|^    .*", "", page.read_text(encoding="utf-8"))
        for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
