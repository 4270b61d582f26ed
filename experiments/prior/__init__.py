"""Pretraining the forecaster's prior, on simulated tables alone.

`processes` draws random paths, `simulator` makes tables of them, `examples` forecasts those as a
fit would, and `command` trains and writes the weights. `ablation` measures what they are worth.
"""
