"""`python -m experiments.prior`."""

from experiments.prior.command import main

main()
