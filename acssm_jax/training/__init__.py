"""Training a Flax model: `loop` runs epochs of `step`, with `optimizers` and `checkpoints`."""
