"""PhysioNet Challenge 2012: the first 48 hours of 8,000 stays in intensive care."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tensorflow_datasets as tfds

from acssm_datasets.averaging import average_repeats
from acssm_datasets.builder import SeriesBuilder
from acssm_datasets.raw import RawFile
from acssm_datasets.records import Record, Splits, random_split
from acssm_datasets.streams import CURE, Lines, archive_members, finite_number, line_error, quoted
from acssm_jax.errors import InputError

VARIABLES = (
    *("Albumin", "ALP", "ALT", "AST", "Bilirubin", "BUN", "Cholesterol", "Creatinine", "DiasABP"),
    *("FiO2", "GCS", "Glucose", "HCO3", "HCT", "HR", "K", "Lactate", "Mg", "MAP", "MechVent"),
    *("Na", "NIDiasABP", "NIMAP", "NISysABP", "PaCO2", "PaO2", "pH", "Platelets", "RespRate"),
    *("SaO2", "SysABP", "Temp", "TroponinI", "TroponinT", "Urine", "WBC", "Weight"),
)
_COLUMNS = {name.encode(): column for column, name in enumerate(VARIABLES)}
_DROPPED = {b"Age", b"Gender", b"Height", b"ICUType", b""}
_HEADER = b"Time,Parameter,Value"
_LINE = re.compile(rb"(\d\d):([0-5]\d),([^,]*),([^,]*)")
_FILES = "https://physionet.org/files/challenge-2012/1.0.0"


class AcssmPhysionet(SeriesBuilder):
    """Sets a and b, on a grid of 6 minutes."""

    VERSION = tfds.core.Version("1.0.0")
    DESCRIPTION = (
        "The first 48 hours of 8,000 stays in intensive care, from sets a and b of the "
        "PhysioNet/Computing in Cardiology Challenge 2012: 37 variables in their original units, "
        "with times rounded to 6 minutes."
    )
    CITATION = """@inproceedings{silva2012predicting,
  title = {Predicting In-Hospital Mortality of {ICU} Patients: The {PhysioNet}/Computing in
           Cardiology Challenge 2012},
  author = {Silva, Ikaro and Moody, George and Scott, Daniel J. and Celi, Leo A. and
            Mark, Roger G.},
  booktitle = {Computing in Cardiology},
  year = {2012}
}"""
    LICENSE = "Open Data Commons Attribution License 1.0 (ODC-By 1.0)"
    HOMEPAGE = "https://physionet.org/content/challenge-2012/1.0.0/"
    RAW_FILES = (
        RawFile("physionet/set-a.tar.gz", f"{_FILES}/set-a.tar.gz"),
        RawFile("physionet/set-b.tar.gz", f"{_FILES}/set-b.tar.gz"),
    )
    EXPECTED_RECORDS = 8000
    TIME_UNIT = "hours"
    VARIABLES = VARIABLES

    def read(self, files: Sequence[Path]) -> Splits:
        records = []
        sources: dict[str, str] = {}
        for path in files:
            for source, lines in archive_members(path, ".txt"):
                record = _read_stay(source, lines)
                if record["id"] in sources:
                    raise InputError(
                        f"{source} repeats the RecordID {record['id']} of "
                        f"{sources[record['id']]}. {CURE}"
                    )
                sources[record["id"]] = source
                records.append(record)
        return random_split(records)


def _read_stay(source: str, lines: Lines) -> Record:
    (number, header), *rows = lines
    if header != _HEADER:
        raise line_error(source, number, f"{quoted(header)} is not the header {quoted(_HEADER)}")
    record_id = None
    steps, columns, values = [], [], []
    for number, line in rows:
        try:
            if not (match := _LINE.fullmatch(line)):
                raise ValueError(f'{quoted(line)} is not of the form "HH:MM,name,value"')
            hours, minutes, name, text = match.groups()
            if name in _COLUMNS:
                value = finite_number(text)
                if not (name == b"Weight" and value == -1):
                    steps.append((60 * int(hours) + int(minutes) + 3) // 6)
                    columns.append(_COLUMNS[name])
                    values.append(value)
            elif name == b"RecordID":
                if record_id is not None or not text.isdigit():
                    raise ValueError("a stay has one RecordID, which is a whole number")
                record_id = text.decode()
            elif name not in _DROPPED:
                raise ValueError(f"{quoted(name)} is not a variable of the challenge")
        except ValueError as problem:
            raise line_error(source, number, problem) from None
    if record_id is None:
        raise InputError(f"{source} has no RecordID line. {CURE}")
    distinct, means = average_repeats(
        np.array(steps, np.int64), np.array(columns, np.int64), np.array(values), len(VARIABLES)
    )
    return {"id": record_id, "time": distinct / 10, "values": means}
