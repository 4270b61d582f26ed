"""The paper's experiments, the benchmark and the results table."""
