"""A fitted model, with DataFrames in and out."""

import os
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from acssm_jax.forecasting import evaluation, queries, results, storage
from acssm_jax.forecasting.anomalies import DEFAULT_LEVEL, OneStepIntervals, checked_level
from acssm_jax.forecasting.checks import Levels, checked_levels
from acssm_jax.forecasting.destinations import output_folder, output_picture
from acssm_jax.forecasting.distributed.dispatch import if_partitioned
from acssm_jax.forecasting.predictor import Predictor
from acssm_jax.forecasting.reading import Reading, read_history, spelled_out
from acssm_jax.forecasting.score_text import describe_model
from acssm_jax.forecasting.stream import Stream, read_stream
from acssm_jax.tables import Source, Span

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FittedModel:
    """What `fit` and `load` return. Print it to see what it is, and how well it did.

    Each table is a frame or a path, with the columns that the model was fitted on. Keywords such as
    `missing` and `encoding` say how to read it, as in `fit`. What reading left out is told in a
    `TableWarning`, and every method raises `InputError` for a table or a request that is wrong.

    Predictions have the id and time columns, then `variable`, `mean`, `std`, `q05`, `q50` and
    `q95`, in order of series and time. `quantiles=[0.1, 0.975]` gives `q10` and `q97.5` instead.
    `wide=True` gives one row for each time, with each median under its variable's own name.

    If a table is a Dask frame or a folder of files, predictions are a lazy Dask frame, whose series
    come in any order. `evaluate` then scores a sample. See docs/how-to/many-machines.md.

    Example:
        >>> import acssm_jax, pandas as pd
        >>> rows = pd.DataFrame({"day": range(60), "sold": [10, 12, 30] * 20})
        >>> model = acssm_jax.fit(rows, time="day", quiet=True)
        >>> list(model.forecast(rows, horizon=3, quantiles=[0.1, 0.975]))
        ['day', 'variable', 'mean', 'std', 'q10', 'q97.5']
        >>> model.predict(rows, at=pd.DataFrame({"day": [62]}), wide=True).round()
           day  sold
        0   62  30.0
        >>> len(model.impute(rows.drop([20, 21]), every=1, wide=True))
        60
        >>> model.evaluate(rows, horizon=3, origins=4)["backtest"]["origins"]
        4
    """

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor

    def __repr__(self) -> str:
        return describe_model(self._predictor)

    @property
    def kind(self) -> str:
        """Which model this is: "structural", "exact" or "amortized"."""
        return self._predictor.kind

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that the model reads and predicts."""
        return self._predictor.schema.variables

    @property
    def scores(self) -> dict[str, Any]:
        """The fit's scores on held-out data, in the form that `evaluate` returns."""
        return self._predictor.scores

    @spelled_out
    @if_partitioned("on_all_series")
    def predict(
        self,
        history: Source,
        at: Source,
        *,
        quantiles: Levels | None = None,
        wide: bool = False,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """Predict every variable at given times: before, among or after the history's.

        Args:
            history: the observations so far.
            at: the ids and times to predict at, with the known covariates at each.
            quantiles: the levels to give, each between 0 and 1.
            wide: whether to give only the medians, with a column for each variable.

        Returns:
            The predictions. A query that is repeated is answered once.
        """
        levels = checked_levels(quantiles, wide=wide)
        table = read_history(history, self._predictor.schema, reading)
        return queries.at_rows(table, at, reading).predict(self._predictor).frame(levels, wide=wide)

    @spelled_out
    @if_partitioned("on_all_series")
    def forecast(
        self,
        history: Source,
        horizon: Span,
        every: Span | None = None,
        *,
        future: Source | None = None,
        quantiles: Levels | None = None,
        wide: bool = False,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """Predict at even steps after each series' last row.

        Args:
            history: the observations so far.
            horizon: how far ahead to go: "14d", "12mo", or a number if the times are numbers.
            every: the step. By default it is the history's own, and keeps to its calendar.
            future: a plan, with ids, times and the known covariates at every step. Its rows between
                the steps count too.
            quantiles: the levels to give, each between 0 and 1.
            wide: whether to give only the medians, with a column for each variable.

        Returns:
            The predictions.
        """
        levels = checked_levels(quantiles, wide=wide)
        table = read_history(history, self._predictor.schema, reading)
        request = queries.ahead(table, horizon, every, future, reading)
        return request.predict(self._predictor).frame(levels, wide=wide)

    @spelled_out
    @if_partitioned("on_all_series")
    def components(
        self,
        history: Source,
        horizon: Span,
        every: Span | None = None,
        *,
        future: Source | None = None,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """Say why a forecast is what it is: give the effects that add up to its `q50`.

        Args:
            history: the observations so far.
            horizon: how far ahead to go, as in `forecast`.
            every: the step, as in `forecast`.
            future: the plan, as in `forecast`.

        Returns:
            The id and time columns, then `variable`, `component` and `effect`, which is in the
            variable's unit. A component is "trend", a season such as "week", "holidays", a
            covariate's name, or "other". What recurs on a day of the month is in "month", and on a
            date in "year". Only the structural model has components.

        Example:
            >>> import acssm_jax, pandas as pd
            >>> days = pd.date_range("2024-01-01", periods=70)
            >>> rows = pd.DataFrame({"day": days, "sold": 100 + 70 * (days.day_of_week == 0)})
            >>> model = acssm_jax.fit(rows, time="day", quiet=True)
            >>> monday = model.components(rows, horizon="1d")
            >>> list(monday["component"]), round(monday["effect"].sum())
            (['trend', 'week', 'other'], 170)
        """
        table = read_history(history, self._predictor.schema, reading)
        result = queries.ahead(table, horizon, every, future, reading).predict(self._predictor)
        return result.components_frame(result.components())

    @spelled_out
    @if_partitioned("on_all_series")
    def impute(
        self,
        history: Source,
        *,
        every: Span | None = None,
        quantiles: Levels | None = None,
        wide: bool = False,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """Impute a table's missing values. Observed values stay as they are.

        Args:
            history: the table.
            every: the step of an even grid over each series. By default, its own rows are filled.
            quantiles: the levels to give, each between 0 and 1.
            wide: whether to give only the medians, with a column for each variable.

        Returns:
            The predictions.
        """
        levels = checked_levels(quantiles, wide=wide)
        table = read_history(history, self._predictor.schema, reading)
        request = queries.within(table, every)
        return request.predict(self._predictor).frame(levels, wide=wide)

    @spelled_out
    @if_partitioned("on_all_series")
    def sample(
        self,
        history: Source,
        at: Source,
        num_samples: int = 100,
        seed: int = 0,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """Draw joint paths, for questions such as the total of next week's sales.

        Args:
            history: the observations so far.
            at: the ids and times that the paths go through, with the known covariates at each.
            num_samples: how many paths.
            seed: the same seed gives the same paths.

        Returns:
            The id and time columns, then `variable`, `sample` and `value`.
        """
        table = read_history(history, self._predictor.schema, reading)
        result = queries.at_rows(table, at, reading).predict(self._predictor)
        return result.paths_frame(result.paths(num_samples, seed))

    @spelled_out
    @if_partitioned("on_all_series")
    def outcome(
        self, history: Source, *, quantiles: Levels | None = None, **reading: Unpack[Reading]
    ) -> pd.DataFrame:
        """Predict each series' outcome, for a model that was fitted with one.

        Args:
            history: each series so far, which may be only its first rows.
            quantiles: the levels to give, if the outcome is a number.

        Returns:
            The id columns, then `label` and `probability` in a row for each class. For a number,
            `mean` and the quantiles.
        """
        results.check_outcome(self._predictor, quantiles=quantiles is not None)
        levels = checked_levels(quantiles)
        table = read_history(history, self._predictor.schema, reading)
        return results.outcome_frame(table, self._predictor.outcome(table), levels)

    @spelled_out
    @if_partitioned("on_all_series")
    def anomalies(
        self, history: Source, level: float = DEFAULT_LEVEL, **reading: Unpack[Reading]
    ) -> pd.DataFrame:
        """Find the values outside their prediction interval, as forecast from the rows before each.

        Args:
            history: the observations to check. A series' first value of a variable is not checked.
            level: the share of ordinary values that an interval should hold.

        Returns:
            The id and time columns, then `variable`, `value`, the median `expected`, and the
            interval's `lower` and `upper` ends, with a row for each anomaly.
        """
        level = checked_level(level)
        table = read_history(history, self._predictor.schema, reading)
        return OneStepIntervals.of(self._predictor, table, level).anomalies()

    @spelled_out
    @if_partitioned("on_the_sample")
    def evaluate(
        self,
        table: Source,
        *,
        horizon: Span | None = None,
        origins: int | None = None,
        **reading: Unpack[Reading],
    ) -> dict[str, Any]:
        """Mask parts of each series, and score their predictions beside naive baselines.

        Args:
            table: the rows to score. Those that the model was fitted on flatter it.
            horizon: adds a backtest, which forecasts this far from origins late in each series.
            origins: how many origins the backtest has, 5 by default.

        Returns:
            Plain JSON: the scores of "forecast" and "impute", and of "backtest" if there is one.
            That has its errors at each lead under "by_horizon".
        """
        read = read_history(table, self._predictor.schema, reading)
        return evaluation.evaluate(self._predictor, read, horizon, origins)

    @spelled_out
    @if_partitioned("on_a_few_series")
    def plot(
        self,
        history: Source,
        horizon: Span | None = None,
        every: Span | None = None,
        *,
        future: Source | None = None,
        at: Source | None = None,
        out: str | os.PathLike[str] | None = None,
        seed: int = 0,
        components: bool = False,
        anomalies: bool = False,
        level: float = DEFAULT_LEVEL,
        **reading: Unpack[Reading],
    ) -> "Figure":
        """Draw the first three series and six variables, with medians, intervals and paths.

        Args:
            history: the observations so far. Pass the rows of the series that you want to see.
            horizon: draws a `forecast`. With neither this nor `at`, what `impute` gives is drawn.
            every: the step, as in `forecast` and `impute`.
            future: the plan, as in `forecast`.
            at: draws what `predict` gives at these ids and times.
            out: a .png, .svg or .pdf file to write.
            seed: the paths' seed.
            components: whether to draw the forecast's `components` instead. It needs a `horizon`.
            anomalies: whether to draw the history's `anomalies` instead, the worst series first.
            level: the share of ordinary values that an interval holds, for `anomalies`.

        Returns:
            A Matplotlib figure, which a notebook shows.
        """
        from acssm_jax.forecasting import explanation_plots, plots

        asked = {"horizon": horizon, "every": every, "future": future, "at": at}
        explanation_plots.check_choice(components, anomalies, asked)
        path = None if out is None else output_picture(out, [history, future, at])
        table = read_history(history, self._predictor.schema, reading)
        if anomalies:
            intervals = OneStepIntervals.of(self._predictor, table, checked_level(level))
            return explanation_plots.draw_anomalies(table, intervals.ends, level, path)
        request = queries.any_of(table, at, horizon, every, future, reading)
        result = request.predict(self._predictor)
        if components:
            effects = result.components()
            return explanation_plots.draw_components(table, result.queries, effects, path)
        return plots.draw(result, result.paths(plots.PATHS, seed), path)

    def stream(self, path: str | os.PathLike[str] | None = None) -> Stream:
        """Start a live view, which takes rows as they come and keeps a fixed size per series.

        Args:
            path: a file that `Stream.save` wrote with this model, to carry on from.

        Returns:
            The stream. The amortized model has none.
        """
        return Stream(self._predictor) if path is None else read_stream(self._predictor, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a folder, in place of any model that is there.

        Args:
            path: a new or empty folder, or a model's.
        """
        storage.save_predictor(self._predictor, output_folder(path))
