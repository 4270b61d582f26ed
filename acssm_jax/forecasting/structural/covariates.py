"""ALIAS."""

from acssm_jax.forecasting.covariates import *  # noqa: F403
