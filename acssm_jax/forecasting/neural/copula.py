"""Joint paths whose every value follows its calibrated quantiles: a Gaussian copula.

Each output's normal score is an Ornstein-Uhlenbeck process pinned at that output's observations,
plus white noise. Its rate and share, and the correlation between outputs, fit held-out errors.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.core.levels import NORMAL_SCORES
from acssm_jax.core.moments import Moments
from acssm_jax.core.posterior import Potentials, condition, sample_paths
from acssm_jax.forecasting.neural.episodes import EvaluationSet
from acssm_jax.series.batching import rounded_up
from acssm_jax.series.masking import Episode

RATES = np.geomspace(1e-3, 3, 12)
LAGS = (1, 2, 4, 8, 16)
# So long that nothing carries over from one series to the next.
BETWEEN_SERIES = 1e6


@dataclasses.dataclass(frozen=True)
class Dependence:
    """For each output a rate per model step and a share of lasting error; and their mixing."""

    rate: list[float]
    lasting: list[float]
    # The square root of the outputs' correlation matrix.
    mixing: list[list[float]]

    @classmethod
    def from_errors(
        cls,
        evaluation_set: EvaluationSet,
        quantiles: Float[np.ndarray, "query output level"],
        truth: Float[np.ndarray, "query output"],
    ) -> Self:
        """Match the correlations of the normal scores of held-out forecasts."""
        episode = evaluation_set.episode
        scored = episode.scored & evaluation_set.is_forecast[:, None]
        gaps = np.maximum(np.diff(quantiles), 1e-30)
        passed = np.clip((truth[..., None] - quantiles[..., :-1]) / gaps, 0, 1)
        scores = np.where(scored, NORMAL_SCORES[0] + passed @ np.diff(NORMAL_SCORES), 0)
        scores /= np.sqrt((scores**2).sum(axis=0) / np.maximum(scored.sum(axis=0), 1) + 1e-9)

        owner, time = episode.series.owner[episode.asked], episode.series.time[episode.asked]
        origin = episode.series.time[episode.asked[episode.query_offsets[owner]] - 1]
        fits = [
            _fit_over_time(owner[rows], (time - origin)[rows], scores[rows, output])
            for output, rows in enumerate(scored.T)
        ]
        # The 20 pulls a correlation that few values show towards zero.
        correlation = scores.T @ scores / (scored.T.astype(float) @ scored + 20)
        np.fill_diagonal(correlation, 1)
        spread, axes = np.linalg.eigh(correlation)
        mixing = axes * np.sqrt(np.maximum(spread, 1e-3)) @ axes.T
        mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
        return cls([rate for rate, _ in fits], [share for _, share in fits], mixing.tolist())

    def scores(
        self, episode: Episode, key: jax.Array, num_samples: int
    ) -> Float[np.ndarray, "sample query output"]:
        """Draw standard normal scores at an episode's queries."""
        series, outputs = episode.series, len(self.rate)
        rows = _rows_that_matter(episode)
        dt = np.diff(series.time[rows], prepend=0)
        dt[np.diff(series.owner[rows], prepend=-1) != 0] = BETWEEN_SERIES
        spare = rounded_up(len(rows)) - len(rows)
        pinned = np.pad(episode.shown[rows], ((0, spare), (0, outputs - episode.shown.shape[1])))
        precision, rate = np.float32(1e9) * pinned, np.array(self.rate, np.float32)
        posterior = condition(
            np.pad(dt, (0, spare)).astype(np.float32),
            rate,
            0.0,
            Moments(jnp.zeros(outputs, "float32"), jnp.ones(outputs, "float32")),
            Potentials(jnp.zeros_like(precision), jnp.asarray(precision)),
            diffusion=np.sqrt(2 * rate),
        )
        path_key, noise_key = jax.random.split(key)
        at = np.searchsorted(rows, episode.asked)
        lasting = np.asarray(sample_paths(path_key, posterior, num_samples))[:, at]
        lasting /= np.sqrt(np.asarray(posterior.smoothed.var)[at])
        share, noise = np.array(self.lasting), jax.random.normal(noise_key, lasting.shape)
        own = np.sqrt(share) * lasting + np.sqrt(1 - share) * np.asarray(noise)
        return own @ np.array(self.mixing).T


def _rows_that_matter(episode: Episode) -> np.ndarray:
    """The queries, and each variable's nearest observations: those screen off all others."""
    keep: Bool[np.ndarray, " row"] = np.zeros(len(episode.series.time), bool)
    keep[episode.asked] = True
    for shown in episode.shown.T:
        if len(rows := np.flatnonzero(shown)):
            after = np.searchsorted(rows, episode.asked)
            keep[rows.take([after - 1, after], mode="clip")] = True
    return np.flatnonzero(keep)


def _fit_over_time(
    owner: np.ndarray, lead: Float[np.ndarray, " value"], scores: Float[np.ndarray, " value"]
) -> tuple[float, float]:
    """The rate and lasting share that best give the products of one forecast's scores."""
    early = np.concatenate([np.flatnonzero(owner[lag:] == owner[:-lag]) for lag in LAGS])
    late = np.concatenate([np.flatnonzero(owner[lag:] == owner[:-lag]) + lag for lag in LAGS])
    if len(early) < 10:
        return 0.1, 0.7
    var = -np.expm1(-2 * RATES[:, None] * lead)
    shape = np.exp(-RATES[:, None] * (lead[late] - lead[early])) * np.sqrt(
        var[:, early] / var[:, late]
    )
    products = scores[early] * scores[late]
    share = np.clip(shape @ products / ((shape**2).sum(axis=1) + 1e-12), 0, 1)
    best = np.argmin(((share[:, None] * shape - products) ** 2).sum(axis=1))
    return float(RATES[best]), float(share[best])
