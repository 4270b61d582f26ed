"""Later papers' data sets, on made-up files. tests/experiments has their counts on real ones."""

import gzip

import numpy as np
import pytest

from acssm_datasets import load, load_fold
from acssm_jax import InputError

HEADER = "RecordID,SAPS-I,SOFA,Length_of_stay,Survival,In-hospital_death"
SETS = {"a": range(100, 110), "b": range(110, 116), "c": range(116, 121)}
FIRST = ["00:00,Age,54", "00:00,Height,-1", "00:00,Weight,80", "00:30,HR,60", "00:30,HR,70"]
FIRST += ["00:59,HR,90", "03:00,Weight,82", "48:00,HR,100"]
EMPTY = 101


def lines_of(stay):
    hourly = [f"{hour:02}:10,HR,{stay + hour}" for hour in range(20)]
    body = {100: FIRST, EMPTY: ["00:00,Age,70", "05:00,Weight,70"]}.get(stay, hourly)
    return ["Time,Parameter,Value", f"00:00,RecordID,{stay}", *body]


@pytest.fixture
def folder(raw, write_archive):
    for name, stays in SETS.items():
        members = {f"set-{name}/{stay}.txt": lines_of(stay) for stay in reversed(stays)}
        write_archive(raw / f"physionet/set-{name}.tar.gz", members)
        outcomes = [HEADER, *(f"{stay},6,1,5,-1,{int(stay % 4 == 0)}" for stay in stays)]
        (raw / f"physionet/Outcomes-{name}.txt").write_text("\n".join(outcomes))
    return raw / "physionet"


def readings(data, record):
    rows, columns = np.nonzero(~np.isnan(record["values"]))
    return {
        (round(60 * record["time"][row]), data.variables[column]): record["values"][row, column]
        for row, column in zip(rows, columns, strict=True)
    }


def test_tpatchgnn_keeps_every_stay_and_reading_and_averages_repeats(folder, raw, by_id):
    data = load("acssm_physionet_tpatchgnn", raw)
    assert [len(part) for part in data.splits.values()] == [12, 4, 5]
    tested = 100 + np.random.RandomState(42).permutation(21)[:5]
    assert [record["id"] for record in data.splits["test"]] == list(map(str, tested))
    assert readings(data, by_id(data)["100"]) == {
        **{(0, "Age"): 54, (0, "Height"): -1, (0, "Weight"): 80, (30, "HR"): 65},
        **{(59, "HR"): 90, (180, "Weight"): 82, (2880, "HR"): 100},
    }


def test_csdi_keeps_each_hours_last_value_and_tests_each_stay_in_one_fold(folder, raw, by_id):
    folds = [load_fold("acssm_physionet_csdi", fold, raw)[0] for fold in range(5)]
    tested = sorted(int(record["id"]) for data in folds for record in data.splits["test"])
    assert tested == [stay for stay in SETS["a"] if stay != EMPTY]
    records = by_id(folds[0])
    assert readings(folds[0], records["100"]) == {(0, "HR"): 90}
    shown, hidden = (records["102"][key][:, 1] for key in ("values", "targets"))
    assert (np.isfinite(shown).sum(), np.isfinite(hidden).sum()) == (18, 2)
    np.testing.assert_array_equal(np.fmax(shown, hidden)[:20], 102 + np.arange(20))
    with pytest.raises(InputError, match=r"no fold 5. Give a fold from 0 to 4"):
        load_fold("acssm_physionet_csdi", 5, raw)


def test_mortality_takes_the_published_split_or_says_that_it_drew_one(folder, raw, by_id):
    drawn, note = load_fold("acssm_physionet_mortality", 1, raw)
    assert "not the published one" in note and "p12_splits.csv" in note
    assert [len(part) for part in drawn.splits.values()] == [16, 2, 2]
    records = by_id(drawn)
    assert (records["100"]["labels"].tolist(), records["102"]["labels"][0]) == ([1, 1, 1], 0)
    expected = {(0, "Age"): 54, (0, "Weight"): 80, (30, "HR"): 65, (59, "HR"): 90}
    assert readings(drawn, records["100"]) == expected

    parts = {103: "valid", 104: "test"}
    lines = [f"{stay},train,{parts.get(stay, 'train')}" for stay in range(100, 121)]
    text = "\n".join(["RecordID,split1,split2", *lines])
    (folder / "p12_splits.csv.gz").write_bytes(gzip.compress(text.encode()))
    published, note = load_fold("acssm_physionet_mortality", 1, raw)
    assert (note, [record["id"] for record in published.splits["test"]]) == ("", ["104"])
    with pytest.raises(InputError, match=r"p12_splits.csv.gz gives split1 no valid stay"):
        load_fold("acssm_physionet_mortality", 0, raw)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("set-c.tar.gz", None, "set-c.tar.gz.*put it in the folder .*physionet"),
        ("Outcomes-b.txt", None, "Outcomes-b.txt.*put it in the folder .*physionet"),
        ("set-c.tar.gz", "half a download", "physionet.set-c.tar.gz is cut off, damaged"),
        ("Outcomes-b.txt", "", "physionet.Outcomes-b.txt is empty"),
        ("Outcomes-b.txt", "<html>", 'Outcomes-b.txt, line 1: the header has no column "RecordID"'),
        ("Outcomes-b.txt", f"{HEADER}\n110,6,1", "Outcomes-b.txt, line 2: it has 3 columns"),
        ("Outcomes-b.txt", f"{HEADER}\n110,6,1,5,-1,2", 'line 2: In-hospital_death is "2"'),
        ("Outcomes-b.txt", HEADER, "Outcomes-b.txt has no line for the stay 115 of set-b"),
        ("p12_splits.csv", "RecordID,split1\n100,tes", 'p12_splits.csv, line 2: "tes" is not'),
        ("p12_splits.csv", "RecordID,split1\n100,test", "csv has no line for the stay 102"),
    ],
)
def test_a_missing_or_damaged_file_is_named_with_its_folder(folder, raw, name, content, message):
    if content is None:
        (folder / name).unlink()
    else:
        (folder / name).write_text(content)
    with pytest.raises(InputError, match=message):
        load("acssm_physionet_mortality", raw)
