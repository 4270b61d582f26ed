"""ALIAS."""

from acssm_jax.series.seasonality import strongest_periods, typical_step  # noqa: F401

find_cycles = strongest_periods
