"""The fitted imputer: running the stages, scoring them, and saving."""

import dataclasses
from typing import Any, Final, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.imputation import network
from acssm_jax.forecasting.imputation.calibration import ImputerCalibration
from acssm_jax.forecasting.imputation.covariates import CellTimes, ColumnChoice, ScaledColumns
from acssm_jax.forecasting.imputation.features import BATCH, FeatureReader
from acssm_jax.forecasting.imputation.kriging import Variogram
from acssm_jax.forecasting.imputation.regression import CellEstimates, Regression, VariableModel
from acssm_jax.forecasting.imputation.settings import FORMAT_2, SETTINGS, ImputerSettings
from acssm_jax.forecasting.imputation.training_set import (
    MASKED_SHARE,
    MaskedCells,
    draw_windows,
    mask_windows,
)
from acssm_jax.forecasting.saved import Arrays, Part, prefixed, under
from acssm_jax.series.ragged import Panel, ranges
from acssm_jax.series.records import batches, concatenate, take
from acssm_jax.stats.metrics import Scored
from acssm_jax.stats.perceptron import Perceptron
from acssm_jax.stats.quantiles import Q05, Q50, Q95

# Series are imputed in groups of about this many rows, which bounds the memory.
GROUP_ROWS: Final = 200_000
# `score` masks no more cells than this, nor fewer than the second of any variable that has them.
MOST_SCORED, FEWEST_SCORED = 30_000, 100

VALUES, KNOWN, STATIC = (
    Part(ScaledColumns, name, columns="columns", centre="centre", spread="spread")
    for name in ("values", "known", "static")
)
# Saved with two more axes in front: the variable and the smoother.
REGRESSIONS = Part(
    Regression, "regression", regressors="design", covariances="covariances", products="products"
)
CALIBRATION = Part(ImputerCalibration, "", blend="blend", factors="factors")


