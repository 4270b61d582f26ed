"""The model of one variable: a variogram, a regression for each smoother, and their mixture."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.imputation.context import (
    BROAD,
    CLOSEST_PARTNERS,
    KRIGING,
    SMOOTHERS,
    Context,
)
from acssm_jax.forecasting.imputation.design import input_count, regressor_count
from acssm_jax.forecasting.imputation.regression import (
    Explained,
    Regression,
    clarity,
    explain,
    fit_regression,
    no_regression,
)
from acssm_jax.forecasting.imputation.ridge import Evidence, ridge
from acssm_jax.forecasting.imputation.survey import Survey

# The situations of a cell: its closest partners are clear or not, and it is near an end or not.
SITUATIONS = 4
# A variable that its partners determine is still given this share of kriging's deviation.
LEAST_DEVIATION = 0.1
# In deviations. A larger term has no more effect on the answer.
LARGEST_TERM = 20.0
# The network is told which variable a cell belongs to, by a code of at most this many numbers.
CODE_SIZE = 16
RESOLUTION = 2.0**-10


class Guesses(NamedTuple):
    """Cells of any variables, with what the network reads.

    Attributes:
        base: the mixture of the regressions. It is in the user's units, like the next five.
        scale: roughly the standard deviation of its error.
        kriged: kriging without a regression.
        repeated: a value that many neighbours share, or NaN.
        deviation: `scale` in the unit of the cell's context.
        terms: other guesses less the base, and the parts of a regression, over `scale`.
    """

    variable: Int[np.ndarray, " cell"]
    base: Float[np.ndarray, " cell"]
    scale: Float[np.ndarray, " cell"]
    line: Float[np.ndarray, " cell"]
    previous: Float[np.ndarray, " cell"]
    kriged: Float[np.ndarray, " cell"]
    repeated: Float[np.ndarray, " cell"]
    deviation: Float[np.ndarray, " cell"]
    distance: Float[np.ndarray, " cell"]
    two_sided: Bool[np.ndarray, " cell"]
    terms: Float[np.ndarray, "cell term"]
    features: Float[np.ndarray, "cell feature"]


class VariableModel(NamedTuple):
    """`mixture` holds the share of the broad mean's regression in each situation."""

    amplitudes: Float[np.ndarray, " term"]
    mixture: Float[np.ndarray, " situation"]
    regressions: tuple[Regression, ...]

    def guesses(self, variable: int, variables: int, context: Context) -> Guesses:
        """Apply the model to contexts of its variable, which is one of so many."""
        parts = [explain(each, context, index) for index, each in enumerate(self.regressions)]
        main, estimates = parts[KRIGING], _estimates(context, parts)
        share = (_situations(context) @ self.mixture).clip(0, 1)
        base = (1 - share) * estimates[:, KRIGING] + share * estimates[:, BROAD]
        deviation = context.deviation * np.maximum(np.sqrt(main.unexplained), LEAST_DEVIATION)
        line = np.zeros_like(base)
        others = np.column_stack([line, context.smoothed, estimates, context.guesses])
        terms = np.column_stack([others - base[:, None], main.design, main.products, main.partners])
        terms = (terms / deviation[:, None]).clip(-LARGEST_TERM, LARGEST_TERM)
        features = [
            np.arcsinh(terms),
            np.arcsinh(context.partners[:, KRIGING] / context.deviation[:, None]),
            np.log(main.unexplained),
            share,
            context.revealed,
            context.inputs,
            context.features,
            np.tile(_code(variable, variables), (len(base), 1)),
        ]
        return Guesses(
            variable=np.full(len(base), variable),
            base=context.line + context.unit * base,
            scale=context.unit * deviation,
            line=context.line,
            previous=context.previous,
            kriged=context.line + context.unit * context.smoothed[:, KRIGING],
            repeated=context.repeated,
            deviation=deviation,
            distance=context.distance,
            two_sided=context.two_sided,
            terms=coarse(terms),
            features=coarse(np.column_stack(features)),
        )


def coarse(values: np.ndarray) -> np.ndarray:
    """Round what the network reads.

    Training would blow up a difference in the last bit, such as a change of unit leaves, into a
    different network.
    """
    return (np.round(values / RESOLUTION) * RESOLUTION).astype(np.float32)


def kriging_alone(amplitudes: Float[np.ndarray, " term"], survey: Survey) -> VariableModel:
    """The model of a variable of which no cell could be hidden."""
    nothing = no_regression(regressor_count(survey), input_count(survey), survey.partners.shape[1])
    return VariableModel(amplitudes, np.zeros(SITUATIONS), (nothing,) * len(SMOOTHERS))


def fit_variable(
    amplitudes: Float[np.ndarray, " term"],
    context: Context,
    truth: Float[np.ndarray, " cell"],
    evidence: Evidence,
) -> VariableModel:
    """Fit to hidden cells, whose `truth` is in the terms of their contexts."""
    fits = [fit_regression(context, smoother, truth, evidence) for smoother in SMOOTHERS]
    regressions, parts = zip(*fits, strict=True)
    kriging, broad = _estimates(context, parts).T
    inputs, error = _situations(context) * (broad - kriging)[:, None], truth - kriging
    return VariableModel(amplitudes, ridge(inputs, error, evidence.robust_to(error)), regressions)


def _estimates(context: Context, parts: Sequence[Explained]) -> Float[np.ndarray, "cell smoother"]:
    return context.smoothed + np.column_stack([part.total for part in parts])


def _situations(context: Context) -> Float[np.ndarray, "cell situation"]:
    """How far each cell is in each situation. The shares add up to one."""
    clear, near = clarity(context, BROAD, CLOSEST_PARTNERS), 2 / (2 + context.distance)
    return np.column_stack([a * b for a in (clear, 1 - clear) for b in (near, 1 - near)])


def _code(variable: int, variables: int) -> Float[np.ndarray, " code"]:
    if variables <= CODE_SIZE:
        return np.eye(variables)[variable]
    return np.cos(variable * np.arange(1.0, CODE_SIZE + 1) ** 1.5)
