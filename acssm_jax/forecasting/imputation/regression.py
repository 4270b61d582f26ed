"""Explaining a smoother's error by the innovations of the regressors and the other variables.

There are three steps, each on what the one before left over. The regressors enter by ridge
regression. The partners enter by Gaussian conditioning, so that where one is missing the others
take up its part. Their products enter by ridge regression again, where the partners are observed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from acssm_jax.forecasting.imputation import products
from acssm_jax.forecasting.imputation.cokriging import Measured, condition, fit_covariances
from acssm_jax.forecasting.imputation.context import Context
from acssm_jax.forecasting.imputation.ridge import Evidence, ridge

# Products enter in stages of this many partners, so that a missing third spares those of two.
STAGES = (2, products.MOST_PARTNERS)
# With fewer distinct cells than this there are no products.
FEWEST_FOR_PRODUCTS = 100


class Regression(NamedTuple):
    """One variable's coefficients for one smoother. A `column` is the variable or a partner."""

    design: Float[np.ndarray, "regressor column"]
    covariances: Float[np.ndarray, "2 column column"]
    products: Float[np.ndarray, "stage 1+product"]


class Explained(NamedTuple):
    """The parts of a smoother's error that each step explains."""

    design: Float[np.ndarray, " cell"]
    partners: Float[np.ndarray, "cell partner"]
    products: Float[np.ndarray, " cell"]
    # The share of the variance that the partners leave.
    unexplained: Float[np.ndarray, " cell"]

    @property
    def total(self) -> Float[np.ndarray, " cell"]:
        """The sum of the parts."""
        return self.design + self.partners.sum(axis=1) + self.products


def clarity(context: Context, smoother: int, partners: int) -> Float[np.ndarray, " cell"]:
    """1 where the first few `partners` are observed at the cell and its neighbours, down to 0."""
    clear = context.revealed[:, :partners] / (1 + context.blur[:, smoother, :partners])
    return clear.prod(axis=1) ** 2


def _stage_inputs(
    context: Context, smoother: int, partners: int, so_far: Float[np.ndarray, " cell"]
) -> Float[np.ndarray, "cell 1+product"]:
    """What was explained so far and the products of a stage's partners, as those are clear."""
    used = len(products.terms(context.inputs.shape[1], min(partners, context.revealed.shape[1])))
    inputs = np.column_stack([so_far, context.products[:, smoother]])
    inputs[:, 1 + used :] = 0
    return inputs * clarity(context, smoother, partners)[:, None]


def explain(regression: Regression, context: Context, smoother: int) -> Explained:
    """Predict the error of one smoother."""
    expected = context.design[:, smoother] @ regression.design
    surprise = context.partners[:, smoother] - context.revealed * expected[:, 1:]
    measured = Measured(surprise, context.revealed, context.blur[:, smoother])
    by_partner, unexplained = condition(regression.covariances, measured, context.distance)
    total = linear = expected[:, 0] + by_partner.sum(axis=1)
    for partners, coefficients in zip(STAGES, regression.products, strict=True):
        total = total + _stage_inputs(context, smoother, partners, total) @ coefficients
    return Explained(expected[:, 0], by_partner, total - linear, unexplained)


def no_regression(regressors: int, inputs: int, partners: int) -> Regression:
    """The regression that explains nothing."""
    curved = np.zeros((len(STAGES), 1 + len(products.terms(inputs, partners))))
    unrelated = np.array([np.eye(1 + partners)] * 2)
    return Regression(np.zeros((regressors, 1 + partners)), unrelated, curved)


def fit_regression(
    context: Context, smoother: int, truth: Float[np.ndarray, " cell"], evidence: Evidence
) -> tuple[Regression, Explained]:
    """Fit to hidden cells. Also return what the regression explains of them."""
    error = truth - context.smoothed[:, smoother]
    evidence = evidence.robust_to(error)
    design = context.design[:, smoother]
    measured = np.column_stack([error, context.partners[:, smoother]])
    revealed = np.pad(context.revealed, ((0, 0), (1, 0)), constant_values=1)
    blur = np.pad(context.blur[:, smoother], ((0, 0), (1, 0)))
    linear = np.column_stack(
        [
            ridge(design, column, evidence.times(share**2))
            for column, share in zip(measured.T, revealed.T, strict=True)
        ]
    )
    surprise = Measured(measured - revealed * (design @ linear), revealed, blur)
    covariances = fit_covariances(surprise, context.distance, evidence)
    curved = np.zeros((len(STAGES), 1 + context.products.shape[-1]))
    explained = explain(Regression(linear, covariances, curved), context, smoother)
    if len(error) * evidence.distinct_share >= FEWEST_FOR_PRODUCTS and context.products.size:
        for stage, partners in enumerate(STAGES):
            inputs = _stage_inputs(context, smoother, partners, explained.total)
            left = error - explained.total
            clear = evidence.times(clarity(context, smoother, partners)).robust_to(left)
            curved[stage] = _fit_stage(inputs, left, clear)
            explained = explained._replace(products=explained.products + inputs @ curved[stage])
    return Regression(linear, covariances, curved), explained


def _fit_stage(
    inputs: Float[np.ndarray, "cell 1+product"], left: Float[np.ndarray, " cell"], clear: Evidence
) -> Float[np.ndarray, " 1+product"]:
    """Products may take the place of what was explained so far, but may not amplify it.

    That was fitted to the same cells, so more of it would only undo its shrinkage.
    """
    coefficients = ridge(inputs, left, clear)
    if coefficients[0] > 0:
        return np.append(0, ridge(inputs[:, 1:], left, clear))
    return coefficients
