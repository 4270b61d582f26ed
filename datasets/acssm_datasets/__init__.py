"""Builders for the benchmarks."""
