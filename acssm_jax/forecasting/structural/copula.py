"""How errors hang together over time and between variables: a Gaussian copula.

A value's normal score is white noise plus a Markov process. That process is a Brownian motion from
the last observation, or a Brownian bridge to the next one, whose memory is raised to a power.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.structural.controls import linear_recurrence
from acssm_jax.forecasting.structural.drafts import Drafts
from acssm_jax.forecasting.structural.histories import Neighbours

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
NEAREST = 1e-6


def _white_share(shape: np.ndarray, distance: np.ndarray) -> np.ndarray:
    return shape[..., 0] / (1 + np.maximum(distance - 1, 0) / shape[..., 1])


class Copula(NamedTuple):
    """Each variable's shape in time, and a square root of the variables' correlations."""

    shapes: Float[np.ndarray, "variable 3"]
    mixing: Float[np.ndarray, "variable variable"]

    @classmethod
    def fit(cls, drafts: Drafts, scores: Float[np.ndarray, " draft"], variables: int) -> Self:
        """Fit to the normal scores of held-out forecasts."""
        shapes = np.tile(USUAL_SHAPE, (variables, 1))
        same_origin = (np.diff(drafts.stop) == 0) & (np.diff(drafts.variable) == 0)
        for variable in range(variables):
            first = np.flatnonzero(same_origin & (drafts.variable[1:] == variable))
            if len(first) >= FEWEST_PAIRS and scores[first].std():
                pairs = first[:: len(first) // MOST_PAIRS + 1] + np.array([[0], [1]])
                shapes[variable] = _likeliest_shape(drafts.lead[pairs], scores[pairs])
        _, case = np.unique(drafts.stop + 1j * drafts.row, return_inverse=True)
        table = np.zeros((case.max(initial=0) + 1, variables), np.float32)
        table[case, drafts.variable] = scores
        # Each variable's squares, over the cases that also have the other one.
        squares = (table**2).T @ (table != 0) + CORRELATION_PRIOR
        correlation = (table.T @ table / np.sqrt(squares * squares.T)).astype(float)
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 1e-6)) @ vectors.T
        return cls(shapes, root / np.linalg.norm(root, axis=0))

    def draw(
        self, series: Int[np.ndarray, " query"], neighbours: Neighbours, samples: int, seed: int
    ) -> Float[np.ndarray, "query variable sample"]:
        """Normal scores at queries in order of series and time, with neighbours by variable."""
        rng = np.random.default_rng(seed)
        since, until = (np.maximum(each, NEAREST) for each in (neighbours.since, neighbours.until))
        # In this coordinate a standardised bridge is an Ornstein-Uhlenbeck process.
        place = (np.nan_to_num(np.log(since)) - np.nan_to_num(np.log(until))) / 2
        moved = np.diff(place, axis=0, prepend=place[:1])
        carries_on = (np.diff(series, prepend=-1) == 0)[:, None] & (moved >= 0)
        kept = np.where(carries_on, np.exp(-self.shapes[:, 2] * abs(moved)), 0)[..., None]
        white = _white_share(self.shapes, np.nan_to_num(np.fmin(since, until)))[..., None]

        def noise() -> np.ndarray:
            return self.mixing.T @ rng.standard_normal((*place.shape, samples))

        lasting = linear_recurrence(kept, np.sqrt(1 - kept**2) * noise())
        return np.sqrt(1 - white) * lasting + np.sqrt(white) * noise()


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
