"""Finding raw files, and downloading those that are not there."""

import hashlib
import http.client
import logging
import os
import urllib.request
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from acssm_jax.errors import InputError
from acssm_jax.files import replacing

_log = logging.getLogger(__name__)
_TIMEOUT_SECONDS = 60
_CHUNK_BYTES = 1 << 20


class RawFile(NamedTuple):
    """A file that a builder reads. A gzipped copy, with ".gz" added to its name, also serves.

    Attributes:
        path: where it lies within the raw folder.
        url: where to download it from if it is not there. Without one, that is an error.

    Example:
        >>> RawFile("wells/depths.csv")
        RawFile(path='wells/depths.csv', url=None)
    """

    path: str
    url: str | None = None


class RawFolder:
    """The user's folder, which is only ever read, backed by a writable one for downloads."""

    def __init__(self, given: str | Path | None, downloads: Path) -> None:
        given = given or os.environ.get("ACSSM_DATA_DIR")
        self.given = Path(given).expanduser() if given else None
        self.downloads = downloads
        if self.given and self.given.is_file():
            raise InputError(f"{self.given} is a file. Name the folder that holds the raw data.")

    def find(self, file: RawFile) -> Path | None:
        """Return the user's copy of `file`, or else an earlier download, or else None."""
        for folder in filter(None, (self.given, self.downloads)):
            for path in (folder / file.path, folder / f"{file.path}.gz"):
                if path.is_file():
                    return path
        return None

    def fetch(self, file: RawFile) -> Path:
        """Return a copy of `file`, downloading it if need be."""
        if found := self.find(file):
            return found
        wanted = (self.given or self.downloads) / file.path
        if file.url is None:
            raise InputError(f"{wanted.name} is missing. Put it in the folder {wanted.parent}.")
        target = self.downloads / file.path
        _log.warning("%s is not there; downloading %s to %s", wanted, file.url, target.parent)
        try:
            _download(file.url, target)
        except (OSError, http.client.HTTPException) as error:
            raise InputError(
                f"Could not download {wanted.name} from {file.url} ({error}). "
                f"Get it by other means and put it in the folder {wanted.parent}."
            ) from None
        return target


def digest(path: Path) -> str:
    """Return the SHA-256 of a file: unlike a date it survives a copy, and no edit escapes it."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error}). Check its permissions.") from None


def _download(url: str, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as reply, replacing(target) as part:
        # Moved pages and login portals answer "200 OK" too.
        if reply.headers.get_content_type() == "text/html":
            raise OSError("the server sent a web page instead")
        promised = reply.headers.get("Content-Length", "")
        size = int(promised) if promised.isdigit() else None
        bar = tqdm(desc=target.name, total=size, unit="B", unit_scale=True, disable=None)
        with bar, part.open("wb") as written:
            while chunk := reply.read(_CHUNK_BYTES):
                bar.update(written.write(chunk))
        received = part.stat().st_size
        if received == 0 or size not in (None, received):
            raise OSError(f"the transfer stopped after {received} bytes")
