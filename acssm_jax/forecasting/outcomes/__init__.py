"""One outcome for each series, a class or a number, predicted from the series so far.

A series passes these stages, in order:

1. `features`: a fixed number of summaries of its rows so far.
2. `linear` and `trees`: additive models and boosted trees, which predict the `targets`.
3. `calibration`: blends their predictions, and gives a number its quantiles.

`OutcomeModel` runs the stages, with NumPy alone. `fitting` learns them by cross-fitting, with
scikit-learn and SciPy, and `scores` reports how they did on held-out series.
"""

from acssm_jax.forecasting.outcomes.fitting import fit_outcome
from acssm_jax.forecasting.outcomes.model import OutcomeModel, PredictedOutcome
from acssm_jax.forecasting.outcomes.scores import describe_outcome_scores

__all__ = ["OutcomeModel", "PredictedOutcome", "describe_outcome_scores", "fit_outcome"]
