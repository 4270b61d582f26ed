"""Compare the default table model with its rivals: python -m experiments.tables --help."""

from experiments.tables.command import main

main()
