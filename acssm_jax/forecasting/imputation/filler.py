"""The fitted gap filler: answering, scoring and saving."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.evaluation import Scored
from acssm_jax.forecasting.imputation import hiding, network
from acssm_jax.forecasting.imputation.batches import joined, select, slices
from acssm_jax.forecasting.imputation.calibration import Calibration
from acssm_jax.forecasting.imputation.context import BATCH, Reader
from acssm_jax.forecasting.imputation.neighbours import Cells, rows_from
from acssm_jax.forecasting.imputation.network import MEDIAN
from acssm_jax.forecasting.imputation.regression import Regression
from acssm_jax.forecasting.imputation.survey import Standard, Survey
from acssm_jax.forecasting.imputation.variable import Guesses, VariableModel
from acssm_jax.series.panel import Panel
from acssm_jax.series.perceptron import Perceptron
from acssm_jax.series.ragged import ranges

# Series are filled in groups of about this many rows, which bounds the memory.
GROUP_ROWS = 200_000
LOW, HIGH = 1, len(LEVELS) - 2
# `score` hides no more cells than this, nor fewer than the second of any variable that has them.
MOST_SCORED, FEWEST_SCORED = 30_000, 100


@dataclasses.dataclass(frozen=True, eq=False)
class GapFiller:
    """Fills each variable from its own observations on both sides, and from the other columns.

    `fit_gaps` makes one, and shows an example.

    Attributes:
        memory: an answer at or after a series' last row depends only on that many last rows, as
            long as they hold an observation of the variable.
    """

    survey: Survey
    models: tuple[VariableModel, ...]
    network: Perceptron | None
    calibration: Calibration

    memory: ClassVar[int] = 384

    def quantiles(self, panel: Panel, queries: Panel) -> Float[np.ndarray, "query variable level"]:
        """Fill every variable at the times of `queries`.

        Args:
            panel: the observations.
            queries: the same series in the same order, of which some may be empty. Only their
                times and known inputs are read.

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
        for series in np.split(asked, np.flatnonzero(np.diff(group)) + 1) if len(asked) else ():
            places = ranges(queries.offsets[series], queries.offsets[series + 1])
            self._fill_series(_part(panel, series), _part(queries, series), result, places)
        return result

    def _fill_series(
        self, panel: Panel, queries: Panel, result: np.ndarray, places: Int[np.ndarray, " query"]
    ) -> None:
        """Write the answers for series that each have a row to their `places` in `result`."""
        row = rows_from(panel, queries.owner, queries.time)
        cells = Cells(queries.owner, row, queries.time, queries.calendar, queries.known)
        stops = panel.offsets[cells.series + 1]
        at_row = (row < stops) & (panel.time.take(row, mode="clip") == cells.time)
        result[places[at_row]] = panel.values[row[at_row], :, None]
        at_end = (row + at_row == stops) & (panel.lengths[cells.series] > self.memory)
        if at_end.any():
            self._fill(*self._recent(panel, select(cells, at_end)), result, places[at_end])
        self._fill(panel, cells, result, places)

    def _recent(self, panel: Panel, cells: Cells) -> tuple[Panel, Cells]:
        """The last `memory` rows of the cells' series, and the cells as they lie in those."""
        series, owner = np.unique(cells.series, return_inverse=True)
        stops = panel.offsets[series + 1]
        recent = panel.stretches(series, stops - self.memory, stops)
        return recent, cells._replace(series=owner, row=rows_from(recent, owner, cells.time))

    def _fill(
        self, panel: Panel, cells: Cells, result: np.ndarray, places: Int[np.ndarray, " cell"]
    ) -> None:
        """Write the cells' answers to their `places` in `result`, where it has none yet."""
        reader = Reader(self.survey, panel)
        for variable in range(len(self.models)):
            wanted = np.flatnonzero(np.isnan(result[places, variable, MEDIAN]))
            if len(wanted):
                wanted = wanted[reader.column(variable).counts[cells.series[wanted]] > 0]
            for part in slices(len(wanted), BATCH):
                guesses = self.guesses(reader, variable, select(cells, wanted[part]))
                result[places[wanted[part]], variable] = self.answer(guesses)

    def guesses(self, reader: Reader, variable: int, cells: Cells) -> Guesses:
        """What kriging and the regressions say about some cells."""
        model = self.models[variable]
        context = reader.context(variable, cells, model.amplitudes)
        return model.guesses(variable, len(self.models), context)

    def answer(self, guesses: Guesses) -> Float[np.ndarray, "cell level"]:
        """The calibrated quantiles."""
        return self.calibration.apply(guesses, network.quantiles(self.network, guesses))

    def hidden_guesses(self, hidden: hiding.Hidden) -> Guesses:
        """The guesses for the hidden cells, of which there must be one, in order of variable."""
        reader = Reader(self.survey, hidden.shown)
        parts = [
            self.guesses(reader, variable, Cells.at_rows(hidden.shown, rows))
            for variable, rows in enumerate(hidden.rows)
            if len(rows)
        ]
        return joined(parts)

    def score(self, panel: Panel, seed: int) -> Scored:
        """Hide cells and outages, and fill them.

        Args:
            panel: series with the variables and inputs of the fit.
            seed: picks the cells.

        Returns:
            The hidden values with their answers, and the baselines "linear" and "last_value".
        """
        rng, periods = np.random.default_rng(seed), tuple(self.survey.periods)
        everywhere = np.ones(len(panel.time), bool)
        most = max(MOST_SCORED // len(self.models), FEWEST_SCORED)
        rows = np.clip(len(panel.time), FEWEST_SCORED, most / hiding.HIDDEN_SHARE)
        sample = hiding.draw(panel, periods, everywhere, rows, rng)
        hidden = hiding.hide(sample, periods, everywhere, most, rng)
        if not any(map(len, hidden.rows)):
            return nothing_scored()
        guesses = self.hidden_guesses(hidden)
        return scored(panel, hidden, guesses, self.answer(guesses))

    def to_saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What goes into JSON, and plain arrays by name."""
        arrays = {"amplitudes": np.array([model.amplitudes for model in self.models])}
        arrays["mixture"] = np.array([model.mixture for model in self.models])
        for name in Regression._fields:
            arrays[f"regression/{name}"] = np.array(
                [[getattr(each, name) for each in model.regressions] for model in self.models]
            )
        for name, field in (self.survey._asdict() | self.calibration._asdict()).items():
            if isinstance(field, Standard):
                arrays |= {f"{name}/{part}": array for part, array in field._asdict().items()}
            else:
                arrays[name] = field
        if self.network:
            arrays |= self.network.to_arrays("network")
        return {"network": self.network is not None}, arrays

    @classmethod
    def from_saved(cls, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """The inverse of `to_saved`."""

        def field(name: str) -> Any:
            if name in arrays:
                return arrays[name]
            return Standard._make(arrays[f"{name}/{part}"] for part in Standard._fields)

        names = ["amplitudes", "mixture", *(f"regression/{name}" for name in Regression._fields)]
        models = tuple(
            VariableModel(amplitudes, mixture, tuple(map(Regression, *fields)))
            for amplitudes, mixture, *fields in zip(*(arrays[name] for name in names), strict=True)
        )
        return cls(
            Survey._make(map(field, Survey._fields)),
            models,
            Perceptron.from_arrays(arrays, "network") if content["network"] else None,
            Calibration._make(map(field, Calibration._fields)),
        )


def _part(panel: Panel, series: Int[np.ndarray, " n"]) -> Panel:
    """Some series in rising order. Those that follow one another are not copied."""
    first, stop = series[0], series[-1] + 1
    if stop - first > len(series):
        return panel.select(series)
    rows = slice(panel.offsets[first], panel.offsets[stop])
    by_row = panel.time[rows], panel.calendar[rows], panel.values[rows], panel.known[rows]
    offsets = panel.offsets[first : stop + 1] - rows.start
    return Panel(offsets, *by_row, panel.static[first:stop])


def scored(
    panel: Panel,
    hidden: hiding.Hidden,
    guesses: Guesses,
    quantiles: Float[np.ndarray, "cell level"],
) -> Scored:
    """The hidden cells of `panel` with their answers.

    Cells at a series' edge count only for a variable that has no others: a line cannot be drawn
    there, so they would flatter the filler.
    """
    result = Scored(
        panel.owner[hidden.source[np.concatenate(hidden.rows)]],
        guesses.variable,
        np.concatenate(hidden.truth),
        quantiles[:, LOW],
        quantiles[:, MEDIAN],
        quantiles[:, HIGH],
        {"linear": guesses.line, "last_value": guesses.previous},
    )
    has_inner = np.bincount(guesses.variable, guesses.two_sided) > 0
    return result.select(guesses.two_sided | ~has_inner[guesses.variable])


def nothing_scored() -> Scored:
    """The scores of a table in which no cell could be hidden."""
    index, none = np.zeros(0, int), np.zeros(0)
    return Scored(index, index, none, none, none, none, {"linear": none, "last_value": none})
