"""The compiled CPU kernels: whether they are built, and which vector instructions they use.

Importing this loads no JAX. `primitives.py` makes JAX functions of the kernels in `src/`.
"""

import ctypes
import functools
import importlib.util
import os

from acssm_jax.errors import InputError

# From the narrowest to the widest, as src/module.cc numbers them.
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
# Set it to "off" for the reference implementations in JAX, or to the widest instruction set to use.
VARIABLE = "ACSSM_KERNELS"


@functools.cache
def _load() -> ctypes.CDLL | str:
    """Return the library, or the reason why there is none."""
    setting = os.environ.get(VARIABLE) or INSTRUCTION_SETS[-1]
    if setting == "off":
        return f"{VARIABLE} is 'off'"
    if setting not in INSTRUCTION_SETS:
        choices = ", ".join(("off", *INSTRUCTION_SETS))
        raise InputError(f"{VARIABLE} is {setting!r}. Unset it, or use one of {choices}.")
    loaded = load(f"{__name__}._kernels")
    if not isinstance(loaded, str):
        loaded.acssm_limit_instruction_set(INSTRUCTION_SETS.index(setting))
    return loaded


@functools.cache
def load(module: str) -> ctypes.CDLL | str:
    """Return a library that setup.py builds, or else the reason why there is none, and the cure."""
    spec = importlib.util.find_spec(module)
    if spec is None or spec.origin is None:
        return (
            "not built. With GCC 11 or later, or Clang, install acssm-jax again; "
            "`pip install -v` shows the compiler's errors"
        )
    try:
        return ctypes.CDLL(spec.origin)
    except OSError as error:
        return f"built, but not loadable ({error}). Install acssm-jax again"


def library() -> ctypes.CDLL | None:
    """Return the loaded kernels, or None if they are not built or are switched off."""
    loaded = _load()
    return None if isinstance(loaded, str) else loaded


def describe() -> str:
    """Say which path computes the scans on a CPU.

    Returns:
        One line, such as `native CPU kernels (avx2)`. Without them, it says why and what to do.

    Raises:
        InputError: if the environment variable `ACSSM_KERNELS` has an unknown value.

    Example:
        >>> describe().startswith(("native CPU kernels", "plain JAX"))
        True
    """
    loaded = _load()
    if isinstance(loaded, str):
        return f"plain JAX, without the native CPU kernels: {loaded}"
    return f"native CPU kernels ({INSTRUCTION_SETS[loaded.acssm_instruction_set()]})"
