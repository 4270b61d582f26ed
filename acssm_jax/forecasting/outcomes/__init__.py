"""One outcome for each series, a class or a number, predicted from the series so far.

Fitting imports scikit-learn. A fitted model is plain arrays, and predicts with NumPy alone.
"""

from acssm_jax.forecasting.outcomes.fitting import fit_outcome
from acssm_jax.forecasting.outcomes.model import OutcomeModel, Predicted
from acssm_jax.forecasting.outcomes.scores import describe_outcome_scores

__all__ = ["OutcomeModel", "Predicted", "describe_outcome_scores", "fit_outcome"]
