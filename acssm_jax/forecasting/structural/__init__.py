"""The default table model: an ensemble of Kalman filters, which two networks correct.

A table passes through these stages, and each imports only those before it:

    events        holidays, named events, days of the month and dates, as covariates
    histories     the series as the later stages read them
    sampling      which rows are held out, and which forecasts are trained on and scored
    scales        each variable's unit, and its plain and logarithmic views
    effects       the covariates' effects, pooled over the series
    filters       the Kalman filters, which follow trend and seasonality
    ensemble      the filters' forecasts, weighted by their evidence
    lookback      the recent observations that features look up
    network       how a network corrects a forecast, as quantiles
    readings      what the pretrained prior reads off them, which is the same for every table
    prior         its weights, its features, and the forecast that it hands on
    features      what the table's own network reads
    calibration   the network's blend weight, and the prediction intervals' conformal factors
    forecaster    the stages above as one function, from histories to quantiles
    cold_start    forecasts for a series with no history, from its static covariates
    training      fitting that function, and validating it
    model         forecasts, imputations and constraints together

`components` takes a forecast apart, `online` and `filter_states` keep a stream's state, and
`saving` names the arrays of a saved model. `predictor` offers all this to `FittedModel`, and
`fitting` is where a fit starts. Predicting does not load JAX.
"""
