"""Time a fit and a forecast of many series on a local Dask cluster, from Parquet files by month."""

import argparse
import concurrent.futures
import contextlib
import json
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

import acssm_jax
from acssm_jax.errors import without_traceback
from acssm_jax.forecasting.distributed.cluster import local_cluster

DAYS = pd.date_range("2025-01-01", periods=120, unit="us")
HORIZON = "14d"
# The table is made, and stored, this many series at a time: a row group of about a million rows.
BLOCK_SERIES = 32_000
Record = dict[str, Any]


def write_sales(folder: Path, series: int, seed: int = 0) -> None:
    """Write shops' daily sales, as counts with a size, a trend and a weekly pattern each."""
    folder.mkdir()
    types = pa.schema({"shop": pa.int64(), "day": pa.timestamp("us"), "sold": pa.int64()})
    months, days = DAYS.strftime("%Y-%m"), np.arange(len(DAYS))
    with contextlib.ExitStack() as stack:
        files = {
            month: stack.enter_context(pq.ParquetWriter(folder / f"{month}.parquet", types))
            for month in months.unique()
        }
        for start in range(0, series, BLOCK_SERIES):
            shops = np.arange(start, min(start + BLOCK_SERIES, series))
            rng = np.random.default_rng([seed, start])
            size, trend, swing, phase = rng.normal(size=(4, len(shops), 1))
            week = 0.2 * swing * np.sin(2 * np.pi * days / 7 + phase)
            sold = rng.poisson(np.exp(3 + size + 0.002 * trend * days + week))
            for month, file in files.items():
                own = months == month
                columns = np.repeat(shops, own.sum()), np.tile(DAYS[own], len(shops)), sold[:, own]
                file.write_table(pa.table([each.ravel() for each in columns], schema=types))


def _usage() -> tuple[float, float]:
    """This process's CPU seconds, and the most memory that it has held, in GB."""
    status = Path("/proc/self/status")
    if not status.exists():  # macOS counts bytes.
        return time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # Linux's ru_maxrss starts at the parent's.
    kibibytes = status.read_text().partition("VmHWM:")[2].split()[0]
    return time.process_time(), int(kibibytes) * 1024 / 1e9


def _measured(client: distributed.Client, work: Callable[[], object]) -> Record:
    """The wall time of `work`, and the CPU time of this process and the workers together."""

    def cpu_seconds() -> float:
        return time.process_time() + sum(cpu for cpu, _ in client.run(_usage).values())

    cpu, start = cpu_seconds(), time.perf_counter()
    work()
    return {"seconds": time.perf_counter() - start, "cpu_seconds": cpu_seconds() - cpu}


def on_cluster(folder: Path, workers: int, memory: str) -> Record:
    """Fit to `folder`/sales and write its forecast. The cluster's start is timed by itself."""
    start = time.perf_counter()
    with local_cluster(workers, memory) as client:
        record: Record = {"start": {"seconds": time.perf_counter() - start}}
        # By default Dask would take a month's file, of up to 31 million rows, as one partition.
        sales = dd.read_parquet(folder / "sales", split_row_groups=True)
        first = client.run(os.getpid)

        def fit() -> None:
            acssm_jax.fit(sales, id="shop", time="day", horizon=HORIZON, out=folder / "model")

        def forecast() -> None:
            ahead = acssm_jax.load(folder / "model").forecast(sales, HORIZON)
            ahead.to_parquet(folder / "ahead", write_index=False, overwrite=True)

        if not (folder / "model").exists():
            with contextlib.redirect_stdout(sys.stderr):
                record["fit"] = _measured(client, fit)
            print(f"Fitted: {record['fit']}", file=sys.stderr)
        record["forecast"] = _measured(client, forecast)
        record["peak_gb"] = {
            "worker": max(peak for _, peak in client.run(_usage).values()),
            "client_and_scheduler": _usage()[1],
        }
        record["workers_restarted"] = len(first.items() - client.run(os.getpid).items())
        medians = dd.read_parquet(folder / "ahead")["q50"]
        return record | {"result": {"rows": len(medians), "mean_q50": medians.mean().compute()}}


def in_one_process(folder: Path) -> Record:
    """Write the same forecast with pandas, on one core."""
    if hasattr(os, "sched_setaffinity"):
        core = min(os.sched_getaffinity(0))
        for thread in Path("/proc/self/task").iterdir():
            os.sched_setaffinity(int(thread.name), [core])
    pa.set_cpu_count(1)
    with threadpool_limits(1):
        cpu, start = time.process_time(), time.perf_counter()
        ahead = acssm_jax.load(folder / "model").forecast(
            pd.read_parquet(folder / "sales"), HORIZON
        )
        ahead.to_parquet(folder / "ahead.parquet", index=False)
        timing = {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - cpu}
    result = {"rows": len(ahead), "mean_q50": ahead["q50"].mean()}
    return {"forecast": timing, "peak_gb": _usage()[1], "result": result}


def _in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function where its memory counts towards no other peak."""
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn) as pool:
        return pool.submit(function, *args).result()


def run(folder: Path, series: int, workers: int, memory: str, *, compare: bool) -> Record:
    """Measure in `folder`. A table or a model that an earlier run left there is used again."""
    folder = folder / f"{series}-series"
    if not (folder / "sales").exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            _in_new_process(write_sales, Path(scratch, "sales"), series)
            Path(scratch, "sales").rename(folder / "sales")
    record: Record = {"series": series, "rows": series * len(DAYS), "workers": workers}
    record["cluster"] = on_cluster(folder, workers, memory)
    if compare:
        print(f"On the cluster: {record['cluster']}", file=sys.stderr)
        record["one_process"] = _in_new_process(in_one_process, folder)
        alone, together = (record[way]["forecast"]["seconds"] for way in ("one_process", "cluster"))
        record["speed_up"] = alone / together
    return record


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.scale", description=__doc__)
    add = parser.add_argument
    add("--series", type=int, default=100_000, metavar="N", help="of 120 days (default: 100000)")
    add("--workers", type=int, default=2, metavar="N", help="of one thread each (default: 2)")
    add("--memory", default="4GB", help="each worker's cap (default: 4GB)")
    add("--compare", action="store_true", help="also forecast in one process, on one core")
    add("--folder", type=Path, help="keep the table and the model here, and reuse those found")
    args = parser.parse_args(argv)
    if min(args.series, args.workers) < 1:
        parser.error("--series and --workers must be 1 or more")
    with without_traceback(), tempfile.TemporaryDirectory() as scratch:
        folder = (args.folder or Path(scratch)).resolve()
        record = run(folder, args.series, args.workers, args.memory, compare=args.compare)
    print(json.dumps(record, indent=2))


if __name__ == "__main__":
    main()
