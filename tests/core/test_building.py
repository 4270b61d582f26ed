"""What an install and `acssm --version` say of libraries that are missing."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from acssm_jax.core import native
from acssm_jax.core.native import primitives, report

ROOT = Path(__file__).parents[2]


def test_a_build_with_no_compiler_succeeds_and_names_each_library_that_it_lacks(tmp_path):
    pytest.importorskip("setuptools")
    command = [sys.executable, "setup.py", "-q", "build_ext", "-b", tmp_path, "-t", tmp_path]
    environment = os.environ | {"CC": "no-such-compiler", "CXX": "no-such-compiler"}
    # In a session of its own, it has no terminal to write to.
    ran = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, start_new_session=True
    )
    assert ran.returncode == 0, ran.stderr
    for name in ("core._filter_bank", "core.native._kernels"):
        assert f"WARNING: acssm-jax could not build acssm_jax.{name}" in ran.stderr


def test_a_missing_or_broken_library_has_a_reason(tmp_path, monkeypatch):
    (tmp_path / "_broken.so").write_text("not a library")
    monkeypatch.syspath_prepend(tmp_path)
    assert native.load("_absent").startswith("not built")
    assert native.load("_broken").startswith("built, but not loadable")


@pytest.mark.skipif(not native.library(), reason=native.describe())
def test_the_report_tells_of_each_library_on_its_own(monkeypatch):
    monkeypatch.setattr(native, "load", lambda module: "not built")
    kernels, bank = report.findings()
    assert kernels.startswith("native CPU kernels (")
    assert bank == "plain NumPy, without the native filter bank: not built"
    monkeypatch.setattr(primitives, "is_available", lambda: False)
    assert "refuses them" in report.findings()[0]
