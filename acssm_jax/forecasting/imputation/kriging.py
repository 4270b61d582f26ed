"""Ordinary kriging in time: a Gaussian process of unknown level, conditioned on a few neighbours.

The variogram, `g(d) = Var[y(t + d) - y(t)] / 2`, is a positive sum of fixed shapes: noise, a random
walk, rough and smooth terms at several time scales, and cycles whose shape drifts. The shapes are
rational functions, which cost far less than exponentials. With `G` the variogram between the
neighbours and `g` that from them to the cell, the weights `w` and the variance `v` follow from

    [-G 1] [w]   [-g]
    [ 1 0] [m] = [ 1],        v = w . g - m.

Each neighbourhood has a scale of its own, with an inverse gamma prior, as in a Student-t process.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

NOISE, WALK = 0, 1
# In steps.
ROUGH_SCALES = (2.0, 16.0)
SMOOTH_SCALES = (1.5, 5.0, 16.0, 64.0, 512.0)
# For each period: how sharp a cycle's features are, and over how many turns its shape drifts.
CYCLE_SHAPES = ((1.0, 2.0), (1.0, 50.0), (30.0, 2.0), (30.0, 50.0))
# The prior of a neighbourhood's scale counts as this many observations.
PRIOR_COUNT = 4.0
# The least noise, as a share of the variogram at one step. It keeps the equations well conditioned.
LEAST_NOISE = 1e-4
# In one iteration of the fit, no amplitude changes by more than this factor.
LARGEST_STEP = 5.0
# The fit starts with all terms alike, but for the random walk, whose answer is the straight line.
INITIAL_AMPLITUDE, WALK_PREFERENCE = 0.01, 10.0
# Fitted amplitudes are rounded to this relative step, so that a change of unit leaves no trace.
RESOLUTION = 0.01
# In steps. A time this close to a whole number is one, but for rounding.
ON_GRID = 1e-9


class Points(NamedTuple):
    """The neighbours of each cell and then the cell itself, with times counted from the cell's."""

    time: Float[np.ndarray, "cell point"]
    calendar: Float[np.ndarray, "cell point"]
    valid: Bool[np.ndarray, "cell neighbour"]


class Kriged(NamedTuple):
    """The weights of the neighbours, which add up to one, and how far off their sum may be."""

    weights: Float[np.ndarray, "cell neighbour"]
    # At the variogram's own scale.
    variance: Float[np.ndarray, " cell"]
    # How much the neighbours vary, as a factor on that variance.
    volatility: Float[np.ndarray, " cell"]

    @property
    def deviation(self) -> Float[np.ndarray, " cell"]:
        """The standard deviation of the error."""
        return np.sqrt(self.variance * self.volatility)


