"""Folders of files, in and out. These run on threads."""

import importlib.util
import os

import numpy as np
import pyarrow.parquet as pq
import pytest

from acssm_jax import InputError, TableWarning
from acssm_jax.cli.main import main
from acssm_jax.forecasting.distributed import folders, writing

pytestmark = pytest.mark.filterwarnings("error::acssm_jax.TableWarning")


def test_spark_s_folders_give_their_columns_and_its_marks_are_passed_over(
    plain, plain_model, assert_same, tmp_path, monkeypatch
):
    monkeypatch.setattr(folders, "PARTITION_CELLS", 100)
    table = plain[plain["shop"] < 3].assign(day=plain["day"].dt.date, year=2025)
    table.to_parquet(tmp_path, partition_cols=["year", "shop"], row_group_size=20)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "notes.md").write_text("Daily sales")
    with pytest.warns(TableWarning, match='Left out 1 file .*"notes.md"'):
        plain_model.forecast(tmp_path, "3d").to_parquet(tmp_path / "_ahead")
    expected = plain_model.forecast(table.drop(columns="year").astype({"shop": str}), "3d")
    found = pq.read_table(tmp_path / "_ahead", columns=list(expected))
    assert_same(found.to_pandas(ignore_metadata=True), expected)


def test_files_whose_types_can_be_joined_are(plain, plain_model, assert_same, tmp_path):
    table = plain.assign(sold=plain["sold"].fillna(0).round())
    table[:400].astype({"sold": int}).to_parquet(tmp_path / "a.parquet")
    table[400:][["sold", "day", "shop"]].set_index("shop").to_parquet(tmp_path / "b.parquet")
    table[:0].to_parquet(tmp_path / "c.parquet")
    with pytest.warns(TableWarning, match='"sold" is int64 in a.parquet and double in b.parquet'):
        found = plain_model.forecast(tmp_path, "3d")
    assert_same(found, plain_model.forecast(table, "3d"))


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        ("parquet", lambda x: x.drop(columns="sold"), 'b.parquet lacks the column "sold", which a'),
        ("csv", lambda x: x.assign(more=1), 'a.csv lacks the column "more", which b.csv has'),
        ("csv", lambda x: x.drop(columns="shop"), 'b.csv has no column "shop"'),
        ("parquet", lambda x: x.astype({"shop": str}), "int64 in a.parquet and string in b.parq"),
        (
            "csv",
            lambda x: x.assign(sold=np.where(x.index == 403, "12..4", x["sold"])),
            r'b.csv, line 5 \(series "7"\): "12..4" in column "sold" is not a number',
        ),
    ],
)
def test_a_faulty_file_is_named(plain, plain_model, tmp_path, suffix, change, message):
    for name, rows in [("a", plain[:400]), ("b", change(plain[400:]))]:
        getattr(rows, f"to_{suffix}")(tmp_path / f"{name}.{suffix}", index=False)
    with pytest.raises(InputError, match=message):
        plain_model.forecast(tmp_path, "3d").compute()


def test_a_folder_holds_whole_files_of_one_kind(plain, plain_model, tmp_path):
    with pytest.raises(InputError, match="holds no Parquet, CSV or TSV file"):
        plain_model.forecast(tmp_path, "3d")
    (tmp_path / "a.parquet").write_bytes(plain.to_parquet()[:-20])
    with pytest.raises(InputError, match=r"Cannot read .*a\.parquet as Parquet"):
        plain_model.forecast(tmp_path, "3d")
    plain.to_csv(tmp_path / "b.csv")
    with pytest.raises(InputError, match=r"both Parquet files \(a.parquet\) and text files \(b"):
        plain_model.forecast(tmp_path, "3d")


def test_without_dask_a_message_says_what_to_install(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert main(["inspect", str(tmp_path), "--time", "day"]) == 2
    assert "pip install 'acssm-jax[dask]'" in capsys.readouterr().err


def test_workers_are_for_folders_and_at_least_one(tmp_path, capsys):
    assert main(["inspect", "sales.csv", "--time", "day", "--workers", "2"]) == 2
    assert "for a folder" in capsys.readouterr().err
    assert main(["inspect", str(tmp_path), "--time", "day", "--workers", "0"]) == 2
    assert "--workers is 0" in capsys.readouterr().err


def test_where_folders_cannot_be_swapped_a_stop_between_the_renames_loses_nothing(
    tmp_path, monkeypatch
):
    def write_parts(text, folder, *_):
        (folder / "part-00000.csv").write_text(text)

    def rename_or_stop(source, target, rename=os.rename):
        if (source / "part-00000.csv").read_text() == "stopped":
            raise KeyboardInterrupt
        rename(source, target)

    monkeypatch.setattr(writing, "_write_parts", write_parts)
    monkeypatch.setattr(writing, "_exchange", lambda *_: False)
    monkeypatch.setattr(type(tmp_path), "rename", rename_or_stop)
    for text in ("first", "second"):
        writing.write_folder(text, tmp_path / "ahead", None)
    with pytest.raises(KeyboardInterrupt):
        writing.write_folder("stopped", tmp_path / "ahead", None)
    assert (tmp_path / "ahead/part-00000.csv").read_text() == "second"
    assert list(tmp_path.iterdir()) == [tmp_path / "ahead"]
