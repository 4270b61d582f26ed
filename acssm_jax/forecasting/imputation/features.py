"""Stage 3: all that a cell's surroundings say about it, in units that no change of unit alters.

A *smoother* is a weighted mean of the neighbours. Applied to another column at the same rows, it
misses that column's value at the cell by some amount: the column's *innovation*. Where columns move
together so do their innovations, which is how the others tell what happened inside a gap.
"""

import functools
import itertools
from typing import Final, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from acssm_jax.forecasting.imputation.covariates import (
    CellTimes,
    ColumnChoice,
    Regressors,
    partner_column,
)
from acssm_jax.forecasting.imputation.kriging import Kriged, Points, Variogram, find_neighbours
from acssm_jax.forecasting.imputation.settings import ImputerSettings
from acssm_jax.series.ragged import Gap, Observations, Panel
from acssm_jax.series.records import batches, concatenate, take

# The smoothers. The broad mean suits a variable that its partners explain but for noise and drift.
KRIGING: Final = 0
BROAD: Final = 1
SMOOTHERS: Final = (KRIGING, BROAD)
# Cells are worked on in batches, and kriged in smaller ones whose matrices fit a core's cache.
BATCH: Final = 1024
KRIGING_BATCH: Final = 128
# In units. Values that differ by less are the same but for rounding.
SAME: Final = 1e-9


class CellFeatures(NamedTuple):
    """One variable's cells. A value `x` here stands for `line + unit * x` in the user's units.

    The unit is zero where a variable that is measured against its size is zero all around.
    """

    line: Float[np.ndarray, " cell"]
    previous: Float[np.ndarray, " cell"]
    repeated: Float[np.ndarray, " cell"]
    unit: Float[np.ndarray, " cell"]
    distance: Float[np.ndarray, " cell"]
    two_sided: Bool[np.ndarray, " cell"]
    # The standard deviation of kriging's error.
    deviation: Float[np.ndarray, " cell"]
    smoothed: Float[np.ndarray, "cell smoother"]
    # The innovations of the regressors, the partners, and the products of both.
    regressors: Float[np.ndarray, "cell smoother regressor"]
    partners: Float[np.ndarray, "cell smoother partner"]
    products: Float[np.ndarray, "cell smoother product"]
    # The share of a partner's innovation that its observations reveal: 0 if it shares the gap.
    revealed: Float[np.ndarray, "cell partner"]
    # The relative variance that is added to it where the partner is missing at the neighbours.
    blur: Float[np.ndarray, "cell smoother partner"]
    # The known covariates at the cell, and their trailing means.
    covariates: Float[np.ndarray, "cell covariate"]
    # Simple estimates, such as each end of the gap, and what else the network reads.
    simple: Float[np.ndarray, "cell estimate"]
    description: Float[np.ndarray, "cell feature"]


class _Neighbourhood(NamedTuple):
    """A variable around its cells. `values` count from the line across the gap, in units."""

    rows: Int[np.ndarray, "cell neighbour"]
    points: Points
    gap: Gap
    # Weights that fall slowly with the distance, and add up to one.
    broad: Float[np.ndarray, "cell neighbour"]
    centre: Float[np.ndarray, " cell"]
    unit: Float[np.ndarray, " cell"]
    values: Float[np.ndarray, "cell neighbour"]


