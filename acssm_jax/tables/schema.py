"""What a model remembers of its table, to read later ones alike and answer in the same terms."""

import dataclasses
from typing import Any, TypeVar

from acssm_jax.errors import InputError
from acssm_jax.tables.bounds import BoundedScale
from acssm_jax.tables.options import CHOICES, DATE_PARTS, Columns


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
        parts: the part of the date in each column, unless they are year, month, day and so on.
        prefix: the text before a period's number, such as the W of W05.
        digits: the fewest digits of the number after `prefix`.
    """

    kind: str
    dtype: str
    zone: str | None = None
    unit: str | None = None
    origin: int = 0
    clock: bool = False
    date_order: str | None = None
    parts: tuple[str, ...] | None = None
    prefix: str = ""
    digits: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", _optional_names(self.parts))


@dataclasses.dataclass(frozen=True)
class Covariate:
    """A known, past or static covariate.

    Attributes:
        name: its column, or its variable in a long table.
        categories: the distinct values of text. None for numbers and truth values.
        marks_events: whether it is written only for events, such as doses or holidays. A blank
            means none. It is read as 0, or the first category, which is "".
        past: whether it is known only up to the origin. Queries then hold NaN for it.
    """

    name: str
    categories: tuple[str, ...] | None = None
    marks_events: bool = False
    past: bool = False


@dataclasses.dataclass(frozen=True)
class Aggregation:
    """Where the steps of `Columns.every` lie. Both numbers are in the terms of `Table.time`.

    Attributes:
        origin: a time from which the steps are counted.
        lull: a table's last step is over if its last row is at most this long before its end.
    """

    origin: float
    lull: float

    def __post_init__(self) -> None:
        for name, number in vars(self).items():
            object.__setattr__(self, name, float(number))


@dataclasses.dataclass(frozen=True)
class Schema:
    """The user's choices, with names as the table spells them, and what was found in it.

    Attributes:
        columns: the choices.
        variables: the names of the modelled variables.
        time: how the times are written.
        classes: the target's labels. None unless it holds labels.
        decimal: the decimal mark that the table showed, if any.
        known: the known covariates and then the past ones, in the order of `Table.known`.
        static: the static covariates, in the order of `Table.static`.
        outcome_classes: the outcome's labels. None unless it holds labels.
        units: each name whose numbers had a unit, such as "kg" or "$", with that unit.
        bounds: the scale of each variable that has bounds. A fit sets them.
        aggregation: None unless the rows are events.
        excluded: the first and last time of each range whose values count as missing.
    """

    columns: Columns
    variables: tuple[str, ...]
    time: TimeFormat
    classes: tuple[str, ...] | None = None
    decimal: str | None = None
    known: tuple[Covariate, ...] = ()
    static: tuple[Covariate, ...] = ()
    outcome_classes: tuple[str, ...] | None = None
    units: tuple[tuple[str, str], ...] = ()
    bounds: tuple[BoundedScale, ...] = ()
    aggregation: Aggregation | None = None
    excluded: tuple[tuple[float, float], ...] = ()

    def to_json(self) -> dict[str, Any]:
        """Return plain containers, which `from_json` turns back into an equal schema."""
        return _saved(self) | {
            "columns": _saved(self.columns),
            "time": _saved(self.time),
            "aggregation": self.aggregation and _saved(self.aggregation),
            "known": [_saved(covariate) for covariate in self.known],
            "static": [_saved(covariate) for covariate in self.static],
            "bounds": [_saved(scale) for scale in self.bounds],
        }

    @classmethod
    def from_json(cls, content: Any) -> "Schema":
        """Rebuild a schema of any release. Damaged content raises `InputError`."""
        try:
            steps = content.get("aggregation")
            schema = _restored(
                Schema,
                content,
                columns=_restored(Columns, content["columns"]),
                variables=_names(content["variables"]),
                time=_restored(TimeFormat, content["time"]),
                classes=_optional_names(content["classes"]),
                known=tuple(map(_covariate, content.get("known", ()))),
                static=tuple(map(_covariate, content.get("static", ()))),
                outcome_classes=_optional_names(content.get("outcome_classes")),
                units=tuple((str(name), str(unit)) for name, unit in content.get("units", ())),
                bounds=tuple(_restored(BoundedScale, each) for each in content.get("bounds", ())),
                aggregation=steps and _restored(Aggregation, steps),
                excluded=tuple(
                    (float(first), float(last)) for first, last in content.get("excluded", ())
                ),
            )
            _check(schema)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"The saved description of the table is damaged: {error!r}") from None
        return schema


def _keys(names: str, **renamed: str) -> dict[str, str]:
    return {name: name for name in names.split()} | renamed


# Each key of a saved file, and the field that it fills. A key never changes: if a field is renamed,
# pass `old_key="new_field"`. A key that an older file lacks leaves the field at its default.
_SAVED_KEYS: dict[type, dict[str, str]] = {
    Schema: _keys(
        "columns variables time classes decimal known static outcome_classes units "
        "bounds aggregation excluded"
    ),
    Columns: _keys(
        "time id values variable value missing target target_kind known static outcome "
        "outcome_kind date_order time_zone time_unit decimal encoding sheet past "
        "bounds aggregate every exclude holidays"
    ),
    BoundedScale: _keys("variable low high curve width margin integer"),
    TimeFormat: _keys("kind dtype zone unit origin clock date_order parts prefix digits"),
    Aggregation: _keys("origin lull"),
    Covariate: _keys("name categories past", blank_is_none="marks_events"),
}
_Record = TypeVar("_Record")


def _saved(record: Any) -> dict[str, Any]:
    return {key: getattr(record, field) for key, field in _SAVED_KEYS[type(record)].items()}


def _restored(kind: type[_Record], content: Any, **parsed: Any) -> _Record:
    return kind(**{_SAVED_KEYS[kind][key]: value for key, value in content.items()} | parsed)


def _names(items: Any) -> tuple[str, ...]:
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise TypeError("expected a list of names")
    return tuple(items)


def _optional_names(items: Any) -> tuple[str, ...] | None:
    return None if items is None else _names(items)


def _covariate(content: Any) -> Covariate:
    (name,) = _names([content["name"]])
    return _restored(
        Covariate, content, name=name, categories=_optional_names(content["categories"])
    )


def _check(schema: Schema) -> None:
    time = schema.time
    if not (
        time.kind in ("number", "date", "duration")
        and (schema.aggregation is None) == (schema.columns.every is None)
        and isinstance(time.dtype, str)
        and isinstance(time.zone, str | None)
        and isinstance(time.origin, int)
        and time.unit in (None, *CHOICES["time_unit"])
        and set(time.parts or ()) <= set(DATE_PARTS)
        and isinstance(time.prefix, str)
        and time.digits in range(4)
        and time.date_order in (None, *CHOICES["date_order"])
        and schema.decimal in (None, *CHOICES["decimal"])
    ):
        raise ValueError("unknown time or number format")
