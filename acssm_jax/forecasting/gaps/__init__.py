"""Filling gaps from both sides and from the other variables, in NumPy. See docs/gaps.md."""

from acssm_jax.forecasting.gaps.filler import GapFiller
from acssm_jax.forecasting.gaps.fitting import fit_gaps

__all__ = ["GapFiller", "fit_gaps"]
