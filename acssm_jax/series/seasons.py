"""ALIAS."""

from acssm_jax.series.seasonality import Seasons, find_seasons  # noqa: F401
