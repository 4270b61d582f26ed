"""PhysioNet 2012 as t-PatchGNN, CSDI and Raindrop prepare and split it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from acssm_datasets.averaging import average_repeats
from acssm_datasets.physionet import ChallengeBuilder
from acssm_datasets.physionet_stays import (
    DESCRIPTORS,
    MEASURED,
    NAMES,
    OUTCOMES,
    SETS,
    UNKNOWN,
    Stay,
    read_deaths,
    read_stays,
)
from acssm_datasets.raw import RawFile
from acssm_datasets.records import SPLITS, Record, Splits, cut_in_three, tpatchgnn_split
from acssm_datasets.streams import CURE, csv_rows, line_error
from acssm_jax.errors import InputError

HOURS = 48
CSDI_VARIABLES = (
    *("DiasABP", "HR", "Na", "Lactate", "NIDiasABP", "PaO2", "WBC", "pH", "Albumin", "ALT"),
    *("Glucose", "SaO2", "Temp", "AST", "Bilirubin", "HCO3", "BUN", "RespRate", "Mg", "HCT"),
    *("SysABP", "FiO2", "K", "GCS", "Cholesterol", "NISysABP", "TroponinT", "MAP", "TroponinI"),
    *("PaCO2", "Platelets", "Urine", "NIMAP", "Creatinine", "ALP"),
)
CSDI_SEED = 1
CSDI_HIDDEN_SHARE = 0.1
P12_SPLITS = RawFile("physionet/p12_splits.csv")
_WEIGHT = NAMES.index("Weight")


def _by_id(archives: Sequence[Path]) -> list[Stay]:
    return sorted(read_stays(archives), key=lambda stay: int(stay.id))


def _to_the_minute(stay: Stay) -> Record:
    minutes, values = average_repeats(stay.minutes, stay.columns, stay.values, len(NAMES))
    return {"id": stay.id, "time": minutes / 60, "values": values}


class AcssmPhysionetTpatchgnn(ChallengeBuilder):
    """All three sets, to the minute, with every -1 and outlier kept."""

    DESCRIPTION = (
        "The 12,000 stays of the PhysioNet Challenge 2012 as t-PatchGNN (Zhang et al., 2024) "
        "prepares them: 41 variables, to the minute. Its split is applied to ascending ids."
    )
    RAW_FILES = SETS
    EXPECTED_RECORDS = 12_000
    VARIABLES = NAMES

    def read(self, files: Sequence[Path]) -> Splits:
        return tpatchgnn_split([_to_the_minute(stay) for stay in _by_id(files)])


class AcssmPhysionetCsdi(ChallengeBuilder):
    """Set a, by the hour. A tenth of each stay's cells are in `targets` instead of `values`."""

    DESCRIPTION = (
        "Set a of the PhysioNet Challenge 2012 as CSDI (Tashiro et al., 2021) prepares it: 35 "
        "variables on a grid of 48 hours, with a tenth of the values masked, in five folds."
    )
    RAW_FILES = SETS[:1]
    EXPECTED_RECORDS = 3997
    VARIABLES = TARGETS = CSDI_VARIABLES
    FOLDS = 5

    def read(self, files: Sequence[Path]) -> Splits:
        rng = np.random.RandomState(CSDI_SEED)
        records = []
        for stay in _by_id(files):
            values = _hourly(stay)
            if (cells := np.flatnonzero(~np.isnan(values))).size:
                hidden = rng.choice(cells, int(CSDI_HIDDEN_SHARE * len(cells)), replace=False)
                targets = np.full_like(values, np.nan)
                targets.flat[hidden], values.flat[hidden] = values.flat[hidden], np.nan
                time = np.arange(HOURS)
                records.append({"id": stay.id, "time": time, "values": values, "targets": targets})
        return self.split_fold(records, 0)[0]

    def split_fold(self, records: Sequence[Record], fold: int) -> tuple[Splits, str]:
        by_id, count = sorted(records, key=lambda record: int(record["id"])), len(records)
        order = np.random.RandomState(CSDI_SEED).permutation(count)
        tested = slice(int(0.2 * fold * count), int(0.2 * (fold + 1) * count))
        rest = np.random.RandomState(CSDI_SEED).permutation(np.delete(order, tested))
        ordered = [by_id[index] for index in (*rest, *order[tested])]
        return cut_in_three(ordered, int(0.7 * count), len(rest)), ""


