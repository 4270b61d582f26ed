"""Keeping the C library from handing each freed array back to the system while a model runs.

Dask starts its workers with `MALLOC_TRIM_THRESHOLD_=65536`. Under glibc every large temporary array
then takes fresh pages from the kernel, which nearly doubles the time of a forecast.
"""

import contextlib
import ctypes
import os
import platform
import threading
from collections.abc import Iterator

# Each setting's variable, its number in `mallopt`, and its size in bytes here.
_SETTINGS = {
    "MALLOC_TRIM_THRESHOLD_": (-1, 2**28),  # the most free memory to keep
    "MALLOC_TOP_PAD_": (-2, 2**26),  # the least
    "MALLOC_MMAP_THRESHOLD_": (-3, 2**25),  # the largest array to take from it
}
_GLIBC_DEFAULT = 2**17
# For workers that we start ourselves.
ENVIRONMENT = {name: size for name, (_, size) in _SETTINGS.items()}

_lock = threading.Lock()
_threads: set[int] = set()


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """On a worker with Dask's setting, reuse freed memory for now, and then give it back."""
    given = {name: os.environ[name] for name in _SETTINGS if os.environ.get(name, "").isdigit()}
    if list(given) != ["MALLOC_TRIM_THRESHOLD_"] or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    with _lock:
        _threads.add(threading.get_ident())
        for number, size in _SETTINGS.values():
            libc.mallopt(number, size)
    try:
        yield
    finally:
        with _lock:
            _threads.remove(threading.get_ident())
            if not _threads:
                for name, (number, _) in _SETTINGS.items():
                    libc.mallopt(number, int(given.get(name, _GLIBC_DEFAULT)))
                libc.malloc_trim(0)
