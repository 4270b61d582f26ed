"""ALIAS."""

from acssm_jax.series.ragged import Panel as Panel
