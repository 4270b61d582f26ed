"""Human Activity: the positions of four tags on a person, labelled with what the person does."""

import collections
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
import tensorflow_datasets as tfds

from acssm_datasets.averaging import average_repeats
from acssm_datasets.builder import SeriesBuilder
from acssm_datasets.raw import RawFile
from acssm_datasets.records import SPLITS, Record, Splits, random_split, tpatchgnn_split
from acssm_datasets.streams import finite_number, line_error, quoted, text_lines

WINDOW, STRIDE = 50, 25
# A window of t-PatchGNN's is a history and the time to forecast, which is also its stride.
HISTORY_MS, AHEAD_MS = 3000, 1000
TAGS = {
    b"010-000-024-033": "ankle_left",
    b"010-000-030-096": "ankle_right",
    b"020-000-033-111": "chest",
    b"020-000-032-221": "belt",
}
CLASSES = {
    "walking": (b"walking",),
    "falling": (b"falling",),
    "lying": (b"lying", b"lying down"),
    "sitting": (b"sitting", b"sitting down"),
    "standing up": (
        b"standing up from lying",
        b"standing up from sitting",
        b"standing up from sitting on the ground",
    ),
    "on all fours": (b"on all fours",),
    "sitting on the ground": (b"sitting on the ground",),
}
_TAG_INDEX = {tag: index for index, tag in enumerate(TAGS)}
_CLASS_INDEX = {label: index for index, labels in enumerate(CLASSES.values()) for label in labels}
_TICKS_PER_STEP = 100_000
_TICKS_PER_MS = 10_000
_RECORDING = re.compile(rb"[A-Z]0[1-5]")
_SPLIT_OF_TAKE = {"01": "train", "02": "train", "03": "train", "04": "valid", "05": "test"}
# A fifth of the windows is for testing, and a fifth of the rest for validation.
_WINDOW_CUTS = (0.64, 0.8)
_FILES = "https://archive.ics.uci.edu/ml/machine-learning-databases/00196"

_log = logging.getLogger(__name__)


class _Reading(NamedTuple):
    ticks: int
    tag: int
    position: tuple[float, ...]
    label: int


class AcssmActivity(SeriesBuilder):
    """Windows of 50 steps. An id such as "A01-00025" is the recording and the first step."""

    VERSION = tfds.core.Version("1.0.0")
    BUILDER_CONFIGS: ClassVar = [
        tfds.core.BuilderConfig(
            name="windows",
            description="Windows split at random, so that they overlap across the splits.",
        ),
        tfds.core.BuilderConfig(
            name="recordings",
            description="Each person's recordings 01-03 train, 04 validates and 05 tests.",
        ),
    ]
    DESCRIPTION = (
        "Localization Data for Person Activity: five people, five recordings each, wearing tags on "
        "the ankles, chest and belt. Windows of 50 irregular steps hold the tags' positions and, "
        "at each step, one of seven activities."
    )
    CITATION = """@inproceedings{kaluza2010agent,
  title = {An Agent-Based Approach to Care in Independent Living},
  author = {Kalu{\\v{z}}a, Bo{\\v{s}}tjan and Mirchevska, Violeta and Dovgan, Erik and
            Lu{\\v{s}}trek, Mitja and Gams, Matja{\\v{z}}},
  booktitle = {International Joint Conference on Ambient Intelligence},
  year = {2010}
}
@misc{uci2010localization,
  title = {Localization Data for Person Activity},
  howpublished = {UCI Machine Learning Repository},
  doi = {10.24432/C57G8X}
}"""
    LICENSE = "Creative Commons Attribution 4.0 International (CC BY 4.0)"
    HOMEPAGE = f"{_FILES}/"
    RAW_FILES = (RawFile("activity/ConfLongDemo_JSI.txt", f"{_FILES}/ConfLongDemo_JSI.txt"),)
    EXPECTED_RECORDS = 6554
    TIME_UNIT = "10 ms"
    VARIABLES = tuple(f"{tag}_{axis}" for tag in TAGS.values() for axis in "xyz")
    CLASSES = tuple(CLASSES)

    def read(self, files: Sequence[Path]) -> Splits:
        recordings = _read_recordings(files[0])
        windows = {name: list(_windows(name, recordings[name])) for name in sorted(recordings)}
        if short := [name for name, records in windows.items() if not records]:
            _log.warning("%s: too short for a window, and left out: %s", files[0], ", ".join(short))
        if self.builder_config.name == "windows":
            everything = (record for records in windows.values() for record in records)
            return random_split(everything, _WINDOW_CUTS)
        splits: Splits = {split: [] for split in SPLITS}
        for name, records in windows.items():
            splits[_SPLIT_OF_TAKE[name[1:]]] += records
        return splits


