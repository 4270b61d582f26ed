"""Score the default table model on fev-bench: python -m experiments.fev_bench --help."""

from experiments.fev_bench.command import main

main()
