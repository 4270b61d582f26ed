"""Batching, hiding, the training loop, checkpoints and scores."""
