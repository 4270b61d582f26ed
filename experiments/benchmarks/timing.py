"""Timing rivals in turns, so that a change in the machine's load touches all of them alike."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Rival(NamedTuple):
    """A jitted or pmapped function, its arguments, and the compiler options to use."""

    function: Any
    args: tuple
    options: dict[str, Any] | None = None


class Case(NamedTuple):
    """One problem. `rivals` is called only if the case is run; the first is the reference."""

    subject: str
    # The size that this case's siblings differ in: "length", "width", "batch" or none.
    sweep: str
    batch: int
    length: int
    width: int
    rivals: Callable[[], dict[str, Rival]]

    @property
    def name(self) -> str:
        """What `--only` is matched against."""
        return f"{self.subject} {self.sweep or 'fixed'} {self.batch}x{self.length}x{self.width}"


def _peak_megabytes(compiled: Any) -> float | None:
    """One device's arguments, results and scratch space, as the compiler lays them out."""
    if (sizes := compiled.memory_analysis()) is None:
        return None
    total = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return (total - sizes.alias_size_in_bytes) / 1e6


def _host_gigabytes() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9


def _check_room(megabytes: float | None, devices: int) -> None:
    """An accelerator raises when it runs out of memory, but a host kills the process."""
    if megabytes and jax.default_backend() == "cpu" and hasattr(os, "sysconf"):
        needed = megabytes * devices / 1e3
        if needed > 0.8 * _host_gigabytes():
            raise MemoryError(f"it needs {needed:.1f} GB on {devices} devices")


def measure(case: Case, repeats: int, trace: Path | None = None) -> list[dict[str, Any]]:
    """One record for each rival: compile time, the median run with its quartiles, and memory."""
    calls = []
    records: list[dict[str, Any]] = []
    for method, (function, args, options) in case.rivals().items():
        began = time.perf_counter()
        compiled = function.lower(*args).compile(options or {})
        seconds = time.perf_counter() - began
        megabytes = _peak_megabytes(compiled)
        _check_room(megabytes, jax.tree.leaves(compiled.output_shardings)[0].num_devices)
        calls.append((compiled, args))
        records.append(
            {name: getattr(case, name) for name in case._fields[:-1]}
            | {"method": method, "compile_seconds": seconds, "peak_mb": megabytes}
        )
    times = np.empty((repeats, len(calls)))
    for repeat, rival in np.ndindex(times.shape):
        compiled, args = calls[rival]
        # A run frees its scratch space after it returns, at the cost of the next. So that next run
        # is its own, as in a training loop, and not a rival's.
        jax.block_until_ready(compiled(*args))
        began = time.perf_counter()
        jax.block_until_ready(compiled(*args))
        times[repeat, rival] = 1e3 * (time.perf_counter() - began)
    if trace:
        # One more run each: tracing would slow the timed ones.
        with jax.profiler.trace(trace / case.name.replace(" ", "-")):
            for (compiled, args), record in zip(calls, records, strict=True):
                with jax.profiler.TraceAnnotation(record["method"]):
                    jax.block_until_ready(compiled(*args))
    low, median, high = np.quantile(times, [0.25, 0.5, 0.75], axis=0).tolist()
    for k, record in enumerate(records):
        record |= {"median_ms": median[k], "q25_ms": low[k], "q75_ms": high[k]}
        record["speedup"] = median[0] / median[k] if "plain" in records[0]["method"] else None
    return records
