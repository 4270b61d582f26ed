"""Imputation: a missing value from both sides of its gap, and from the other columns.

A cell is one variable of one series at one time. It passes these stages, in order:

1. `covariates`: which other variables, covariates and harmonics are read.
2. `kriging`: a Gaussian process in time, conditioned on the cell's neighbours.
3. `features`: what kriging misses in the other columns at the same rows.
4. `regression`: corrects kriging by those misses, and uses `cokriging` for the other variables.
5. `network`: weighs the estimates so far, and states quantiles.
6. `calibration`: blends the median with simpler estimates, and scales the prediction intervals.

`Imputer` runs the stages, with the numbers in `settings`. `fitting` learns them from a
`training_set` of cells that it masks. See docs/explanations/imputation.md.
"""

from acssm_jax.forecasting.imputation.fitting import DeferredImputer, fit_imputer
from acssm_jax.forecasting.imputation.imputer import Imputer

__all__ = ["DeferredImputer", "Imputer", "fit_imputer"]
