"""The benchmarks on which papers since ACSSM compare, whose configs have the protocol "contest".

docs/reference/later-papers.md defines them.
"""

from experiments.contests.base import Benchmark
from experiments.contests.csdi import Csdi
from experiments.contests.mortality import Mortality
from experiments.contests.tpatchgnn import Tpatchgnn

BENCHMARKS: dict[str, type[Benchmark]] = {
    "tpatchgnn": Tpatchgnn,
    "csdi": Csdi,
    "mortality": Mortality,
}

__all__ = ["BENCHMARKS", "Benchmark"]
