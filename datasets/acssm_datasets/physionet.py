"""PhysioNet Challenge 2012: the first 48 hours of 8,000 stays in intensive care."""

from collections.abc import Sequence
from pathlib import Path

from acssm_datasets.averaging import average_repeats
from acssm_datasets.builder import SeriesBuilder
from acssm_datasets.physionet_stays import MEASURED, SETS, UNKNOWN, Stay, read_stays
from acssm_datasets.records import Record, Splits, random_split

VARIABLES = MEASURED
_STEP_MINUTES = 6


class ChallengeBuilder(SeriesBuilder):
    """What every preparation of the challenge's data shares."""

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
    TIME_UNIT = "hours"


class AcssmPhysionet(ChallengeBuilder):
    """Sets a and b, on a grid of 6 minutes."""

    DESCRIPTION = (
        "The first 48 hours of 8,000 stays in intensive care, from sets a and b of the "
        "PhysioNet/Computing in Cardiology Challenge 2012: 37 variables in their original units, "
        "with times rounded to 6 minutes."
    )
    RAW_FILES = SETS[:2]
    EXPECTED_RECORDS = 8000
    VARIABLES = VARIABLES

    def read(self, files: Sequence[Path]) -> Splits:
        return random_split(map(_on_the_grid, read_stays(files)))


def _on_the_grid(stay: Stay) -> Record:
    unknown_weight = (stay.columns == VARIABLES.index("Weight")) & (stay.values == UNKNOWN)
    stay = stay.only((stay.columns < len(VARIABLES)) & ~unknown_weight)
    steps = (stay.minutes + _STEP_MINUTES // 2) // _STEP_MINUTES
    distinct, means = average_repeats(steps, stay.columns, stay.values, len(VARIABLES))
    return {"id": stay.id, "time": distinct / (60 / _STEP_MINUTES), "values": means}