@dataclasses.dataclass(frozen=True, eq=False)
class Imputer:
    """Imputes each variable from its own observations on both sides, and from the other columns.

    `fit_imputer` makes one, and shows an example.
    """

    settings: ImputerSettings
    choice: ColumnChoice
    models: tuple[VariableModel, ...]
    network: Perceptron | None
    calibration: ImputerCalibration

    @property
    def memory(self) -> int:
        """The rows that an answer at or after the last one reads, if they hold its variable."""
        return self.settings.memory

    def quantiles(self, panel: Panel, queries: Panel) -> Float[np.ndarray, "query variable level"]:
        """Impute every variable at the times of `queries`.

        Args:
            panel: the observations.
            queries: the same series in the same order, of which some may be empty. Only their
                times and known covariates are read.

        Returns:
            The quantiles at `LEVELS`, in the user's units. An observed value is its own answer.
            A variable that the series never observed is NaN.

        Raises:
            ValueError: if the two do not have the same series, or the variables are not those of
                the fit.
        """
        if len(queries) != len(panel) or panel.values.shape[1] != len(self.models):
            raise ValueError(
                f"Expected {len(self.models)} variables and queries for {len(panel)} series, and "
                f"got {panel.values.shape[1]} variables and queries for {len(queries)}."
            )
        result = np.full((len(queries.time), len(self.models), len(LEVELS)), np.nan)
        asked = np.flatnonzero((queries.lengths > 0) & (panel.lengths > 0))
        group = np.cumsum(panel.lengths[asked]) // GROUP_ROWS
        for series in (asked[group == each] for each in np.unique(group)):
            places = ranges(queries.offsets[series], queries.offsets[series + 1])
            self._impute_series(panel.select(series), queries.select(series), result, places)
        return result

    def _impute_series(
        self, panel: Panel, queries: Panel, result: np.ndarray, places: Int[np.ndarray, " query"]
    ) -> None:
        """Write the answers for series that each have a row to their `places` in `result`."""
        row = panel.rows_before(queries.owner, queries.time)
        cells = CellTimes(queries.owner, row, queries.time, queries.calendar, queries.known)
        after = panel.rows_through(queries.owner, queries.time)
        result[places[after > row]] = panel.values[row[after > row], :, None]
        at_end = after == panel.offsets[cells.series + 1]
        at_end &= panel.lengths[cells.series] > self.memory
        if at_end.any():
            self._impute(*self._recent(panel, take(cells, at_end)), result, places[at_end])
        self._impute(panel, cells, result, places)

    def _recent(self, panel: Panel, cells: CellTimes) -> tuple[Panel, CellTimes]:
        """The last `memory` rows of the cells' series, and the cells as they lie in those."""
        series, owner = np.unique(cells.series, return_inverse=True)
        stops = panel.offsets[series + 1]
        recent = panel.windows(stops - self.memory, stops, series)
        return recent, cells._replace(series=owner, row=recent.rows_before(owner, cells.time))

    def _impute(
        self, panel: Panel, cells: CellTimes, result: np.ndarray, places: Int[np.ndarray, " cell"]
    ) -> None:
        """Write the cells' answers to their `places` in `result`, where it has none yet."""
        reader = FeatureReader(self.settings, self.choice, panel)
        for variable in range(len(self.models)):
            wanted = np.flatnonzero(np.isnan(result[places, variable, Q50]))
            if len(wanted):
                wanted = wanted[reader.observations(variable).lengths[cells.series[wanted]] > 0]
            for part in batches(len(wanted), BATCH):
                estimates = self._estimates(reader, variable, take(cells, wanted[part]))
                result[places[wanted[part]], variable] = self._answer(estimates)

    def _estimates(self, reader: FeatureReader, variable: int, cells: CellTimes) -> CellEstimates:
        model = self.models[variable]
        features = reader.features(variable, cells, model.variogram)
        return model.estimates(variable, len(self.models), features)

    def _answer(self, estimates: CellEstimates) -> Float[np.ndarray, "cell level"]:
        quantiles = network.quantiles(self.settings, self.network, estimates)
        return self.calibration.apply(self.settings, estimates, quantiles)

    def masked_estimates(self, masked: MaskedCells) -> CellEstimates:
        """The estimates of masked cells, of which there must be one, in order of variable."""
        reader = FeatureReader(self.settings, self.choice, masked.shown)
        parts = [
            self._estimates(reader, variable, CellTimes.at_rows(masked.shown, rows))
            for variable, rows in enumerate(masked.rows)
            if len(rows)
        ]
        return concatenate(parts)

    def score(self, panel: Panel, seed: int) -> Scored:
        """Mask cells and outages, and impute them.

        Args:
            panel: series with the variables and covariates of the fit.
            seed: picks the cells.

        Returns:
            The masked values with their answers, and the baselines "linear" and "last_value".
        """
        rng, periods = np.random.default_rng(seed), tuple(self.choice.periods)
        everywhere = np.ones(len(panel.time), bool)
        most = max(MOST_SCORED // len(self.models), FEWEST_SCORED)
        rows = np.clip(len(panel.time), FEWEST_SCORED, most / MASKED_SHARE)
        windows = draw_windows(panel, periods, everywhere, rows, rng)
        masked = mask_windows(windows, periods, everywhere, most, rng)
        if not any(map(len, masked.rows)):
            return nothing_scored()
        estimates = self.masked_estimates(masked)
        return scored(panel, masked, estimates, self._answer(estimates))

    def to_saved(self) -> tuple[dict[str, Any], Arrays]:
        """What goes into JSON, and plain arrays by name."""
        choice, models = self.choice, self.models
        by_variable = [zip(*model.regressions, strict=True) for model in models]
        arrays = {
            **prefixed("settings", SETTINGS.to_arrays(self.settings)),
            "periods": choice.periods,
            "harmonic_periods": choice.harmonic_periods,
            **VALUES.to_arrays(choice.values),
            **KNOWN.to_arrays(choice.known),
            **STATIC.to_arrays(choice.static),
            "relative": choice.relative,
            "partners": choice.partners,
            "knots": choice.knots,
            "amplitudes": np.array([model.variogram.amplitudes for model in models]),
            "mixture": np.array([model.mixture for model in models]),
            **REGRESSIONS.to_arrays(Regression._make(zip(*by_variable, strict=True))),
            **(self.network.to_arrays("network") if self.network else {}),
            **CALIBRATION.to_arrays(self.calibration),
        }
        return {"network": self.network is not None}, arrays

    @classmethod
    def from_saved(cls, content: dict[str, Any], arrays: Arrays) -> Self:
        """The inverse of `to_saved`."""
        settings = SETTINGS.from_arrays(FORMAT_2 | under("settings", arrays))
        choice = ColumnChoice(
            arrays["periods"],
            arrays["harmonic_periods"],
            VALUES.from_arrays(arrays),
            KNOWN.from_arrays(arrays),
            STATIC.from_arrays(arrays),
            arrays["relative"],
            arrays["partners"],
            arrays["knots"],
        )
        by_variable = (arrays["amplitudes"], arrays["mixture"], *REGRESSIONS.from_arrays(arrays))
        models = tuple(
            VariableModel(
                Variogram(settings, tuple(choice.periods), amplitudes),
                mixture,
                tuple(map(Regression, *regressions)),
            )
            for amplitudes, mixture, *regressions in zip(*by_variable, strict=True)
        )
        perceptron = Perceptron.from_arrays(arrays, "network") if content["network"] else None
        return cls(settings, choice, models, perceptron, CALIBRATION.from_arrays(arrays))


def scored(
    panel: Panel,
    masked: MaskedCells,
    estimates: CellEstimates,
    quantiles: Float[np.ndarray, "cell level"],
) -> Scored:
    """The masked cells of `panel` with their answers.

    Cells at a series' edge count only for a variable that has no others: a line cannot be drawn
    there, so they would flatter the imputer.
    """
    result = Scored(
        panel.owner[masked.source[np.concatenate(masked.rows)]],
        estimates.variable,
        np.concatenate(masked.truth),
        quantiles[:, Q05],
        quantiles[:, Q50],
        quantiles[:, Q95],
        {"linear": estimates.line, "last_value": estimates.previous},
    )
    has_inner = np.bincount(estimates.variable, estimates.two_sided) > 0
    return result.select(estimates.two_sided | ~has_inner[estimates.variable])


def nothing_scored() -> Scored:
    """The scores of a table in which no cell could be masked."""
    index, none = np.zeros(0, int), np.zeros(0)
    return Scored(index, index, none, none, none, none, {"linear": none, "last_value": none})
