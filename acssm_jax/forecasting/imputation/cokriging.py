"""Gaussian conditioning on partners that may be partly missing, and learning their covariance.

Column 0 is the variable's own innovation, and the others are its partners'. Those vary with their
noise across a short gap and with their signal across a long one, so each has its covariance. A
cell's `farness`, from 0 to 1, says how much of the second it gets.
"""

from typing import Final, NamedTuple

import numpy as np
from jaxtyping import Float

from acssm_jax.series.records import take
from acssm_jax.stats.ridge import DEPENDENT_ROWS, TINY, RowWeights

# The prior that partners are unrelated counts as this many cells.
UNRELATED_COUNT = 3.0
# In distinct cells: how many near or far ones earn a covariance of their own, and below how many
# a relation to the partners has to prove itself first.
FEWEST_FOR_OWN, FEWEST_UNSHRUNK = 100, 1000
EM_ITERATIONS, MOST_EM_CELLS = 5, 1500
# The least noise of a measurement, as a share of its column's variance.
JITTER: Final = 1e-6


class NoisyColumns(NamedTuple):
    """Columns as they are seen.

    A column `x` of variance `s` is measured as `r x + noise`, where `r` is `revealed` and the noise
    has the variance `r (1 - r + blur) s`. Without blur, that is how `x`'s expectation given a share
    `r` of its variance is distributed.
    """

    values: Float[np.ndarray, "cell seen"]
    revealed: Float[np.ndarray, "cell seen"]
    blur: Float[np.ndarray, "cell seen"]


def _gains(
    covariance: Float[np.ndarray, "*cell column column"], measured: NoisyColumns, wanted: int
) -> tuple[Float[np.ndarray, "cell seen wanted"], Float[np.ndarray, "cell seen wanted"]]:
    """Condition the first `wanted` columns on measurements of the last `seen` ones.

    Returns:
        The gains, and the measurements' covariance with the wanted columns.
    """
    _, revealed, blur = measured
    seen = slice(covariance.shape[-1] - revealed.shape[1], None)
    among_seen, diagonal = covariance[..., seen, seen], np.arange(revealed.shape[1])
    matrix = among_seen * revealed[:, :, None] * revealed[:, None, :]
    noise = revealed * (1 - revealed + blur) + JITTER
    matrix[:, diagonal, diagonal] += noise * among_seen[..., diagonal, diagonal]
    cross = revealed[:, :, None] * covariance[..., seen, :wanted]
    return np.linalg.solve(matrix, cross), cross


def condition(
    covariances: Float[np.ndarray, "2 column column"],
    partners: NoisyColumns,
    farness: Float[np.ndarray, " cell"],
) -> tuple[Float[np.ndarray, "cell partner"], Float[np.ndarray, " cell"]]:
    """Each partner's part of the expected innovation, and the share of variance that is left."""
    near, far = covariances
    covariance = near + farness[:, None, None] * (far - near)
    gain, cross = _gains(covariance, partners, 1)
    unexplained = 1 - (gain * cross).sum(axis=(1, 2)) / covariance[:, 0, 0]
    return gain[..., 0] * partners.values, unexplained.clip(JITTER, 1)


def fit_covariances(
    measured: NoisyColumns, farness: Float[np.ndarray, " cell"], rows: RowWeights
) -> Float[np.ndarray, "2 column column"]:
    """The covariances near to an observation and far from one."""
    share = rows.distinct_share
    measured = measured._replace(values=measured.values * rows.weights[:, None])
    is_far = farness > 0.5
    if min(is_far.sum(), (~is_far).sum()) * share >= FEWEST_FOR_OWN:
        fitted = [fit_covariance(take(measured, part), share) for part in (~is_far, is_far)]
    else:
        fitted = [fit_covariance(measured, share)] * 2
    covariances = np.array(fitted)
    if len(farness) * share < FEWEST_UNSHRUNK and measured.values.shape[1] > 1:
        shrinkage = _shrinkage(measured, rows)
        covariances[:, 0, 1:] *= shrinkage
        covariances[:, 1:, 0] *= shrinkage
    return covariances


def fit_covariance(
    measured: NoisyColumns, distinct_share: float
) -> Float[np.ndarray, "column column"]:
    """The covariance of all columns, by expectation maximisation."""
    count, size = measured.values.shape
    squares = ((measured.values * measured.revealed) ** 2).sum(axis=0)
    variance = squares / ((measured.revealed**3).sum(axis=0) + JITTER)
    covariance = prior = np.diag(np.where(variance > TINY, variance, 1))
    prior_share = UNRELATED_COUNT / (UNRELATED_COUNT + count * distinct_share)
    measured = take(measured, slice(None, None, 1 + count // MOST_EM_CELLS))
    for _ in range(EM_ITERATIONS if size > 1 else 0):
        gain, cross = _gains(covariance, measured, size)
        mean = (measured.values[:, None] @ gain)[:, 0]
        learned = gain.reshape(-1, size).T @ cross.reshape(-1, size)
        covariance = covariance + (mean.T @ mean - learned) / len(mean)
        covariance = (1 - prior_share) * (covariance + covariance.T) / 2 + prior_share * prior
    return covariance


def _shrinkage(measured: NoisyColumns, rows: RowWeights) -> float:
    """How much of what the partners explain in each half of the cells holds in the other half.

    That is the slope of the innovations on their predictions, less what chance could have given.
    """
    first_half, predicted = rows.fold % 2 == 0, np.zeros(len(rows.fold))
    if first_half.all() or not first_half.any():
        return 0.0
    for half in (first_half, ~first_half):
        covariance = fit_covariance(take(measured, ~half), rows.distinct_share)
        partners = NoisyColumns._make(field[half, 1:] for field in measured)
        gain, _ = _gains(covariance, partners, 1)
        predicted[half] = (gain[..., 0] * partners.values).sum(axis=1)
    agreement = predicted * measured.values[:, 0]
    if agreement.sum() <= TINY:
        return 0.0
    chance = DEPENDENT_ROWS * agreement.var() * len(agreement) / rows.distinct_share
    slope = agreement.sum() / (predicted @ predicted)
    return float(min(slope, 1) / (1 + chance / agreement.sum() ** 2))
