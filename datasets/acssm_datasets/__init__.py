"""tensorflow-datasets builders for the benchmarks. Importing this package registers them."""

from acssm_datasets import activity, pendulum, physionet, physionet_benchmarks, ushcn  # noqa: F401
from acssm_datasets.builder import SeriesBuilder
from acssm_datasets.loading import load, load_fold
from acssm_datasets.raw import RawFile
from acssm_datasets.records import Dataset, random_split

__all__ = ["Dataset", "RawFile", "SeriesBuilder", "load", "load_fold", "random_split"]
