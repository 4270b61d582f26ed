"""Prepared records in one NumPy file, for systems that have no array_record."""

import contextlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from acssm_datasets.builder import Receipt, SeriesBuilder
from acssm_datasets.records import SPLITS, Splits
from acssm_jax.errors import InputError
from acssm_jax.files import replacing


def cached_splits(builder: SeriesBuilder) -> Splits:
    """Return the builder's records, parsing the raw files only if the cache cannot be trusted."""
    path = Path(f"{builder.data_dir}.npz")
    # A cache that is absent or damaged is simply made again.
    with (
        contextlib.suppress(OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile),
        path.open("rb") as stream,
        np.load(stream) as stored,
    ):
        if builder.trusts(json.loads(stored["receipt"].item())):
            return _unpack(stored, list(builder.fields()))
    splits, receipt = builder.parse()
    try:
        _write(path, splits, receipt, list(builder.fields()))
    except OSError as error:
        raise InputError(
            f"Could not write {path} ({error}). Set TFDS_DATA_DIR to a writable folder with room "
            "to spare."
        ) from None
    return splits


def _write(path: Path, splits: Splits, receipt: Receipt, keys: list[str]) -> None:
    arrays: dict[str, Any] = {"receipt": np.array(json.dumps(receipt))}
    for split, records in splits.items():
        arrays[f"{split}.id"] = np.array([record["id"] for record in records])
        arrays[f"{split}.ends"] = np.cumsum([len(record["time"]) for record in records])
        for key in keys:
            arrays[f"{split}.{key}"] = np.concatenate([record[key] for record in records])
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as scratch:
        np.savez(scratch, **arrays)


def _unpack(stored: np.lib.npyio.NpzFile, keys: list[str]) -> Splits:
    splits = {}
    for split in SPLITS:
        cuts = stored[f"{split}.ends"][:-1]
        columns = [np.split(stored[f"{split}.{key}"], cuts) for key in keys]
        rows = zip(stored[f"{split}.id"].tolist(), *columns, strict=True)
        splits[split] = [dict(zip(["id", *keys], row, strict=True)) for row in rows]
    return splits
