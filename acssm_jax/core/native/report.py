"""What `acssm --version` says of each compiled library."""

import warnings

from acssm_jax.core import native


def findings() -> list[str]:
    """Say what computes the scans and layers, and what computes the table model's filters."""
    bank = native.load("acssm_jax.core._filter_bank")
    if isinstance(bank, str):
        return [_kernels(), f"plain NumPy, without the native filter bank: {bank}"]
    return [_kernels(), "native filter bank"]


def _kernels() -> str:
    if native.library() is None:
        return native.describe()
    # A library that loads may still be refused by JAX, which only a trial shows.
    from acssm_jax.core.native import primitives

    with warnings.catch_warnings(action="ignore"):
        return native.describe() if primitives.is_available() else primitives.REFUSED
