"""Explaining a smoother's error by the innovations of the regressors and the other variables.

There are three steps, each on what the one before left over. The regressors enter by ridge
regression. The partners enter by Gaussian conditioning, so that where one is missing the others
take up its part. Their products enter by ridge regression again, where the partners are observed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from acssm_jax.forecasting.gaps.context import CURVED_PARTNERS, Context

# Ridge penalties, in cells of evidence for a coefficient of zero. Cross-validation picks one.
PENALTIES = np.array([0.1, 3.0, 30.0, 300.0, 1e4, 1e9])
FOLDS = 4
# The prior that partners are unrelated counts as this many cells.
UNRELATED_COUNT = 3.0
EM_ITERATIONS, MOST_EM_CELLS = 6, 2000
# An error of more than this many mean errors counts for less (Huber, 1964).
OUTLIER = 2.0
TINY = 1e-12


class Regression(NamedTuple):
    """One variable's coefficients for one smoother. A `column` is the variable or a partner."""

    design: Float[np.ndarray, "regressor column"]
    covariance: Float[np.ndarray, "column column"]
    products: Float[np.ndarray, " product"]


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
    wanted: slice,
) -> tuple[Float[np.ndarray, "cell seen wanted"], Float[np.ndarray, "cell seen wanted"]]:
    """Gaussian conditioning of some columns on measurements of the last `seen` ones.

    A column `x` of variance `s` is measured as `r x + noise`, where `r` is `revealed` and the noise
    has the variance `r (1 - r + blur) s`. Without blur, that is how `x`'s expectation given a share
    `r` of its variance is distributed.

    Returns:
        The gains, and the measurements' covariance with the wanted columns.
    """
    seen = slice(len(covariance) - revealed.shape[1], None)
    matrix = covariance[seen, seen] * revealed[:, :, None] * revealed[:, None, :]
    diagonal = np.arange(revealed.shape[1])
    noise = revealed * (1 - revealed + blur) + 1e-9
    matrix[:, diagonal, diagonal] += noise * covariance.diagonal()[seen]
    cross = revealed[:, :, None] * covariance[seen, wanted]
    return np.linalg.solve(matrix, cross), cross


def explain(regression: Regression, context: Context, smoother: int) -> Explained:
    """Predict the error of one smoother."""
    expected = context.design[:, smoother] @ regression.design
    surprise = context.partners[:, smoother] - context.revealed * expected[:, 1:]
    gain, cross = gains(regression.covariance, context.revealed, context.blur[:, smoother], _OWN)
    unexplained = 1 - (gain * cross).sum(axis=(1, 2)) / regression.covariance[0, 0]
    curved = _products(context, smoother) @ regression.products
    return Explained(expected[:, 0], gain[..., 0] * surprise, curved, unexplained.clip(1e-6, 1))


_OWN = slice(1)


def _products(context: Context, smoother: int) -> Float[np.ndarray, "cell product"]:
    """The products' innovations, faded out where one of their factors is missing."""
    clear = context.revealed / (1 + context.blur[:, smoother])
    return context.products[:, smoother] * clear[:, :CURVED_PARTNERS].prod(axis=1)[:, None] ** 2


def fit_regression(
    context: Context,
    smoother: int,
    truth: Float[np.ndarray, " cell"],
    fold: np.ndarray,
    distinct: float,
) -> Regression:
    """Fit to hidden cells, of which a share is `distinct`. Cells of one `fold` lie together."""
    error = truth - context.smoothed[:, smoother]
    # Between equal weights and those of generalised least squares, since long gaps matter most.
    weights = 1 / context.deviation
    weights = _robust(weights, error) * (context.unit > 1e-90)
    design, partners = context.design[:, smoother], context.partners[:, smoother]
    coefficients = [_ridge(design, error, weights, fold, distinct)]
    for partner, revealed in zip(partners.T, context.revealed.T, strict=True):
        coefficients.append(_ridge(design, partner, weights * revealed**2, fold, distinct))
    linear = np.column_stack(coefficients)
    revealed = np.pad(context.revealed, ((0, 0), (1, 0)), constant_values=1)
    blur = np.pad(context.blur[:, smoother], ((0, 0), (1, 0)))
    surprise = np.column_stack([error, partners]) - revealed * (design @ linear)
    covariance = _covariance(surprise * weights[:, None], revealed, blur, distinct)
    regression = Regression(linear, covariance, np.zeros(context.products.shape[-1]))
    explained = explain(regression, context, smoother)
    left = error - explained.total
    weights = _robust(weights, left)
    curved = _ridge(_products(context, smoother), left, weights, fold, distinct)
    return regression._replace(products=curved)


