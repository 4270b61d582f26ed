"""An oracle for the core: the whole path as one dense Gaussian, built from matrix exponentials."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from acssm_jax import Moments, Potentials
from acssm_jax.core import native


@pytest.fixture(autouse=True)
def strict_float64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


class Problem(NamedTuple):
    dt: np.ndarray
    decay: np.ndarray
    control: np.ndarray
    initial: Moments
    potentials: Potentials
    diffusion: np.ndarray

    @property
    def parts(self):
        return 2 if np.iscomplexobj(self.decay) else 1

    def as_vector(self, values):
        return np.stack([np.real(values), np.imag(values)], -1)[..., : self.parts].ravel()

    def as_states(self, vector):
        return vector.reshape(-1, self.parts) @ np.array([1, 1j][: self.parts])

    def step(self, row, k):
        """One step's matrix, offset and noise, by Van Loan's method and repeated doubling."""
        n, decay = self.parts, complex(self.decay[row, k])
        drift = -np.array([[decay.real, -decay.imag], [decay.imag, decay.real]])[:n, :n]
        halvings = int(np.log2(1 + abs(decay) * self.dt[row]))
        dt, noise = self.dt[row] / 2**halvings, self.diffusion[k] ** 2 * np.eye(n)
        push = self.as_vector(self.control[row, k])[:, None]
        affine = linalg.expm(dt * np.block([[drift, push], [np.zeros((1, n + 1))]]))
        blocks = linalg.expm(dt * np.block([[-drift, noise], [np.zeros((n, n)), drift.T]]))
        matrix, offset, cov = affine[:n, :n], affine[:n, n], blocks[n:, n:].T @ blocks[:n, n:]
        for _ in range(halvings):
            cov, offset = matrix @ cov @ matrix.T + cov, matrix @ offset + offset
            matrix = matrix @ matrix
        return matrix, offset, cov

    def prior(self, k):
        """The mean and covariance of coordinate `k` at all rows."""
        n, length = self.parts, len(self.dt)
        mean, weights = self.as_vector(self.initial.mean[k]), np.eye(n, n * (length + 1))
        means, rows, noises = [], [], [self.initial.var[k] * np.eye(n)]
        for row in range(length):
            matrix, offset, cov = self.step(row, k)
            mean = matrix @ mean + offset
            weights = matrix @ weights + np.eye(n, n * (length + 1), n * (row + 1))
            means, rows, noises = [*means, mean], [*rows, weights], [*noises, cov]
        return np.concatenate(means), np.vstack(rows) @ linalg.block_diag(*noises) @ np.vstack(
            rows
        ).T

    def posterior(self, k, rows=None):
        """The mean, covariance and log evidence given the potentials of the first `rows` rows."""
        mean, cov = self.prior(k)
        precision = np.repeat(self.potentials.precision[:rows, k], self.parts)
        seen = np.flatnonzero(precision)
        if not len(seen):
            return mean, cov, 0.0
        values = self.as_vector(self.potentials.mean[:, k])[seen]
        total = cov[np.ix_(seen, seen)] + np.diag(1 / precision[seen])
        gain = np.linalg.solve(total, cov[seen]).T
        law = stats.Covariance.from_cholesky(np.linalg.cholesky(total))
        evidence = stats.multivariate_normal(mean[seen], law).logpdf(values)
        return mean + gain @ (values - mean[seen]), cov - gain @ cov[seen], evidence


def make_problem(seed=0, kind="real", edge=None, length=6, dim=2):
    rng, shape = np.random.default_rng(seed), (length, dim)

    def normal(*shape):
        real = rng.normal(size=shape)
        return real + 1j * rng.normal(size=shape) if kind == "complex" else real

    dt, var = rng.uniform(0.1, 1, length), rng.uniform(0.5, 2, dim)
    decay = normal(*shape)
    decay += rng.uniform(0.1, 2, shape) - decay.real
    seen, precision = normal(*shape), rng.uniform(0.5, 4, shape)
    edges = {edge} if edge != "all" else {"unseen", "zero dt", "zero decay", "fixed start"}
    if "unseen" in edges:
        seen[::2, 0], precision[::2, 0] = np.nan, 0
        seen[-1], precision[-1] = np.nan, 0
    if "zero dt" in edges:
        dt[[0, 3]] = 0
    if "zero decay" in edges:
        decay[1:4] = 0
    if "fixed start" in edges:
        var[:] = 0
    if "sharp" in edges:
        precision[[1, 4]] = 1e12
    if "stiff" in edges:
        decay[2] += 1e6 / dt[2]
    initial, potentials = Moments(normal(dim), var), Potentials(seen, precision)
    return Problem(dt, decay, normal(*shape), initial, potentials, rng.uniform(0.5, 1.5, dim))


@pytest.fixture(scope="session")
def problem():
    return make_problem


@pytest.fixture(
    params=[None, "unseen", "zero dt", "zero decay", "fixed start", "sharp", "stiff", "all"]
)
def edge(request):
    return request.param


@pytest.fixture(params=["real", "complex"])
def kind(request):
    return request.param


@pytest.fixture(params=["sequential", "associative", "native", "pallas"])
def method(request):
    if request.param == "native" and not native.library():
        pytest.skip(native.describe())
    return request.param
