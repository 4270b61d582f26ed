"""All that the surroundings of a cell say about it, in units that no change of unit alters.

A smoother is a weighted mean of the neighbours. Applied to another column at the same rows, it
misses that column's value at the cell by some amount: the column's *innovation*. Where columns move
together so do their innovations, which is how the others tell what happened inside a gap.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.imputation import features, products
from acssm_jax.forecasting.imputation.batches import joined, select, slices
from acssm_jax.forecasting.imputation.design import Design, input_count
from acssm_jax.forecasting.imputation.features import FAR, Local
from acssm_jax.forecasting.imputation.kriging import Points, krige, line_variance
from acssm_jax.forecasting.imputation.neighbours import Cells, Column
from acssm_jax.forecasting.imputation.survey import MOST_PARTNERS, Survey, partner_values
from acssm_jax.series.panel import Panel

# The smoothers. The broad mean suits a variable that its partners explain but for noise and drift.
KRIGING, BROAD = SMOOTHERS = (0, 1)
# Cells are worked on in batches, and kriged in smaller ones whose matrices fit a core's cache.
BATCH, KRIGING_BATCH = 1024, 128
# The broad mean puts this factor on a neighbour that lacks one of the first few partners, if the
# cell has that partner. An exact relation between variables then gives an exact answer.
AVOIDED, CLOSEST_PARTNERS = 0.01, 2
# In its own units. A partner further out than this counts as if it were here.
LARGEST_PARTNER = 30.0


class Context(NamedTuple):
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
    design: Float[np.ndarray, "cell smoother regressor"]
    partners: Float[np.ndarray, "cell smoother partner"]
    products: Float[np.ndarray, "cell smoother product"]
    # The share of a partner's innovation that its observations reveal: 0 if it shares the gap.
    revealed: Float[np.ndarray, "cell partner"]
    # The relative variance that is added to it where the partner is missing at the neighbours.
    blur: Float[np.ndarray, "cell smoother partner"]
    # The known inputs at the cell, and their trailing means.
    inputs: Float[np.ndarray, "cell input"]
    # Simple guesses, such as each end of the gap, and what else the network reads.
    guesses: Float[np.ndarray, "cell guess"]
    features: Float[np.ndarray, "cell feature"]


class Reader:
    """Reads the contexts of cells from a panel. A cell's series must have observed its variable."""

    def __init__(self, survey: Survey, panel: Panel) -> None:
        self.survey, self.panel = survey, panel
        self.periods = tuple(survey.periods)
        self.design = Design(survey, panel)
        self.static = np.nan_to_num(survey.static.apply(panel.static))

        def indexed(partner: int) -> Column:
            return Column(panel, partner_values(panel, partner))

        # Only one variable and its partners are indexed at a time, which bounds the memory.
        self.column = functools.lru_cache(1)(indexed)
        self._partner = functools.lru_cache(MOST_PARTNERS)(indexed)

    def neighbourhoods(
        self, variable: int, cells: Cells, truth: Float[np.ndarray, " cell"]
    ) -> tuple[Points, Float[np.ndarray, "cell point"]]:
        """What `fit_amplitudes` learns from."""
        local = self._local(variable, cells)
        own = _in_units((truth - local.ends.line)[:, None], local.unit)
        return local.points, np.hstack([local.values, own])

    def context(self, variable: int, cells: Cells, amplitudes: np.ndarray) -> Context:
        """The contexts of at least one cell, under the variogram of these `amplitudes`."""
        batches = (select(cells, part) for part in slices(len(cells.row), BATCH))
        return joined([self._context(variable, batch, amplitudes) for batch in batches])

    def _context(self, variable: int, cells: Cells, amplitudes: np.ndarray) -> Context:
        local = self._local(variable, cells)
        kriged = joined(
            [
                krige(amplitudes, self.periods, select(local.points, part), local.values[part])
                for part in slices(len(local.unit), KRIGING_BATCH)
            ]
        )
        regressors = self._regressors(cells, local)
        partners, doubt = self._partners(variable, cells, local)
        weights = np.stack([kriged.weights, _avoiding_gaps(local.broad, doubt)], axis=1)
        # Takes a column at the points to its innovations.
        contrast = np.pad(-weights, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        inputs = regressors[..., : input_count(self.survey)]
        blur = weights**2 @ doubt[:, :-1]
        # A partner's gaps hold lines, which err by more than kriging does, as in a strong cycle.
        sides = np.minimum([local.ends.before, local.ends.after], FAR)
        excess = (line_variance(amplitudes, self.periods, *sides) / kriged.variance - 1).clip(0)
        blur[:, KRIGING] += excess[:, None] * (blur[:, KRIGING] + doubt[:, -1])
        own = self.column(variable).values[local.rows]
        described = [
            features.of_gap(local, kriged),
            features.of_calendar(cells.calendar, self.survey),
            partners[:, -1],
            self.static[cells.series],
        ]
        return Context(
            line=local.ends.line,
            previous=local.ends.previous,
            repeated=features.repeated_value(own, local.points.valid),
            unit=local.unit,
            distance=local.ends.distance,
            two_sided=local.ends.two_sided,
            deviation=kriged.deviation,
            smoothed=(weights @ local.values[..., None])[..., 0],
            design=contrast @ regressors,
            partners=contrast @ partners,
            products=contrast @ products.of(inputs, partners),
            revealed=1 - doubt[:, -1],
            blur=blur,
            inputs=inputs[:, -1],
            guesses=features.simple_guesses(local, kriged),
            features=np.hstack(described),
        )

    def _local(self, variable: int, cells: Cells) -> Local:
        column = self.column(variable)
        rows, valid = column.around(cells, self.periods)
        ends = column.ends(cells.series, cells.row, cells.time)
        time = np.column_stack([self.panel.time[rows], cells.time])
        calendar = np.column_stack([self.panel.calendar[rows], cells.calendar])
        points = Points(time - time[:, -1:], calendar - calendar[:, -1:], valid)
        distance = abs(points.time[:, :-1])
        broad = _normalised(valid / (distance + ends.distance[:, None]))
        values = column.values[rows]
        centre, unit = self._centre_and_unit(variable, values, broad)
        sides = np.column_stack([ends.previous, ends.following])
        return Local(
            rows=rows,
            points=points,
            ends=ends,
            broad=broad,
            unit=unit,
            values=_in_units(values - ends.line[:, None], unit),
            sides=_in_units(sides - ends.line[:, None], unit),
            level=_in_units(ends.line[:, None], unit)[:, 0],
            centred_level=_in_units((ends.line - centre)[:, None], unit)[:, 0],
        )

    def _centre_and_unit(
        self,
        variable: int,
        values: Float[np.ndarray, "cell neighbour"],
        broad: Float[np.ndarray, "cell neighbour"],
    ) -> tuple[Float[np.ndarray, " cell"], Float[np.ndarray, " cell"]]:
        """The variable's mean and spread, or for both its size nearby."""
        if self.survey.relative[variable]:
            size = (abs(values) * broad).sum(axis=1)
            return size, size
        _, centre, spread = self.survey.values
        return np.full(len(values), centre[variable]), np.full(len(values), spread[variable])

    def _partners(
        self, variable: int, cells: Cells, local: Local
    ) -> tuple[Float[np.ndarray, "cell point partner"], Float[np.ndarray, "cell point partner"]]:
        """The partners at the points, with lines through their gaps, and the doubt about them.

        The doubt is 0 for an observed value, and 1 for one that lies as deep in a gap as the cell.
        """
        partners, rows = self.survey.partners[variable], local.rows
        shape = (len(partners), *local.points.time.shape)
        values, variances = np.empty(shape), np.zeros(shape)
        for value, variance, partner in zip(values, variances, partners, strict=True):
            column = self._partner(partner)
            value[:, :-1] = column.values[rows]
            missing = np.nonzero(np.isnan(value[:, :-1]))
            lost = rows[missing]
            ends = column.ends(self.panel.owner[lost], lost, self.panel.time[lost])
            value[missing], variance[missing] = ends.line, ends.bridge_variance
            ends = column.ends(cells.series, cells.row, cells.time)
            value[:, -1], variance[:, -1] = ends.line, ends.bridge_variance
            source = partner % len(self.survey.relative)
            centre, unit = self._centre_and_unit(source, value[:, :-1], local.broad)
            value[:] = _in_units(value - centre[:, None], unit)
        values = np.nan_to_num(values, copy=False).clip(-LARGEST_PARTNER, LARGEST_PARTNER)
        doubt = np.minimum(variances / local.ends.bridge_variance.clip(1 / FAR, FAR)[:, None], 1)
        return np.moveaxis(values, 0, -1), np.moveaxis(doubt, 0, -1)

    def _regressors(self, cells: Cells, local: Local) -> Float[np.ndarray, "cell point regressor"]:
        rows, index = np.unique(local.rows, return_inverse=True)
        table = self.design(joined([Cells.at_rows(self.panel, rows), cells]))
        return table[np.column_stack([index, len(rows) + np.arange(len(index))])]


def _in_units(
    values: Float[np.ndarray, "cell n"], unit: Float[np.ndarray, " cell"]
) -> Float[np.ndarray, "cell n"]:
    """Zero where the unit is."""
    return values / np.where(unit > 0, unit, np.inf)[:, None]


def _normalised(weights: Float[np.ndarray, "cell n"]) -> Float[np.ndarray, "cell n"]:
    return weights / weights.sum(axis=1, keepdims=True)


def _avoiding_gaps(
    broad: Float[np.ndarray, "cell neighbour"], doubt: Float[np.ndarray, "cell point partner"]
) -> Float[np.ndarray, "cell neighbour"]:
    closest = doubt[..., :CLOSEST_PARTNERS]
    cell_has = (1 - closest[:, -1:]) ** 4
    return _normalised(broad * AVOIDED ** (cell_has * (closest[:, :-1] > 0)).sum(axis=-1))
