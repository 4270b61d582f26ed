"""Frames of any library, and files, give one answer. Run under pandas 2.2 as well as pandas 3."""

import datetime
import subprocess
import sys
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from acssm_jax.tables import key_columns, read_against

NAN = np.nan
PARIS = zoneinfo.ZoneInfo("Europe/Paris")
DAYS = [datetime.datetime(2024, 1, day) for day in (2, 1, 1)]
TIMES = {
    "stamps": (DAYS, [1704067200, 1704153600, 1704067200]),
    "dates": ([day.date() for day in DAYS], [1704067200, 1704153600, 1704067200]),
    "zoned": ([day.replace(tzinfo=PARIS) for day in DAYS], [1704063600, 1704150000, 1704063600]),
    "durations": ([datetime.timedelta(hours=hours) for hours in (2, 1, 1)], [3600, 7200, 3600]),
    "numbers": ([2, 1, 1], [1, 2, 1]),
}
CELLS = {
    "id": ["007", "007", "b"],
    "count": [3, None, 5],
    "level": [1.234, 2.5, None],
    "promo": [True, False, None],
    "sky": ["sun", "rain", "sun"],
    "area": ["north", None, "south"],
    "died": [False, False, True],
}
ROLES = {"id": "id", "known": "promo,sky", "static": "area", "outcome": "died"}


def from_polars(cells, categorical=False):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(cells)
    return (
        frame.cast({"id": polars.Categorical, "sky": polars.Categorical}) if categorical else frame
    )


FRAMES = {
    "pandas": pd.DataFrame,
    "objects, as in pandas 2": lambda cells: pd.DataFrame(cells).astype(
        {"id": object, "sky": object}
    ),
    "nullable": lambda cells: pd.DataFrame(cells).convert_dtypes(),
    "arrow types": lambda cells: pa.table(cells).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": pa.table,
    "stream": lambda cells: pa.table(cells).to_reader(max_chunksize=2),
    "polars": from_polars,
    "polars categories": lambda cells: from_polars(cells, categorical=True),
}


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_every_kind_of_frame_gives_the_same_table(read, make, time):
    cells = CELLS | {"t": TIMES[time][0]}
    first = read(make(cells), **ROLES)
    for table in (first, read_against(make(cells), read(pd.DataFrame(cells), **ROLES).schema)):
        assert (table.keys, table.time.tolist()) == ((("007",), ("b",)), TIMES[time][1])
        assert_array_equal(table.values, [[NAN, 2.5], [3, 1.234], [5, NAN]])
        assert_array_equal(table.known, [[0, 0], [1, 1], [NAN, 1]])
        assert (table.static.tolist(), table.outcome.tolist()) == ([[0], [1]], [0, 1])
        keys = key_columns(table, table.series, table.time)
        assert keys.id.tolist() == ["007", "007", "b"]
        assert list(pd.to_datetime(keys.t) if time == "dates" else keys.t) == [
            (DAYS if time == "dates" else cells["t"])[row] for row in (1, 0, 2)
        ]


def test_what_is_not_yet_a_frame_is_refused_with_the_cure(refusal):
    frame = from_polars({"t": [1], "x": [2]})
    assert "not LazyFrame. Call its collect() first" in refusal(frame.lazy())
    assert "not Series" in refusal(frame["t"])


def test_importing_the_reader_loads_nothing_that_a_csv_does_not_need():
    heavy = {
        "jax",
        "scipy",
        "sklearn",
        "matplotlib",
        "polars",
        "python_calamine",
        "pyarrow.parquet",
    }
    code = f"import sys, acssm_jax.tables; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
