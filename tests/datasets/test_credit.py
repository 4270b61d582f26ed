"""The data's owners get the credit that they ask for."""

from pathlib import Path

import pytest

from acssm_datasets.activity import AcssmActivity
from acssm_datasets.ushcn import AcssmUshcn


@pytest.mark.parametrize(
    ("builder", "doi"),
    [(AcssmActivity, "10.24432/C57G8X"), (AcssmUshcn, "10.3334/CDIAC/CLI.NDP019")],
)
def test_the_builder_and_the_docs_give_the_doi(builder, doi):
    assert doi in builder.CITATION and "CC BY 4.0" in builder.LICENSE
    assert doi in (Path(__file__).parents[2] / "docs/reference/datasets.md").read_text(
        encoding="utf-8"
    )
