"""From a file's bytes to UTF-8 with one kind of line end."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from acssm_jax.errors import InputError
from acssm_jax.tables import limits
from acssm_jax.tables.report import Report, flag, quote

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK = 2**23


def read_bytes(path: Path) -> bytes:
    """Return the file's content, unpacked if it is gzipped. A pipe works too."""
    source = str(path)
    limits.check_bytes(source, path.stat().st_size)
    chunks, size = [], 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            chunks.append(chunk)
            limits.check_bytes(source, size := size + len(chunk))
    data = b"".join(chunks)
    return _gunzip(data, source) if data.startswith(b"\x1f\x8b") else data


def _gunzip(packed: bytes, source: str) -> bytes:
    stream = io.BytesIO(packed)
    chunks, size = [], 0
    try:
        with gzip.GzipFile(fileobj=stream) as file:
            while chunk := file.read(_CHUNK):
                chunks.append(chunk)
                limits.check_expansion(source, stream.tell(), size := size + len(chunk))
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} is a damaged gzip file ({error}). Copy it again.") from None
    return b"".join(chunks)


def to_utf8(
    data: bytes, source: str, encoding: str | None, usual_encoding: str | None, report: Report
) -> bytes:
    """Decode by the byte-order mark, else `encoding`, else as UTF-8, else `usual_encoding`."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        encoding = None
    if chosen := marked or encoding or _unmarked_utf16(data):
        data = _recode(data, chosen, source)
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            if usual_encoding:
                data = _recode(data, usual_encoding, source)
            else:
                data = _from_western(data, error.start, source, report)
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > 20:
        raise _not_text(source)
    # Marks also turn up inside files that were joined, and NULs pad fixed-width exports.
    data = data.replace(codecs.BOM_UTF8, b"").replace(b"\0", b"").removesuffix(b"\x1a")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _recode(data: bytes, encoding: str, source: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise InputError(
            f"{quote(encoding)} is not an encoding. Try, say, {flag('encoding', 'cp1252')}."
        ) from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{source}, line {line}: the text is not valid {encoding}. "
            f"Save it as UTF-8, or name its encoding with {flag('encoding', 'NAME')}."
        ) from None


def _from_western(data: bytes, first_bad: int, source: str, report: Report) -> bytes:
    """Read the bytes that are not UTF-8 as Windows-1252, if they look like accents in words."""
    if b"\0" in data[:4096]:
        raise _not_text(source)
    line = data.count(b"\n", 0, first_bad) + 1
    text = data.decode(errors="surrogateescape")
    # Other scripts come as runs of such bytes, and Windows-1252 leaves five bytes undefined.
    if re.search("[\udc80-\udcff]{3}|[\udc81\udc8d\udc8f\udc90\udc9d]", text):
        raise InputError(
            f"{source}, line {line}: the text is not UTF-8. Name its encoding, as in "
            f"{flag('encoding', 'cp1251')}. Cyrillic is cp1251, Central European cp1250, "
            "Western cp1252, Chinese gbk, Japanese cp932 and Korean cp949."
        )
    report.warn(
        f"{source}, line {line}: the text is not UTF-8, and was read as Windows-1252. "
        f"If names look wrong, pass the right encoding with {flag('encoding', 'NAME')}."
    )
    stray = re.compile("[\udc80-\udcff]")
    return stray.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252"), text).encode()


def _not_text(source: str) -> InputError:
    return InputError(f"{source} is not a table. Save it as CSV, TSV, Parquet or Excel.")
