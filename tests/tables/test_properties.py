"""The reader gives the right table or an `InputError`, and never another exception."""

import contextlib
import csv
import datetime
import gzip
import io
import json
import statistics

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acssm_jax.errors import InputError
from acssm_jax.tables import describe, key_columns, read_against, summarize
from acssm_jax.tables.formats import patterns
from acssm_jax.tables.times import dates

# An overflow that NumPy only warns of is a wrong table.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
thorough = settings(max_examples=150)

EPOCH = datetime.datetime(1970, 1, 1)
IDS = st.sampled_from(["007", "7", "Zoë", "a,b", "a;b", 'say "a"', "=1+1"])
MINUTES = st.integers(-(10**7), 10**8)
VALUES = st.none() | st.integers(-(10**7), 10**7).map(lambda cents: cents / 100)
SPELLINGS = ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"]
ODD_CELLS = [
    *("", " ", "NA", "x", "true", "Total", "t", '"', "'", "\n", "é", "²", "٣", "\x00", "1e400"),
    *("0", "-1", "1.5", "1,234", "1.234", "1 000", "12", "2024", "20240131", "45296", "9" * 19),
    *("1700000000", "-9223372036854775808", "1e140", "2024-01-31", "01/02/2024", "31.01.24"),
    *("0001-01-01", "9999-12-31 23:59", "0000-01-01", "2024-10-27 02:30", "2024-01-31T08:00+99"),
    *("2024-01-31 08:00Z", "18:30", "24:00", "99999 days 1:00", "1:00:00.1234567891", "Jan"),
]
CHOICES = st.fixed_dictionaries(
    {"time": st.sampled_from(["t", "t", "t,a", "t,a,b"])},
    optional={"id": st.just("b")},
).flatmap(
    lambda roles: st.sampled_from(
        [
            *[{}] * 4,
            {"variable": "a", "value": "x"},
            {"target": "a"},
            {"time_zone": "Europe/Paris"},
            {"date_order": "ymd"},
            {"decimal": ","},
            {"missing": ["x", "-1"]},
            *({"time_unit": unit} for unit in ("s", "ns", "excel", "yyyymm")),
        ]
    ).map(roles.__or__)
)


def as_csv(rows, delimiter=",", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **dialect).writerows(rows)
    return text.getvalue()


def assert_sound_or_refused(read, save, content, **choices):
    try:
        table = read(content, **choices)
    except InputError:
        return
    assert np.isfinite(table.time).all() and not np.isinf(table.values).any()
    assert (np.diff(table.time)[np.diff(table.series) == 0] > 0).all()
    assert (np.isnan(table.values) == (table.counts == 0)).all()
    with contextlib.suppress(InputError):
        json.dumps(summarize(table), allow_nan=False)
        describe(table)
        key_columns(table, table.series, table.time)
    np.testing.assert_array_equal(read_against(save(content), table.schema).time, table.time)


@thorough
@given(
    rows=st.lists(st.tuples(IDS, MINUTES, VALUES), max_size=6),
    repeats=st.lists(VALUES, max_size=2),
    spelling=st.sampled_from(SPELLINGS),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    gap=st.sampled_from(["", "NA", "null"]),
    title=st.sampled_from([[], [["Ward 3"], []]]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_mix_of_saved_forms_gives_the_right_table_or_asks_for_the_date_order(
    read, rows, repeats, spelling, delimiter, mark, gap, title, line_end, encoding
):
    rows = [*rows, *(("7", 1440, value) for value in [1.5, *repeats])]
    expected, cells, days = {}, [], []
    for name, minute, value in rows:
        expected.setdefault((name, 60.0 * minute), []).extend([] if value is None else [value])
        stamp = EPOCH + datetime.timedelta(minutes=minute)
        days.append(stamp.day)
        number = gap if value is None else str(value).replace(".", mark)
        cells.append([name, stamp.strftime(spelling), number])
    text = as_csv([*title, ["ID", "t", "x"], *cells], delimiter, lineterminator=line_end)
    if "/" in spelling and max(days) <= 12:
        with pytest.raises(InputError, match="--date-order"):
            read(text.encode(encoding), id="id")
        return
    table = read(text.encode(encoding), id="id")
    points = zip(table.series, table.time, table.values[:, 0], strict=True)
    found = {(table.keys[series][0], time): value for series, time, value in points}
    means = {point: statistics.fmean(values or [np.nan]) for point, values in expected.items()}
    assert found == pytest.approx(means, nan_ok=True)


@settings(max_examples=400)
@given(st.lists(st.tuples(*[st.sampled_from(ODD_CELLS)] * 3), min_size=1, max_size=2), CHOICES)
def test_odd_cells_give_a_sound_table_or_an_input_error(read, save, rows, choices):
    content = as_csv([["t", "a", "b", "x"], *([*row, 5.5] for row in rows)])
    assert_sound_or_refused(read, save, content, **choices)


OBJECTS = st.one_of(
    st.lists(cells | st.none(), min_size=2, max_size=2)
    for cells in (
        st.integers(),
        st.floats(),
        st.booleans(),
        st.text(max_size=4),
        st.dates(),
        st.datetimes(timezones=st.sampled_from([None, datetime.UTC])),
        st.timedeltas(datetime.timedelta(-(10**5)), datetime.timedelta(10**5)),
        st.times() | st.binary(max_size=2) | st.decimals(places=2, allow_nan=False) | st.just([1]),
    )
)


@thorough
@given(OBJECTS, OBJECTS, OBJECTS, CHOICES)
def test_any_dataframe_gives_a_sound_table_or_an_input_error(read, save, t, a, b, choices):
    frame = pd.DataFrame({"t": t, "a": a, "b": b, "x": 5.5})
    assert_sound_or_refused(read, save, frame, **choices)


TEXT = b'b,t,x\r\n"a",2024-01-05 08:30,1.5\r\n007,2024-01-17 14:00,-2\r\n'
FILES = [TEXT, TEXT.decode().encode("utf-16"), gzip.compress(TEXT, mtime=0)]
FILES.append(pd.read_csv(io.BytesIO(TEXT)).to_parquet())


@thorough
@given(st.sampled_from(FILES), st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3))
def test_a_damaged_file_gives_a_sound_table_or_an_input_error(read, save, file, where, cut, put):
    start = int(where * len(file))
    assert_sound_or_refused(read, save, file[:start] + put + file[start + cut :], id="b")


@given(st.lists(st.sampled_from(ODD_CELLS), min_size=1, max_size=3).map(" ".join))
def test_patterns_treat_a_few_cells_as_they_treat_many(text):
    def apply(copies):
        texts = pa.array([text.strip()] * copies)
        plain = patterns.rewritten(texts, dates._SPACES, (r"(\d):(\d)", r"\2:\1"))
        found = patterns.groups(plain, dates._STAMP) | patterns.groups(texts, r"^(?P<all>\d+)$")
        return patterns.matching(texts, r"\d$")[0], [part[0].as_py() for part in found.values()]

    assert apply(1) == apply(patterns.FEW)
