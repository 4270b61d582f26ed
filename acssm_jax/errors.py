"""The ways that a command ends early, without a traceback: bad input, Ctrl-C and SIGTERM."""

import contextlib
import errno
import signal
import sys
from collections.abc import Iterator

# A shell reports a process that a signal ended as this plus the signal's number.
_SIGNALLED = 128
_CURES = {
    errno.ENOSPC: " Free some space, or write to another disk.",
    errno.EDQUOT: " Free some space, or write to another disk.",
    errno.EFBIG: " Raise the limit on a file's size (ulimit -f), or write to another disk.",
}


class InputError(ValueError):
    """Bad input. The message says what is wrong, where, and what to do about it.

    It is a `ValueError`. The commands print it as one line, and exit with status 1.

    Example:
        >>> import acssm_jax
        >>> try:
        ...     acssm_jax.load("no-such-folder")
        ... except acssm_jax.InputError as error:
        ...     print("no-such-folder" in str(error))
        True
    """


class Terminated(SystemExit):
    """Training stopped for SIGTERM, and its finished epochs are saved."""

    def __init__(self) -> None:
        super().__init__(_SIGNALLED + signal.SIGTERM)


def one_line(error: Exception) -> str:
    """What a command says of an error. For a file: its name, the cause, and any known cure."""
    if isinstance(error, OSError) and error.filename and error.errno:
        return f"{error.filename}: {error.strerror}.{_CURES.get(error.errno, '')}"
    return str(error)


@contextlib.contextmanager
def without_traceback(after_interrupt: str = "") -> Iterator[None]:
    """End a command on bad input, a file that cannot be used, or a signal, with one line."""
    try:
        yield
    except (InputError, OSError) as error:
        print(f"error: {one_line(error)}", file=sys.stderr)
        raise SystemExit(1) from None
    except (KeyboardInterrupt, Terminated) as stop:
        print(f"\nStopped. {after_interrupt}".rstrip(), file=sys.stderr)
        cause = signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT
        raise SystemExit(_SIGNALLED + cause) from None
