"""From a table to forecasts: fitting, validation, calibration, streams, storage and plots."""
