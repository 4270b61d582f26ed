"""Text whose columns are split by runs of spaces, written again with tabs."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from acssm_jax.errors import InputError
from acssm_jax.tables.formats.header import COMMENT_MARK, Header, find_header

_CELL = re.compile(r'"[^"]*"|\S+')
_WIDELY_SPACED_CELL = re.compile(r"\S+(?: \S+)*")
_CELL_OR_STAMP = re.compile(r'"[^"]*"|\S*\d \d\d?:\d\d\S*(?: [AP]M\b)?|\S+')
_RULE = re.compile(r"[-=\s]*")


def find_spaced_header(lines: Sequence[str], wanted: Sequence[str]) -> Header:
    """Return the likeliest header among the lines with about as many cells as the last ones."""
    body = [line for line in lines if _is_row(line)][-20:]
    most = max((len(_CELL.findall(line)) for line in body), default=0)
    headers = []
    for pattern in (_CELL, _WIDELY_SPACED_CELL):
        rows = [_header_cells(line, pattern) for line in lines]
        headers.append(find_header([row if 1 < len(row) <= most else [] for row in rows], wanted))
    return max(headers, key=lambda header: header.fit[0])


def with_tabs(data: bytes, above: int, wanted: Sequence[str], source: str) -> bytes:
    """Return the same lines with a tab between cells. A row of unclear cells is an error."""
    lines = data.decode().split("\n")
    header = lines[above]
    rows = [index for index in range(above + 1, len(lines)) if _is_row(lines[index])]
    found = find_spaced_header([header, *(lines[row] for row in rows[:20])], wanted).fit[0]
    failures = []
    for pattern in (_CELL, _WIDELY_SPACED_CELL, _CELL_OR_STAMP):
        names = _header_cells(header, pattern)
        if find_header([names], wanted).fit[0] < found:
            continue
        cells = [pattern.findall(lines[row]) for row in rows]
        uneven = [index for index, own in enumerate(cells) if len(own) != len(names)]
        if not uneven:
            break
        failures.append((len(uneven), rows[uneven[0]], len(cells[uneven[0]]), len(names)))
    else:
        names, *cells = _by_alignment([header, *(lines[row] for row in rows)])
        if not all(names) or find_header([names], wanted).fit[0] < found or _overlap(cells):
            _, row, count, width = min(failures)
            raise InputError(
                f"{source}, line {row + 1}: the row has {count} cells between spaces, but the "
                f"header has {width}. Write NA in empty cells, put quotes around cells that hold "
                "spaces, or save the table as CSV."
            )
    rewritten = ["" if _RULE.fullmatch(line) else line for line in lines]
    for row, own in zip([above, *rows], [names, *cells], strict=True):
        rewritten[row] = "\t".join(own)
    rewritten[:above] = lines[:above]
    return "\n".join(rewritten).encode()


def _is_row(line: str) -> bool:
    return not (_RULE.fullmatch(line) or COMMENT_MARK.match(line))


def _header_cells(line: str, pattern: re.Pattern[str]) -> list[str]:
    return [cell.strip('"') for cell in pattern.findall(COMMENT_MARK.sub("", line))]


def _by_alignment(lines: list[str]) -> list[list[str]]:
    """Cut the lines wherever all of them have a space."""
    used = np.zeros(max(map(len, lines)) + 1, np.int8)
    for line in lines:
        for cell in re.finditer(r"\S+", line):
            used[cell.start() : cell.end()] = 1
    starts = [*np.flatnonzero(np.diff(used, prepend=0) > 0).tolist(), len(used)]
    return [[line[a:b].strip() for a, b in itertools.pairwise(starts)] for line in lines]


def _overlap(rows: list[list[str]]) -> bool:
    """Say whether a cut left two numbers in one cell, as it does if the columns are not aligned."""
    return any(re.search(r"\d\s+[-+.]?\d+(?![\d:])", cell) for row in rows for cell in row)
