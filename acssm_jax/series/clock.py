"""ALIAS."""

from acssm_jax.series.splits import FEWEST_SERIES, shares_calendar  # noqa: F401
