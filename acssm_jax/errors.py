"""The one kind of error that a user can mend, and that a command prints without a traceback."""

import contextlib
import sys
from collections.abc import Iterator


class InputError(ValueError):
    """Bad input. The message says what is wrong, where, and what to do about it."""


@contextlib.contextmanager
def without_traceback(after_interrupt: str = "") -> Iterator[None]:
    """End a command on bad input, a file that cannot be used, or Ctrl-C, with one line."""
    try:
        yield
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        print(f"\nStopped. {after_interrupt}".rstrip(), file=sys.stderr)
        raise SystemExit(130) from None