class AcssmActivityTpatchgnn(SeriesBuilder):
    """Windows of 4 s. An id such as "A01-002000" is the recording and the first millisecond."""

    DESCRIPTION = (
        "Localization Data for Person Activity as t-PatchGNN (Zhang et al., 2024) prepares it: the "
        "positions of four tags, in windows of 4 s that start every second, split by recording."
    )
    CITATION = AcssmActivity.CITATION
    LICENSE = AcssmActivity.LICENSE
    HOMEPAGE = AcssmActivity.HOMEPAGE
    RAW_FILES = AcssmActivity.RAW_FILES
    EXPECTED_RECORDS = 5400
    TIME_UNIT = "ms"
    VARIABLES = AcssmActivity.VARIABLES

    def read(self, files: Sequence[Path]) -> Splits:
        recordings = _read_recordings(files[0])
        return {
            split: [window for name in names for window in _timed_windows(name, recordings[name])]
            for split, names in tpatchgnn_split(sorted(recordings)).items()
        }


def _read_recordings(path: Path) -> dict[str, list[_Reading]]:
    recordings = collections.defaultdict(list)
    for number, line in text_lines(path):
        try:
            name, reading = _read_line(line)
        except ValueError as problem:
            raise line_error(path, number, problem) from None
        recordings[name].append(reading)
    return recordings


def _read_line(line: bytes) -> tuple[str, _Reading]:
    if len(cells := line.split(b",")) != 8:
        raise ValueError(f"it has {len(cells)} columns instead of 8")
    name, tag, ticks, _, *position, label = cells
    if not _RECORDING.fullmatch(name):
        raise ValueError(f"{quoted(name)} is not a recording: a capital, then 01 to 05")
    if tag not in _TAG_INDEX:
        raise ValueError(f"{quoted(tag)} is not one of the tags {b', '.join(TAGS).decode()}")
    if not (ticks.isdigit() and len(ticks) == 18):
        raise ValueError(f"{quoted(ticks)} is not a time of 18 digits")
    if label not in _CLASS_INDEX:
        known = b", ".join(_CLASS_INDEX).decode()
        raise ValueError(f"{quoted(label)} is not one of the labels {known}")
    coordinates = tuple(map(finite_number, position))
    return name.decode(), _Reading(int(ticks), _TAG_INDEX[tag], coordinates, _CLASS_INDEX[label])


def _rows(
    steps: np.ndarray, tags: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct steps, and each tag's mean position at each."""
    columns = 3 * tags[:, None] + np.arange(3)
    return average_repeats(steps.repeat(3), columns.ravel(), positions.ravel(), 3 * len(TAGS))


def _timed_windows(name: str, readings: list[_Reading]) -> Iterator[Record]:
    ticks, tags, positions, _ = map(np.array, zip(*readings, strict=True))
    # The protocol reads a stamp as a float64, which rounds it to 128 ticks.
    stamps = ticks.astype(np.float64)
    time, values = _rows(np.round((stamps - stamps[0]) / _TICKS_PER_MS), tags, positions)
    for start in range(0, int(time[-1]) - HISTORY_MS, AHEAD_MS):
        rows = slice(*np.searchsorted(time, [start, start + HISTORY_MS + AHEAD_MS]))
        yield {"id": f"{name}-{start:06d}", "time": time[rows] - start, "values": values[rows]}


def _windows(name: str, readings: list[_Reading]) -> Iterator[Record]:
    in_order = sorted(readings, key=lambda reading: reading.ticks)
    ticks, tags, positions, labels = map(np.array, zip(*in_order, strict=True))
    # In integers, since a float64 cannot hold 18 digits.
    steps = (ticks - ticks[0] + _TICKS_PER_STEP // 2) // _TICKS_PER_STEP
    time, values = _rows(steps, tags, positions)
    # A step takes the label of its earliest reading.
    labels = labels[np.searchsorted(steps, time)]
    for offset in range(0, len(time) - WINDOW, STRIDE):
        rows = slice(offset, offset + WINDOW)
        yield {
            "id": f"{name}-{offset:05d}",
            "time": time[rows] - time[offset],
            "values": values[rows],
            "labels": labels[rows],
        }
