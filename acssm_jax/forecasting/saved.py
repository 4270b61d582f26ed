"""How the parts of a model become plain arrays, under keys that never change.

A saved model holds every number that its answers depend on. So a stage keeps its tunable numbers
in a `...Settings` named tuple, which a fit takes the defaults of and saves. A module's constant may
be read while fitting. One that is read while predicting is marked `Final`: it is a fact, an index,
or part of the file format, and is never tuned.

A file of an earlier format lacks the settings that were constants then. Their values in that
release are listed by key, and loading starts from them: `part.from_arrays(RELEASED | arrays)`.
"""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import numpy as np

Arrays = dict[str, np.ndarray]
T = TypeVar("T")


class Part(Generic[T]):
    """The key under which each field of a named tuple is saved. A field may be renamed; a key not.

    A field that is itself a named tuple has a `Part` in place of a key.

    Example:
        >>> from typing import NamedTuple
        >>> class Settings(NamedTuple):
        ...     spans: tuple[int, ...] = (4, 12)
        ...     shrinkage: float = 0.5
        >>> part = Part(Settings, "demo", spans="spans", shrinkage="lean")
        >>> list(part.to_arrays(Settings()))
        ['demo/spans', 'demo/lean']
        >>> part.from_arrays({"demo/lean": 0.25} | {"demo/spans": np.array([2, 3])})
        Settings(spans=(2, 3), shrinkage=0.25)
    """

    def __init__(self, kind: type[T], prefix: str, /, **keys: "str | Part") -> None:
        self._kind: Any = kind
        fields = getattr(kind, "_fields", ())
        if set(keys) != set(fields):
            raise TypeError(f"Give each field of {kind.__name__} a key: {fields}.")
        self._keys = {
            field: key if isinstance(key, Part) else f"{prefix}/{key}".removeprefix("/")
            for field, key in keys.items()
        }

    def to_arrays(self, value: T) -> Arrays:
        """Each field: an array, a number, a tuple of numbers, or a part. None is left out."""
        arrays: Arrays = {}
        for field, key in self._keys.items():
            if (own := getattr(value, field)) is not None:
                arrays |= key.to_arrays(own) if isinstance(key, Part) else {key: np.asarray(own)}
        return arrays

    def from_arrays(self, arrays: Mapping[str, Any]) -> T:
        """The inverse of `to_arrays`. A field's default says if it is a tuple, or may be None."""
        return self._kind(**{field: self._field(field, arrays) for field in self._keys})

    def is_in(self, arrays: Mapping[str, Any]) -> bool:
        """Whether any field of this part's own was saved."""
        return any(isinstance(key, str) and key in arrays for key in self._keys.values())

    def _field(self, field: str, arrays: Mapping[str, Any]) -> Any:
        key, defaults = self._keys[field], self._kind._field_defaults
        is_saved = key.is_in(arrays) if isinstance(key, Part) else key in arrays
        if not is_saved and field in defaults and defaults[field] is None:
            return None
        if isinstance(key, Part):
            return key.from_arrays(arrays)
        array = np.asarray(arrays[key])
        if isinstance(defaults.get(field), tuple):
            return tuple(array.tolist())
        return array if array.ndim else array.item()


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays of one part of a model, as they are named in the whole."""
    return {f"{prefix}/{key}": array for key, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `prefixed`: one part's arrays, out of those of the whole."""
    start = f"{prefix}/"
    return {key.removeprefix(start): each for key, each in arrays.items() if key.startswith(start)}