def _robust(weights: np.ndarray, error: np.ndarray) -> Float[np.ndarray, " cell"]:
    """Lower the weights of outliers. A weight multiplies an error before it is squared."""
    size = abs(error * weights)
    usual = OUTLIER * np.minimum(size, np.quantile(size, 0.95)).mean() + TINY
    return (
        weights
        * np.sqrt(usual / np.maximum(size, usual))
        * np.minimum(1, 10 * usual / (size + TINY)) ** 0.5
    )


def _ridge(
    inputs: Float[np.ndarray, "cell input"],
    target: Float[np.ndarray, " cell"],
    weights: Float[np.ndarray, " cell"],
    fold: np.ndarray,
    distinct: float,
) -> Float[np.ndarray, " input"]:
    """Weighted ridge regression, with the penalty that does best on folds left out."""
    inputs, target = inputs * weights[:, None], target * weights
    size = inputs.shape[1]
    power = (inputs**2).mean(axis=0)
    if not power.sum() > TINY * (weights**2).mean():
        return np.zeros(size)
    # An input that kriging already accounts for has tiny innovations, and must not be blown up.
    penalties = PENALTIES[:, None, None] / distinct * np.diag(power + 0.01 * power.mean())
    parts = [(inputs[fold == k], target[fold == k]) for k in range(FOLDS)]
    grams = np.array([part.T @ part for part, _ in parts])
    moments = np.array([part.T @ wanted for part, wanted in parts])[..., None]
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    tried = np.linalg.solve(gram - grams + penalties[:, None], moment - moments)
    losses = (tried * (grams @ tried - 2 * moments)).sum(axis=(1, 2, 3))
    # Averaging by the likelihood is steadier than taking the best.
    noise = max(((target**2).sum() + losses.min()) / len(target), TINY * (weights**2).mean())
    belief = np.exp((losses.min() - losses) * distinct / (4 * noise))
    return belief @ np.linalg.solve(gram + penalties, moment)[..., 0] / belief.sum()


def _covariance(
    measured: Float[np.ndarray, "cell column"],
    revealed: Float[np.ndarray, "cell column"],
    blur: Float[np.ndarray, "cell column"],
    distinct: float,
) -> Float[np.ndarray, "column column"]:
    """The columns' covariance by expectation maximisation, under the measurements of `gains`."""
    count, size = measured.shape
    variance = ((measured * revealed) ** 2).sum(axis=0) / ((revealed**3).sum(axis=0) + 1e-3)
    prior = np.diag(np.where(variance > TINY, variance, 1))
    if size == 1:
        return prior
    share = UNRELATED_COUNT / (UNRELATED_COUNT + count * distinct)
    some = slice(None, None, -(-count // MOST_EM_CELLS))
    measured, revealed, blur = measured[some], revealed[some], blur[some]
    covariance = prior
    for _ in range(EM_ITERATIONS):
        gain, cross = gains(covariance, revealed, blur, slice(None))
        mean = (measured[:, None] @ gain)[:, 0]
        learned = gain.reshape(-1, size).T @ cross.reshape(-1, size)
        covariance = covariance + (mean.T @ mean - learned) / len(mean)
        covariance = (1 - share) * (covariance + covariance.T) / 2 + share * prior
    return covariance