def _hourly(stay: Stay) -> np.ndarray:
    """The last value of each of CSDI's variables in each hour."""
    grid = np.full((HOURS, len(NAMES)), np.nan)
    for minute, column, value in zip(*stay.only(stay.minutes < 60 * HOURS)[1:], strict=True):
        grid[minute // 60, column] = value
    return grid[:, [NAMES.index(name) for name in CSDI_VARIABLES]].copy()


class AcssmPhysionetMortality(ChallengeBuilder):
    """P12. The descriptors and the admission's Weight are at time 0; each row has the label."""

    DESCRIPTION = (
        "The 11,988 stays of the PhysioNet Challenge 2012 that are not empty, labelled with death "
        "in hospital, in the five splits of Raindrop (Zhang et al., 2022)."
    )
    RAW_FILES = SETS + OUTCOMES
    EXPECTED_RECORDS = 11_988
    VARIABLES = MEASURED + DESCRIPTORS
    CLASSES = ("survived", "died")
    FOLDS = 5

    def read(self, files: Sequence[Path]) -> Splits:
        records = []
        for archive, outcomes in zip(files[: len(SETS)], files[len(SETS) :], strict=True):
            deaths = read_deaths(outcomes)
            for stay in read_stays([archive]):
                if stay.id not in deaths:
                    raise InputError(
                        f"{outcomes} has no line for the stay {stay.id} of {archive.name}. {CURE}"
                    )
                if record := _mortality_inputs(stay):
                    records.append(record | {"labels": [deaths[stay.id]] * len(record["time"])})
        # What is prepared must not depend on a file that may be absent.
        return _drawn_split(records, 0)

    def split_fold(self, records: Sequence[Record], fold: int) -> tuple[Splits, str]:
        if (path := self.raw.find(P12_SPLITS)) is None:
            note = (
                "The split is drawn at random, and is not the published one: the raw folder has "
                f"no {P12_SPLITS.path}[.gz]."
            )
            return _drawn_split(records, fold), note
        parts = {}
        for number, (stay, part) in csv_rows(path, ("RecordID", f"split{fold + 1}")):
            if part not in SPLITS:
                raise line_error(path, number, f'"{part}" is not one of {", ".join(SPLITS)}')
            parts[stay] = part
        splits: Splits = {split: [] for split in SPLITS}
        for record in sorted(records, key=lambda record: int(record["id"])):
            if record["id"] not in parts:
                raise InputError(f"{path} has no line for the stay {record['id']}. {CURE}")
            splits[parts[record["id"]]].append(record)
        if empty := [split for split in SPLITS if not splits[split]]:
            raise InputError(f"{path} gives split{fold + 1} no {empty[0]} stay. {CURE}")
        return splits, ""


def _mortality_inputs(stay: Stay) -> Record | None:
    """The series before 48:00 and what is known on admission, or None if there is no series."""
    in_series = (stay.columns < _WEIGHT) & (stay.minutes < 60 * HOURS)
    on_admission = np.zeros_like(in_series)
    on_admission[np.unique(stay.columns, return_index=True)[1]] = True
    on_admission &= (stay.columns >= _WEIGHT) & (stay.minutes == 0) & (stay.values != UNKNOWN)
    return _to_the_minute(stay.only(in_series | on_admission)) if in_series.any() else None


def _drawn_split(records: Sequence[Record], fold: int) -> Splits:
    """A random split with the published sizes: 80%, 10% and 10%."""
    by_id = sorted(records, key=lambda record: int(record["id"]))
    shuffled = [by_id[index] for index in np.random.default_rng(fold).permutation(len(by_id))]
    return cut_in_three(shuffled, int(0.8 * len(by_id)), int(0.9 * len(by_id)))
