"""Another name for `acssm_jax.tables`, kept for the programs that import from it."""

from acssm_jax.tables import *  # noqa: F403
from acssm_jax.tables import __all__ as __all__
