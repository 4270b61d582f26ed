"""Stopping every process at the same step once any of them has had SIGTERM.

JAX's own `reached_preemption_sync_point` does not serve: Orbax also calls it, with epochs where we
would give steps, and it does nothing for a single process.
"""

import signal
import threading
from typing import Self

import jax
import numpy as np
from jax.experimental import multihost_utils

from acssm_jax.errors import Terminated

# Asking the other processes costs a round trip, and a scheduler's grace is half a minute or more.
STEPS_BETWEEN_CHECKS = 8


def on_any_process(condition: bool) -> bool:
    """Whether `condition` holds on some process. All processes must ask together."""
    if jax.process_count() == 1:
        return condition
    return bool(np.any(multihost_utils.process_allgather(np.bool_(condition))))


class Preemption:
    """A context that puts SIGTERM off until the next check, which raises `Terminated`.

    A program that has its own handler for the signal, or ignores it, is left to do so.
    """

    def __init__(self) -> None:
        self._signalled = False
        self._listening = False
        self._steps = 0

    def __enter__(self) -> Self:
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._listening = in_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        if self._listening:
            signal.signal(signal.SIGTERM, self._note_signal)
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if self._listening:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if error_type is None:
            self.check()

    def _note_signal(self, *_: object) -> None:
        self._signalled = True

    def check(self) -> None:
        """Raise `Terminated` on all processes if any has had the signal."""
        if on_any_process(self._signalled):
            raise Terminated

    def step(self) -> None:
        """Count a training step, and check at every few."""
        self._steps += 1
        if self._steps % STEPS_BETWEEN_CHECKS == 0:
            self.check()
