import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tensorflow_datasets as tfds

from acssm_datasets import SeriesBuilder, load, random_split
from acssm_datasets.physionet import AcssmPhysionet
from acssm_jax.errors import InputError

NAMES = ["acssm_physionet", "acssm_ushcn", "acssm_activity", "acssm_pendulum"]


@pytest.fixture(params=["array_record", "npz"])
def storage(request, monkeypatch):
    if request.param == "npz":
        monkeypatch.setitem(sys.modules, "array_record", None)
    else:
        pytest.importorskip("array_record")


@pytest.fixture
def with_array_record():
    pytest.importorskip("array_record")


@pytest.fixture
def reads():
    """Counts how often PhysioNet's raw files are parsed."""
    with mock.patch.object(
        AcssmPhysionet, "read", autospec=True, side_effect=AcssmPhysionet.read
    ) as spy:
        yield spy


def heart_rate(data):
    (record,) = (it for part in data.splits.values() for it in part if it["id"] == "100")
    return record["values"][0, data.variables.index("HR")]


def start(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize("name", NAMES)
def test_each_builder_describes_itself(name):
    info = tfds.builder(name).info
    assert info.description and info.redistribution_info.license and info.metadata["time_unit"]
    assert info.citation.startswith("@")
    assert info.version == "1.0.0"


@pytest.mark.usefixtures("storage")
def test_prepared_data_is_reused_until_the_raw_files_change(
    raw, tmp_path, write_physionet, reads, assert_same
):
    write_physionet(["00:00,HR,60"])
    first = load("acssm_physionet", raw)
    assert_same(load("acssm_physionet", shutil.copytree(raw, tmp_path / "copy")), first)
    assert reads.call_count == 1
    write_physionet(["00:00,HR,61"])
    assert heart_rate(load("acssm_physionet", raw)) == 61


@pytest.mark.usefixtures("storage")
def test_only_complete_data_outlives_its_raw_files(raw, write_physionet, monkeypatch, caplog):
    write_physionet()
    load("acssm_physionet", raw)
    assert "has 10 records where the benchmark has 8000" in caplog.text
    with pytest.raises(InputError, match="Could not download"):
        load("acssm_physionet")
    monkeypatch.setattr(AcssmPhysionet, "EXPECTED_RECORDS", 10)
    assert heart_rate(load("acssm_physionet")) == 60


@pytest.mark.usefixtures("storage")
def test_cut_off_prepared_data_is_made_again(raw, prepared, write_physionet, assert_same):
    write_physionet()
    first = load("acssm_physionet", raw)
    (path,) = [*prepared.rglob("*-train.array_record*"), *prepared.rglob("*.npz")]
    path.write_bytes(path.read_bytes()[:100])
    assert_same(load("acssm_physionet", raw), first)


@pytest.mark.usefixtures("storage")
def test_a_cache_that_cannot_be_written_is_named(raw, prepared, write_physionet):
    write_physionet()
    prepared.write_text("a file in the folder's place")
    with pytest.raises(InputError, match="TFDS_DATA_DIR"):
        load("acssm_physionet", raw)


@pytest.mark.usefixtures("with_array_record")
def test_the_records_are_the_same_without_array_record(
    raw, prepared, write_physionet, monkeypatch, assert_same
):
    write_physionet(["00:00,Age,54"])
    expected = load("acssm_physionet", raw)
    monkeypatch.setitem(sys.modules, "array_record", None)
    for _ in range(2):
        assert_same(load("acssm_physionet", raw), expected)
    assert (prepared / "acssm_physionet/1.0.0.npz").is_file()


@pytest.mark.usefixtures("with_array_record")
def test_a_writer_that_loses_records_leaves_no_data(raw, prepared, write_physionet, monkeypatch):
    adapter = tfds.core.file_adapters.ArrayRecordFileAdapter
    write = adapter.write_examples
    monkeypatch.setattr(adapter, "write_examples", lambda path, rows: write(path, list(rows)[1:]))
    write_physionet()
    with pytest.raises(RuntimeError, match=r"6 train records were written .* but 5 were stored"):
        load("acssm_physionet", raw)
    assert not list(prepared.glob("acssm_physionet/*1.0.0*"))


@pytest.mark.usefixtures("with_array_record")
def test_a_killed_build_is_cleared_and_made_again(raw, prepared, write_physionet):
    write_physionet()
    killed = start(
        "import os, sys, acssm_datasets\n"
        "acssm_datasets.builder.write_json = lambda *_: os._exit(9)\n"
        "acssm_datasets.load('acssm_physionet', sys.argv[1])",
        raw,
    )
    killed.communicate()
    assert killed.returncode == 9
    assert heart_rate(load("acssm_physionet", raw)) == 60
    assert [path.name for path in prepared.glob("acssm_physionet/*1.0.0*")] == ["1.0.0"]


@pytest.mark.usefixtures("with_array_record")
def test_processes_that_start_together_prepare_once(raw, write_physionet):
    write_physionet()
    code = (
        "import sys, acssm_datasets\n"
        "print(flush=True); sys.stdin.read()\n"
        "print(acssm_datasets.load('acssm_physionet', sys.argv[1]).splits)"
    )
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    command = [sys.executable, "-c", code, str(raw)]
    processes = [subprocess.Popen(command, text=True, **pipes) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
        process.stdin = None
    outputs, errors = zip(*(process.communicate() for process in processes), strict=True)
    assert [process.returncode for process in processes] == [0, 0, 0], errors
    assert len(set(outputs)) == 1
    assert "".join(errors).count("Preparing acssm_physionet") == 1


@pytest.mark.usefixtures("with_array_record")
def test_plain_tfds_also_notices_changed_raw_files(raw, write_physionet, monkeypatch):
    monkeypatch.setenv("ACSSM_DATA_DIR", str(raw))
    for value in (60, 61):
        write_physionet([f"00:00,HR,{value}"])
        source = tfds.data_source("acssm_physionet", split="train+valid+test")
        (record,) = (record for record in source if record["id"] == b"100")
        assert np.nanmax(record["values"]) == value


NO_CLOUD = """
import json, socket, sys
from unittest import mock
import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils import gcs_utils

socket.socket.connect = socket.getaddrinfo = network = mock.Mock(side_effect=OSError)
gcs_utils.exists = cloud = mock.Mock(return_value=False)
gcs_utils._is_gcs_disabled = False

import acssm_datasets
source = tfds.data_source("acssm_physionet", split="train")
seen = {"records": len(source), "contacts": cloud.call_count + network.call_count}
seen["heavy"] = sorted({"tensorflow", "jax"} & set(sys.modules))

gcs_utils._is_gcs_disabled = False
tfds.builder("acssm_pendulum")
print(json.dumps({**seen, "mock_works": cloud.called}))
"""


@pytest.mark.usefixtures("with_array_record")
def test_plain_tfds_needs_neither_the_cloud_nor_tensorflow(raw, write_physionet, monkeypatch):
    write_physionet()
    monkeypatch.setenv("ACSSM_DATA_DIR", str(raw))
    output, errors = start(NO_CLOUD).communicate()
    assert output, errors
    assert json.loads(output) == {"records": 6, "contacts": 0, "heavy": [], "mock_works": True}


@pytest.mark.parametrize(
    ("name", "choice"),
    [("physio", "acssm_physionet"), ("acssm_ushcn/weekly", "acssm_ushcn/daily"), ("", "acssm_")],
)
def test_an_unknown_name_lists_the_choices(name, choice):
    with pytest.raises(InputError, match=f"Choose from .*{choice}"):
        load(name)


class MadeUpSeries(SeriesBuilder):
    VARIABLES = ("level",)
    CLASSES = ("low", "high")

    def read(self, files):
        record = {"time": [0, 1], "values": [[1], [2]], "labels": [0, 1]}
        return random_split({"id": index, **record, **self.change} for index in range(5))


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"time": [1, 0]}, "time must ascend"),
        ({"values": [1, 2]}, r"values has the shape \(2,\), but needs \(2, 1\)"),
        ({"values": [[1], [1e60]]}, "values holds a number that is not a finite float32"),
        ({"labels": [0, 2]}, "labels must lie between 0 and 1"),
        ({"labels": [0, 0.5]}, "labels holds a number that is not a finite int32"),
        ({"time": [1_700_000_000, 1_700_000_020]}, "the times .* would be 0 apart as float32"),
        ({"time": [1.7e9, 1.7e9 + 200]}, "the times .* 256 apart .* nearer origin.*TIME_DTYPE"),
        ({"id": "same"}, "another record has this id"),
        ({"weights": [1, 1]}, "it has the keys"),
    ],
)
def test_a_record_of_the_wrong_layout_is_named(monkeypatch, change, problem):
    monkeypatch.setattr(MadeUpSeries, "change", change, raising=False)
    with pytest.raises(InputError, match=rf"made_up_series, record \w+: {problem}"):
        load("made_up_series")


