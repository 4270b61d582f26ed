"""Everything that a fit leaves, and the predictions that it makes for tables already read."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from acssm_jax.errors import InputError
from acssm_jax.forecasting import answers
from acssm_jax.forecasting.answers import Asked
from acssm_jax.forecasting.neural import calibration, scoring
from acssm_jax.forecasting.neural.copula import Dependence
from acssm_jax.forecasting.neural.episodes import informative, make_evaluation_set
from acssm_jax.forecasting.neural.preprocessing import Preprocessing, as_series, observed_span
from acssm_jax.nn.amortized import check_length
from acssm_jax.nn.batch import Prediction
from acssm_jax.series.hiding import Episode
from acssm_jax.series.metrics import value_at
from acssm_jax.series.ragged import Series
from acssm_jax.tables import Schema, Span, Table, forecast_times
from acssm_jax.training.models import Model, build_model, model_fields
from acssm_jax.training.step import predict


class Outlook(NamedTuple):
    """Predictions in the user's units, with the history that they came from."""

    asked: Asked
    found: Prediction
    history: Table
    episode: Episode
    notes: list[str]


def at_queries(queries: Table) -> Asked:
    """Ask at each row of a table."""
    return Asked(queries, queries.series, queries.time)


def ahead_of(history: Table, horizon: Span, every: Span) -> Asked:
    """Ask at even steps after each series' last row."""
    times = forecast_times(history.schema, history.time[history.offsets[1:] - 1], horizon, every)
    return Asked(history, np.repeat(np.arange(len(times)), times.shape[1]), times.ravel())


def _with_queries(history: Table, asked: Asked) -> tuple[Series, np.ndarray]:
    """The asked series with a row at every query, and those rows."""
    owner = history.find_series(asked.table)
    if (owner < 0).any():
        raise answers.no_history([asked.table.keys[k] for k in np.flatnonzero(owner < 0)])
    known = as_series(history).select(owner)
    # Complex numbers sort by real part, then imaginary: by series, then by time.
    old, new = known.owner + 1j * known.time, asked.series + 1j * asked.time
    rows = np.union1d(old, new)
    targets = np.full((len(rows), known.targets.shape[1]), np.nan)
    targets[np.searchsorted(rows, old)] = known.targets
    offsets = np.searchsorted(rows.real, np.arange(len(owner) + 1))
    values, labels = targets[:, : known.values.shape[1]], np.full(len(rows), -1, np.int32)
    series = Series(offsets, rows.imag, values, targets, labels, np.empty((len(rows), 0)))
    return series, np.searchsorted(rows, new)


@dataclasses.dataclass(frozen=True, eq=False)
class NeuralPredictor:
    """A trained network, with what turns a table into its input and its output into answers."""

    schema: Schema
    preprocessing: Preprocessing
    kind: str
    network: Model
    params: PyTree
    band_factors: calibration.BandFactors
    dependence: Dependence
    # The commonest class in training, which is the baseline for labels.
    majority: int
    scores: dict[str, Any]

    def to_json(self) -> dict[str, Any]:
        """Everything but the parameters."""
        return {
            "schema": self.schema.to_json(),
            "recipe": dataclasses.asdict(self.preprocessing),
            "kind": self.kind,
            "network": model_fields(self.network),
            "stretch": self.band_factors.tolist(),
            "dependence": dataclasses.asdict(self.dependence),
            "majority": self.majority,
            "scores": self.scores,
        }

    @classmethod
    def from_json(cls, content: dict[str, Any], params: PyTree) -> Self:
        """The inverse of `to_json`."""
        return cls(
            Schema.from_json(content["schema"]),
            Preprocessing(**content["recipe"]),
            content["kind"],
            build_model(content["kind"], content["network"]),
            params,
            np.array(content["stretch"]),
            Dependence(**content["dependence"]),
            content["majority"],
            content["scores"],
        )

    def calibrated(self, raw: Prediction, is_forecast: Bool[np.ndarray, " query"]) -> Prediction:
        """The network's output in the user's units."""
        return calibration.in_user_units(
            self.preprocessing, raw, self.band_factors[is_forecast.astype(int)]
        )

    def outlook(self, history: Table, asked: Asked) -> Outlook:
        """Predict from `history`. Where it has a value, that is the answer."""
        answers.check_size(self.schema, len(asked.time))
        series, rows = _with_queries(history, asked)
        first, last = (times[asked.series] for times in observed_span(series))
        episode = Episode(
            self.preprocessing.encode(series), series.observed, rows, np.ones(len(rows))
        )
        if self.kind == "amortized":
            check_length(int(episode.sizes[:, 0].max()))
            if (asked.time < first).any():
                raise InputError(
                    "The amortized model cannot answer before a series' first observation. "
                    "Leave those times out, or fit with --model exact."
                )
        raw = predict(self.network, self.params, episode, buckets=1 + 2 * (len(series.time) > 5e4))
        found = self.calibrated(raw, asked.time > last)
        found = answers.keep_certain(
            found, answers.certain_values(self.preprocessing, episode, series.values)
        )
        return Outlook(asked, found, history, episode, self.cautions(asked.time - last))

    def cautions(self, lead: Float[np.ndarray, " query"]) -> list[str]:
        """What to tell a user who asks this far past the last observations."""
        far = np.isfinite(lead) & (lead > 1.5 * self.preprocessing.reach)
        note = (
            f"Warning: {far.sum():,} of the times lie much further ahead than any forecast that "
            "the model was trained on, so their bands may be wrong."
        )
        return [note] if far.any() else []

    def paths(
        self, outlook: Outlook, num_samples: int, seed: int
    ) -> Float[np.ndarray, "sample query output"]:
        """Draw joint paths through an outlook's queries."""
        check_count("num_samples", num_samples, 1)
        check_count("seed", seed, 0)
        answers.check_size(self.schema, len(outlook.asked.time), num_samples)
        scores = self.dependence.scores(outlook.episode, jax.random.key(seed), num_samples)
        quantiles = np.asarray(outlook.found.quantiles)
        paths = value_at(quantiles[None], scores)
        possible = calibration.snapped(
            self.preprocessing, np.maximum(paths, calibration.floor(self.preprocessing))
        )
        # An observed value stands, even if training never saw its like.
        return np.where(quantiles[..., 0] == quantiles[..., -1], paths, possible)

    def evaluate(self, table: Table) -> dict[str, Any]:
        """Hide parts of every series of `table`, and score their predictions."""
        series = informative(as_series(table))
        evaluation_set = None
        if len(series):
            evaluation_set = make_evaluation_set(
                self.preprocessing.encode(series), series.lengths * 0, self.preprocessing.window
            )
        if evaluation_set is None or not len(evaluation_set.episode.asked):
            raise InputError("There is nothing to score. Give series with at least two rows.")
        found = self.calibrated(
            predict(self.network, self.params, evaluation_set.episode), evaluation_set.is_forecast
        )
        return scoring.score(
            self.schema, self.preprocessing, series, evaluation_set, found, self.majority
        )


def check_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number from `least` on."""
    if not isinstance(value, int | np.integer) or not least <= value < 2**31:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} to {2**31 - 1}.")
