"""The layout of a record, and the protocols' splits."""

import hashlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from acssm_jax.errors import InputError

SPLITS = ("train", "valid", "test")
SPLIT_SEED = 0
TPATCHGNN_SEED = 42
# How far rounding the times may change a gap between them, as a share of the record's median gap.
GAP_TOLERANCE = 0.1

Record = dict[str, Any]
Splits = dict[str, list[Record]]


class Dataset(NamedTuple):
    """Records by split, and the names of their columns and labels.

    Attributes:
        splits: the "train", "valid" and "test" records, each in a fixed order. A record is a dict
            of `id`, `time` and `values`, with `targets` or `labels` where those have names.
        variables: the columns of `values`; none where a row is a picture.
        targets: the columns of `targets`.
        classes: what each number in `labels` stands for.
        time_unit: such as "hours".

    Example:
        >>> well = {"id": "w1", "time": np.array([0.0, 2.5]), "values": np.array([[7.1], [6.8]])}
        >>> data = Dataset({"train": [well], "valid": [], "test": []}, ("depth",), (), (), "days")
        >>> data.splits["train"][0]["values"].shape
        (2, 1)
    """

    splits: Splits
    variables: tuple[str, ...]
    targets: tuple[str, ...]
    classes: tuple[str, ...]
    time_unit: str


class Field(NamedTuple):
    """An array of a record: it has one row of shape `row_shape` for each time."""

    dtype: type[np.generic]
    row_shape: tuple[int, ...] = ()


def cut_in_three(items: Sequence[Any], first: int, second: int) -> dict[str, list[Any]]:
    """Return the items before index `first` as train, those from `second` on as test."""
    parts = (items[:first], items[first:second], items[second:])
    return {split: list(part) for split, part in zip(SPLITS, parts, strict=True)}


def random_split(records: Iterable[Record], cuts: tuple[float, float] = (0.6, 0.8)) -> Splits:
    """Sort records by id, permute them with a fixed seed, and cut them in three.

    Args:
        records: dicts that have an "id". Their order does not matter.
        cuts: the shares of the records at which the valid and the test part begin.

    Returns:
        The "train", "valid" and "test" records, in the permuted order.

    Raises:
        KeyError: if a record has no "id".

    Example:
        >>> splits = random_split({"id": number} for number in range(10))
        >>> {name: len(records) for name, records in splits.items()}
        {'train': 6, 'valid': 2, 'test': 2}
    """
    by_id = sorted(records, key=lambda record: record["id"])
    order = np.random.default_rng(SPLIT_SEED).permutation(len(by_id))
    return cut_in_three([by_id[index] for index in order], *(int(x * len(by_id)) for x in cuts))


def tpatchgnn_split(items: Sequence[Any]) -> dict[str, list[Any]]:
    """Split as t-PatchGNN does: a random fifth tests, and a quarter of the rest validates."""
    order = np.random.RandomState(TPATCHGNN_SEED).permutation(len(items))
    seen = int(0.8 * len(items))
    test_last = [items[index] for index in np.roll(order, seen)]
    return cut_in_three(test_last, int(0.75 * seen), seen)


def records_digest(splits: Splits, prefix: str = "") -> str:
    """Return a hash of `prefix` and the records, which does not depend on how they are stored."""
    digest = hashlib.sha256(prefix.encode())
    for split, records in sorted(splits.items()):
        for record in records:
            for key in sorted(record.keys() - {"id"}):
                array = np.ascontiguousarray(record[key])
                digest.update(f"{split} {record['id']} {key} {array.shape}".encode())
                digest.update(array.tobytes())
    return digest.hexdigest()


def conform(
    name: str, splits: Mapping[str, Sequence[Record]], fields: Mapping[str, Field], classes: int
) -> Splits:
    """Return the records of data set `name` in their declared dtypes, or say what is amiss."""
    if set(splits) != set(SPLITS):
        raise InputError(f"{name} has the splits {list(splits)}. It needs {list(SPLITS)}.")
    conformed: Splits = {split: [] for split in SPLITS}
    seen = set()
    for split in SPLITS:
        if not splits[split]:
            counts = {split: len(splits[split]) for split in SPLITS}
            raise InputError(
                f"{name} has no record for its {split} split: the counts are {counts}. "
                "Check that the raw files are complete."
            )
        for record in splits[split]:
            try:
                conformed[split].append(_conform_record(record, fields, classes))
                if str(record["id"]) in seen:
                    raise ValueError("another record has this id; give each its own")
            except (TypeError, ValueError) as error:
                raise InputError(f"{name}, record {record.get('id')}: {error}.") from None
            seen.add(str(record["id"]))
    return conformed


def _conform_record(record: Record, fields: Mapping[str, Field], classes: int) -> Record:
    if set(record) != {"id", *fields}:
        raise ValueError(f"it has the keys {list(record)}, but needs {['id', *fields]}")
    arrays = conform_arrays(record, fields)
    if classes and ((arrays["labels"] < 0) | (arrays["labels"] >= classes)).any():
        raise ValueError(f"labels must lie between 0 and {classes - 1}")
    return {"id": str(record["id"]), **arrays}


def conform_arrays(record: Record, fields: Mapping[str, Field]) -> dict[str, np.ndarray]:
    """Return a record's arrays in their declared dtypes, or raise a `ValueError` with the cause."""
    conformed = {}
    for key, field in fields.items():
        given = np.asarray(record[key])
        shape = (len(record["time"]), *field.row_shape)
        if key in ("labels", "targets") and given.shape in (shape[1:], (1, *shape[1:])):
            given = np.broadcast_to(given, shape).copy()  # One for the whole series.
        if given.shape != shape:
            raise ValueError(f"{key} has the shape {given.shape}, but needs {shape}")
        with np.errstate(over="ignore", invalid="ignore"):
            array = conformed[key] = given.astype(field.dtype, copy=False)
        if np.isinf(array).any() or (array.dtype.kind != "f" and (array != given).any()):
            raise ValueError(f"{key} holds a number that is not a finite {array.dtype}")
    if np.isnan(conformed["time"]).any() or (np.diff(conformed["time"]) < 0).any():
        raise ValueError("time must ascend and have no NaN; sort the rows by time")
    _check_gaps(np.asarray(record["time"]), conformed["time"])
    return conformed


def _check_gaps(given: np.ndarray, rounded: np.ndarray) -> None:
    """Refuse times that their dtype is too coarse for, as float32 is for Unix seconds."""
    # Integers are subtracted as they are, since float64 cannot hold nanoseconds since 1970 either.
    gaps = np.diff(given if given.dtype.kind in "iumM" else given.astype(float)).astype(float)
    kept = np.diff(rounded.astype(float))
    if (kept == gaps).all():
        return
    cure = "count time from a nearer origin, such as the series' start"
    cure += ", or set TIME_DTYPE = np.float64 in the builder" * (rounded.dtype != np.float64)
    row = abs(kept - gaps).argmax()
    if abs(kept - gaps)[row] > GAP_TOLERANCE * np.median(abs(gaps[gaps != 0])):
        raise ValueError(
            f"the times {given[row]} and {given[row + 1]} would be {kept[row]:g} apart as "
            f"{rounded.dtype}; {cure}"
        )
    # Times that are drawn at random have a few such pairs, and both rows of each are kept.
    if ((kept == 0) & (gaps != 0)).any():
        warnings.warn(f"some distinct times are equal as {rounded.dtype}; {cure}", stacklevel=1)
