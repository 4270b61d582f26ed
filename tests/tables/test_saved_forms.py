"""One small table, saved in many ways."""

import datetime
import decimal
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from acssm_jax.tables.names import fold

NAN = np.nan
CLEAN = """\
patient,visit,heart rate,temp °C
007,2024-01-05 08:30,61,36.6
007,2024-01-17 14:00,1072.5,
Zoë,2024-02-03 00:00,,-1.5
"""
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
VISITS = ["2024-01-05 08:30", "2024-01-17 14:00", "2024-02-03 00:00"]
# 2024 begins 19,723 days after 1970.
SECONDS = [19727 * 86400 + 8.5 * 3600, 19739 * 86400 + 14 * 3600, 19756 * 86400]
SEMICOLONS = CLEAN.replace(",", ";")
CONTINENTAL = SEMICOLONS.replace(".", ",")
ROLES = {"id": "patient", "time": "visit"}


def assert_is_the_table(table):
    assert table.keys == (("007",), ("Zoë",))
    assert table.offsets.tolist() == [0, 2, 3]
    assert table.time.tolist() == SECONDS
    assert [fold(name) for name in table.schema.variables] == ["heartrate", "temp°c"]
    assert_array_equal(table.values, [[61, 36.6], [1072.5, NAN], [NAN, -1.5]])


def each_line(change):
    return "".join(f"{change(line)}\n" for line in CLEAN.splitlines())


def with_visits(visits, header="visit"):
    text = SEMICOLONS.replace("visit", header)
    for old, new in zip(VISITS, visits, strict=True):
        text = text.replace(old, str(new))
    return text


def frame():
    return pd.DataFrame(
        {
            "patient": ["007", "007", "Zoë"],
            "visit": pd.to_datetime(VISITS),
            "heart rate": [61, 1072.5, NAN],
            "temp °C": [36.6, NAN, -1.5],
        }
    )


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if pd.isna(cell) else cell for cell in row])
    book.save(content := io.BytesIO())
    return content.getvalue()


CELLS = [list(frame()), *frame().to_numpy().tolist()]
FORMS = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "big-endian mark": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "one legacy byte in UTF-8": CLEAN.encode().replace("ë".encode(), b"\xeb"),
    "accents apart": CLEAN.replace("ë", "e\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzipped tabs": gzip.compress(CLEAN.replace(",", "\t").encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "DOS end of file": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": SEMICOLONS,
    "decimal commas": CONTINENTAL,
    "quoted decimal commas": CLEAN.replace("36.6", '"36,6"').replace("-1.5", '"-1,5"'),
    "thousands by comma": CLEAN.replace("1072.5", '"1,072.5"'),
    "thousands by point": CONTINENTAL.replace("1072", "1.072"),
    "thousands by narrow space": CONTINENTAL.replace("1072", "1\u202f072"),
    "thousands by apostrophe": CLEAN.replace("1072", "1'072"),
    "exponents and signs": CLEAN.replace("1072.5", "+1.0725E3").replace("-1.5", "\u22121.5"),
    "full-width digits": CLEAN.replace("61", "６１"),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "spaces before quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "padded cells": CLEAN.replace(",", " , "),
    "title rows": f'Ward 3, "all" visits\nExported 2024-03-01\n\n{CLEAN}',
    "title that names a column": f"patient,all\n{CLEAN}",
    "title with a stray quote": f'"Ward 3\n{CLEAN}',
    "sep line": f"sep=;\n{CONTINENTAL}",
    "units row": f"{HEADER},date,bpm,°C\n{BODY}",
    "totals row": f"{CLEAN},Total,1133.5,35.1\n",
    "joined files": f"\ufeff{HEADER}{ROWS[0]}\ufeff{HEADER}{ROWS[1]}{ROWS[2]}",
    "empty rows": f"\n{HEADER}\n{ROWS[0]},,,\n  \n{ROWS[1]}{ROWS[2]}\n\n",
    "empty columns": each_line(lambda line: f",{line},,"),
    "delimiter after rows only": HEADER + BODY.replace("\n", ",\n"),
    "short rows": CLEAN.replace(",\n", "\n"),
    "row counter": f",{HEADER}" + "".join(f"{n},{row}" for n, row in enumerate(ROWS)),
    "header in capitals": HEADER.upper() + BODY,
    "header with spaces": f" Patient ,\xa0visit,heart  rate ,temp °C\n{BODY}",
    "header on two lines": CLEAN.replace("heart rate", '"heart\nrate"'),
    "unsorted": HEADER + "".join(reversed(ROWS)),
    "repeated rows": CLEAN + BODY,
    "one time on two rows": CLEAN.replace("61,", f"61,\n007,{VISITS[0]},,"),
    "ids kept as text for Excel": CLEAN.replace("007", '="007"'),
    **{
        f"missing as {word}": CLEAN.replace(",\n", f",{word}\n").replace(",,", f",{word},")
        for word in ("NA", "n/a", "NaN", "NULL", "None", "#N/A", "#DIV/0!", ".", "-", "?", "\\N")
    },
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_a_saved_form_gives_the_clean_table(read, content):
    assert_is_the_table(read(content, **ROLES))


def test_a_clean_file_has_nothing_to_report(read):
    assert read(CLEAN, **ROLES).report.notes() == []


@pytest.mark.parametrize("copies", [1, 60], ids=["few cells", "many cells"])
@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%Y, %I:%M:%S\u202f%p",
        "%d.%m.%Y\xa0%H.%M.%S",
        "%d/%m/%y %H:%M",
        "%d-%b-%Y %H:%M",
        "%B %d, %Y at %I:%M %p",
        "%a, %d %b %Y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%d%b%Y:%H:%M:%S",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_a_date_spelling_gives_the_same_times(read, spelling, copies):
    seconds = [second + 86400 * 40 * copy for copy in range(copies) for second in SECONDS]
    start = datetime.datetime(1970, 1, 1)
    cells = [(start + datetime.timedelta(seconds=second)).strftime(spelling) for second in seconds]
    table = read("t;x\n" + "".join(f"{cell};5\n" for cell in cells))
    assert table.time.tolist() == seconds


@pytest.mark.parametrize(
    ("header", "visits"),
    [
        ("date;clock", ["05/01/2024;08.30.00", "17/01/2024;14.00.00", "03/02/2024;00.00.00"]),
        ("date;clock", ["2024-01-05;8:30 AM", "2024-01-17;2 PM", "2024-02-03;12:00\u202fAM"]),
        ("date;clock", ["2024-01-05;08:30", "2024-01-17;14:00", "2024-02-02;24:00"]),
        ("date;hour", ["20240105;8.5", "20240117;14", "20240203;0"]),
        ("year;month;day;hour", ["2024;1;5;8.5", "2024;1;17;14", "2024;2;3;0"]),
        ("y;m;d;h;min", ["2024;Jan;5;8;30", "2024;Jan;17;14;0", "2024;February;3;0;0"]),
    ],
)
def test_several_time_columns_make_one_time(read, header, visits):
    assert_is_the_table(read(with_visits(visits, header), id="patient", time=header.split(";")))


@pytest.mark.parametrize(
    ("visits", "choices"),
    [
        (["2024-01-05T08:30Z", "2024-01-17 14:00 UTC", "2024-02-03 00:00:00 GMT"], {}),
        (["2024-01-05 09:30+01:00", "2024-01-17 09:00 -0500", "2024-02-03 05:30+05:30"], {}),
        (["2024-01-05 09:30", "2024-01-17 15:00", "2024-02-03 00:00Z"], {"time_zone": "+01:00"}),
        (["2024-01-05 17:30", "2024-01-17 23:00", "2024-02-03 09:00"], {"time_zone": "Asia/Tokyo"}),
        ([int(second) for second in SECONDS], {}),
        ([int(second) for second in SECONDS], {"time_unit": "s"}),
        ([int(second) * 10**3 for second in SECONDS], {"time_unit": "ms"}),
        ([int(second) * 10**9 for second in SECONDS], {"time_unit": "ns"}),
        (["45296.3541666667", "45308.5833333333", "45325"], {"time_unit": "excel"}),
    ],
)
def test_zones_and_counted_times_give_the_same_instants(read, visits, choices):
    assert_is_the_table(read(with_visits(visits), **ROLES, **choices))


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "пульс"), ("gbk", "心率"), ("cp932", "心拍数")]
)
def test_a_legacy_code_page_is_read_once_it_is_named(read, refusal, encoding, name):
    content = f"t,{name}\n1,61\n".encode(encoding)
    assert "--encoding" in refusal(content)
    assert read(content, encoding=encoding).schema.variables == (name,)


