"""The cases that `experiments.benchmark` times, and how it times them."""
