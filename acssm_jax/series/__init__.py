"""Ragged series on the host, in NumPy.

`ragged` is the container. `scaling` and `seasonality` measure series, `splits` and `masking` set
tasks on them, `batching` pads those for a Flax model, and `baselines` answers them naively.
"""
