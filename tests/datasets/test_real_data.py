"""The counts that define the benchmarks. These need ACSSM_DATA_DIR."""

import numpy as np
import pytest

from acssm_datasets import load
from acssm_datasets.ushcn_lines import read_stations


@pytest.fixture(autouse=True)
def prepared(prepared_dir, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(prepared_dir))


def sizes(data):
    return [len(records) for records in data.splits.values()]


def count_values(records):
    return sum(np.isfinite(record["values"]).sum() for record in records)


def test_physionet_counts(data_dir, by_id):
    data = load("acssm_physionet", data_dir)
    records = by_id(data).values()
    lengths = [len(record["time"]) for record in records]
    assert (sizes(data), len(data.variables)) == ([4800, 1600, 1600], 37)
    assert (lengths.count(0), sum(lengths), max(lengths)) == (9, 577_121, 188)
    assert count_values(records) == 3_449_603
    test = data.splits["test"]
    assert [record["id"] for record in test[:3]] == ["138847", "144250", "138073"]
    later = [{"values": record["values"][record["time"] >= 24]} for record in test]
    assert count_values(later) == 306_861


def test_ushcn_counts_and_the_subsample_is_part_of_the_daily_data(data_dir, by_id):
    daily, irregular = load("acssm_ushcn/daily", data_dir), load("acssm_ushcn", data_dir)
    assert sizes(daily) == sizes(irregular) == [711, 237, 237]
    assert count_values(by_id(daily).values()) == 8_267_833
    for whole, part in zip(by_id(daily).values(), by_id(irregular).values(), strict=True):
        assert (part["id"], len(part["time"])) == (whole["id"], 730)
        on_those_days = whole["values"][np.isin(whole["time"], part["time"])]
        kept = np.isfinite(part["values"])
        np.testing.assert_array_equal(part["values"][kept], on_those_days[kept])
        assert kept.sum() == pytest.approx(0.8 * np.isfinite(on_those_days).sum(), abs=0.5)


def test_the_two_ushcn_layouts_agree_on_maine_to_ghcn_s_rounding(data_dir):
    if not (data_dir / "ushcn/state17_ME.txt.gz").is_file():
        pytest.skip("needs CDIAC's file for Maine")
    ghcn = {station.id: station for station in read_stations([data_dir / "ushcn/ghcnd_hcn.tar.gz"])}
    assert sum(it.first_year <= 1990 and it.last_year >= 1994 for it in ghcn.values()) == 1198
    maine = list(read_stations([data_dir / "ushcn/state17_ME.txt.gz"]))
    assert len(maine) == 12
    assert [station.id for station in maine if f"USC00{station.id}" not in ghcn] == ["176905"]
    unit = np.array([0.1, 1, 1, 0.1, 0.1])
    for station in maine:
        if twin := ghcn.get(f"USC00{station.id}"):
            np.testing.assert_allclose(station.values / unit, twin.values / unit, atol=0.5001)


@pytest.mark.parametrize(
    ("config", "expected", "leaked"),
    [("windows", [4194, 1049, 1311], 42_075), ("recordings", [4006, 1251, 1297], 0)],
)
def test_activity_counts_and_test_points_seen_in_training(data_dir, config, expected, leaked):
    data = load(f"acssm_activity/{config}", data_dir)
    assert (sizes(data), sum(expected)) == (expected, 6554)
    assert (len(data.variables), len(data.classes)) == (12, 7)

    def points(split):
        windows = (record["id"].split("-") for record in data.splits[split])
        return [(name, int(offset) + step) for name, offset in windows for step in range(50)]

    trained = set(points("train"))
    assert sum(point in trained for point in points("test")) == leaked
