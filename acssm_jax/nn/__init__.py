"""Flax modules: the two models and their parts."""
