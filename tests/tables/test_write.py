import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from acssm_jax.errors import InputError
from acssm_jax.tables import write_table

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "'=1+1", '="007"', "＝1+1"]


def test_text_that_a_spreadsheet_would_run_is_guarded_and_numbers_are_not(tmp_path):
    frame = pd.DataFrame({"=id": [*FORMULAS, "-7", "a-b"], "x": -1.5})
    write_table(frame, tmp_path / "out.csv")
    rows = csv.reader((tmp_path / "out.csv").read_text("utf-8").splitlines())
    names, values = zip(*rows, strict=True)
    assert names == ("'=id", *(f"'{text}" for text in FORMULAS), "-7", "a-b")
    assert set(values[1:]) == {"-1.5"}


def test_text_with_another_delimiter_is_quoted_so_that_no_formula_starts_inside_it(tmp_path):
    write_table(pd.DataFrame({"id": ["a;=1+1"]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == 'id\n"a;=1+1"\n'


@pytest.mark.parametrize("suffix", [".csv", ".TSV", ".csv.gz", ".tsv.gz", ".parquet"])
def test_a_written_table_reads_back_unchanged(read, tmp_path, suffix):
    ids = sorted([*FORMULAS, "007", 'a,"b"', "Zoë"])
    values = [np.nan, *(np.arange(1, len(ids)) / 7)]
    write_table(pd.DataFrame({"=id": ids, "t": 1, "x": values}), tmp_path / f"out{suffix}")
    table = read(tmp_path / f"out{suffix}", id="=id")
    assert table.ids["=id"].tolist() == ids
    assert_array_equal(table.values[:, 0], values)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("out.xlsx", "end its name with"), ("absent/out.csv", "no folder"), ("in.csv", "is a folder")],
)
def test_a_destination_that_cannot_be_written_is_refused(tmp_path, name, cause):
    (tmp_path / "in.csv").mkdir()
    with pytest.raises(InputError, match=cause):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / name)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*args):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr("pyarrow.csv.write_csv", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
