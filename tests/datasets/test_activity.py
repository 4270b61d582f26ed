import gzip

import numpy as np
import pytest

from acssm_datasets import load
from acssm_jax.errors import InputError

START, STEP = 633_790_000_000_000_001, 100_000
LEFT_ANKLE, BELT = "010-000-024-033", "020-000-032-221"
FILE = "activity/ConfLongDemo_JSI.txt"


def line(recording="A01", ticks=0, tag=LEFT_ANKLE, x=1, label="walking"):
    return f"{recording},{tag},{START + ticks},01.01.2009 00:00:00:000,{x},2,3,{label}"


def steady(recording, steps):
    """One reading every 30 ms, whose x is its number."""
    return [line(recording, 3 * STEP * step, x=step) for step in range(steps)]


def write(raw, first, newline="\n"):
    """Write `first` as recording A01, beside four others of one window each."""
    lines = [*first, *(row for take in "2345" for row in steady(f"A0{take}", 51))]
    (raw / "activity").mkdir(exist_ok=True)
    (raw / FILE).write_bytes(newline.join([*lines, "", ""]).encode())


@pytest.mark.parametrize(("steps", "offsets"), [(50, []), (100, [0, 25]), (101, [0, 25, 50])])
def test_windows_start_every_25_steps_below_length_less_50(raw, by_id, steps, offsets):
    write(raw, steady("A01", steps))
    records = by_id(load("acssm_activity/recordings", raw))
    assert [name for name in records if "A01" in name] == [f"A01-{at:05d}" for at in offsets]
    for offset in offsets:
        record = records[f"A01-{offset:05d}"]
        np.testing.assert_array_equal(record["time"], 3 * np.arange(50))
        np.testing.assert_array_equal(record["values"][:, 0], offset + np.arange(50))


def test_readings_are_sorted_rounded_to_the_tick_and_averaged_per_tag(raw, by_id):
    late = [line(ticks=STEP // 2 - 1, x=8), line(ticks=STEP // 2, tag=BELT, x=5, label="falling")]
    write(raw, [*late, *steady("A01", 51)[::-1]])
    data = load("acssm_activity/windows", raw)
    record = by_id(data)["A01-00000"]
    np.testing.assert_array_equal(record["time"][:3], [0, 1, 3])
    expected = [[4, 2, 3] + [np.nan] * 9, [np.nan] * 9 + [5, 2, 3]]
    np.testing.assert_array_equal(record["values"][:2], expected)
    np.testing.assert_array_equal(record["labels"][:3], np.int32([0, 1, 0]), strict=True)
    assert (data.variables[0], data.variables[9]) == ("ankle_left_x", "belt_x")


def test_eleven_labels_become_seven(raw, by_id):
    merged = {
        **{name: name for name in ("walking", "falling", "on all fours", "sitting on the ground")},
        **{name + down: name for name in ("lying", "sitting") for down in ("", " down")},
        **{
            f"standing up from {name}": "standing up"
            for name in ("lying", "sitting", "sitting on the ground")
        },
    }
    write(raw, [line(ticks=STEP * at, label=label) for at, label in enumerate([*merged] * 5)])
    data = load("acssm_activity/windows", raw)
    labels = by_id(data)["A01-00000"]["labels"][:11]
    assert [data.classes[label] for label in labels] == list(merged.values())
    assert len(data.classes) == 7


def test_the_strict_split_goes_by_recording(raw):
    write(raw, steady("A01", 51))
    splits = load("acssm_activity/recordings", raw).splits
    found = {split: [record["id"][:3] for record in records] for split, records in splits.items()}
    assert found == {"train": ["A01", "A02", "A03"], "valid": ["A04"], "test": ["A05"]}


def test_a_gzipped_copy_with_windows_line_ends_gives_the_same(raw, assert_same):
    write(raw, steady("A01", 80))
    plain = load("acssm_activity", raw)
    write(raw, steady("A01", 80), newline="\r\n")
    (raw / f"{FILE}.gz").write_bytes(gzip.compress((raw / FILE).read_bytes()))
    (raw / FILE).unlink()
    assert_same(load("acssm_activity", raw), plain)


@pytest.mark.parametrize(
    ("bad", "problem"),
    [
        (line()[:30], "3 columns instead of 8"),
        (line(tag="000"), '"000" is not one of the tags'),
        (line(label="dancing"), '"dancing" is not one of the labels'),
        (line(x="?"), "is not a number"),
        (line(recording="A06"), '"A06" is not a recording'),
        (line().replace(str(START), "6.3379E+17"), "not a time of 18 digits"),
    ],
    ids=["short", "tag", "label", "position", "recording", "time"],
)
def test_a_bad_line_is_named(raw, bad, problem):
    write(raw, [line(), "", bad])
    with pytest.raises(InputError, match=f"ConfLongDemo_JSI.txt, line 3: .*{problem}"):
        load("acssm_activity", raw)


def test_a_file_that_leaves_a_split_empty_is_refused(raw):
    (raw / "activity").mkdir()
    (raw / FILE).write_text("\n".join(steady("A01", 51)))
    with pytest.raises(InputError, match="no record for its valid split"):
        load("acssm_activity/recordings", raw)
