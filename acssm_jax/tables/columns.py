"""What the user says about a table: which column is what, and how to settle ambiguity."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

from acssm_jax.errors import InputError

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
PACKED_UNITS = ("yyyymm", "yyyymmdd", "yyyymmddhh", "yyyymmddhhmm", "yyyymmddhhmmss")
CHOICES = {
    "target_kind": ("label", "number"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "time_unit": ("number", *TICKS_PER_SECOND, "excel", *PACKED_UNITS),
}


def flag(keyword: str, value: str) -> str:
    """Spell one choice for both kinds of caller, for the cure in a message."""
    plain = value.replace("-", "").replace(".", "").replace("/", "").replace("_", "").isalnum()
    word = value if plain else f'"{value}"'
    return f'--{keyword.replace("_", "-")} {word} (in Python, {keyword}="{value}")'


@dataclasses.dataclass(frozen=True, kw_only=True)
class Columns:
    """The user's choices. `time`, `id`, `values` and `missing` take one item or several."""

    time: Sequence[str]
    id: Sequence[str] = ()
    values: Sequence[str] = ()
    variable: str | None = None
    value: str | None = None
    missing: Sequence[str] = ()
    target: str | None = None
    target_kind: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for keyword in ("time", "id", "values", "missing"):
            object.__setattr__(self, keyword, _as_tuple(getattr(self, keyword)))
        for keyword in ("variable", "value", "target", "time_zone", "sheet"):
            if getattr(self, keyword) is not None:
                object.__setattr__(self, keyword, str(getattr(self, keyword)))
        if not self.time:
            raise InputError(f"Name the time column with {flag('time', 'COL')}.")
        if (self.variable is None) != (self.value is None):
            raise InputError("A long table needs both --variable and --value.")
        if self.variable is not None and self.values:
            raise InputError(
                "Pass --values for a wide table, or --variable and --value for a long one, "
                "but not both."
            )
        for keyword, allowed in CHOICES.items():
            choice = getattr(self, keyword)
            if choice is not None and choice not in allowed:
                listed = ", ".join(f'"{option}"' for option in allowed)
                raise InputError(f"Pass one of {listed}, not {flag(keyword, str(choice))}.")

    @property
    def named(self) -> list[str]:
        """Every column name that the user gave."""
        single = (self.variable, self.value, self.target)
        return [*self.time, *self.id, *self.values, *(name for name in single if name)]


def _as_tuple(items: Any) -> tuple[str, ...]:
    if items is None:
        return ()
    if isinstance(items, str) or not isinstance(items, Iterable):
        return (str(items),)
    return tuple(str(item) for item in items)
