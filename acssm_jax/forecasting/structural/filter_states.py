"""The filters' states in a third of the room, as a stream keeps them between updates.

Coordinates that a filter does not use are left out. A covariance is kept as the lower triangle of
its Cholesky factor, which stays a valid covariance when it is rounded to float32.
"""

from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.core.filter_bank import Record

# A coordinate with less than this share of its variance left by those before it has none.
ROUNDING: Final = 1e-14

Used = Bool[np.ndarray, "coordinate filter"]
# What `BankState.packed` gives: the means, the covariances, and the record.
Packed = Float[np.ndarray, "*state number filter"]


class CompactStates(NamedTuple):
    """The states of some banks of filters, which all use the same coordinates."""

    # The means and then the record, in float64, since a level may be far larger than its errors.
    means: Float[np.ndarray, "*state mean"]
    roots: Float[np.ndarray, "*state root"]

    @classmethod
    def of(cls, packed: Packed, used: Used) -> Self:
        """Compact some states."""
        size, kept = len(used), _kept_rows(used)
        covariance = packed[..., size : size + size**2, :].reshape(
            *packed.shape[:-2], size, size, -1
        )
        others = np.delete(packed, np.s_[size : size + size**2], axis=-2)
        return cls(
            others[..., kept], _cholesky(covariance)[..., _triangle(used)].astype(np.float32)
        )

    def packed(self, used: Used) -> Packed:
        """The inverse of `of`."""
        states, (size, filters), kept = self.means.shape[:-1], used.shape, _kept_rows(used)
        others, root = np.zeros((*states, *kept.shape)), np.zeros((*states, size, size, filters))
        others[..., kept], root[..., _triangle(used)] = self.means, self.roots
        covariance = np.einsum("...ikf,...jkf->...ijf", root, root).reshape(*states, -1, filters)
        return np.concatenate([others[..., :size, :], covariance, others[..., size:, :]], axis=-2)


def _kept_rows(used: Used) -> Bool[np.ndarray, "coordinate+record filter"]:
    return np.vstack([used, np.ones((len(Record._fields), used.shape[1]), bool)])


def _triangle(used: Used) -> Bool[np.ndarray, "coordinate coordinate filter"]:
    return used[:, None] & used & np.tri(len(used), dtype=bool)[..., None]


def _cholesky(covariance: Float[np.ndarray, "*state coordinate coordinate filter"]) -> np.ndarray:
    """The lower factor. Unlike NumPy's, it takes a covariance that is singular."""
    root = np.zeros_like(covariance)
    for k in range(covariance.shape[-2]):
        explained = np.einsum("...ijf,...jf->...if", root[..., k:, :k, :], root[..., k, :k, :])
        column = covariance[..., k:, k, :] - explained
        pivot = column[..., :1, :]
        is_left = pivot > ROUNDING * covariance[..., k : k + 1, k, :]
        root[..., k:, k, :] = column / np.sqrt(np.where(is_left, pivot, np.inf))
    return root
