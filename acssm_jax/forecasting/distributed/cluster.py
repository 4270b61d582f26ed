"""The cluster that a command runs on: a local one of its own, or one that is running."""

import contextlib
import logging
import signal
import tempfile
from collections.abc import Iterator

import dask.system
import distributed

from acssm_jax.errors import InputError
from acssm_jax.forecasting.distributed.memory import ENVIRONMENT

# Anyone who can reach a Dask scheduler can run code on it.
LOOPBACK = "127.0.0.1"
# Unless told, no more workers are started than can have this many bytes each.
WORKER_MEMORY = 2 * 10**9
CONNECT_SECONDS = 15
_SETTINGS = {
    # A worker that is silent on a busy or sleeping machine is not dead: its nanny would know.
    "distributed.scheduler.worker-ttl": None,
    "distributed.comm.timeouts.connect": "10 minutes",
    "distributed.comm.timeouts.tcp": "10 minutes",
    # If no worker comes back, fail rather than wait for ever.
    "distributed.scheduler.no-workers-timeout": "10 minutes",
    # With no dashboard, nobody reads what Dask would measure 50 to 100 times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    **{f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in ENVIRONMENT.items()},
}


@contextlib.contextmanager
def local_cluster(workers: int | None, memory: str = "auto") -> Iterator[distributed.Client]:
    """Start worker processes of one thread each. By default they share the machine's memory."""
    affordable = max(distributed.system.MEMORY_LIMIT // WORKER_MEMORY, 1)
    with (
        dask.config.set(_SETTINGS),
        tempfile.TemporaryDirectory(prefix="acssm-", ignore_cleanup_errors=True) as scratch,
        distributed.LocalCluster(
            n_workers=workers or min(dask.system.CPU_COUNT, affordable),
            threads_per_worker=1,
            memory_limit=memory,
            local_directory=scratch,
            host=LOOPBACK,
            # With no dashboard the scheduler still serves HTTP, by default on a fixed port.
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        # Ctrl-C reaches all processes of a terminal, and it is this one that stops the others.
        client.run(_ignore_interrupts)
        yield client


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def running_cluster(address: str) -> Iterator[distributed.Client]:
    """Join the cluster of a scheduler, which goes on running afterwards."""
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check the address, or leave "
            "out --scheduler to run on this machine."
        ) from None
    with client:
        yield client
