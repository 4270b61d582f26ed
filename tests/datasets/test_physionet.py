import gzip
import shutil

import numpy as np
import pytest

from acssm_datasets import load
from acssm_jax.errors import InputError


def test_times_round_to_six_minutes_and_repeats_are_averaged(raw, write_physionet, by_id):
    write_physionet(
        [
            *("00:00,Age,54", "00:00,Weight,-1", "00:02,HR,60", "48:00,Weight,70"),
            *("00:03,HR,70", "00:08,HR,90", "00:08,Temp,-1", "05:00,,1.5"),
        ]
    )
    data = load("acssm_physionet", raw)
    record = by_id(data)["100"]
    expected = np.full((3, 37), np.nan, np.float32)
    for row, name, value in [(0, "HR", 60), (1, "HR", 80), (1, "Temp", -1), (2, "Weight", 70)]:
        expected[row, data.variables.index(name)] = value
    np.testing.assert_array_equal(record["time"], np.float32([0, 0.1, 48]), strict=True)
    np.testing.assert_array_equal(record["values"], expected, strict=True)
    assert (data.time_unit, data.targets, data.classes) == ("hours", (), ())


def test_a_stay_without_values_is_kept(raw, write_physionet, by_id):
    write_physionet(["00:00,Age,54"])
    record = by_id(load("acssm_physionet", raw))["100"]
    assert (record["time"].shape, record["values"].shape) == ((0,), (0, 37))


def test_records_come_in_the_order_of_the_permutation(raw, write_physionet):
    write_physionet()
    ids = [str(100 + index) for index in np.random.default_rng(0).permutation(10)]
    splits = load("acssm_physionet", raw).splits
    found = {split: [record["id"] for record in records] for split, records in splits.items()}
    assert found == {"train": ids[:6], "valid": ids[6:8], "test": ids[8:]}


def test_windows_line_ends_and_a_blank_last_line_change_nothing(raw, write_physionet, assert_same):
    write_physionet(["00:00,HR,60"])
    plain = load("acssm_physionet", raw)
    write_physionet(["00:00,HR,60", ""], newline="\r\n")
    assert_same(load("acssm_physionet", raw), plain)


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("00:07,HR", "HH:MM,name,value"),
        ("00:77,HR,60", "HH:MM,name,value"),
        ("00:07,HR,6..0", '"6..0" is not a number'),
        ("00:07,HR,nan", '"nan" is not a number'),
        ("00:07,Pulse,60", '"Pulse" is not a variable'),
        ("00:00,RecordID,7", "one RecordID"),
    ],
)
def test_a_bad_line_is_named(raw, prepared, write_physionet, line, problem):
    write_physionet(["00:00,HR,60", line])
    with pytest.raises(InputError, match=rf"set-a.tar.gz, set-a/100.txt, line 4: .*{problem}"):
        load("acssm_physionet", raw)
    assert not list(prepared.glob("acssm_physionet/*1.0.0*"))


@pytest.mark.parametrize(
    ("members", "problem"),
    [
        ({"1.txt": ["a,b,c"]}, "1.txt, line 1: .* is not the header"),
        ({"1.txt": ["Time,Parameter,Value"]}, "1.txt has no RecordID"),
        ({"1.txt": []}, "1.txt is empty"),
        ({"1.dly": ["weather"]}, "set-a.tar.gz holds no .txt file"),
    ],
)
def test_a_wrong_archive_is_named(raw, write_physionet, write_archive, members, problem):
    write_physionet()
    write_archive(raw / "physionet/set-a.tar.gz", members)
    with pytest.raises(InputError, match=problem):
        load("acssm_physionet", raw)


def test_one_set_given_twice_is_refused(raw, write_physionet):
    write_physionet()
    shutil.copy(raw / "physionet/set-a.tar.gz", raw / "physionet/set-b.tar.gz")
    with pytest.raises(InputError, match=r"set-b.tar.gz.* repeats the RecordID 100 of .*set-a"):
        load("acssm_physionet", raw)


def _damage_third_header(packed):
    content = bytearray(gzip.decompress(packed))
    content[2048:2060] = b"x" * 12
    return gzip.compress(content)


DAMAGE = {
    "cut in half": lambda packed: packed[: len(packed) // 2],
    "wrong checksum": lambda packed: packed[:-8] + bytes(4) + packed[-4:],
    "cut between two files": lambda packed: gzip.compress(gzip.decompress(packed)[:2048]),
    "damaged header": _damage_third_header,
    "web page": lambda packed: b"<html>Moved</html>",
    "empty": lambda packed: b"",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_archive_is_never_read_in_part(raw, write_physionet, damage):
    write_physionet()
    path = raw / "physionet/set-b.tar.gz"
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    with pytest.raises(InputError, match=r"set-b.tar.gz is cut off, damaged .* Replace it"):
        load("acssm_physionet", raw)
