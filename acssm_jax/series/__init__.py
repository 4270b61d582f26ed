"""Ragged series on the host: scaling, cycles, hiding, batching, baselines and scores."""
