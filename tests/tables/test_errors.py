"""An error says what, where and what to do."""

import gzip
import io
import zipfile

import pandas as pd
import pytest

from acssm_jax.errors import InputError
from acssm_jax.tables import Columns, limits, read_table


def test_a_stray_word_gets_its_line_and_the_flag_that_settles_it(read, refusal):
    content = "t,bili\n1,2.5\n2,12..4\n3,4\n"
    message = refusal(content)
    assert 'visits.csv, line 3: "12..4" in column "bili" is not a number' in message
    assert "--missing 12..4" in message
    assert read(content, missing="12..4").counts.tolist() == [[1], [0], [1]]


def test_line_numbers_count_titles_empty_rows_and_cells_that_span_lines(refusal):
    content = 'Title\r\n\r\nt,x,note\r\n1,2,"a\r\nb"\r\n\r\n,7,\r\n2,high,\r\n3,4,\r\n'
    assert 'line 8: "high"' in refusal(content)


def test_a_stray_word_in_a_dataframe_gets_its_row_and_index(refusal):
    frame = pd.DataFrame({"t": [1, 2, 3], "x": [1.5, "high", 2]}, index=["a", "b", "c"])
    assert 'row 2 (index b): "high"' in refusal(frame)


def test_a_misspelt_column_gets_the_nearest_names(refusal):
    message = refusal("hours,heart rate,temp\n1,2,3\n", time="hours", values="hart_rate")
    assert 'no column "hart_rate" for --values. Did you mean "heart rate"?' in message


def test_dates_that_could_be_either_way_round_name_the_flag(read, refusal):
    content = "t,x\n01/01/1970,5\n02/01/1970,6\n"
    message = refusal(content)
    assert "line 3" in message
    assert "--date-order dmy" in message and "--date-order mdy" in message
    assert read(content, date_order="dmy").time.tolist() == [0, 86400]
    assert read(content, date_order="mdy").time.tolist() == [0, 31 * 86400]


def test_a_comma_that_could_be_either_mark_names_the_flag(read, refusal):
    content = 't,x\n1,"1,234"\n'
    assert "--decimal" in refusal(content)
    assert read(content, decimal=",").values.tolist() == [[1.234]]
    assert read(content, decimal=".").values.tolist() == [[1234]]


