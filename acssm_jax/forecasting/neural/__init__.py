"""The exact and the amortized model on tables. Only this package of `forecasting` loads JAX.

`fitting` takes a table through these stages:

1. `preprocessing` puts its times and values into a network's units, and `covariates` makes
   the columns that enter its control.
2. `episodes` holds rows out, and draws the masked windows that `acssm_jax.training` trains on.
3. `postprocessing` takes the network's output back to the user's units and constraints, and falls
   back on a `random_walk` where a series is unlike any in training.
4. `calibration` fits the prediction intervals and the copula to the held-out rows.
5. `scoring` scores those rows beside naive baselines.

Out comes the `predictor`, which `saving` turns into arrays, and whose streams are in `online`.
"""
