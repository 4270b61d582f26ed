"""Stage 2: ordinary kriging, a Gaussian process of unknown level given a cell's few neighbours.

The variogram, `g(d) = Var[y(t + d) - y(t)] / 2`, is a positive sum of fixed shapes: noise, a random
walk, rough and smooth terms at several time scales, and seasons whose shape drifts. The shapes are
rational functions, which cost far less than exponentials. With `G` the variogram between the
neighbours and `g` that from them to the cell, the weights `w` and the variance `v` follow from

    [-G 1] [w]   [-g]
    [ 1 0] [m] = [ 1],        v = w . g - m.

Each neighbourhood has a scale of its own, with an inverse gamma prior, as in a Student-t process.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.imputation.covariates import CellTimes
from acssm_jax.forecasting.imputation.settings import ImputerSettings
from acssm_jax.series.ragged import Observations

# The variogram's first two terms.
NOISE: Final = 0
WALK: Final = 1
# In steps. Times that differ by less are tied, so that rounding never picks a neighbour.
TIE: Final = 1e-6
# In steps. A time this close to a whole number is one, but for rounding.
ON_GRID: Final = 1e-9
# The least noise, as a share of the variogram at one step. It keeps the equations well conditioned.
LEAST_NOISE = 1e-4
# In one iteration of the fit, no amplitude changes by more than this factor.
LARGEST_STEP = 5.0
# The fit starts with all terms alike, but for the random walk, whose answer is the straight line.
INITIAL_AMPLITUDE, WALK_PREFERENCE = 0.01, 10.0
# Fitted amplitudes are rounded to this relative step, so that a change of unit leaves no trace.
RESOLUTION = 0.01


def find_neighbours(
    settings: ImputerSettings, periods: tuple[float, ...], seen: Observations, cells: CellTimes
) -> tuple[Int[np.ndarray, "cell neighbour"], Bool[np.ndarray, "cell neighbour"]]:
    """The flat rows of each cell's neighbours in order of time, and whether each is valid.

    They are the nearest observations, and those outside the gap that are in phase with the cell or
    with one of the gap's ends. The cell's own phase shows a season's shape, and the ends' phases
    show what to measure it from. A neighbour that is not valid repeats one that is.
    """
    nearest, own_phase, end_phase = (
        each[len(periods)] for each in (settings.nearest, settings.own_phase, settings.end_phase)
    )
    first, last = seen.offsets[cells.series, None], seen.offsets[cells.series + 1, None] - 1
    following = seen.count_before(cells.row)[:, None]
    chosen = [(following + np.arange(-nearest, nearest)).clip(first, last)]
    start, stop = (seen.time[chosen[0][:, end, None]] for end in (nearest - 1, nearest))
    phases = (cells.time[:, None], own_phase), (start, end_phase), (stop, end_phase)
    for period, (origin, count) in itertools.product(periods, phases):
        back = np.maximum(np.ceil((origin - start - TIE) / period), 1)
        ahead = np.maximum(np.ceil((stop - origin - TIE) / period), 1)
        times = origin + period * np.hstack([-back - np.arange(count), ahead + np.arange(count)])
        index = seen.rows_before(cells.series[:, None], times)
        left, right = (index - 1).clip(first, last), index.clip(first, last)
        is_left = times - seen.time[left] <= seen.time[right] - times + TIE
        chosen.append(np.where(is_left, left, right))
    index = np.sort(np.hstack(chosen), axis=1)
    return seen.rows[index], np.diff(index, axis=1, prepend=-1) > 0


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


class Variogram(NamedTuple):
    """One variable's variogram: an amplitude for each of the shapes that the settings give."""

    settings: ImputerSettings
    periods: tuple[float, ...]
    amplitudes: Float[np.ndarray, " term"]

    @classmethod
    def initial(cls, settings: ImputerSettings, periods: tuple[float, ...]) -> Self:
        """That of a standardised variable. A short series does not move it far from a walk."""
        one_step = cls(settings, periods, np.zeros(0))._shapes_at(np.ones(1))[:, 0]
        amplitudes = INITIAL_AMPLITUDE / np.sqrt(one_step)
        amplitudes[WALK] *= WALK_PREFERENCE
        return cls(settings, periods, amplitudes)

    def krige(self, points: Points, values: Float[np.ndarray, "cell neighbour"]) -> Kriged:
        """Condition each cell on its neighbours' `values`."""
        matrix, right = _equations(self._between(points), points.valid)
        centred = _padded((values - values[:, :1]) * points.valid, 0)
        solved = np.linalg.solve(matrix, np.stack([right, centred], axis=-1))
        variance = -(solved[..., 0] * right).sum(axis=1)
        squares = (solved[..., 1] * centred).sum(axis=1).clip(0)
        prior = self.settings.scale_prior_count
        volatility = (squares + prior) / (points.valid.sum(axis=1) - 1 + prior)
        return Kriged(solved[:, :-1, 0], np.maximum(variance, self.amplitudes[NOISE]), volatility)

    def line_variance(
        self, before: Float[np.ndarray, " cell"], after: Float[np.ndarray, " cell"]
    ) -> Float[np.ndarray, " cell"]:
        """The variance of a straight line's error, at these finite distances from its ends."""
        lags = before, after, before + after
        to_start, to_end, across = (self.amplitudes @ self._shapes_at(lag) for lag in lags)
        share = before / (before + after)
        return 2 * ((1 - share) * to_start + share * to_end - share * (1 - share) * across)

    def fitted(
        self, points: Points, values: Float[np.ndarray, "cell point"], iterations: int
    ) -> Self:
        """Raise the restricted likelihood of the neighbourhoods, each with its cell's true value.

        The gradient in an amplitude is the difference of two positive parts, the term's share of
        the squared residuals and its expected share. Each iteration multiplies by their ratio.
        """
        valid = _padded(points.valid, True)
        centred = (values - values[:, -1:]) * valid
        # A neighbourhood in which nothing changes would pull every amplitude to zero.
        changing = centred.any(axis=1)
        if not changing.any():
            return self
        # One more point makes room for the border of the equations.
        time, calendar, centred = (_padded(each[changing], 0) for each in (*points[:2], centred))
        valid = valid[changing]
        first, second, _ = _pairs(time.shape[1])
        shapes = np.stack(list(self._shapes_between(Points(time, calendar, valid))))
        bordered = _padded(valid, False).T
        shapes *= bordered[first] & bordered[second]
        flat, one_step = shapes.reshape(len(shapes), -1), self._shapes_at(np.ones(1))[:, 0]
        freedom, prior = valid.sum(axis=1) - 1, self.settings.scale_prior_count

        amplitudes = self.amplitudes
        for _ in range(iterations):
            matrix, _ = _equations((amplitudes @ flat).reshape(shapes.shape[1:]), valid)
            precision = np.linalg.inv(matrix)
            residual = (precision @ centred[..., None])[..., 0]
            squares = (residual * centred).sum(axis=1).clip(0)
            scaled = residual.T * np.sqrt((freedom + prior) / (squares + prior))
            found = -flat @ (scaled[first] * scaled[second]).ravel()
            expected = -flat @ precision[:, first, second].T.ravel()
            ratio = np.divide(found, expected, out=np.ones_like(found), where=expected > 0)
            amplitudes = amplitudes * ratio.clip(1 / LARGEST_STEP, LARGEST_STEP)
            # The likelihood is nearly flat in the overall scale, so that gets a step of its own.
            amplitudes *= np.median((squares + 1) / (freedom + 1)).clip(1e-3, 1e3)
            amplitudes[NOISE] = max(amplitudes[NOISE], LEAST_NOISE * amplitudes @ one_step)
        rounded = np.exp(np.round(np.log(amplitudes) / RESOLUTION) * RESOLUTION)
        return self._replace(amplitudes=rounded)

    def _shapes(self, lag: np.ndarray, out_of_phase: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Each term, given the lags and for each period sin(pi lag / period) squared."""
        settings, square = self.settings, lag * lag
        yield np.ones_like(lag)
        yield lag
        for scale in settings.rough_scales:
            yield lag / (lag + scale)
        for scale in settings.smooth_scales:
            yield square / (square + scale**2)
        seasonal = list(itertools.product(settings.season_sharpness, settings.season_turns))
        for period, phase in zip(self.periods, out_of_phase, strict=True):
            for sharpness, turns in seasonal:
                yield 1 - turns * period / ((1 + sharpness * phase) * (turns * period + lag))

    def _shapes_at(self, lag: Float[np.ndarray, " lag"]) -> Float[np.ndarray, "term lag"]:
        out_of_phase = [np.sin(np.pi / period * lag) ** 2 for period in self.periods]
        return np.array(list(self._shapes(lag, out_of_phase)))

    def _shapes_between(self, points: Points) -> Iterator[Float[np.ndarray, "pair cell"]]:
        first, second, _ = _pairs(points.time.shape[1])
        time, out_of_phase = np.ascontiguousarray(points.time.T), []
        for period in self.periods:
            angle = np.ascontiguousarray(np.pi / period * points.calendar.T)
            sine, cosine = np.sin(angle), np.cos(angle)
            out_of_phase.append((sine[first] * cosine[second] - cosine[first] * sine[second]) ** 2)
        return self._shapes(abs(time[first] - time[second]), out_of_phase)

    def _between(self, points: Points) -> Float[np.ndarray, "pair cell"]:
        """The variogram between each pair of points. Whole steps are looked up, which is faster."""
        first, second, _ = _pairs(points.time.shape[1])
        steps = points.time.round()
        off_grid = max(abs(points.time - steps).max(), abs(points.calendar - steps).max())
        longest = np.ptp(steps, axis=1).max()
        if off_grid < ON_GRID and longest < len(first) * len(steps) / 4:
            table = self.amplitudes @ self._shapes_at(np.arange(longest + 1))
            whole = np.ascontiguousarray(steps.T, np.intp)
            return table[abs(whole[first] - whole[second])]
        variogram = np.zeros((len(first), len(steps)))
        for amplitude, shape in zip(self.amplitudes, self._shapes_between(points), strict=True):
            variogram += amplitude * shape
        return variogram


def _padded(matrix: np.ndarray, value: float) -> np.ndarray:
    """With one more column."""
    return np.column_stack([matrix, np.full(len(matrix), value)])


@functools.cache
def _pairs(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two points of each pair, and a matrix of each pair's index, with -1 on its diagonal."""
    first, second = np.triu_indices(size, 1)
    index = np.full((size, size), -1)
    index[first, second] = index[second, first] = np.arange(len(first))
    return first, second, index


def _equations(
    variogram: Float[np.ndarray, "pair cell"], valid: Bool[np.ndarray, "cell neighbour"]
) -> tuple[Float[np.ndarray, "cell point point"], Float[np.ndarray, "cell point"]]:
    """The two sides of the kriging equations, in which a neighbour that is not valid stands apart.

    The last point's row of the variogram is the right side, and the border then takes its place.
    """
    used = _padded(valid, True)
    size = used.shape[1]
    first, second, index = _pairs(size)
    pairs = np.zeros((len(used), len(first) + 1))
    pairs[:, :-1] = (variogram * (used.T[first] & used.T[second])).T
    matrix = np.negative(pairs, out=pairs).take(index, axis=1)
    matrix[:, np.arange(size), np.arange(size)] = ~used
    right = _padded(matrix[:, -1, :-1], 1)
    matrix[:, -1, :-1] = matrix[:, :-1, -1] = valid
    return matrix, right