PARIS = {"time_zone": "Europe/Paris"}
REFUSALS = [
    ("", {}, "is empty"),
    ("t,x\n", {}, "no rows below its header"),
    ("t,x\n,5\n", {}, 'no row with a value in each of "t"'),
    ("t,x\n1,a\n", {}, 'no numbers to model. "x": it holds text'),
    ("T ,t_,x\n1,5,6\n", {}, "Give them different names"),
    ("t,x\n1,5\n2,6,7\n", {}, "line 3: the row has 3 cells, but the header has 2"),
    ('t,x,n\n1,5,"a\n2,6,b\n', {}, "line 2: a cell opens a quote"),
    ("t,x\n1,5\n2,inf\n", {}, 'line 3: "inf"'),
    ("t,x\n1,5\n2,1e999\n", {}, "infinite or too large"),
    ("t,x\n1,5\n2,(1.5)\n", {}, 'line 3: "(1.5)" in column "x" is not a number'),
    ("t;x\n1;5.5\n2;6,5\n3;7.5\n", {}, 'line 3: "6,5" in column "x" is not a number where'),
    ("t,x\n1,5\n2,6\nSource: lab,7\n", {}, 'line 4: "Source: lab" in column "t"'),
    ("t,x\n13/01/2024,5\n01/14/2024,6\n", {}, "Write all the dates in one order"),
    ("t,x\n2024-02-28,5\n2024-02-30,6\n", {}, "--missing 2024-02-30"),
    ("t,x\nnorth,5\nsouth,6\n", {}, "Check --time"),
    ("t,x\n2024-01-05 25:00,5\n", {}, "not a valid time of day"),
    ("t,x\n2024-01-05 08:00 CST,5\n", {}, "Write CST as an offset"),
    ("t,x\n2024-01-05 08:00Z,5\n2024-01-06 08:00,6\n", {}, "--time-zone"),
    ("t,x\n2024-03-31 02:30,5\n", PARIS, "the clocks skipped it"),
    ("t,x\n2024-10-27 02:30,5\n", PARIS, "came twice in Europe/Paris"),
    ("t,x\n1,5\n", PARIS, "add --time-unit"),
    ("t,x\n2024-01-05,5\n", {"time_zone": "Paris"}, '"Paris" is not a time zone'),
    ("t,x\n1700000000000000,5\n", {"time_unit": "s"}, "between the years 1 and 9999"),
    (f"t,x\n-1,5\n{-(2**63)},5\n", {}, "too far from the other times"),
    ("y,m,d,x\n2023,2,29,5\n", {"time": "y,m,d"}, '"29" in column "d" is not a valid day'),
    ("year,qtr,month,x\n2023,1,3,5\n", {"time": "year,qtr,month"}, "do not make a time"),
    ("t,x\n1,5\n", {"id": "t"}, "in both --time and --id"),
    ("t,x\n1,5\n", {"variable": "x"}, "needs both --variable and --value"),
    ("t,x\n1,5\n", {"date_order": "dm"}, '"dmy", "mdy", "ymd"'),
    ("t,x\n1,5\n", {"encoding": "klingon"}, "is not an encoding"),
    (b"t,x\n1,\xff\n", {"encoding": "utf-8"}, "line 2: the text is not valid utf-8"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "is not a table"),
    (gzip.compress(b"t,x\n1,5\n")[:-9], {}, "damaged gzip"),
    (b"PAR1\x15cut short", {}, "damaged Parquet"),
    (b"PK\x03\x04cut short", {}, "cannot be read as a workbook"),
    ("t,x\n1,5\n", {"outcome": ""}, 'no column "" for --outcome'),
    ("t,x\n1,5\n", {"variable": "x", "value": ""}, 'no column "" for --value'),
    ("# only a comment\n", {}, 'no column "t"'),
    ([[1, 5]], {}, "or the like, not list"),
]


@pytest.mark.parametrize(("content", "choices", "cause"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_a_refusal_names_its_cause(refusal, content, choices, cause):
    assert cause in refusal(content, **choices)


@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_a_path_that_is_no_file_is_named(tmp_path, name):
    with pytest.raises(InputError, match="Cannot read"):
        read_table(tmp_path / name, Columns(time="t"))


def test_a_message_cannot_drive_the_terminal_or_fill_it(refusal):
    message = refusal(f"t,x\n1,5\n2,6\n3,\x1b[2J{'a' * 5000}\n")
    assert "\x1b" not in message and len(message) < 600


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**31 + 1)  # sparse, so it takes no room
    with pytest.raises(InputError, match="limit of 2 GiB"):
        read_table(tmp_path / "huge.csv", Columns(time="t"))


def test_a_file_that_unpacks_out_of_proportion_is_refused(refusal):
    assert "200 times its size" in refusal(gzip.compress(b"0" * 2**20) * 64)


def test_a_workbook_with_one_far_cell_is_refused_before_its_grid_is_made(refusal):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", '<dimension ref="A1:ZZ1000000"/>')
    assert "1,000,000 rows and 702 columns" in refusal(content.getvalue())


def test_too_many_cells_are_refused_in_every_format(refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 12)
    wide = pd.DataFrame({"t": range(7), "x": 1.5})
    for source in (wide, wide.to_csv(index=False), wide.to_parquet()):
        assert "past the limit of 12 cells" in refusal(source)
    long = "t,name,x\n1,a,5\n2,b,5\n3,c,5\n4,d,5"
    assert "4 time points of 4 variables" in refusal(long, variable="name", value="x")
