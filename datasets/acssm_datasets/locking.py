"""A lock on prepared data, so that several processes can ask for it at once."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator
from pathlib import Path

_held: contextvars.ContextVar[tuple[Path, ...]] = contextvars.ContextVar("held", default=())


@contextlib.contextmanager
def locked(folder: Path, *, shared: bool = False) -> Iterator[None]:
    """Hold the lock on `folder`. It may be nested, and is freed even if its holder is killed."""
    with contextlib.ExitStack() as stack:
        # Windows has no array_record, and the one file kept in its place is written atomically.
        if sys.platform != "win32" and folder not in _held.get():
            import fcntl

            # A read-only cache has no writer to wait for, and some network disks cannot lock.
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                handle = stack.enter_context((folder / ".lock").open("a+"))
                fcntl.flock(handle, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)
            stack.callback(_held.reset, _held.set((*_held.get(), folder)))
        yield