class FeatureReader:
    """Reads the features of cells from a panel. A cell's series must have observed its variable."""

    def __init__(self, settings: ImputerSettings, choice: ColumnChoice, panel: Panel) -> None:
        self.settings, self.choice, self.panel = settings, choice, panel
        self.regressors = Regressors(settings, choice, panel)
        self.static = np.nan_to_num(choice.static.apply(panel.static))

        # Only one variable and its partners are indexed at a time, which bounds the memory.
        @functools.lru_cache(1 + choice.partners.shape[1])
        def indexed(partner: int) -> tuple[Float[np.ndarray, " row"], Observations]:
            column = partner_column(settings, panel, partner)
            return column, Observations.of(panel, column)

        self._indexed = indexed

    def observations(self, variable: int) -> Observations:
        """One variable's values that are not missing."""
        return self._indexed(variable)[1]

    def neighbourhoods(
        self, variable: int, cells: CellTimes, truth: Float[np.ndarray, " cell"]
    ) -> tuple[Points, Float[np.ndarray, "cell point"]]:
        """What `Variogram.fitted` learns from."""
        near = self._neighbourhood(variable, cells)
        own = _in_units((truth - near.gap.line)[:, None], near.unit)
        return near.points, np.hstack([near.values, own])

    def features(self, variable: int, cells: CellTimes, variogram: Variogram) -> CellFeatures:
        """The features of at least one cell."""
        parts = (take(cells, part) for part in batches(len(cells.row), BATCH))
        return concatenate([self._features(variable, part, variogram) for part in parts])

    def _features(self, variable: int, cells: CellTimes, variogram: Variogram) -> CellFeatures:
        settings, near = self.settings, self._neighbourhood(variable, cells)
        gap, parts = near.gap, batches(len(near.unit), KRIGING_BATCH)
        kriged = concatenate([variogram.krige(take(near.points, i), near.values[i]) for i in parts])
        regressors = self._regressors(cells, near)
        covariates = regressors[..., : self.regressors.covariates]
        partners, doubt = self._partners(variable, cells, near)

        weights = np.stack([kriged.weights, _avoiding_gaps(settings, near.broad, doubt)], axis=1)
        # Takes a column at the points to its innovations.
        contrast = np.pad(-weights, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        blur = weights**2 @ doubt[:, :-1]
        # A partner's gaps hold lines, which err by more than kriging does, as in a strong season.
        sides = np.minimum([gap.before, gap.after], settings.distance_range[1])
        excess = (variogram.line_variance(*sides) / kriged.variance - 1).clip(0)
        blur[:, KRIGING] += excess[:, None] * (blur[:, KRIGING] + doubt[:, -1])

        description = [
            _describe_gap(settings, near, kriged),
            self.choice.harmonics(cells.calendar, settings.network_harmonics),
            self.choice.ramps(cells.calendar).sum(axis=1),
            partners[:, -1],
            self.static[cells.series],
        ]
        own = self.panel.values[near.rows, variable]
        return CellFeatures(
            line=gap.line,
            previous=gap.previous,
            repeated=_repeated_value(settings, own, near.points.valid),
            unit=near.unit,
            distance=gap.distance,
            two_sided=gap.two_sided,
            deviation=kriged.deviation,
            smoothed=(weights @ near.values[..., None])[..., 0],
            regressors=contrast @ regressors,
            partners=contrast @ partners,
            products=contrast @ _products(settings, covariates, partners),
            revealed=1 - doubt[:, -1],
            blur=blur,
            covariates=covariates[:, -1],
            simple=_simple_estimates(settings, near, kriged),
            description=np.column_stack(description),
        )

    def _neighbourhood(self, variable: int, cells: CellTimes) -> _Neighbourhood:
        seen, panel = self.observations(variable), self.panel
        rows, valid = find_neighbours(self.settings, tuple(self.choice.periods), seen, cells)
        gap = seen.gap(cells.series, seen.count_before(cells.row), cells.time)
        time = np.column_stack([panel.time[rows], cells.time])
        calendar = np.column_stack([panel.calendar[rows], cells.calendar])
        points = Points(time - time[:, -1:], calendar - calendar[:, -1:], valid)
        broad = _normalised(valid / (abs(points.time[:, :-1]) + gap.distance[:, None]))
        centre, unit = self._centre_and_unit(variable, panel.values[rows, variable], broad)
        values = _in_units(panel.values[rows, variable] - gap.line[:, None], unit)
        return _Neighbourhood(rows, points, gap, broad, centre, unit, values)

    def _centre_and_unit(
        self,
        variable: int,
        values: Float[np.ndarray, "cell neighbour"],
        broad: Float[np.ndarray, "cell neighbour"],
    ) -> tuple[Float[np.ndarray, " cell"], Float[np.ndarray, " cell"]]:
        """The variable's mean and spread, or for both its size nearby."""
        if self.choice.relative[variable]:
            size = (abs(values) * broad).sum(axis=1)
            return size, size
        _, centre, spread = self.choice.values
        return np.full(len(values), centre[variable]), np.full(len(values), spread[variable])

    def _partners(
        self, variable: int, cells: CellTimes, near: _Neighbourhood
    ) -> tuple[Float[np.ndarray, "cell point partner"], Float[np.ndarray, "cell point partner"]]:
        """The partners at the points, with lines through their gaps, and the doubt about them.

        The doubt is 0 for an observed value, and 1 for one that lies as deep in a gap as the cell.
        """
        panel, partners = self.panel, self.choice.partners[variable]
        shape = (len(partners), *near.points.time.shape)
        values, variances = np.empty(shape), np.zeros(shape)
        for value, variance, partner in zip(values, variances, partners, strict=True):
            column, seen = self._indexed(int(partner))
            value[:, :-1] = column[near.rows]
            missing = np.nonzero(np.isnan(value[:, :-1]))
            lost = near.rows[missing]
            gap = seen.gap(panel.owner[lost], seen.count_before(lost), panel.time[lost])
            value[missing], variance[missing] = gap.line, gap.bridge_variance
            gap = seen.gap(cells.series, seen.count_before(cells.row), cells.time)
            value[:, -1], variance[:, -1] = gap.line, gap.bridge_variance
            source = partner % panel.values.shape[1]
            centre, unit = self._centre_and_unit(source, value[:, :-1], near.broad)
            value[:] = _in_units(value - centre[:, None], unit)
        largest, far = self.settings.largest_partner, self.settings.distance_range[1]
        values = np.nan_to_num(values, copy=False).clip(-largest, largest)
        doubt = np.minimum(variances / near.gap.bridge_variance.clip(1 / far, far)[:, None], 1)
        return np.moveaxis(values, 0, -1), np.moveaxis(doubt, 0, -1)

    def _regressors(
        self, cells: CellTimes, near: _Neighbourhood
    ) -> Float[np.ndarray, "cell point regressor"]:
        rows, index = np.unique(near.rows, return_inverse=True)
        table = self.regressors.at(concatenate([CellTimes.at_rows(self.panel, rows), cells]))
        return table[np.column_stack([index, len(rows) + np.arange(len(index))])]


def _in_units(
    values: Float[np.ndarray, "cell n"], unit: Float[np.ndarray, " cell"]
) -> Float[np.ndarray, "cell n"]:
    """Zero where the unit is."""
    return values / np.where(unit > 0, unit, np.inf)[:, None]


def _normalised(weights: Float[np.ndarray, "cell n"]) -> Float[np.ndarray, "cell n"]:
    return weights / weights.sum(axis=1, keepdims=True)


def _avoiding_gaps(
    settings: ImputerSettings,
    broad: Float[np.ndarray, "cell neighbour"],
    doubt: Float[np.ndarray, "cell point partner"],
) -> Float[np.ndarray, "cell neighbour"]:
    """The broad mean's weights, lowered at neighbours that lack a partner which the cell has."""
    closest = doubt[..., : settings.closest_partners]
    cell_has, neighbour_lacks = (1 - closest[:, -1:]) ** 4, closest[:, :-1] > 0
    return _normalised(broad * settings.avoided_weight ** (cell_has * neighbour_lacks).sum(axis=-1))


def product_terms(
    settings: ImputerSettings, covariates: int, partners: int
) -> list[tuple[int, ...]]:
    """The factors of each product. The terms for fewer partners are the first of those for more."""
    count = min(covariates, settings.product_covariates)
    count += min(partners, settings.product_stages[-1])
    degrees = range(1, settings.product_degree + 1)
    terms = (itertools.combinations_with_replacement(range(count), each) for each in degrees)
    return sorted(itertools.chain(*terms), key=max)


def _products(
    settings: ImputerSettings,
    covariates: Float[np.ndarray, "cell point covariate"],
    partners: Float[np.ndarray, "cell point partner"],
) -> Float[np.ndarray, "cell point product"]:
    """Products of the best covariates and partners, which describe curved relations."""
    best_covariates = covariates[..., : settings.product_covariates]
    factors = np.concatenate([best_covariates, partners[..., : settings.product_stages[-1]]], -1)
    factors = factors.clip(-settings.largest_factor, settings.largest_factor)
    factors = np.moveaxis(factors, -1, 0).copy()
    terms = product_terms(settings, covariates.shape[-1], partners.shape[-1])
    result = np.empty((len(terms), *factors.shape[1:]))
    lower: dict[tuple[int, ...], np.ndarray | float] = {(): 1.0}
    for term, product in zip(terms, result, strict=True):
        lower[term] = np.multiply(lower[term[:-1]], factors[term[-1]], out=product)
    return np.moveaxis(result, 0, -1)


def _describe_gap(
    settings: ImputerSettings, near: _Neighbourhood, kriged: Kriged
) -> Float[np.ndarray, "cell feature"]:
    """Where the cell lies in its gap, and how its neighbours behave."""
    gap, (shortest, farthest) = near.gap, settings.distance_range
    steps = abs(np.diff(near.values, axis=1, prepend=near.values[:, :1]))
    roughness = (near.broad * steps).sum(axis=1) / kriged.deviation
    flat_share = (near.broad * (abs(near.values) < SAME)).sum(axis=1)
    return np.column_stack(
        [
            np.log(gap.before.clip(shortest, settings.longest_side)),
            np.log(gap.after.clip(shortest, settings.longest_side)),
            np.log(gap.distance.clip(shortest, farthest)),
            gap.two_sided,
            np.log(kriged.variance),
            np.log(kriged.volatility),
            np.log(near.points.valid.sum(axis=1)),
            np.log(roughness + settings.least_roughness),
            flat_share,
            np.arcsinh(_in_units((gap.line - near.centre)[:, None], near.unit)),
        ]
    )


def _repeated_value(
    settings: ImputerSettings,
    values: Float[np.ndarray, "cell neighbour"],
    valid: Bool[np.ndarray, "cell neighbour"],
) -> Float[np.ndarray, " cell"]:
    """The value that many neighbours share exactly, such as zero for rain, or NaN if none."""
    ordered = np.sort(np.where(valid, values, np.nan), axis=1)
    place = np.arange(ordered.shape[1])
    starts = np.where(np.diff(ordered, axis=1, prepend=np.nan) != 0, place, 0)
    run = place + 1 - np.maximum.accumulate(starts, axis=1)
    needed = np.maximum(settings.repeated_share * valid.sum(axis=1), settings.fewest_repeats)
    commonest = ordered[np.arange(len(run)), run.argmax(axis=1)]
    return np.where(run.max(axis=1) >= needed, commonest, np.nan)


def _simple_estimates(
    settings: ImputerSettings, near: _Neighbourhood, kriged: Kriged
) -> Float[np.ndarray, "cell estimate"]:
    """The ends of the gap, the neighbours' mean and median, and kriging of their logarithms."""
    gap, valid = near.gap, near.points.valid
    ends = _in_units(np.column_stack([gap.previous, gap.following]) - gap.line[:, None], near.unit)
    count, cell = valid.sum(axis=1), np.arange(len(valid))
    mean = (near.values * valid).sum(axis=1) / count
    ordered = np.sort(np.where(valid, near.values, np.inf), axis=1)
    median = (ordered[cell, (count - 1) // 2] + ordered[cell, count // 2]) / 2

    level = _in_units(gap.line[:, None], near.unit)
    positive = (near.values + level > SAME * abs(level)).all(axis=1)
    logs = np.log(np.where(positive[:, None], near.values + level, 1))
    highest = logs.max(axis=1) + settings.largest_log_excess
    log = np.minimum((kriged.weights * logs).sum(axis=1), highest)
    plain = (kriged.weights * near.values).sum(axis=1)
    geometric = np.where(positive, np.exp(log) - level[:, 0], plain)
    return np.column_stack([ends, mean, median, geometric])
