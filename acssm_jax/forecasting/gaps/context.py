"""All that the surroundings of a cell say about it, in units that no change of unit alters.

A smoother is a weighted mean of the neighbours. Applied to another column at the same rows, it
misses that column's value at the cell by some amount: the column's *innovation*. Where columns move
together so do their innovations, which is how the others tell what happened inside a gap.
"""

import functools
import itertools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.gaps.design import TRAILING_SPANS, Design, harmonics
from acssm_jax.forecasting.gaps.kriging import Kriged, Points, krige
from acssm_jax.forecasting.gaps.neighbours import Cells, Column, Ends, Neighbours
from acssm_jax.forecasting.gaps.survey import MOST_PARTNERS, Survey
from acssm_jax.series.panel import Panel

# Cells are worked on in batches, and kriged in smaller ones whose matrices fit a core's cache.
BATCH, KRIGING_BATCH = 2048, 128
# Products of up to `DEGREE` of the first partners and known inputs describe curved relations.
CURVED_PARTNERS, CURVED_KNOWN, DEGREE = 3, 1, 3
# In standard deviations. Products level off here, so that they cannot run away.
LARGEST_FACTOR = 4.0
# Stands for the distance to an observation that does not exist, in steps.
FAR = 1e4


class Context(NamedTuple):
    """One variable's cells. A value `x` here stands for `line + unit * x` in the user's units.

    The two smoothers are kriging and a broad mean. The latter suits a variable that its partners
    explain but for noise and a slow drift.
    """

    line: Float[np.ndarray, " cell"]
    previous: Float[np.ndarray, " cell"]
    unit: Float[np.ndarray, " cell"]
    distance: Float[np.ndarray, " cell"]
    two_sided: Bool[np.ndarray, " cell"]
    # The standard deviation of kriging's error.
    deviation: Float[np.ndarray, " cell"]
    smoothed: Float[np.ndarray, "cell smoother"]
    # The innovations of the regressors, the partners, and the products of both.
    design: Float[np.ndarray, "cell smoother regressor"]
    partners: Float[np.ndarray, "cell smoother partner"]
    products: Float[np.ndarray, "cell smoother product"]
    # The share of a partner's innovation that its observations reveal: 0 if it shares the gap.
    revealed: Float[np.ndarray, "cell partner"]
    # The relative variance that is added to it where the partner is missing at the neighbours.
    blur: Float[np.ndarray, "cell smoother partner"]
    # Simple guesses, such as each end of the gap, and what else the network reads.
    guesses: Float[np.ndarray, "cell guess"]
    features: Float[np.ndarray, "cell feature"]

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The cells of all parts."""
        return cls._make(np.concatenate(fields) for fields in zip(*parts, strict=True))


class _Local(NamedTuple):
    """A variable at its cells' neighbours."""

    neighbours: Neighbours
    ends: Ends
    points: Points
    unit: Float[np.ndarray, " cell"]
    values: Float[np.ndarray, "cell neighbour"]


