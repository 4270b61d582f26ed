"""Compare the default table model with its baselines: python -m experiments.tables --help."""

from experiments.tables.command import main

main()
