import calendar
import datetime
import gzip

import numpy as np
import pytest

from acssm_datasets import load
from acssm_jax.errors import InputError

# One reading as GHCN writes it, as CDIAC does, and in mm or degrees C.
READINGS = {
    "PRCP": (254, 100, 25.4),
    "SNOW": (127, 50, 127),
    "SNWD": (254, 10, 254),
    "TMAX": (100, 50, 10),
    "TMIN": (-200, -4, -20),
}
GHCN_IDS = [f"USC0099000{index}" for index in range(5)]
CDIAC_IDS = [name[-6:] for name in GHCN_IDS]


def line(station, year, month, variable, value, days=None):
    """A month of one value, except for `days`, which maps a day to its eight characters."""
    length = calendar.monthrange(year, month)[1]
    cells = dict.fromkeys(range(1, length + 1), f"{value:5d}  0") | (days or {})
    text = "".join(cells.get(day, "-9999   ") for day in range(1, 32))
    return f"{station}{year}{month:02d}{variable}{text}"


def history(station, years=range(1990, 1995)):
    return [
        line(station, year, month, variable, readings[0 if len(station) == 11 else 1])
        for year in years
        for month in range(1, 13)
        for variable, readings in READINGS.items()
    ]


@pytest.fixture
def write_ghcn(raw, write_archive):
    def write(**changed):
        stations = {name: history(name) for name in GHCN_IDS} | changed
        members = {f"ghcnd_hcn/{name}.dly": lines for name, lines in stations.items()}
        write_archive(raw / "ushcn/ghcnd_hcn.tar.gz", members)

    return write


def write_cdiac(raw, newline="\n"):
    (raw / "ushcn").mkdir(exist_ok=True)
    text = newline.join([*(row for name in CDIAC_IDS for row in history(name)), "", ""])
    (raw / "ushcn/state99_XX.txt.gz").write_bytes(gzip.compress(text.encode()))


@pytest.mark.parametrize("layout", ["ghcn", "cdiac", "cdiac from windows"])
def test_each_layout_gives_millimetres_and_degrees_celsius(raw, write_ghcn, layout):
    if layout == "ghcn":
        write_ghcn()
    else:
        write_cdiac(raw, "\r\n" if "windows" in layout else "\n")
    data = load("acssm_ushcn/daily", raw)
    record = data.splits["test"][0]
    assert data.variables == tuple(READINGS)
    np.testing.assert_array_equal(record["time"], np.arange(4 * 365 + 1))
    expected = np.tile([readings[2] for readings in READINGS.values()], (1461, 1))
    np.testing.assert_allclose(record["values"], expected, rtol=1e-6)


def test_the_layout_in_the_folder_now_is_the_one_loaded(raw, write_ghcn, by_id):
    write_cdiac(raw)
    assert sorted(by_id(load("acssm_ushcn", raw))) == CDIAC_IDS
    write_ghcn()
    assert sorted(by_id(load("acssm_ushcn", raw))) == GHCN_IDS
    (raw / "ushcn/ghcnd_hcn.tar.gz").unlink()
    assert sorted(by_id(load("acssm_ushcn", raw))) == CDIAC_IDS


def test_missing_flagged_and_outlying_values_are_removed(raw, write_ghcn, by_id):
    name = GHCN_IDS[0]
    days = {1: "-9999   ", 2: "  100 X0", 3: " 9000  0", 4: "  100T 0"}
    lines = [row for row in history(name) if "199203TMAX" not in row]
    write_ghcn(**{name: [*lines, line(name, 1992, 3, "TMAX", 100, days)]})
    values = by_id(load("acssm_ushcn/daily", raw))[name]["values"]
    march = (datetime.date(1992, 3, 1) - datetime.date(1990, 1, 1)).days
    assert np.argwhere(np.isnan(values)).tolist() == [[march + day, 3] for day in range(3)]


def test_a_station_must_span_the_years_and_have_730_days(raw, write_ghcn, by_id):
    one_day_short = [
        *(row for row in history("SHORT000000", [1990, 1991, 1994]) if "199001" not in row),
        line("SHORT000000", 1990, 1, "TMAX", 100, {1: "-9999   "}),
    ]
    write_ghcn(
        LATE0000000=history("LATE0000000", range(1991, 1995)),
        ENDED000000=history("ENDED000000", range(1989, 1994)),
        ENOUGH00000=history("ENOUGH00000", [1990, 1991, 1994]),
        SHORT000000=one_day_short,
    )
    assert sorted(by_id(load("acssm_ushcn", raw))) == ["ENOUGH00000", *GHCN_IDS]


def test_each_station_has_its_own_subsample_whatever_the_others(raw, write_ghcn, by_id):
    write_ghcn()
    records = by_id(load("acssm_ushcn", raw))
    for record in records.values():
        assert len(np.unique(record["time"])) == 730
        assert np.isnan(record["values"]).sum() == 730 * 5 // 5
    assert len({record["time"].tobytes() for record in records.values()}) == 5
    assert len({np.isnan(record["values"]).tobytes() for record in records.values()}) == 5
    write_ghcn(ANOTHER0000=history("ANOTHER0000"))
    again = by_id(load("acssm_ushcn", raw))
    np.testing.assert_equal({name: again[name] for name in records}, records)


@pytest.mark.parametrize(
    ("bad", "problem"),
    [
        (line(GHCN_IDS[0], 1950, 1, "TMAX", 1)[:100], "100 characters instead of 269"),
        (line(GHCN_IDS[0], 1950, 1, "TMAX", 1).replace("195001", "195013"), "year and month"),
        (line(GHCN_IDS[0], 1990, 2, "TMAX", 1, {5: "  1x3  0"}), "day 5, is not a number"),
        (line(GHCN_IDS[0], 1990, 2, "TMAX", 1, {29: "  100  0"}), "day 29, which that month"),
        (line(GHCN_IDS[0], 1990, 1, "PRCP", 1), "repeats the month of line 1"),
    ],
    ids=["short", "month", "value", "day", "repeat"],
)
def test_a_bad_line_is_named(raw, write_ghcn, bad, problem):
    write_ghcn(**{GHCN_IDS[0]: [*history(GHCN_IDS[0])[:2], bad]})
    with pytest.raises(InputError, match=rf"ghcnd_hcn/{GHCN_IDS[0]}.dly, line 3: .*{problem}"):
        load("acssm_ushcn", raw)


def test_a_station_given_twice_is_refused(raw, write_ghcn):
    write_ghcn(copy=history(GHCN_IDS[0]))
    with pytest.raises(InputError, match=f"copy.dly, line 1: station {GHCN_IDS[0]} has come"):
        load("acssm_ushcn", raw)


def test_files_of_other_years_are_refused(raw, write_ghcn):
    write_ghcn(**{name: history(name, [2000]) for name in GHCN_IDS})
    with pytest.raises(InputError, match=r"No station in .*ghcnd_hcn.tar.gz has lines from 1990"):
        load("acssm_ushcn", raw)
