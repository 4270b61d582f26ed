"""Explaining a smoother's error by the innovations of the regressors and the other variables.

There are three steps, each on what the one before left over. The regressors enter by ridge
regression. The partners enter by Gaussian conditioning, so that where one is missing the others
take up its part. Their products enter by ridge regression again, where the partners are observed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from acssm_jax.forecasting.gaps import products
from acssm_jax.forecasting.gaps.context import Context
from acssm_jax.forecasting.gaps.ridge import DEPENDENT_CELLS, TINY, Evidence, ridge

# Products enter in stages of this many partners, so that a missing third spares those of two.
STAGES = (2, products.MOST_PARTNERS)
# The prior that partners are unrelated counts as this many cells.
UNRELATED_COUNT = 3.0
# With fewer distinct cells than this, a relation to the partners has to prove itself first.
TRUSTED_CELLS = 1000
# With fewer than this there are no products.
FEWEST_FOR_PRODUCTS = 100
EM_ITERATIONS, MOST_EM_CELLS = 6, 2000
# The least noise of a measurement, and the least share of a variance that is left unexplained.
JITTER = 1e-6


class Regression(NamedTuple):
    """One variable's coefficients for one smoother. A `column` is the variable or a partner."""

    design: Float[np.ndarray, "regressor column"]
    covariance: Float[np.ndarray, "column column"]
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


def gains(
    covariance: Float[np.ndarray, "column column"],
    revealed: Float[np.ndarray, "cell seen"],
    blur: Float[np.ndarray, "cell seen"],
    wanted: int,
) -> tuple[Float[np.ndarray, "cell seen wanted"], Float[np.ndarray, "cell seen wanted"]]:
    """Gaussian conditioning of the first `wanted` columns on measurements of the last `seen` ones.

    A column `x` of variance `s` is measured as `r x + noise`, where `r` is `revealed` and the noise
    has the variance `r (1 - r + blur) s`. Without blur, that is how `x`'s expectation given a share
    `r` of its variance is distributed.

    Returns:
        The gains, and the measurements' covariance with the wanted columns.
    """
    seen = slice(len(covariance) - revealed.shape[1], None)
    matrix = covariance[seen, seen] * revealed[:, :, None] * revealed[:, None, :]
    diagonal = np.arange(revealed.shape[1])
    noise = revealed * (1 - revealed + blur) + JITTER
    matrix[:, diagonal, diagonal] += noise * covariance.diagonal()[seen]
    cross = revealed[:, :, None] * covariance[seen, :wanted]
    return np.linalg.solve(matrix, cross), cross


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
    gain, cross = gains(regression.covariance, context.revealed, context.blur[:, smoother], 1)
    unexplained = 1 - (gain * cross).sum(axis=(1, 2)) / regression.covariance[0, 0]
    by_partner = gain[..., 0] * surprise
    total = linear = expected[:, 0] + by_partner.sum(axis=1)
    for partners, coefficients in zip(STAGES, regression.products, strict=False):
        total = total + _stage_inputs(context, smoother, partners, total) @ coefficients
    return Explained(expected[:, 0], by_partner, total - linear, unexplained.clip(JITTER, 1))


def no_regression(regressors: int, inputs: int, partners: int) -> Regression:
    """The regression that explains nothing."""
    curved = np.zeros((len(STAGES), 1 + len(products.terms(inputs, partners))))
    return Regression(np.zeros((regressors, 1 + partners)), np.eye(1 + partners), curved)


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
    surprise = (measured - revealed * (design @ linear)) * evidence.weights[:, None]
    covariance = fit_covariance(surprise, revealed, blur, evidence.distinct_share)
    distinct = len(error) * evidence.distinct_share
    if distinct < TRUSTED_CELLS and len(covariance) > 1:
        trust = _trust(surprise, revealed, blur, evidence)
        covariance[0, 1:] *= trust
        covariance[1:, 0] *= trust
    explained = explain(Regression(linear, covariance, np.zeros((0, 0))), context, smoother)
    curved = np.zeros((len(STAGES), 1 + context.products.shape[-1]))
    if distinct >= FEWEST_FOR_PRODUCTS and context.products.size:
        for stage, partners in enumerate(STAGES):
            inputs = _stage_inputs(context, smoother, partners, explained.total)
            left = error - explained.total
            clear = evidence.times(clarity(context, smoother, partners)).robust_to(left)
            curved[stage] = _fit_stage(inputs, left, clear)
            explained = explained._replace(products=explained.products + inputs @ curved[stage])
    return Regression(linear, covariance, curved), explained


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


def _trust(
    measured: Float[np.ndarray, "cell column"],
    revealed: Float[np.ndarray, "cell column"],
    blur: Float[np.ndarray, "cell column"],
    evidence: Evidence,
) -> float:
    """How much of what the partners explain in each half of the cells holds in the other half.

    That is the slope of the errors on their predictions, less what chance could have given.
    """
    first_half, predicted = evidence.fold % 2 == 0, np.zeros(len(measured))
    for half in (first_half, ~first_half) if 0 < first_half.mean() < 1 else ():
        covariance = fit_covariance(
            measured[~half], revealed[~half], blur[~half], evidence.distinct_share
        )
        gain, _ = gains(covariance, revealed[half, 1:], blur[half, 1:], 1)
        predicted[half] = (gain[..., 0] * measured[half, 1:]).sum(axis=1)
    agreement = predicted * measured[:, 0]
    if agreement.sum() <= TINY:
        return 0.0
    chance = DEPENDENT_CELLS * agreement.var() * len(agreement) / evidence.distinct_share
    slope = agreement.sum() / (predicted @ predicted)
    return float(min(slope, 1) / (1 + chance / agreement.sum() ** 2))


def fit_covariance(
    measured: Float[np.ndarray, "cell column"],
    revealed: Float[np.ndarray, "cell column"],
    blur: Float[np.ndarray, "cell column"],
    distinct_share: float,
) -> Float[np.ndarray, "column column"]:
    """The columns' covariance by expectation maximisation, under the measurements of `gains`."""
    count, size = measured.shape
    variance = ((measured * revealed) ** 2).sum(axis=0) / ((revealed**3).sum(axis=0) + JITTER)
    covariance = prior = np.diag(np.where(variance > TINY, variance, 1))
    share = UNRELATED_COUNT / (UNRELATED_COUNT + count * distinct_share)
    some = slice(None, None, 1 + count // MOST_EM_CELLS)
    measured, revealed, blur = measured[some], revealed[some], blur[some]
    for _ in range(EM_ITERATIONS if size > 1 else 0):
        gain, cross = gains(covariance, revealed, blur, size)
        mean = (measured[:, None] @ gain)[:, 0]
        learned = gain.reshape(-1, size).T @ cross.reshape(-1, size)
        covariance = covariance + (mean.T @ mean - learned) / len(mean)
        covariance = (1 - share) * (covariance + covariance.T) / 2 + share * prior
    return covariance
