"""Filling gaps from both sides and from the other variables, in NumPy. See docs/gaps.md."""

from acssm_jax.forecasting.imputation.filler import GapFiller
from acssm_jax.forecasting.imputation.fitting import fit_gaps

__all__ = ["GapFiller", "fit_gaps"]
