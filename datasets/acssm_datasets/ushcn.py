"""The U.S. Historical Climatology Network: daily weather at its stations in 1990-93."""

import logging
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np
import tensorflow_datasets as tfds
from jaxtyping import Float

from acssm_datasets.builder import SeriesBuilder
from acssm_datasets.raw import RawFile
from acssm_datasets.records import Record, Splits, random_split
from acssm_datasets.ushcn_lines import END_YEAR, FIRST_YEAR, VARIABLES, read_stations
from acssm_jax.errors import InputError

SEED = 0
KEPT_DAYS = 730
_DROPPED_SHARE = 0.2
_OUTLIER_STDS = 4

_log = logging.getLogger(__name__)


class AcssmUshcn(SeriesBuilder):
    """Read from GHCN-Daily's archive, or from CDIAC's state files where only those are there."""

    VERSION = tfds.core.Version("1.0.0")
    BUILDER_CONFIGS: ClassVar = [
        tfds.core.BuilderConfig(
            name="irregular",
            description="730 random days of each station, less a random 20% of their values.",
        ),
        tfds.core.BuilderConfig(name="daily", description="Every day that has a value."),
    ]
    DESCRIPTION = (
        "Precipitation, snowfall and snow depth in mm, and highest and lowest temperature in "
        "degrees C, at the stations of the U.S. Historical Climatology Network in 1990-93. Time is "
        "in days from 1990-01-01. Quality-flagged values and outliers are removed."
    )
    CITATION = """@article{menne2012overview,
  title = {An Overview of the {G}lobal {H}istorical {C}limatology {N}etwork-Daily Database},
  author = {Menne, Matthew J. and Durre, Imke and Vose, Russell S. and Gleason, Byron E. and
            Houston, Tamara G.},
  journal = {Journal of Atmospheric and Oceanic Technology},
  year = {2012}
}
@misc{menne_ushcn_daily,
  title = {{U}nited {S}tates {H}istorical {C}limatology {N}etwork Daily Temperature,
           Precipitation, and Snow Data},
  author = {Menne, Matthew J. and Williams, Claude N. and Vose, Russell S.},
  publisher = {Carbon Dioxide Information Analysis Center},
  doi = {10.3334/CDIAC/CLI.NDP019}
}"""
    LICENSE = "GHCN-Daily: public data of NOAA, a U.S. government agency. CDIAC's files: CC BY 4.0."
    HOMEPAGE = "https://www.ncei.noaa.gov/pub/data/ghcn/daily/"
    RAW_FILES = (RawFile("ushcn/ghcnd_hcn.tar.gz", f"{HOMEPAGE}ghcnd_hcn.tar.gz"),)
    EXPECTED_RECORDS = 1185
    TIME_UNIT = "days"
    VARIABLES = VARIABLES

    def raw_files(self) -> Sequence[RawFile]:
        given = self.raw.given
        if given is None or (given / self.RAW_FILES[0].path).is_file():
            return self.RAW_FILES
        paths = [*given.glob("ushcn/state*.txt"), *given.glob("ushcn/state*.txt.gz")]
        states = sorted({path.name.removesuffix(".gz") for path in paths})
        return [RawFile(f"ushcn/{state}") for state in states] or self.RAW_FILES

    def read(self, files: Sequence[Path]) -> Splits:
        spanning = {
            station.id: station.values
            for station in read_stations(list(files))
            if station.first_year <= FIRST_YEAR and station.last_year >= END_YEAR
        }
        if not spanning:
            raise InputError(
                f"No station in {', '.join(map(str, files))} has lines from {FIRST_YEAR} to "
                f"{END_YEAR}. Use files that hold the stations' whole history."
            )
        # Sorted, so that the sums behind the outlier limits do not depend on the files' order.
        names = sorted(spanning)
        values = np.stack([spanning.pop(name) for name in names])
        _remove_outliers(values)
        records = []
        for name, station in zip(names, values, strict=True):
            days = np.flatnonzero(~np.isnan(station).all(axis=1))
            if len(days) >= KEPT_DAYS:
                records.append({"id": name, "time": days, "values": station[days]})
        _log.info("%d stations span the years, and %d have enough days", len(names), len(records))
        if self.builder_config.name == "irregular":
            records = [_subsample(record) for record in records]
        return random_split(records)


def _remove_outliers(values: Float[np.ndarray, "station day variable"]) -> None:
    for variable in np.moveaxis(values, -1, 0):
        if (present := variable[~np.isnan(variable)]).size:
            variable[np.abs(variable - present.mean()) > _OUTLIER_STDS * present.std()] = np.nan


def _subsample(record: Record) -> Record:
    # Seeded by the station, so that its draw does not depend on which others are present.
    rng = np.random.default_rng([SEED, zlib.crc32(record["id"].encode())])
    kept = np.sort(rng.choice(len(record["time"]), KEPT_DAYS, replace=False))
    values = record["values"][kept]
    present = np.flatnonzero(~np.isnan(values))
    values.flat[rng.choice(present, round(_DROPPED_SHARE * len(present)), replace=False)] = np.nan
    return {"id": record["id"], "time": record["time"][kept], "values": values}
