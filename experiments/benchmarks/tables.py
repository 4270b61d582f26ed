"""Time the table commands as a user meets them: each in a new process, imports included.

python -m experiments.benchmarks.tables [--series 10000 100000]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from acssm_jax.errors import InputError, without_traceback

MONTHS, ROWS = 144, 50
# What `ru_maxrss` counts in.
RSS_BYTES = 1 if sys.platform == "darwin" else 1024


class Cost(NamedTuple):
    """Of one command."""

    seconds: float
    peak_megabytes: float


def monthly_table() -> pd.DataFrame:
    """Twelve years of growth, with a season that grows along."""
    month, noise = np.arange(MONTHS), np.random.default_rng(0).lognormal(0, 0.03, MONTHS)
    value = 100 * 1.01**month * (1 + 0.2 * np.sin(2 * np.pi * month / 12)) * noise
    return pd.DataFrame({"time": pd.date_range("2010", periods=MONTHS, freq="MS"), "y": value})


def panel_table(series: int) -> pd.DataFrame:
    """Daily series of different sizes, each with a wandering level, a weekly cycle and noise."""
    rng, day = np.random.default_rng(0), np.arange(ROWS)
    level = rng.normal(3, 1, (series, 1)) + rng.normal(0, 0.03, (series, ROWS)).cumsum(axis=1)
    value = np.exp(level + 0.2 * (day % 7 > 4) + rng.normal(0, 0.1, level.shape))
    days = np.tile(pd.date_range("2024", periods=ROWS), series)
    return pd.DataFrame(
        {"id": np.repeat(np.arange(series), ROWS), "time": days, "y": value.ravel()}
    )


def cost_of(folder: Path, command: str) -> Cost:
    """Run `acssm COMMAND` in a folder.

    Raises:
        InputError: if it fails.
    """
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        words = [sys.executable, "-m", "acssm_jax", *command.split()]
        process = subprocess.Popen(words, cwd=folder, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            raise InputError(f"`acssm {command}` failed:\n{output.read().decode(errors='replace')}")
    return Cost(seconds, usage.ru_maxrss * RSS_BYTES / 1e6)


def _report(name: str, cost: Cost) -> None:
    print(f"{name:<36}{cost.seconds:>8.1f} s{cost.peak_megabytes:>8.0f} MB", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print each command's time and peak memory."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, nargs="*", default=[10_000, 100_000])
    sizes = parser.parse_args(arguments).series
    if min(sizes, default=1) < 1:
        parser.error("--series takes numbers from 1 on")
    ahead = "--horizon 12mo --out ahead.csv"
    commands = {
        f"forecast, {MONTHS} months": f"forecast months.csv --time time {ahead} --save model",
        "predict from its saved model": f"predict model months.csv {ahead}",
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        monthly_table().to_csv(folder / "months.csv", index=False)
        for name, command in commands.items():
            _report(name, cost_of(folder, command))
        # A child's peak memory starts from its parent's, so no large table is made before its turn.
        for size in sorted(sizes):
            panel_table(size).to_parquet(folder / f"{size}.parquet")
            fit = f"fit {size}.parquet --id id --time time --out model-{size}"
            _report(f"fit, {size:,} series of {ROWS} rows", cost_of(folder, fit))


if __name__ == "__main__":
    with without_traceback():
        main()
