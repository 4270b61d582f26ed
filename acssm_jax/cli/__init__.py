"""The `acssm` command: flags, subcommands and printing."""
