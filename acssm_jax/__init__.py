"""ACSSM for irregular time series, in JAX."""