@functools.cache
def _pairs(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two points of each pair, and a matrix of each pair's index, with -1 on its diagonal."""
    first, second = np.triu_indices(size, 1)
    index = np.full((size, size), -1)
    index[first, second] = index[second, first] = np.arange(len(first))
    return first, second, index


def _geometry(
    points: Points, periods: tuple[float, ...]
) -> tuple[Float[np.ndarray, "pair cell"], list[Float[np.ndarray, "pair cell"]]]:
    """The lag between each pair of points, and for each period sin(pi lag / period) squared."""
    first, second, _ = _pairs(points.time.shape[1])
    time, out_of_phase = np.ascontiguousarray(points.time.T), []
    for period in periods:
        angle = np.ascontiguousarray(np.pi / period * points.calendar.T)
        sine, cosine = np.sin(angle), np.cos(angle)
        out_of_phase.append((sine[first] * cosine[second] - cosine[first] * sine[second]) ** 2)
    return abs(time[first] - time[second]), out_of_phase


def _shapes(
    periods: tuple[float, ...], lag: np.ndarray, out_of_phase: list[np.ndarray]
) -> Iterator[np.ndarray]:
    """Each term of the variogram."""
    yield np.ones_like(lag)
    yield lag
    for scale in ROUGH_SCALES:
        yield lag / (lag + scale)
    square = lag * lag
    for scale in SMOOTH_SCALES:
        yield square / (square + scale**2)
    for period, phase in zip(periods, out_of_phase, strict=True):
        for sharpness, turns in CYCLE_SHAPES:
            yield 1 - turns * period / ((1 + sharpness * phase) * (turns * period + lag))


def _at_lags(periods: tuple[float, ...], lag: np.ndarray) -> Float[np.ndarray, "term lag"]:
    out_of_phase = [np.sin(np.pi / period * lag) ** 2 for period in periods]
    return np.array(list(_shapes(periods, lag, out_of_phase)))


def _at_one_step(periods: tuple[float, ...]) -> Float[np.ndarray, " term"]:
    return _at_lags(periods, np.ones(1))[:, 0]


def _variogram(
    amplitudes: Float[np.ndarray, " term"], periods: tuple[float, ...], points: Points
) -> Float[np.ndarray, "pair cell"]:
    """The variogram between each pair of points. Whole steps are looked up, which is faster."""
    first, second, _ = _pairs(points.time.shape[1])
    steps = points.time.round()
    off_grid = max(abs(points.time - steps).max(), abs(points.calendar - steps).max())
    longest = np.ptp(steps, axis=1).max()
    if off_grid < ON_GRID and longest < len(first) * len(steps) / 4:
        table = amplitudes @ _at_lags(periods, np.arange(longest + 1))
        whole = np.ascontiguousarray(steps.T, np.intp)
        return table[abs(whole[first] - whole[second])]
    variogram = np.zeros((len(first), len(steps)))
    shapes = _shapes(periods, *_geometry(points, periods))
    for amplitude, shape in zip(amplitudes, shapes, strict=True):
        variogram += amplitude * shape
    return variogram


def initial_amplitudes(periods: tuple[float, ...]) -> Float[np.ndarray, " term"]:
    """A variogram for a standardised variable. A short series does not move it far from a walk."""
    amplitudes = INITIAL_AMPLITUDE / np.sqrt(_at_one_step(periods))
    amplitudes[WALK] *= WALK_PREFERENCE
    return amplitudes


def _equations(
    variogram: Float[np.ndarray, "pair cell"], valid: Bool[np.ndarray, "cell point"]
) -> Float[np.ndarray, "cell point point"]:
    """Minus the variogram as a matrix, in which a point that is not valid stands apart."""
    size = valid.shape[1]
    first, second, index = _pairs(size)
    pairs = np.zeros((len(valid), len(first) + 1))
    pairs[:, :-1] = (variogram * (valid.T[first] & valid.T[second])).T
    matrix = np.negative(pairs, out=pairs).take(index, axis=1)
    matrix[:, np.arange(size), np.arange(size)] = ~valid
    return matrix


def _bordered(
    variogram: Float[np.ndarray, "pair cell"], valid: Bool[np.ndarray, "cell neighbour"]
) -> tuple[Float[np.ndarray, "cell point point"], Float[np.ndarray, "cell point"]]:
    """The two sides of the kriging equations. The border takes the place of the cell."""
    matrix = _equations(variogram, np.pad(valid, ((0, 0), (0, 1)), constant_values=True))
    right = matrix[:, -1].copy()
    right[:, -1] = 1
    matrix[:, -1, :-1] = matrix[:, :-1, -1] = valid
    return matrix, right


def krige(
    amplitudes: Float[np.ndarray, " term"],
    periods: tuple[float, ...],
    points: Points,
    values: Float[np.ndarray, "cell neighbour"],
) -> Kriged:
    """Condition each cell on its neighbours' `values`."""
    variogram = _variogram(amplitudes, periods, points)
    matrix, right = _bordered(variogram, points.valid)
    centred = np.pad((values - values[:, :1]) * points.valid, ((0, 0), (0, 1)))
    solved = np.linalg.solve(matrix, np.stack([right, centred], axis=-1))
    variance = -(solved[..., 0] * right).sum(axis=1)
    squares = (solved[..., 1] * centred).sum(axis=1).clip(0)
    volatility = (squares + PRIOR_COUNT) / (points.valid.sum(axis=1) - 1 + PRIOR_COUNT)
    return Kriged(solved[:, :-1, 0], np.maximum(variance, amplitudes[NOISE]), volatility)


def line_variance(
    amplitudes: Float[np.ndarray, " term"],
    periods: tuple[float, ...],
    before: Float[np.ndarray, " cell"],
    after: Float[np.ndarray, " cell"],
) -> Float[np.ndarray, " cell"]:
    """The variance of a straight line's error, at these finite distances from its ends."""
    lags = before, after, before + after
    to_start, to_end, across = (amplitudes @ _at_lags(periods, lag) for lag in lags)
    share = before / (before + after)
    return 2 * ((1 - share) * to_start + share * to_end - share * (1 - share) * across)


def fit_amplitudes(
    amplitudes: Float[np.ndarray, " term"],
    periods: tuple[float, ...],
    points: Points,
    values: Float[np.ndarray, "cell point"],
    iterations: int,
) -> Float[np.ndarray, " term"]:
    """Raise the restricted likelihood of the neighbourhoods, each with its cell's true value.

    The gradient in an amplitude is the difference of two positive parts, the term's share of the
    squared residuals and its expected share. Each iteration multiplies by their ratio.
    """
    valid = np.pad(points.valid, ((0, 0), (0, 1)), constant_values=True)
    centred = (values - values[:, -1:]) * valid
    # A neighbourhood in which nothing changes would pull every amplitude to zero.
    changing = centred.any(axis=1)
    if not changing.any():
        return amplitudes
    valid, centred = valid[changing], np.pad(centred[changing], ((0, 0), (0, 1)))
    # One more point makes room for the border.
    time, calendar = (np.pad(each[changing], ((0, 0), (0, 1))) for each in points[:2])
    first, second, _ = _pairs(time.shape[1])
    bordered = np.pad(valid, ((0, 0), (0, 1))).T
    shapes = np.stack(list(_shapes(periods, *_geometry(Points(time, calendar, valid), periods))))
    shapes *= bordered[first] & bordered[second]
    flat, one_step = shapes.reshape(len(shapes), -1), _at_one_step(periods)
    freedom = valid.sum(axis=1) - 1
    for _ in range(iterations):
        matrix, _ = _bordered((amplitudes @ flat).reshape(shapes.shape[1:]), valid)
        precision = np.linalg.inv(matrix)
        residual = (precision @ centred[..., None])[..., 0]
        squares = (residual * centred).sum(axis=1).clip(0)
        scaled = residual.T * np.sqrt((freedom + PRIOR_COUNT) / (squares + PRIOR_COUNT))
        found = -flat @ (scaled[first] * scaled[second]).ravel()
        expected = -flat @ precision[:, first, second].T.ravel()
        ratio = np.divide(found, expected, out=np.ones_like(found), where=expected > 0)
        amplitudes = amplitudes * ratio.clip(1 / LARGEST_STEP, LARGEST_STEP)
        # The likelihood is nearly flat in the overall scale, so that gets a step of its own.
        amplitudes *= np.median((squares + 1) / (freedom + 1)).clip(1e-3, 1e3)
        amplitudes[NOISE] = max(amplitudes[NOISE], LEAST_NOISE * amplitudes @ one_step)
    return np.exp(np.round(np.log(amplitudes) / RESOLUTION) * RESOLUTION)
