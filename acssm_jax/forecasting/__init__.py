"""Models of tables: from `fit` to a frame of forecasts.

A table passes through these modules, in this order:

1. `api`: `fit` has `acssm_jax.tables` read it.
2. `fitting` checks the options, and hands it to the chosen kind of model: `structural/`, which is
   the default, or `neural/`. The default one brings in `imputation/` and `outcomes/`.
3. Each kind learns the variables' `constraints`, and returns a `predictor.Predictor`.
   If variables have `bounds`, it is fitted on their scales, and wrapped to give the user's units.
4. `storage` saves that, under the keys of `saved`. `score_text` prints its scores.

The `FittedModel` of `fitted` wraps the predictor. Each of its methods goes through:

1. `reading`, which reads the history as the fit's table was read;
2. `queries`, which turns a horizon, a grid or a table of times into a `QuerySet`;
3. the predictor, which answers that with a `Forecast`;
4. `results`, which makes a frame of it, or `plots`, which draws it.

`anomalies` checks a history against the forecast of each of its values.
`evaluation` scores a model and backtests it. `stream` takes rows as they come, into the state of
`online`, by way of `online_aggregation` if they are events.
`checks` and `destinations` refuse bad requests and paths, and `notes` tells the user.
`distributed/` takes a Dask frame or a folder through the same steps, a partition at a time.

A new kind of model is a package here that implements `Predictor`. Name it in `storage.KINDS`, and
have `fitting` call it.
"""
