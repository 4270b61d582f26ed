"""`python -m acssm_jax` is the `acssm` command."""

from acssm_jax.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