def test_a_long_table_gives_the_wide_one(read):
    long = frame().melt(["patient", "visit"]).to_csv(index=False)
    assert_is_the_table(read(long, **ROLES, variable="variable", value="value"))


FRAMES = {
    "plain": frame(),
    "text": frame().astype(str),
    "objects": frame().astype(object),
    "nullable": frame().convert_dtypes(),
    "arrow": frame().convert_dtypes(dtype_backend="pyarrow"),
    "categories": frame().astype("category"),
    "indexed": frame().set_index(["patient", "visit"]),
    "nanoseconds": frame().astype({"visit": "M8[ns]"}),
    "zoned": frame().assign(visit=pd.to_datetime(VISITS, utc=True).tz_convert("Asia/Tokyo")),
}


@pytest.mark.parametrize("source", FRAMES.values(), ids=FRAMES)
def test_a_dataframe_and_its_parquet_file_give_the_clean_table(read, source):
    before = source.copy()
    assert_is_the_table(read(source, **ROLES))
    pd.testing.assert_frame_equal(source, before)
    assert_is_the_table(read(source.to_parquet(), **ROLES))


@pytest.mark.parametrize("source", FRAMES.values(), ids=FRAMES)
def test_a_dataframe_is_read_without_pandas_private_iterator(read, source):
    class Public(pd.DataFrame):
        _iter_column_arrays = None

    assert_is_the_table(read(Public(source), **ROLES))


def test_decimal_objects_are_never_taken_for_thousands(read):
    source = pd.DataFrame({"t": [1], "x": [decimal.Decimal("1.234")], "y": ["2,5"]})
    assert read(source).values.tolist() == [[1.234, 2.5]]


def test_a_workbook_gives_the_clean_table_from_the_sheet_with_the_columns(read):
    table = read(workbook(notes=[["Read me"]], data=[["Ward 3"], [], *CELLS]), **ROLES)
    assert_is_the_table(table)
    assert 'read the sheet "data", and not "notes"' in table.report.warnings[0]


def test_two_sheets_with_the_columns_need_a_choice(read, refusal):
    content = workbook(old=CELLS[:2], new=CELLS)
    assert "--sheet old" in refusal(content, **ROLES)
    assert 'no sheet "newer", only "old", "new"' in refusal(content, **ROLES, sheet="newer")
    assert_is_the_table(read(content, **ROLES, sheet="NEW"))


def test_a_stray_word_in_a_workbook_gets_its_sheet_and_row(refusal):
    content = workbook(data=[["Title"], ["t", "x"], [1, 2.5], [2, "high"], [3, 4]])
    assert 'sheet "data", row 4: "high" in column "x"' in refusal(content)
