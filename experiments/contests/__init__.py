"""The protocols on which papers since ACSSM compare. See docs/reference/later-papers.md."""

from experiments.contests.contest import Contest
from experiments.contests.csdi import Csdi
from experiments.contests.mortality import Mortality
from experiments.contests.tpatchgnn import Tpatchgnn

CONTESTS: dict[str, type[Contest]] = {"tpatchgnn": Tpatchgnn, "csdi": Csdi, "mortality": Mortality}

__all__ = ["CONTESTS", "Contest"]
