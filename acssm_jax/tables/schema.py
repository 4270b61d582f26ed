"""What a model remembers of its table, to read later ones alike and answer in the same terms."""

import dataclasses
from typing import Any, Self

from acssm_jax.errors import InputError
from acssm_jax.tables.columns import CHOICES, Columns


@dataclasses.dataclass(frozen=True)
class TimeFormat:
    """How the user's time relates to the internal one, which is float64.

    Attributes:
        kind: "number" (the user's number less `origin`), "date" (seconds since 1970, in UTC if
            there is a zone) or "duration" (seconds). Seconds are exact to the microsecond.
        dtype: the NumPy type to give back, or "date" for `datetime.date` objects.
        zone: a zone's name or a fixed offset. None for dates that have no zone.
        unit: what the numbers count, for dates that are written as numbers.
        origin: zero, unless the times are integers too large for float64.
        clock: whether the hour column holds a time of day such as 18:00 rather than a number.
        date_order: the order of day, month and year, if the spelling left room for doubt.
    """

    kind: str
    dtype: str
    zone: str | None = None
    unit: str | None = None
    origin: int = 0
    clock: bool = False
    date_order: str | None = None


@dataclasses.dataclass(frozen=True)
class Schema:
    """The user's choices, with names as the table spells them, and what was found in it."""

    columns: Columns
    variables: tuple[str, ...]
    time: TimeFormat
    classes: tuple[str, ...] | None = None  # None unless the target holds labels
    decimal: str | None = None

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, content: Any) -> Self:
        try:
            classes = content["classes"]
            schema = cls(
                columns=Columns(**content["columns"]),
                variables=_names(content["variables"]),
                time=TimeFormat(**content["time"]),
                classes=None if classes is None else _names(classes),
                decimal=content["decimal"],
            )
            _check(schema)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The saved description of the table is damaged: {error!r}") from None
        return schema


def _names(items: Any) -> tuple[str, ...]:
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise TypeError("expected a list of names")
    return tuple(items)


def _check(schema: Schema) -> None:
    time = schema.time
    if not (
        time.kind in ("number", "date", "duration")
        and isinstance(time.dtype, str)
        and isinstance(time.zone, str | None)
        and isinstance(time.origin, int)
        and time.unit in (None, *CHOICES["time_unit"])
        and time.date_order in (None, *CHOICES["date_order"])
        and schema.decimal in (None, *CHOICES["decimal"])
    ):
        raise ValueError("unknown time or number format")