class Reader:
    """Reads the contexts of cells from a panel. A cell's series must have observed its variable."""

    def __init__(self, survey: Survey, panel: Panel) -> None:
        self.survey, self.panel = survey, panel
        self.periods = tuple(survey.periods)
        self.design = Design(survey, panel)
        self.static = np.nan_to_num(survey.static.apply(panel.static))
        self.column = functools.lru_cache(2 * MOST_PARTNERS)(
            lambda variable: Column(panel, panel.values[:, variable])
        )

    def neighbourhoods(
        self, variable: int, cells: Cells, truth: Float[np.ndarray, " cell"]
    ) -> tuple[Points, Float[np.ndarray, "cell point"]]:
        """What `fit_amplitudes` learns from."""
        local = self._local(variable, cells)
        return local.points, np.column_stack([local.values, (truth - local.ends.line) / local.unit])

    def context(self, variable: int, cells: Cells, amplitudes: np.ndarray) -> Context:
        """The contexts of at least one cell, under the variogram of these `amplitudes`."""
        batches = (cells.select(part) for part in slices(len(cells.row), BATCH))
        return Context.joined([self._context(variable, batch, amplitudes) for batch in batches])

    def _local(self, variable: int, cells: Cells) -> _Local:
        column = self.column(variable)
        neighbours = column.around(cells, self.periods)
        ends = column.ends(cells.series, cells.row, cells.time)
        time = self.panel.time[neighbours.rows] - cells.time[:, None]
        calendar = self.panel.calendar[neighbours.rows] - cells.calendar[:, None]
        with_cell = (np.pad(each, ((0, 0), (0, 1))) for each in (time, calendar))
        points = Points(next(with_cell), next(with_cell), neighbours.valid)
        values = column.values[neighbours.rows]
        unit = self._unit(variable, values, _broad_weights(points))
        return _Local(neighbours, ends, points, unit, (values - ends.line[:, None]) / unit[:, None])

    def _unit(
        self, variable: int, values: np.ndarray, weights: np.ndarray
    ) -> Float[np.ndarray, " cell"]:
        """The variable's spread, or its size nearby. Among zeros that is next to nothing."""
        if not self.survey.relative[variable]:
            return np.full(len(values), self.survey.values.spread[variable])
        size = (abs(values) * weights).sum(axis=1)
        return np.where(size > 0, size, NO_SIZE)

    def _kriged(self, local: _Local, amplitudes: np.ndarray) -> Kriged:
        parts = []
        for part in slices(len(local.unit), KRIGING_BATCH):
            points = Points._make(field[part] for field in local.points)
            parts.append(krige(amplitudes, self.periods, points, local.values[part]))
        return Kriged._make(np.concatenate(fields) for fields in zip(*parts, strict=True))

    def _partners(
        self, variable: int, cells: Cells, local: _Local
    ) -> tuple[Float[np.ndarray, "cell point partner"], Float[np.ndarray, "cell point partner"]]:
        """The partners at the points, with lines through their gaps, and those lines' variances."""
        partners, rows = self.survey.partners[variable], local.neighbours.rows
        shape = (len(partners), len(rows), rows.shape[1] + 1)
        values, variances = np.empty(shape), np.zeros(shape)
        broad = _broad_weights(local.points)
        for value, variance, partner in zip(values, variances, partners, strict=True):
            column = self.column(partner)
            value[:, :-1] = column.values[rows]
            missing = np.nonzero(np.isnan(value[:, :-1]))
            lost = rows[missing]
            ends = column.ends(self.panel.owner[lost], lost, self.panel.time[lost])
            value[missing], variance[missing] = ends.line, ends.bridge_variance
            ends = column.ends(cells.series, cells.row, cells.time)
            value[:, -1], variance[:, -1] = ends.line, ends.bridge_variance
            unit = self._unit(partner, value[:, :-1], broad)[:, None]
            centre = unit if self.survey.relative[partner] else self.survey.values.centre[partner]
            value[:] = np.where(unit > NO_SIZE, np.nan_to_num((value - centre) / unit), 0)
        values = values.clip(-LARGEST_PARTNER, LARGEST_PARTNER)
        return np.moveaxis(values, 0, -1), np.moveaxis(np.minimum(variances, FAR), 0, -1)

    def _regressors(self, cells: Cells, local: _Local) -> Float[np.ndarray, "cell point regressor"]:
        rows, index = np.unique(local.neighbours.rows, return_inverse=True)
        table = np.vstack([self.design(Cells.at_rows(self.panel, rows)), self.design(cells)])
        return table[np.column_stack([index, len(rows) + np.arange(len(index))])]

    def _context(self, variable: int, cells: Cells, amplitudes: np.ndarray) -> Context:
        local = self._local(variable, cells)
        kriged, ends = self._kriged(local, amplitudes), local.ends
        weights = np.stack([kriged.weights, _broad_weights(local.points)], axis=1)
        contrast = np.pad(-weights, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        regressors = self._regressors(cells, local)
        partners, variances = self._partners(variable, cells, local)
        variances /= ends.bridge_variance.clip(1 / FAR, FAR)[:, None, None]
        known = len(self.survey.known.columns)
        factors = [partners[..., :CURVED_PARTNERS], regressors[..., : min(known, CURVED_KNOWN)]]
        features = [
            self._own_features(variable, cells, local, kriged),
            regressors[:, -1, : known * (1 + len(TRAILING_SPANS))],
            partners[:, -1],
            self.static[cells.series],
        ]
        return Context(
            line=ends.line,
            previous=ends.previous,
            unit=local.unit,
            distance=ends.distance,
            two_sided=ends.two_sided,
            deviation=np.sqrt(kriged.variance * kriged.volatility),
            smoothed=(weights @ local.values[..., None])[..., 0],
            design=contrast @ regressors,
            partners=contrast @ partners,
            products=_product_innovations(contrast, np.concatenate(factors, axis=-1)),
            revealed=(1 - variances[:, -1]).clip(0),
            blur=weights**2 @ np.minimum(variances[:, :-1], 1),
            guesses=_guesses(local, kriged),
            features=np.hstack(features),
        )

    def _own_features(
        self, variable: int, cells: Cells, local: _Local, kriged: Kriged
    ) -> Float[np.ndarray, "cell feature"]:
        """Where the cell lies in its gap and on the calendar, and how its neighbours behave."""
        ends, survey = local.ends, self.survey
        deviation = np.sqrt(kriged.variance * kriged.volatility)
        level = (ends.line - survey.values.centre[variable]) / local.unit
        if survey.relative[variable]:
            level = ends.line / local.unit
        broad = _broad_weights(local.points)
        steps = abs(np.diff(local.values, axis=1, prepend=local.values[:, :1]))
        features = [
            np.log(ends.before.clip(0.01, FAR)).clip(max=6),
            np.log(ends.after.clip(0.01, FAR)).clip(max=6),
            np.log(ends.distance.clip(0.01, FAR)),
            ends.two_sided,
            np.log(kriged.variance),
            np.log(kriged.volatility),
            np.log(local.neighbours.valid.sum(axis=1)),
            np.log((steps * broad).sum(axis=1) / deviation + 0.05),
            (broad * (abs(local.values) < 1e-9)).sum(axis=1),
            np.arcsinh(level),
            harmonics(cells.calendar, survey, 2),
        ]
        if len(survey.knots):
            features.append(np.interp(cells.calendar, survey.knots, np.arange(len(survey.knots))))
        return np.column_stack(features)


NO_SIZE = 1e-100
LARGEST_PARTNER = 30.0


def slices(count: int, size: int) -> list[slice]:
    """Split a range into batches."""
    return [slice(start, start + size) for start in range(0, count, size)]


def _broad_weights(points: Points) -> Float[np.ndarray, "cell neighbour"]:
    """Weights that fall slowly with the distance, measured against the nearest neighbour's."""
    distance = abs(points.time[:, :-1])
    weights = points.valid / (distance + distance.min(axis=1, keepdims=True) + 1 / FAR)
    return weights / weights.sum(axis=1, keepdims=True)


def _product_innovations(
    contrast: Float[np.ndarray, "cell smoother point"],
    factors: Float[np.ndarray, "cell point factor"],
) -> Float[np.ndarray, "cell smoother product"]:
    bounded = np.moveaxis(factors.clip(-LARGEST_FACTOR, LARGEST_FACTOR), -1, 0).copy()
    products = {(index,): factor for index, factor in enumerate(bounded)}
    for degree in range(2, DEGREE + 1):
        for term in itertools.combinations_with_replacement(range(len(bounded)), degree):
            products[term] = products[term[:-1]] * bounded[term[-1]]
    stacked = np.array(list(products.values())).reshape(len(products), *factors.shape[:2])
    return contrast @ np.moveaxis(stacked, 0, -1)


def _guesses(local: _Local, kriged: Kriged) -> Float[np.ndarray, "cell guess"]:
    """The ends of the gap, the neighbours' mean and median, and kriging of their logarithms."""
    ends, valid = local.ends, local.neighbours.valid
    ordered = np.sort(np.where(valid, local.values, np.inf), axis=1)
    count, cell = valid.sum(axis=1), np.arange(len(valid))
    median = (ordered[cell, (count - 1) // 2] + ordered[cell, count // 2]) / 2
    level = ends.line / local.unit
    absolute = local.values + level[:, None]
    positive = (absolute > 1e-9 * abs(level[:, None])).all(axis=1)
    logs = np.log(np.where(positive[:, None], absolute, 1))
    geometric = np.exp(np.minimum((kriged.weights * logs).sum(axis=1), logs.max(axis=1) + 2))
    return np.column_stack(
        [
            (ends.previous - ends.line) / local.unit,
            (ends.following - ends.line) / local.unit,
            (local.values * valid).sum(axis=1) / count,
            median,
            np.where(positive, geometric - level, (kriged.weights * local.values).sum(axis=1)),
        ]
    )
