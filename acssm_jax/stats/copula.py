"""How errors hang together over time and between variables: a Gaussian copula.

A value's normal score is white noise plus a Markov process. That process is a Brownian motion from
the last observation, or a Brownian bridge to the next one, whose memory is raised to a power.
"""

import itertools
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series.neighbours import Neighbours
from acssm_jax.stats.recurrence import linear_recurrence

# White noise's share one step ahead, the steps over which that share halves, and the power.
SHAPES = np.array(
    list(
        itertools.product(
            (0, 0.1, 0.3, 0.5, 0.7, 0.9, 1), (1, 4, 16, 1e6), (0.1, 0.3, 0.6, 1, 2, 4)
        )
    )
)
USUAL_SHAPE = (0.3, 4.0, 1.0)
FEWEST_PAIRS, MOST_PAIRS = 30, 3000
# A correlation between two variables is shrunk as if this many more pairs had shown none.
CORRELATION_PRIOR = 20
LARGEST_CORRELATION = 0.995
# The least distance from an observation, in steps, that a logarithm is taken of.
NEAREST: Final = 1e-6


class Copula(NamedTuple):
    """Each variable's shape in time, and a square root of the variables' correlations."""

    shapes: Float[np.ndarray, "variable 3"]
    mixing: Float[np.ndarray, "variable variable"]
    # The rate per step at which the process reverts to zero, which makes it an Ornstein-Uhlenbeck
    # one. `fit` leaves it out. Neural models of formats 1 and 2 have it.
    reversion: Float[np.ndarray, " variable"] | None = None

    @classmethod
    def fit(
        cls,
        scores: Float[np.ndarray, " forecast"],
        *,
        variable: Int[np.ndarray, " forecast"],
        origin: Int[np.ndarray, " forecast"],
        row: Int[np.ndarray, " forecast"],
        lead: Float[np.ndarray, " forecast"],
        variables: int,
    ) -> Self:
        """Fit to the normal scores of held-out forecasts, in order of variable, origin and row.

        Each forecast is of one `variable` at a `row`, made `lead` steps earlier at an `origin`.
        """
        shapes = np.tile(USUAL_SHAPE, (variables, 1))
        same_origin = (np.diff(origin) == 0) & (np.diff(variable) == 0)
        for index in range(variables):
            first = np.flatnonzero(same_origin & (variable[1:] == index))
            if len(first) >= FEWEST_PAIRS and scores[first].std():
                pairs = first[:: len(first) // MOST_PAIRS + 1] + np.array([[0], [1]])
                shapes[index] = _likeliest_shape(lead[pairs], scores[pairs])
        _, case = np.unique(origin + 1j * row, return_inverse=True)
        table = np.zeros((case.max(initial=0) + 1, variables), np.float32)
        table[case, variable] = scores
        return cls(shapes, _correlation_root(table))

    def draw(
        self, series: Int[np.ndarray, " query"], neighbours: Neighbours, samples: int, seed: int
    ) -> Float[np.ndarray, "query variable sample"]:
        """Normal scores at queries in order of series and time, with neighbours by variable."""
        rng = np.random.default_rng(seed)
        since, until = (np.maximum(each, NEAREST) for each in (neighbours.since, neighbours.until))
        # In this coordinate a standardised bridge is a stationary Ornstein-Uhlenbeck process.
        place = (self._log_clock(since, until) - self._log_clock(until, since)) / 2
        moved = np.diff(place, axis=0, prepend=place[:1])
        carries_on = (np.diff(series, prepend=-1) == 0)[:, None] & (moved >= 0)
        kept = np.where(carries_on, np.exp(-self.shapes[:, 2] * abs(moved)), 0)[..., None]
        white = _white_share(self.shapes, np.nan_to_num(np.fmin(since, until)))[..., None]

        def noise() -> np.ndarray:
            return self.mixing.T @ rng.standard_normal((*place.shape, samples))

        lasting = linear_recurrence(kept, np.sqrt(1 - kept**2) * noise())
        return np.sqrt(1 - white) * lasting + np.sqrt(white) * noise()

    def _log_clock(self, distance: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        """The log of a distance to an observation, on a clock that makes the process Brownian."""
        if self.reversion is None:
            return np.nan_to_num(np.log(distance))
        decay = self.reversion * distance
        growth = np.where(np.isnan(opposite), 2 * decay, decay)
        return np.nan_to_num(growth + np.log(-np.expm1(-2 * decay)))


def _white_share(shape: np.ndarray, distance: np.ndarray) -> np.ndarray:
    return shape[..., 0] / (1 + np.maximum(distance - 1, 0) / shape[..., 1])


def _correlation_root(
    scores: Float[np.ndarray, "case variable"],
) -> Float[np.ndarray, "variable variable"]:
    """A square root of the correlations of scores, among which 0 is missing."""
    # Each variable's squares, over the cases that also have the other one.
    squares = (scores**2).T @ (scores != 0) + CORRELATION_PRIOR
    correlation = (scores.T @ scores / np.sqrt(squares * squares.T)).astype(float)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 1e-6)) @ vectors.T
    return root / np.linalg.norm(root, axis=0)


def _likeliest_shape(
    leads: Float[np.ndarray, "2 pair"], scores: Float[np.ndarray, "2 pair"]
) -> np.ndarray:
    shapes, leads = SHAPES[:, None], np.maximum(leads, NEAREST)
    lasting = [1 - _white_share(shapes, lead) for lead in leads]
    correlation = np.sqrt(lasting[0] * lasting[1]) * (leads[0] / leads[1]) ** (shapes[..., 2] / 2)
    correlation = np.minimum(correlation, LARGEST_CORRELATION)
    first, second = scores / np.sqrt(np.mean(scores**2))
    rest = 1 - correlation**2
    deviance = np.log(rest) + (second - correlation * first) ** 2 / rest
    return SHAPES[np.argmin(deviance.sum(axis=1))]