@pytest.mark.usefixtures("storage")
def test_renamed_columns_are_not_taken_from_old_prepared_data(monkeypatch):
    monkeypatch.setattr(MadeUpSeries, "change", {}, raising=False)
    assert load("made_up_series").variables == ("level",)
    monkeypatch.setattr(MadeUpSeries, "change", {"values": [[1, 2], [3, 4]]})
    monkeypatch.setattr(MadeUpSeries, "VARIABLES", ("depth", "flow"))
    for _ in range(2):
        data = load("made_up_series")
        assert data.variables == ("depth", "flow")
        assert data.splits["test"][0]["values"].tolist() == [[1, 2], [3, 4]]


@pytest.mark.usefixtures("storage")
def test_unix_seconds_keep_their_gaps_as_float64(monkeypatch):
    monkeypatch.setattr(MadeUpSeries, "change", {}, raising=False)
    load("made_up_series")
    monkeypatch.setattr(MadeUpSeries, "change", {"time": [1_700_000_000, 1_700_000_020]})
    monkeypatch.setattr(MadeUpSeries, "TIME_DTYPE", np.float64)
    for _ in range(2):
        assert load("made_up_series").splits["test"][0]["time"].tolist() == [1.7e9, 1.7e9 + 20]
    monkeypatch.setattr(MadeUpSeries, "change", {"time": [17 * 10**17, 17 * 10**17 + 20]})
    with pytest.raises(InputError, match="0 apart as float64"):
        load("made_up_series")


