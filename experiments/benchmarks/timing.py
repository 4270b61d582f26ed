"""Timing the ways to solve one problem, and checking their answers."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Rival(NamedTuple):
    """A jitted or pmapped function, its arguments, its compiler options, and the right answer."""

    function: Any
    args: tuple
    options: dict[str, Any] | None = None
    answer: Callable[[], Any] | None = None


class Case(NamedTuple):
    """One problem. `rivals` is called only if the case is run; speed-ups are over the first."""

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


def _error(found: Any, expected: Any) -> float:
    """The largest error in any array, as a share of that array's largest entry. NaN counts as 1."""
    pairs = zip(jax.tree.leaves(jax.device_get(found)), jax.tree.leaves(expected), strict=True)
    errors = [np.abs(ours - right).max() / np.abs(right).max() for ours, right in pairs]
    return float(np.nan_to_num(errors, nan=1, posinf=1).max())


def measure(
    case: Case, repeats: int, trace: Path | None = None, *, in_blocks: bool = False
) -> list[dict[str, Any]]:
    """One record for each rival: compile time, the median run with its quartiles, memory, error.

    Rivals take turns, so that a change in the machine's load touches all alike. `in_blocks` runs
    each one's repeats together, so that none runs on what another left of the heap and the caches.
    """
    calls, rivals = [], case.rivals()
    records: list[dict[str, Any]] = []
    for method, (function, args, options, _) in rivals.items():
        began = time.perf_counter()
        try:
            compiled = function.lower(*args).compile(options or {})
        except Exception as error:
            # No accelerator has compiled these kernels yet. If one refuses, the others still run.
            if method != "pallas":
                raise
            print(f"{case.name}: pallas does not compile here. Please report this:\n{error}")
            continue
        seconds = time.perf_counter() - began
        megabytes = _peak_megabytes(compiled)
        _check_room(megabytes, jax.tree.leaves(compiled.output_shardings)[0].num_devices)
        calls.append((compiled, args))
        records.append(
            {name: getattr(case, name) for name in case._fields[:-1]}
            | {"method": method, "compile_seconds": seconds, "peak_mb": megabytes}
        )
    times = np.empty((repeats, len(calls)))
    for repeat, rival in sorted(np.ndindex(times.shape), key=lambda run: run[in_blocks]):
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
    for k, (record, (compiled, args)) in enumerate(zip(records, calls, strict=True)):
        record |= {"median_ms": median[k], "q25_ms": low[k], "q75_ms": high[k]}
        is_compared = records[0]["method"] in ("plain", "sequential")
        record["speedup"] = median[0] / median[k] if is_compared else None
        answer = rivals[record["method"]].answer
        record["error"] = _error(compiled(*args), answer()) if answer else None
    return records
