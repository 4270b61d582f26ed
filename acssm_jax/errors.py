"""The one kind of error that a user can mend, and that a command prints without a traceback."""


class InputError(ValueError):
    """Bad input. The message says what is wrong, where, and what to do about it."""
