"""The examples in the reader's docstrings and in its manual hold."""

import doctest
import inspect
from pathlib import Path

import pytest

from acssm_jax import tables

FUNCTIONS = [name for name in tables.__all__ if inspect.isfunction(getattr(tables, name))]


@pytest.mark.parametrize("name", [*FUNCTIONS, "Columns"])
def test_a_public_name_has_an_example_that_holds(name):
    (example, *_) = doctest.DocTestFinder().find(getattr(tables, name))
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_manuals_example_holds():
    page = Path(__file__).parents[2] / "docs/reference/tables.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert (failed, attempted > 0) == (0, True)


def test_the_stages_import_only_earlier_ones():
    stages = ["formats", "columns", "times"]
    for index, stage in enumerate(stages):
        text = "".join(
            path.read_text("utf-8") for path in Path(*tables.__path__, stage).glob("*.py")
        )
        assert not [later for later in stages[index + 1 :] if f"acssm_jax.tables.{later}" in text]
