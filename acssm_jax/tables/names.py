"""Matching names: those that the user typed with a table's own, and those of months."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Sequence

from acssm_jax.errors import InputError
from acssm_jax.tables.report import quote, quote_all

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)


@functools.lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """Return a name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff]", "", unicodedata.normalize("NFKC", name).casefold())


def tidy_header(names: Sequence[str]) -> list[str]:
    """Trim the names, and call a nameless column by its position."""
    tidy = (" ".join(unicodedata.normalize("NFC", name).split()) for name in names)
    return [name or f"column {position}" for position, name in enumerate(tidy, 1)]


def find(name: str, names: Sequence[str], source: str) -> str | None:
    """Return the one of `names` that is `name`: exactly if there is one, else when folded."""
    if names.count(name) == 1:
        return name
    matches = [other for other in names if fold(other) == fold(name)]
    if len(matches) > 1:
        raise InputError(
            f"{source}: {quote(name)} could be any of {quote_all(matches)}. "
            "Give them different names."
        )
    return matches[0] if matches else None


def require(name: str, names: Sequence[str], source: str, role: str, noun: str = "column") -> str:
    """Return the column `name`, or raise an error that offers the nearest names."""
    found = find(name, names, source)
    if found is not None:
        return found
    spelling = {fold(other): other for other in names}
    near = [spelling[match] for match in difflib.get_close_matches(fold(name), spelling)]
    hint = f"Did you mean {' or '.join(map(quote, near))}? " if near else ""
    raise InputError(
        f"{source} has no {noun} {quote(name)} for --{role}. "
        f"{hint}Its {noun}s are {quote_all(list(names), 30)}."
    )


def require_all(
    wanted: Sequence[str], names: Sequence[str], source: str, role: str, noun: str = "column"
) -> tuple[str, ...]:
    """Resolve a list of names. "a,b" is two columns, unless one has that very name."""
    parts = [
        part
        for name in wanted
        for part in ([name] if find(name, names, source) else name.split(","))
    ]
    return tuple(dict.fromkeys(require(part, names, source, role, noun) for part in parts))


def month_number(name: str) -> int | None:
    """Return the number of an English month, from three or more of its letters."""
    name = name.lower().rstrip(".")
    numbers = (number for number, month in enumerate(_MONTHS, 1) if month.startswith(name))
    return next(numbers, None) if len(name) >= 3 else None


def folded(wanted: Sequence[str]) -> set[str]:
    """Return the names that the user typed, singly or with commas between, for matching."""
    return {fold(part) for name in wanted for part in (name, *name.split(","))} - {""}
