"""Loading a whole data set into memory by its name."""

import importlib.util
import inspect
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.core import naming, registered

from acssm_datasets.builder import SeriesBuilder, prepared_root
from acssm_datasets.npz_cache import cached_splits
from acssm_datasets.records import SPLITS, Dataset, Record, Splits
from acssm_jax.errors import InputError
from acssm_jax.files import locked

_log = logging.getLogger(__name__)


def load(name: str, data_dir: str | Path | None = None) -> Dataset:
    """Return a whole data set, preparing it on first use.

    Prepared data and downloads go to TFDS_DATA_DIR or its default. Of a data set with several
    folds this gives the first, and logs any note that `load_fold` would return.

    Args:
        name: that of a registered tfds builder, with an optional "/config".
        data_dir: the folder of raw files, which is never written to; by default ACSSM_DATA_DIR.

    Returns:
        The records of each split, and the names of their columns.

    Raises:
        InputError: if no data set has this name, or a raw file is damaged, or missing and cannot
            be downloaded. The message names the file and where it belongs.

    Example:
        >>> data = load("acssm_pendulum")
        >>> len(data.splits["train"]), data.splits["train"][0]["values"].shape
        (2000, (50, 24, 24))
    """
    dataset, note = load_fold(name, 0, data_dir)
    if note:
        _log.warning(note)
    return dataset


def load_fold(name: str, fold: int, data_dir: str | Path | None = None) -> tuple[Dataset, str]:
    """Return one of the splits of a data set that is scored over several.

    Args:
        name: as for `load`.
        fold: which split, from 0. A data set with a single split has only fold 0.
        data_dir: as for `load`.

    Returns:
        The data set, and a note that is empty unless the split stands in for a published one.

    Raises:
        InputError: as for `load`, and if the data set has no such fold.

    Example:
        >>> data, note = load_fold("acssm_pendulum", 0)
        >>> len(data.splits["test"]), note
        (1000, '')
    """
    builder_class, options = _look_up(name)
    folds = getattr(builder_class, "FOLDS", 1)
    if not 0 <= fold < folds:
        choices = f"a fold from 0 to {folds - 1}" if folds > 1 else "0, as it has a single split"
        raise InputError(f"{name} has no fold {fold}. Give {choices}.")
    builder, dataset = _prepared(name, builder_class, options, data_dir)
    if folds == 1:
        return dataset, ""
    records = [record for split in SPLITS for record in dataset.splits[split]]
    splits, note = builder.split_fold(records, fold)
    return dataset._replace(splits=splits), note


def _prepared(
    name: str, builder_class: Any, options: dict[str, Any], data_dir: str | Path | None
) -> tuple[Any, Dataset]:
    folder = prepared_root() / builder_class.name
    ours = issubclass(builder_class, SeriesBuilder)
    options["data_dir"] = prepared_root()
    options |= {"raw_dir": data_dir} if ours else {"file_format": "array_record"}

    if importlib.util.find_spec("array_record") is None:
        if not ours:
            raise InputError(
                f"{name} needs array_record, which is not installed. Derive its builder from "
                "acssm_datasets.SeriesBuilder to do without."
            )
        with locked(folder):
            builder = _construct(builder_class, options, folder)
            return builder, _dataset(cached_splits(builder), builder.names())

    # The lock is held while reading, lest a process with other raw files replace the data.
    with locked(folder):
        builder = _construct(builder_class, options, folder)
        if not builder.is_prepared():
            config = tfds.download.DownloadConfig(manual_dir=data_dir, try_download_gcs=False)
            builder.download_and_prepare(download_config=config)
        return builder, _read(builder)


def _look_up(name: str) -> tuple[Any, dict[str, Any]]:
    # tfds.builder would go on to search its online registers for a name that it does not know.
    try:
        parsed, options = naming.parse_builder_name_kwargs(name)
        builder_class = registered.imported_builder_cls(str(parsed))
    except (ValueError, registered.DatasetNotFoundError):
        known = sorted(_names_below(SeriesBuilder))
        raise InputError(
            f'No data set is named "{name}". Choose from {", ".join(known)}, or import the module '
            "that defines its builder first."
        ) from None
    configs = [config.name for config in builder_class.BUILDER_CONFIGS]
    if "config" in options and options["config"] not in configs:
        choices = [str(parsed), *(f"{parsed}/{config}" for config in configs)]
        raise InputError(f'No data set is named "{name}". Choose from {", ".join(choices)}.')
    return builder_class, options


def _names_below(parent: Any) -> set[str]:
    names = set() if inspect.isabstract(parent) else {parent.name}
    return names.union(*map(_names_below, parent.__subclasses__()))


def _construct(builder_class: Any, options: dict[str, Any], folder: Path) -> Any:
    try:
        return builder_class(**options)
    except (OSError, json.JSONDecodeError) as error:
        raise InputError(
            f"The prepared data in {folder} cannot be read ({error}). Delete that folder, or set "
            "TFDS_DATA_DIR to another."
        ) from None


def _read(builder: tfds.core.DatasetBuilder) -> Dataset:
    if missing := [split for split in SPLITS if split not in builder.info.splits]:
        raise InputError(f"{builder.name} has no {missing[0]} split. It needs {list(SPLITS)}.")
    splits = {}
    for split in SPLITS:
        source = builder.as_data_source(split=split)
        splits[split] = [_plain(source[index]) for index in range(len(source))]
    return _dataset(splits, builder.info.metadata or {})


def _plain(example: Record) -> Record:
    """Turn tfds's bytes and read-only views into a string and arrays of the caller's own."""
    name = example.pop("id")
    arrays = {key: np.array(value) for key, value in example.items()}
    return {"id": name.decode() if isinstance(name, bytes) else str(name), **arrays}


def _dataset(splits: Splits, names: dict[str, Any]) -> Dataset:
    return Dataset(
        splits=splits,
        variables=tuple(names.get("variables", ())),
        targets=tuple(names.get("targets", ())),
        classes=tuple(names.get("classes", ())),
        time_unit=names.get("time_unit", ""),
    )