def test_one_pair_of_times_that_rounding_merges_gets_a_warning(monkeypatch):
    change = {"time": [0, 1, 1 + 1e-9, 2], "values": [[0]] * 4, "labels": 0}
    monkeypatch.setattr(MadeUpSeries, "change", change, raising=False)
    with pytest.warns(UserWarning, match="distinct times are equal as float32.*TIME_DTYPE"):
        assert len(load("made_up_series").splits["test"][0]["time"]) == 4


@pytest.mark.parametrize("label", [1, [1]])
def test_one_label_holds_for_a_whole_series(monkeypatch, label):
    monkeypatch.setattr(MadeUpSeries, "change", {"labels": label}, raising=False)
    assert load("made_up_series").splits["test"][0]["labels"].tolist() == [1, 1]


@pytest.mark.usefixtures("storage")
def test_a_builder_without_raw_files_gives_its_arrays_as_they_are_now(monkeypatch):
    for level in (3, 3, 4):
        monkeypatch.setattr(MadeUpSeries, "change", {"values": [[level], [0]]}, raising=False)
        assert load("made_up_series").splits["test"][0]["values"][0] == level


OWN_READER = """
from acssm_datasets import RawFile, SeriesBuilder, random_split

class OwnReader(SeriesBuilder):
    VARIABLES, RAW_FILES = ("level",), (RawFile("level.txt"),)

    def read(self, files):
        print("reading")
        level = FACTOR * float(files[0].read_text())
        return random_split({"id": k, "time": [0], "values": [[level]]} for k in range(5))
"""


@pytest.mark.usefixtures("storage")
def test_raw_files_are_read_again_when_the_builders_file_changes(raw, tmp_path, capsys):
    (raw / "level.txt").write_text("2")
    for factor, is_read in ((1, True), (1, False), (10, True)):
        (tmp_path / "own.py").write_text(f"FACTOR = {factor}" + OWN_READER)
        with mock.patch.dict(tfds.core.registered._DATASET_REGISTRY):
            builder = runpy.run_path(str(tmp_path / "own.py"))["OwnReader"]
        with mock.patch("acssm_datasets.loading._look_up", return_value=(builder, {})):
            assert load("own_reader", raw).splits["test"][0]["values"] == 2 * factor
        assert ("reading" in capsys.readouterr().out) == is_read


class MadeUpPlain(tfds.core.GeneratorBasedBuilder):
    VERSION = "1.0.0"

    def _info(self):
        features = {
            "id": tfds.features.Text(),
            "time": tfds.features.Tensor(shape=(None,), dtype=np.float32, encoding="bytes"),
            "values": tfds.features.Tensor(shape=(None, 1), dtype=np.float32, encoding="bytes"),
        }
        return tfds.core.DatasetInfo(
            builder=self,
            features=tfds.features.FeaturesDict(features),
            metadata=tfds.core.MetadataDict(variables=["level"], time_unit="days"),
        )

    def _split_generators(self, dl_manager):
        return {split: self._generate_examples(split) for split in ("train", "valid", "test")}

    def _generate_examples(self, split):
        yield split, {"id": split, "time": [0.5], "values": [[7]]}


@pytest.mark.usefixtures("with_array_record")
def test_a_builder_without_the_base_class_loads():
    for _ in range(2):
        data = load("made_up_plain")
        assert (data.variables, data.time_unit) == (("level",), "days")
        np.testing.assert_equal(
            data.splits["valid"], [{"id": "valid", "time": [0.5], "values": [[7]]}]
        )


def test_the_builder_in_the_docs_works(raw, by_id):
    page = (Path(__file__).parents[2] / "docs/how-to/own-data.md").read_text(encoding="utf-8")
    (code,) = (it for it in re.findall(r"```python\n(.*?)```", page, re.S) if "class " in it)
    exec(code, {"__name__": __name__})
    with pytest.raises(InputError, match=r"wells.csv is missing. Put it in the folder"):
        load("wells", raw)
    rows = [f"w{well},{day},{well + day}" for well in range(5) for day in (3, 1)]
    (raw / "wells.csv").write_text("\n".join(["well,day,depth", *rows]))
    record = by_id(load("wells", raw))["w4"]
    np.testing.assert_equal(record, {"id": "w4", "time": [1, 3], "values": [[5], [7]]})
