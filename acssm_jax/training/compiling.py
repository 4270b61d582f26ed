"""Compiling ahead of a call, with options that suit a CPU, and keeping count of the time."""

import contextlib
import functools
import os
import time
from typing import Any

import jax
import numpy as np

CPU_OPTIONS: dict[str, Any] = {
    # The library that XLA hands work to is quick at matrix products, and slow at the sums over a
    # leading axis that fill a backward pass.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # A step is hundreds of small loops. Higher levels take longer over them, and gain nothing.
    "xla_backend_optimization_level": 1,
    # LLVM otherwise leaves half of an AVX-512 register unused. Other processors ignore it.
    "xla_cpu_prefer_vector_width": 512,
}
# XLA's older code generator compiles a step sooner, in a sixth of the memory. It runs most steps
# as fast as the newer one, but those with large concatenations, such as a convolution's, slower.
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def compiler_options(quick: bool = True) -> dict[str, Any]:
    """The CPU options that this XLA knows and the user has not set. None on an accelerator."""
    if jax.default_backend() != "cpu" or jax.config.read("jax_disable_most_optimizations"):
        return {}
    options = {}
    for name, value in (CPU_OPTIONS | (QUICK_OPTIONS if quick else {})).items():
        if name not in os.environ.get("XLA_FLAGS", ""):
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.jit(lambda: 0).lower().compile({name: value})
                options[name] = value
    return options


class Compiled:
    """A jitted or pmapped function, compiled once for each shape of its arguments."""

    def __init__(self, function: Any, quick: bool = True) -> None:
        self._function, self._quick = function, quick
        self._by_shape: dict[tuple, Any] = {}
        self.compile_seconds = 0.0

    def __call__(self, *args: Any) -> Any:
        """Run it, compiling first if these shapes are new."""
        leaves, structure = jax.tree.flatten(args)
        shapes = (structure, *((np.shape(leaf), leaf.dtype) for leaf in leaves))
        if shapes not in self._by_shape:
            began = time.perf_counter()
            if jax.process_count() > 1:
                # Compiled ahead of time, a pmap would want all processes' arrays, not this one's.
                self._by_shape[shapes], result = self._function, self._function(*args)
                self.compile_seconds += time.perf_counter() - began
                return result
            options = compiler_options(self._quick)
            self._by_shape[shapes] = self._function.lower(*args).compile(options)
            self.compile_seconds += time.perf_counter() - began
        return self._by_shape[shapes](*args)
