"""The base of all builders: what a data set declares, and when prepared data can be trusted."""

import abc
import contextlib
import inspect
import json
import logging
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.core.utils import gcs_utils, tqdm_utils

from acssm_datasets.raw import RawFile, RawFolder, digest
from acssm_datasets.records import Field, Record, Splits, conform, records_digest
from acssm_jax.errors import InputError
from acssm_jax.files import locked, write_json

# A builder's constructor looks for metadata on Google Cloud Storage, and no argument stops it.
gcs_utils._is_gcs_disabled = True

_log = logging.getLogger(__name__)
_RECEIPT = "receipt.json"

Receipt = dict[str, Any]


def prepared_root() -> Path:
    """Return TFDS_DATA_DIR or its default as it is now; tfds itself reads it once, on import."""
    return Path(tfds.core.constants.get_default_data_dir()).expanduser()


class SeriesBuilder(tfds.core.GeneratorBasedBuilder):
    """A data set of irregular series. Name its columns and raw files, and write `read`.

    Defining a subclass registers it under its name in snake case. The prepared data is made again
    when the raw files, the names or the file that defines `read` change. With no raw files, `read`
    runs at every load. Raise `VERSION` after any other change, such as to a module that it calls.

    Args:
        raw_dir: the folder of raw files; by default ACSSM_DATA_DIR.
        **kwargs: as for any tfds builder, where `data_dir` is the folder of the prepared data.

    Raises:
        InputError: if `raw_dir` is a file.

    Example:
        >>> class Ramps(SeriesBuilder):
        ...     VARIABLES = ("height",)
        ...
        ...     def read(self, files):
        ...         ramp = {"time": [0, 1, 3], "values": [[0.0], [0.5], [1.5]]}
        ...         return {x: [{"id": x, **ramp}] for x in ("train", "valid", "test")}
        >>> import acssm_datasets
        >>> acssm_datasets.load("ramps").splits["test"][0]["time"]
        array([0., 1., 3.], dtype=float32)
    """

    VERSION = tfds.core.Version("1.0.0")
    DESCRIPTION: ClassVar[str] = ""
    CITATION: ClassVar[str] = ""
    LICENSE: ClassVar[str | None] = None
    HOMEPAGE: ClassVar[str | None] = None

    RAW_FILES: ClassVar[tuple[RawFile, ...]] = ()
    # How many records the complete raw data gives, if that is known.
    EXPECTED_RECORDS: ClassVar[int | None] = None

    TIME_UNIT: ClassVar[str] = ""
    # Times that float32 is too coarse for are refused, unless this is np.float64.
    TIME_DTYPE: ClassVar[type[np.floating]] = np.float32
    VARIABLES: ClassVar[tuple[str, ...]] = ()
    # Given instead of VARIABLES where a row of `values` is a uint8 picture.
    FRAME_SHAPE: ClassVar[tuple[int, ...]] = ()
    TARGETS: ClassVar[tuple[str, ...]] = ()
    CLASSES: ClassVar[tuple[str, ...]] = ()
    # How many ways there are to split the records. More than one needs `split_fold`.
    FOLDS: ClassVar[int] = 1

    def __init__(self, *, raw_dir: str | Path | None = None, **kwargs: Any) -> None:
        kwargs["data_dir"] = kwargs.get("data_dir") or prepared_root()
        kwargs["file_format"] = kwargs.get("file_format") or "array_record"
        super().__init__(**kwargs)
        self.raw = RawFolder(raw_dir, Path(self.data_dir_root) / "downloads" / "acssm")

    @abc.abstractmethod
    def read(self, files: Sequence[Path]) -> Splits:
        """Parse the raw files.

        Args:
            files: the path of each of `raw_files`, in that order.

        Returns:
            The "train", "valid" and "test" records. Their `labels` and `targets` have a row for
            each time, or one that holds for the whole series.
        """

    def split_fold(self, records: Sequence[Record], fold: int) -> tuple[Splits, str]:
        """Split the records anew, for a data set with several `FOLDS`.

        Args:
            records: all that `read` gave.
            fold: which split, from 0.

        Returns:
            The splits, and a note that is empty unless they stand in for published ones.

        Raises:
            NotImplementedError: unless a subclass overrides this.
        """
        raise NotImplementedError(f"{self.name} has {self.FOLDS} folds, and needs split_fold")

    def raw_files(self) -> Sequence[RawFile]:
        """List the files to read. Override this where they depend on what the folder holds.

        Returns:
            By default, `RAW_FILES`.
        """
        return self.RAW_FILES

    def names(self) -> dict[str, Any]:
        """Name the columns, labels and time unit.

        Returns:
            What `info.metadata` holds.
        """
        return {
            "variables": list(self.VARIABLES),
            "targets": list(self.TARGETS),
            "classes": list(self.CLASSES),
            "time_unit": self.TIME_UNIT,
        }

    def fields(self) -> dict[str, Field]:
        """Describe a record.

        Returns:
            The dtype and row shape of each of its arrays.
        """
        fields = {
            "time": Field(self.TIME_DTYPE),
            "values": Field(np.float32, (len(self.VARIABLES),)),
        }
        if self.FRAME_SHAPE:
            fields["values"] = Field(np.uint8, self.FRAME_SHAPE)
        if self.TARGETS:
            fields["targets"] = Field(np.float32, (len(self.TARGETS),))
        if self.CLASSES:
            fields["labels"] = Field(np.int32)
        return fields

    def parse(self) -> tuple[Splits, Receipt]:
        """Read the raw files, downloading those that are missing.

        Returns:
            The checked records, and a receipt of their origin.

        Raises:
            InputError: if a file cannot be had, or a record does not fit `fields`.
        """
        paths = {file.path: self.raw.fetch(file) for file in self.raw_files()}
        digests = {name: digest(path) for name, path in paths.items()}
        parsed = self.read(list(paths.values()))
        splits = conform(self.name, parsed, self.fields(), len(self.CLASSES))
        count = sum(map(len, splits.values()))
        if self.EXPECTED_RECORDS not in (None, count):
            _log.warning(
                "%s has %d records where the benchmark has %d, so scores will not compare with "
                "published ones. It was read from %s",
                *(self.name, count, self.EXPECTED_RECORDS, ", ".join(map(str, paths.values()))),
            )
        receipt = {"names": self.names(), "raw_files": digests, "records": count}
        return splits, receipt | {"origin": self._origin(splits)}

    def _origin(self, splits: Splits | None = None) -> str | None:
        """A hash of what else the records depend on. Our own builders raise `VERSION` instead."""
        if type(self).__module__.startswith(f"{__package__}."):
            return None
        source = Path(inspect.unwrap(self.read).__code__.co_filename)
        if self.raw_files() and source.is_file():
            return f"{digest(source)} {np.dtype(self.TIME_DTYPE)}"
        # Arrays in memory, or code in a notebook, can change and leave no trace but the records.
        return records_digest(splits or self.parse()[0])

    def trusts(self, receipt: Receipt) -> bool:
        """Check earlier records against the raw files.

        Args:
            receipt: what `parse` returned with those records.

        Returns:
            Whether they are those that `parse` would give now.
        """
        paths = {file.path: self.raw.find(file) for file in self.raw_files()}
        present = {name: digest(path) for name, path in paths.items() if path}
        if receipt["names"] != self.names():
            return False
        if len(present) == len(paths):
            return present == receipt["raw_files"] and receipt.get("origin") == self._origin()
        # With raw files gone, only the complete data set can stand in for a download.
        complete = receipt["records"] == self.EXPECTED_RECORDS
        return complete and present.items() <= receipt["raw_files"].items()

    def is_prepared(self) -> bool:
        """Look for prepared data.

        Returns:
            Whether it is there, whole, and made from the raw files as they are now.
        """
        folder = Path(self.data_dir)
        try:
            receipt = json.loads((folder / _RECEIPT).read_text(encoding="utf-8"))
            whole = receipt["shards"] == self._shard_sizes()
        except (OSError, ValueError, KeyError):
            return False
        return whole and self.trusts(receipt)

    def download_and_prepare(self, **kwargs: Any) -> None:
        """Prepare the data unless it is prepared, replacing any that is stale.

        Args:
            **kwargs: as for any tfds builder.

        Raises:
            InputError: if `parse` does, or the prepared data cannot be written.
        """
        config = kwargs.get("download_config") or tfds.download.DownloadConfig()
        folder = Path(self.data_dir)
        with locked(Path(self.data_dir_root) / self.name):
            if self.is_prepared() and not config.download_mode.overwrite_dataset:
                # Another process may have prepared it since this builder was made.
                self.info.read_from_directory(self.data_dir)
                return
            print(f"Preparing {self.info.full_name} in {folder}", file=sys.stderr)
            # Parsing comes first, so that bad input does not cost the data already prepared.
            self._parsed = self.parse()
            try:
                _remove_builds(folder)
                self.info.metadata.update(self.names())
                with _quiet():
                    super().download_and_prepare(**kwargs)
            except OSError as error:
                raise InputError(
                    f"Could not write {folder} ({error}). Set TFDS_DATA_DIR to a writable folder "
                    "with room to spare."
                ) from None
            finally:
                del self._parsed

    def _info(self) -> tfds.core.DatasetInfo:
        arrays = {
            key: tfds.features.Tensor(shape=(None, *row_shape), dtype=dtype, encoding="bytes")
            for key, (dtype, row_shape) in self.fields().items()
        }
        return tfds.core.DatasetInfo(
            builder=self,
            description=self.DESCRIPTION,
            citation=self.CITATION,
            license=self.LICENSE,
            homepage=self.HOMEPAGE,
            features=tfds.features.FeaturesDict({"id": tfds.features.Text(), **arrays}),
            metadata=tfds.core.MetadataDict(self.names()),
            disable_shuffling=True,
        )

    def _split_generators(self, dl_manager: Any) -> dict[str, Iterator[tuple[int, Record]]]:
        splits, _ = self._parsed
        return {split: self._generate_examples(records) for split, records in splits.items()}

    def _generate_examples(self, records: list[Record]) -> Iterator[tuple[int, Record]]:
        return enumerate(records)

    def _download_and_prepare(self, dl_manager: Any, download_config: Any) -> None:
        # tfds runs this in a scratch folder, which it renames only if nothing is raised.
        super()._download_and_prepare(dl_manager, download_config)
        splits, receipt = self._parsed
        adapter = tfds.core.file_adapters.ADAPTER_FOR_FORMAT[self.info.file_format]
        for split, records in splits.items():
            # Count what is on disk: the parquet writer, for one, loses records without a word.
            shards = Path(self.data_dir).glob(f"{self.name}-{split}.*-of-*")
            stored = sum(adapter.num_examples(shard) for shard in shards)
            if stored != len(records):
                raise RuntimeError(
                    f"{self.name}: {len(records)} {split} records were written as "
                    f"{self.info.file_format.value}, but {stored} were stored."
                )
        write_json(Path(self.data_dir) / _RECEIPT, {**receipt, "shards": self._shard_sizes()})

    def _shard_sizes(self) -> dict[str, int]:
        shards = Path(self.data_dir).glob(f"{self.name}-*-of-*")
        return {shard.name: shard.stat().st_size for shard in shards}


def _remove_builds(folder: Path) -> None:
    """Remove stale data, and the scratch folders of builds that were killed."""
    scratch = tfds.core.constants.INCOMPLETE_PREFIX
    for leftover in folder.parent.glob(f"{scratch}*"):
        shutil.rmtree(leftover)
    if folder.exists():
        # Renamed first, so that a kill leaves no half of it under the real name.
        shutil.rmtree(folder.rename(folder.with_name(f"{scratch}stale")))


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Keep tfds off standard output, and its progress bars out of log files."""
    bars = tqdm_utils._active and sys.stderr.isatty()
    with (
        tfds.core.utils.temporary_assignment(tqdm_utils, "_active", bars),
        contextlib.redirect_stdout(None),
    ):
        yield
