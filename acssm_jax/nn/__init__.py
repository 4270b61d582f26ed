"""Flax modules: the two models, and the exact layer for other networks."""

from acssm_jax.core.levels import LEVELS
from acssm_jax.nn.amortized import AmortizedModel
from acssm_jax.nn.batch import Answers, Context, Prediction, Queries, from_grid
from acssm_jax.nn.exact import ExactModel
from acssm_jax.nn.exact_layers import ExactLayer

__all__ = [
    "LEVELS",
    "AmortizedModel",
    "Answers",
    "Context",
    "ExactLayer",
    "ExactModel",
    "Prediction",
    "Queries",
    "from_grid",
]
