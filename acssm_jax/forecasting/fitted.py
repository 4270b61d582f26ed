"""A fitted model, with DataFrames in and out."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from acssm_jax.errors import InputError
from acssm_jax.forecasting import answers, storage
from acssm_jax.forecasting.neural.predictor import NeuralPredictor, Outlook, ahead_of, at_queries
from acssm_jax.forecasting.neural.stream import Stream
from acssm_jax.forecasting.notes import tell
from acssm_jax.tables import Span, Table, read_against, read_queries
from acssm_jax.tables.sources import Source


class FittedModel:
    """What `fit` and `load` return.

    Each `history` and `at` is a DataFrame or a path, with the columns that the model was fitted
    on; `at` needs only the id and time columns. Keywords such as `missing` or `encoding` say how
    to read them. Results have the id and time columns, then `variable`, `mean`, `std`, `q05`,
    `q50` and `q95`, in order of series and time. What reading left out is told in a `TableWarning`.
    """

    def __init__(self, predictor: NeuralPredictor) -> None:
        self._predictor = predictor

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that the model reads and predicts."""
        return self._predictor.schema.variables

    @property
    def scores(self) -> dict[str, Any]:
        """The fit's scores on held-out data, in the form that `evaluate` returns."""
        return self._predictor.scores

    def predict(self, history: Source, at: Source, **reading: Any) -> pd.DataFrame:
        """Predict every variable at the times in `at`: before, among or after the history's."""
        return self._summary(self._at(history, at, reading))

    def forecast(self, history: Source, horizon: Span, every: Span, **reading: Any) -> pd.DataFrame:
        """Predict `every` so often after each series' last row, up to `horizon` after it."""
        table = self._read(history, reading)
        return self._summary(self._predictor.outlook(table, ahead_of(table, horizon, every)))

    def impute(self, history: Source, **reading: Any) -> pd.DataFrame:
        """Give every variable at every row's time. Observed values stay as they are."""
        table = self._read(history, reading)
        return self._summary(self._predictor.outlook(table, at_queries(table)))

    def sample(
        self, history: Source, at: Source, num_samples: int = 100, seed: int = 0, **reading: Any
    ) -> pd.DataFrame:
        """Draw joint paths: the id and time columns, then `variable`, `sample` and `value`."""
        outlook = self._at(history, at, reading)
        tell(outlook.notes)
        paths = self._predictor.paths(outlook, num_samples, seed)
        return answers.paths_frame(self._predictor.schema, outlook.asked, paths)

    def evaluate(self, table: Source, **reading: Any) -> dict[str, Any]:
        """Hide parts of each series, and score their predictions beside naive baselines."""
        return self._predictor.evaluate(self._read(table, reading))

    def stream(self) -> Stream:
        """Start a live view, which takes rows as they come and keeps a fixed size per series."""
        if self._predictor.kind != "exact":
            raise InputError('Only the exact model can stream. Fit with model="exact".')
        return Stream(self._predictor)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a folder, in place of any model that is there."""
        storage.write(Path(path), self._predictor.to_json(), self._predictor.params)

    def _read(self, source: Source, reading: dict[str, Any]) -> Table:
        table = read_against(source, self._predictor.schema, **reading)
        tell(table.report.notes())
        return table

    def _at(self, history: Source, at: Source, reading: dict[str, Any]) -> Outlook:
        queries = read_queries(at, self._predictor.schema, **reading)
        tell(queries.report.notes())
        return self._predictor.outlook(self._read(history, reading), at_queries(queries))

    def _summary(self, outlook: Outlook) -> pd.DataFrame:
        tell(outlook.notes)
        return answers.summary_frame(self._predictor.schema, outlook.asked, outlook.found)


def load_predictor(folder: Path) -> NeuralPredictor:
    """Read a saved model's parts."""
    content, params = storage.read(folder)
    try:
        return NeuralPredictor.from_json(content, params)
    except (KeyError, TypeError, AttributeError) as error:
        raise storage.damaged(folder, f"{storage.INDEX} is incomplete ({error})") from None


def load(path: str | os.PathLike[str]) -> FittedModel:
    """Load the model that `FittedModel.save` or `acssm fit` wrote to a folder."""
    return FittedModel(load_predictor(Path(path)))
