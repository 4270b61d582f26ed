"""Process-wide settings, for commands to call before JAX starts. Importing this sets nothing."""

import ctypes
import gc
import os
import platform
import warnings
from pathlib import Path

# Beyond this, a batch of a hundred series leaves each device too little to do.
MOST_CPU_DEVICES = 8
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_freed_memory() -> None:
    """Have glibc reuse a step's scratch memory, instead of faulting it in again at every step."""
    chosen = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not chosen:
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_ARENA_MAX, 1)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**30)


def use_all_cores() -> None:
    """Make one CPU device of each core, which keeps them busier than XLA's threads do."""
    if "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(min(cores(), MOST_CPU_DEVICES)))


def configure() -> None:
    """Set the allocator, the devices and a compilation cache. The user's own settings win."""
    keep_freed_memory()
    use_all_cores()
    # Importing and tracing make millions of objects that last, and little garbage.
    gc.set_threshold(100_000)
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(home / "acssm-jax" / "compiled"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    # The cache only saves time, so a full disk under it is no news.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
