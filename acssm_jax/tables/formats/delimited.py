"""CSV and TSV: the delimiter, the header, and the cells as text."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.formats import spaced
from acssm_jax.tables.formats.cells import Sheet, Text, unescape_formula
from acssm_jax.tables.formats.header import COMMENT_MARK, SEARCHED_ROWS, find_header
from acssm_jax.tables.formats.patterns import matching
from acssm_jax.tables.names import tidy_header
from acssm_jax.tables.report import Report, plural

# The first wins a tie, so that a lone column may hold decimal commas.
_DELIMITERS = "\t;,|"
_SAMPLE_BYTES = 2**19
_KEPT_AS_TEXT = re.compile(r'^="([^"]*)"$')
_END = "\0"  # decoding removes NULs, so no real line is this


def read_delimited(data: bytes, source: str, wanted: Sequence[str], report: Report) -> Sheet:
    """Read UTF-8 text whose lines end in a line feed."""
    sample = data[:_SAMPLE_BYTES].decode(errors="ignore").split("\n")
    comments = sum(1 for _ in itertools.takewhile(COMMENT_MARK.match, sample))
    sample = sample[: comments + SEARCHED_ROWS]
    if not re.search(rb"\S", data):
        raise InputError(f"{source} is empty.")
    delimiter, above = _find_layout(sample, wanted)
    if delimiter == " ":
        data, delimiter = spaced.with_tabs(data, above, wanted, source), "\t"
        sample = sample[:above]
    if any(line.strip(f'{delimiter} "') for line in sample[:above]):
        report.warn(f"{source}: skipped {plural(above, 'line')} above the header.")

    def records() -> Iterator[tuple[int, list[str]]]:
        return _records(data, source, delimiter, above)

    names = tidy_header([unescape_formula(name) for name in next(records())[1]])
    limits.check_cells(source, data.count(b"\n"), len(names))
    # Arrow takes a quote after a space for text, and so splits what the quotes hold together.
    padded = any(f'{delimiter} "' in line for line in sample)
    start = sum(len(line.encode()) + 1 for line in sample[:above])
    columns = None if padded else _parse(pa.py_buffer(data).slice(start), delimiter, names)
    if columns is None or any(_holds(column, "\n") for column in columns):
        even = _even_out(records(), len(names), source, report)
        columns = _parse(pa.py_buffer(even), ",", names)
    if columns is None:
        raise InputError(f"{source} has lines too long to be a table's rows.")
    pa.default_memory_pool().release_unused()  # or Arrow keeps the memory that parsing took

    def locate(row: int) -> str:
        # Counted only when a message needs it: a row may span lines.
        return f"line {next(itertools.islice(records(), row + 1, None))[0]}"

    return Sheet(source, [_unescaped(column) for column in columns], locate, delimiter)


def _find_layout(lines: list[str], wanted: Sequence[str]) -> tuple[str, int]:
    """Return the delimiter, and the number of lines above the header."""

    def split(start: int, delimiter: str) -> list[str]:
        # Each line starts afresh, so that a stray quote in a title cannot hide the header.
        following = (f"{line}\n" for line in lines[start : start + 20])
        try:
            return next(csv.reader(following, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return []

    headers = {
        delimiter: find_header([split(start, delimiter) for start in range(len(lines))], wanted)
        for delimiter in _DELIMITERS
        if delimiter == "\t" or any(delimiter in line for line in lines)
    }
    widths = {delimiter: len(split(header.row, delimiter)) for delimiter, header in headers.items()}
    delimiter = max(headers, key=lambda delimiter: (headers[delimiter].fit, widths[delimiter]))
    best = headers[delimiter]
    if best.fit[0] < len(wanted) + sum(name.count(",") for name in wanted):
        by_spaces = spaced.find_spaced_header(lines, wanted)
        # A title may name the columns too, but the rows below it then hold another delimiter.
        last = next(line for line in reversed([",", *lines]) if line.strip())
        delimited = widths[delimiter] > 1 and delimiter in last and " " not in last
        if by_spaces.fit[0] > best.fit[0] and not delimited:
            return " ", by_spaces.row
    return delimiter, best.row


def _records(
    data: bytes, source: str, delimiter: str, skip: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its first line."""
    lines = itertools.islice(io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n"), skip, None)
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line = skip + 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield line, cells or [""]
            line = skip + reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(
        f'{source}, line {line}: a cell opens a quote (") that is never closed, or is longer than '
        f"{csv.field_size_limit():,} characters. Close or remove the quote."
    )


def _parse(data: pa.Buffer, delimiter: str, names: list[str]) -> list[Text] | None:
    """Return the columns below the header, or None if the rows differ in length."""
    positions = [str(position) for position in range(len(names))]
    try:
        table = pyarrow.csv.read_csv(
            data,
            pyarrow.csv.ReadOptions(column_names=positions, block_size=2**22),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(positions, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [Text.encode(name, table.column(index)[1:]) for index, name in enumerate(names)]


def _even_out(
    records: Iterator[tuple[int, list[str]]], width: int, source: str, report: Report
) -> bytes:
    """Write the records again as regular CSV: the slow road, for ragged or oddly quoted files."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    short, spanning = [], []
    for line, cells in records:
        if len(cells) != width and COMMENT_MARK.match(cells[0]):
            is_prose = len(cells) > width and (cells[0][1:2] in ("", " ") or " " in cells[0])
            cells = [" ".join(cells)] if is_prose else cells
            cells = cells + [""] * (width - len(cells))
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"{source}, line {line}: the row has {len(cells)} cells, but the header has "
                f"{width}. Name every column, and put quotes around cells that hold the delimiter."
            )
        joined = "".join(cells).strip()
        if len(cells) < width and joined:
            short.append(line)
        if "\n" in joined:
            spanning.append(line)
        writer.writerow(cells[:width] + [""] * (width - len(cells)))
    for lines, what in (
        (short, "fewer cells than the header; the last ones were read as missing"),
        (spanning, "a quoted cell that spans lines; check that no quote is a stray one"),
    ):
        if lines:
            report.warn(f"{source}: {plural(len(lines), 'row')}, from line {lines[0]}, had {what}.")
    return out.getvalue().encode()


def _holds(column: Text, text: str) -> bool:
    return bool(pc.any(pc.match_substring(column.levels, text)).as_py())


def _unescaped(column: Text) -> Text:
    if not matching(column.levels, """^('|=")""").any():
        return column
    # Exports write ="007" so that a spreadsheet keeps the zeros.
    levels = [
        unescape_formula(_KEPT_AS_TEXT.sub(r"\1", level)) for level in column.levels.to_pylist()
    ]
    return dataclasses.replace(column, levels=pa.array(levels))
