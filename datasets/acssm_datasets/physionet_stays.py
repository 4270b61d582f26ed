"""The stays and outcomes of the PhysioNet Challenge 2012, as its files give them."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from acssm_datasets.raw import RawFile
from acssm_datasets.streams import (
    CURE,
    Lines,
    archive_members,
    csv_rows,
    finite_number,
    line_error,
    quoted,
)
from acssm_jax.errors import InputError

MEASURED = (
    *("Albumin", "ALP", "ALT", "AST", "Bilirubin", "BUN", "Cholesterol", "Creatinine", "DiasABP"),
    *("FiO2", "GCS", "Glucose", "HCO3", "HCT", "HR", "K", "Lactate", "Mg", "MAP", "MechVent"),
    *("Na", "NIDiasABP", "NIMAP", "NISysABP", "PaCO2", "PaO2", "pH", "Platelets", "RespRate"),
    *("SaO2", "SysABP", "Temp", "TroponinI", "TroponinT", "Urine", "WBC", "Weight"),
)
# Given once, on admission. So is a first Weight.
DESCRIPTORS = ("Age", "Gender", "Height", "ICUType")
NAMES = MEASURED + DESCRIPTORS
# What the files hold for a descriptor or a weight that was not recorded.
UNKNOWN = -1

_FILES = "https://physionet.org/files/challenge-2012/1.0.0"
SETS = tuple(RawFile(f"physionet/set-{x}.tar.gz", f"{_FILES}/set-{x}.tar.gz") for x in "abc")
OUTCOMES = tuple(
    RawFile(f"physionet/Outcomes-{x}.txt", f"{_FILES}/Outcomes-{x}.txt") for x in "abc"
)

_COLUMNS = {name.encode(): column for column, name in enumerate(NAMES)}
_HEADER = b"Time,Parameter,Value"
_LINE = re.compile(rb"(\d\d):([0-5]\d),([^,]*),([^,]*)")


class Stay(NamedTuple):
    """A stay's readings, in the order of its file. A column is an index into `NAMES`."""

    id: str
    minutes: Int[np.ndarray, " reading"]
    columns: Int[np.ndarray, " reading"]
    values: Float[np.ndarray, " reading"]

    def only(self, kept: np.ndarray) -> "Stay":
        """Return the stay with only the readings that the mask `kept` marks."""
        return Stay(self.id, self.minutes[kept], self.columns[kept], self.values[kept])


def read_stays(archives: Sequence[Path]) -> Iterator[Stay]:
    """Yield each stay of the archives, refusing an id that comes twice."""
    sources: dict[str, str] = {}
    for path in archives:
        for source, lines in archive_members(path, ".txt"):
            stay = _read_stay(source, lines)
            if stay.id in sources:
                raise InputError(
                    f"{source} repeats the RecordID {stay.id} of {sources[stay.id]}. {CURE}"
                )
            sources[stay.id] = source
            yield stay


def read_deaths(path: Path) -> dict[str, bool]:
    """Return whether each stay of an outcomes file ended in death. No other outcome is read."""
    deaths: dict[str, bool] = {}
    for number, (stay, death) in csv_rows(path, ("RecordID", "In-hospital_death")):
        if death not in ("0", "1"):
            raise line_error(path, number, f'In-hospital_death is "{death}", not 0 or 1')
        if stay in deaths:
            raise line_error(path, number, f"the RecordID {stay} comes a second time")
        deaths[stay] = death == "1"
    return deaths


def _read_stay(source: str, lines: Lines) -> Stay:
    (number, header), *rows = lines
    if header != _HEADER:
        raise line_error(source, number, f"{quoted(header)} is not the header {quoted(_HEADER)}")
    record_id = None
    times, columns, values = [], [], []
    for number, line in rows:
        try:
            if not (match := _LINE.fullmatch(line)):
                raise ValueError(f'{quoted(line)} is not of the form "HH:MM,name,value"')
            hours, minutes, name, text = match.groups()
            if name in _COLUMNS:
                values.append(finite_number(text))
                times.append(60 * int(hours) + int(minutes))
                columns.append(_COLUMNS[name])
            elif name == b"RecordID":
                if record_id is not None or not text.isdigit():
                    raise ValueError("a stay has one RecordID, which is a whole number")
                record_id = text.decode()
            elif name:
                raise ValueError(f"{quoted(name)} is not a variable of the challenge")
        except ValueError as problem:
            raise line_error(source, number, problem) from None
    if record_id is None:
        raise InputError(f"{source} has no RecordID line. {CURE}")
    return Stay(record_id, np.array(times, np.int64), np.array(columns, np.int64), np.array(values))
