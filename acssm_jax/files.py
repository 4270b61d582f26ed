"""Writing files so that a kill leaves the old one or the new one, and one writer at a time."""

import contextlib
import contextvars
import io
import json
import os
import re
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from acssm_jax.errors import InputError

LOCK_FILE = ".lock"
_SCRATCH = ".partial-"
# One slash is enough, since `Path` turns gs://bucket into gs:/bucket. One letter is a drive.
_URL = re.compile(r"[a-z][a-z0-9+.-]+:[/\\]", re.IGNORECASE)
_OWNER_WRITES = stat.S_IRUSR | stat.S_IWUSR

_held: contextvars.ContextVar[tuple[Path, ...]] = contextvars.ContextVar("held", default=())


def local_path(path: str | os.PathLike[str]) -> Path:
    """Return `path` with `~` expanded, or refuse a URL, which would become a local folder."""
    if _URL.match(os.fspath(path)):
        raise InputError(
            f"{path} is a URL, and only a local path will do. Mount the storage (gcsfuse does "
            "that for gs://) and give its path, or use a local one and copy the files."
        )
    return Path(os.path.expanduser(path))  # noqa: PTH111  Path's own fails on an unknown ~name.


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that takes the place of `path` on success.

    A file that is replaced keeps its mode, and its owner and group where that is allowed. A
    symbolic link stays, and the file that it points to is replaced.

    Raises:
        OSError: If the write fails. It names `path`, which is as it was.
    """
    try:
        with _replacing(path) as scratch:
            yield scratch
    except OSError as error:
        # A failed `write` names no file, and a failed `open` names the scratch one.
        if error.errno is None or (error.filename and _SCRATCH not in str(error.filename)):
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    if old and not stat.S_ISREG(old.st_mode):
        yield path  # A device or a pipe can be written to, and must not be replaced.
        return
    target = path.resolve()
    scratch = target.with_name(f"{_SCRATCH}{secrets.token_hex(4)}-{path.name}")
    try:
        if old:
            # Private from the first byte, since the old file may be.
            scratch.touch(mode=_OWNER_WRITES)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if old:
            _copy_permissions(old, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    # Only root may give a file away, and some file systems have neither owners nor modes.
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, owner, group)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def locked(folder: Path, *, wait: bool = True) -> Iterator[None]:
    """Keep other processes and threads out of `folder`, which is made if it is not there.

    The system frees the lock if its holder is killed. A folder that cannot be locked, such as a
    read-only one or one on some network disks, is used without a lock.

    Args:
        folder: Where the hidden lock file goes. It may stay there afterwards.
        wait: Whether to wait for another holder. A caller that waits may hold the lock already.

    Raises:
        InputError: If the lock is held and `wait` is false.
    """
    import filelock  # Slow to import, and most commands never lock.

    place = Path(os.path.realpath(folder))
    with contextlib.ExitStack() as stack:
        if not (wait and place in _held.get()):
            try:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(place / LOCK_FILE, timeout=-1 if wait else 0))
            except filelock.Timeout:
                raise InputError(
                    f"another run is using {folder}. Wait for it, or stop it."
                ) from None
            except (OSError, NotImplementedError):
                pass
            stack.callback(_held.reset, _held.set((*_held.get(), place)))
        yield


def write_json(path: Path, content: Any) -> None:
    """Write `content` as strict JSON, which has no NaN."""
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def save_picture(figure: Any, path: Path) -> None:
    """Write a Matplotlib figure, in the format that the suffix names."""
    # Drawn in memory, since some back ends turn a failed write into an error of another kind.
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix.removeprefix(".") or None, dpi=110)
    with replacing(path) as scratch:
        scratch.write_bytes(picture.getvalue())
