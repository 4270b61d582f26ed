"""The rows of the results tables, with the figures that others have published for them."""

from typing import NamedTuple


class Task(NamedTuple):
    """A row of the paper's tables. Its figures are as the paper prints them."""

    title: str
    dataset: str
    task: str
    factor: float
    digits: int
    paper: str
    baseline: str
    epochs: int


class BenchmarkScore(NamedTuple):
    """A row of the benchmarks' table. A star marks a figure that was read at second hand."""

    title: str
    dataset: str
    task: str
    score: str
    factor: float
    digits: int
    published: tuple[str, ...]  # The best comes last.


TASKS = [
    Task("PhysioNet extrapolation, MSE e-2", "physionet", "extrapolation", 1e2, 3,
         "0.627 ± 0.019", "0.340 (mTAND)", 200),
    Task("PhysioNet interpolation, MSE e-2", "physionet", "interpolation", 1e2, 3,
         "0.116 ± 0.011", "0.182 (CRU)", 500),
    Task("USHCN extrapolation, MSE e-2", "ushcn", "extrapolation", 1e2, 3,
         "0.941 ± 0.014", "1.273 (CRU)", 500),
    Task("USHCN interpolation, MSE e-2", "ushcn", "interpolation", 1e2, 4,
         "0.006 ± 0.001", "0.009 (RKN-Δt)", 500),
    Task("Pendulum, MSE e-3", "pendulum", "regression", 1e3, 2,
         "2.98 ± 0.30", "3.20 (mTAND)", 500),
    Task("Activity, accuracy %", "activity", "classification", 1e2, 1,
         "91.4 ± 0.4", "91.1 (mTAND)", 400),
]  # fmt: skip

BENCHMARK_SCORES = [
    BenchmarkScore("Activity forecast, MSE e-3", "activity", "tpatchgnn", "mse", 1e3, 2,
                 ("2.66 (t-PatchGNN)", "2.50\\* (IMTS-Mixer)")),
    BenchmarkScore("Activity forecast, MAE e-2", "activity", "tpatchgnn", "mae", 1e2, 2,
                 ("3.15 (t-PatchGNN)", "3.08 (VIMTS)")),
    BenchmarkScore("PhysioNet forecast, MSE e-3", "physionet", "tpatchgnn", "mse", 1e3, 2,
                 ("4.98 (t-PatchGNN)", "4.81 (VIMTS)")),
    BenchmarkScore("PhysioNet forecast, MAE e-2", "physionet", "tpatchgnn", "mae", 1e2, 2,
                 ("3.72 (t-PatchGNN)", "3.54 (VIMTS)", "3.52\\* (KAFNet)")),
    BenchmarkScore("PhysioNet gaps, MAE", "physionet", "csdi", "mae", 1, 3, ("0.217 (CSDI)",)),
    BenchmarkScore("PhysioNet gaps, CRPS", "physionet", "csdi", "crps", 1, 3, ("0.238 (CSDI)",)),
    BenchmarkScore("P12 mortality, AUROC %", "physionet", "mortality", "auroc", 1e2, 1,
                 ("82.8 (Raindrop)", "87.6 (ISTS-PLM)", "88.0\\* (MTM)")),
    BenchmarkScore("P12 mortality, AUPRC %", "physionet", "mortality", "auprc", 1e2, 1,
                 ("44.0 (Raindrop)", "57.6 (ISTS-PLM)", "58.6\\* (MTM)")),
]  # fmt: skip
