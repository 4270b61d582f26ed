"""Reading text files and archives as streams, with errors that name the file and line."""

import contextlib
import gzip
import logging
import math
import tarfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath

from acssm_jax.errors import InputError

CURE = "Mend it, or replace the file with a fresh copy."

Lines = Iterable[tuple[int, bytes]]

_log = logging.getLogger(__name__)


def line_error(source: str | Path, number: int, problem: object) -> InputError:
    """Return the error for line `number` of `source`."""
    return InputError(f"{source}, line {number}: {problem}. {CURE}")


def quoted(text: bytes) -> str:
    """Return raw text in a form that fits in a message, whatever it holds."""
    return f'"{repr(text[:60])[2:-1]}"'


def finite_number(text: bytes) -> float:
    """Parse a number, refusing the "nan" and "inf" that `float` accepts."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{quoted(text)} is not a number")
    return value


def text_lines(path: Path) -> Lines:
    """Yield the number and text of each line that is not blank, of a plain or gzipped file."""
    opener = gzip.open if path.suffix == ".gz" else open
    empty = True
    with _reading(path), opener(path, "rb") as stream:
        for number, line in enumerate(stream, 1):
            if not line.isspace():
                empty = False
                yield number, line.rstrip(b"\r\n")
    if empty:
        raise InputError(f"{path} is empty. Replace it with a fresh copy.")


def csv_rows(path: Path, columns: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the named cells of each line of a table that has no quoted cells."""
    lines = ((number, line.decode("latin-1").split(",")) for number, line in text_lines(path))
    number, header = next(lines)
    if missing := [name for name in columns if name not in header]:
        raise line_error(path, number, f'the header has no column "{missing[0]}"')
    for number, cells in lines:
        if len(cells) != len(header):
            raise line_error(path, number, f"it has {len(cells)} columns instead of {len(header)}")
        yield number, [cells[header.index(name)] for name in columns]


def archive_members(path: Path, suffix: str) -> Iterator[tuple[str, Lines]]:
    """Yield a name and the lines of each `suffix` file in a gzipped tar, one at a time."""
    found = False
    others = []
    with _reading(path), gzip.open(path) as stream:
        with tarfile.open(fileobj=stream, mode="r:") as archive:
            for member in archive:
                name = PurePosixPath(member.name)
                # macOS packs each file's attributes beside it, as "._NAME".
                if member.isdir() or name.name.startswith("._"):
                    continue
                content = archive.extractfile(member) if member.isfile() else None
                if content is None or name.suffix != suffix:
                    others.append(member.name)
                    continue
                found = True
                source = f"{path}, {member.name}"
                numbered = enumerate(content.read().splitlines(), 1)
                if not (lines := [(number, line) for number, line in numbered if line.strip()]):
                    raise InputError(f"{source} is empty. {CURE}")
                yield source, lines
        # tarfile takes a damaged header for the end, and gzip checks its sum only at the end.
        padding = stream.read(1 << 24)
        if not padding or padding.strip(b"\0"):
            raise tarfile.ReadError("the archive has no proper end")
    if not found:
        raise InputError(
            f"{path} holds no {suffix} file, so it is the wrong archive. Replace it, or delete it "
            "to have it downloaded."
        )
    if others:
        _log.warning("%s: passed over %d other files, such as %s", path, len(others), others[0])


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, tarfile.TarError) as error:
        raise InputError(
            f"{path} is cut off, damaged or of another format ({error}). Replace it, or delete it "
            "to have it downloaded."
        ) from None
