"""A trained network as a `Predictor`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Final, Self

import numpy as np
from flax import traverse_util
from jaxtyping import Float, Int, PyTree

from acssm_jax.errors import InputError
from acssm_jax.forecasting.constraints import LISTED
from acssm_jax.forecasting.inputs import as_numbers
from acssm_jax.forecasting.neural import one_step, saving, scoring
from acssm_jax.forecasting.neural.calibration import Factors
from acssm_jax.forecasting.neural.covariates import NetworkCovariates, covariates_of
from acssm_jax.forecasting.neural.episodes import informative, make_evaluation_set
from acssm_jax.forecasting.neural.online import ExactOnlineState
from acssm_jax.forecasting.neural.postprocessing import Postprocessing, Shown
from acssm_jax.forecasting.neural.preprocessing import as_series, observed_span
from acssm_jax.forecasting.predictor import Components, Forecast, QuerySet, Saved
from acssm_jax.forecasting.saved import Arrays, prefixed, under
from acssm_jax.forecasting.score_text import length_text
from acssm_jax.nn.amortized import check_length
from acssm_jax.series.masking import Episode
from acssm_jax.series.ragged import Series
from acssm_jax.stats.copula import Copula
from acssm_jax.tables import Schema, Table
from acssm_jax.training.models import Model, build_model, model_fields
from acssm_jax.training.step import predict

# Past this many rows, padding costs more than compiling for three lengths does.
LARGE_TABLE: Final = 50_000


@dataclasses.dataclass(frozen=True, eq=False)
class NeuralForecast(Forecast):
    """With what joint paths are drawn from."""

    shown: Shown


def _with_queries(
    history: Table, queries: QuerySet, covariates: NetworkCovariates
) -> tuple[Series, Int[np.ndarray, " query"]]:
    """The queried series with a row at every query, and those rows."""
    schema, owner = history.schema, history.find_series(queries.table)
    known, static = covariates_of(history)
    own = dataclasses.replace(as_series(history), covariates=known).select(owner)
    # Complex numbers sort by real part, then imaginary: by series, then by time.
    old, new = own.owner + 1j * own.time, queries.series + 1j * queries.time
    rows = np.union1d(old, new)
    old, new = np.searchsorted(rows, old), np.searchsorted(rows, new)
    targets, known = (np.full((len(rows), x.shape[1]), np.nan) for x in (own.targets, known))
    targets[old], known[old] = own.targets, own.covariates
    planned = as_numbers(schema.known, queries.known)
    known[new] = np.where(np.isnan(planned), known[new], planned)
    offsets = np.searchsorted(rows.real, np.arange(len(owner) + 1))
    values, labels = targets[:, : own.values.shape[1]], np.full(len(rows), -1, np.int32)
    series = Series(offsets, rows.imag, values, targets, labels, known)

    known = covariates.until(known, series.time > observed_span(series)[1][series.owner])
    given = as_numbers(schema.static, queries.table.static)
    static = np.where(np.isnan(static[owner]), given, static[owner])
    columns, _ = covariates.columns(schema, offsets, series.time, known, static)
    return dataclasses.replace(series, covariates=columns), new


@dataclasses.dataclass(frozen=True, eq=False)
class NeuralPredictor:
    """A trained network, with what turns a table into its input and its output into forecasts."""

    kind: str
    covariates: NetworkCovariates
    network: Model
    params: PyTree
    postprocessing: Postprocessing
    factors: Factors
    copula: Copula
    # The commonest class in training, which is the baseline for labels.
    majority: int
    scores: dict[str, Any]
    fingerprint: str = ""

    @property
    def schema(self) -> Schema:
        """How its tables are read."""
        return self.postprocessing.schema

    @property
    def known_scores(self) -> dict[str, Any]:
        """All of the scores, since one network both forecasts and imputes."""
        return self.scores

    def forecast(self, history: Table, queries: QuerySet) -> NeuralForecast:
        """Predict from `history`. Where it has a value, that is the answer."""
        post = self.postprocessing
        series, rows = _with_queries(history, queries, self.covariates)
        first, last = (times[queries.series] for times in observed_span(series))
        encoded = post.preprocessing.encode(series)
        episode = Episode(encoded, series.observed, rows, np.ones(len(rows)))
        if self.kind == "amortized":
            check_length(int(episode.sizes[:, 0].max()))
            if (queries.time < first).any():
                raise InputError(
                    "The amortized model cannot answer before a series' first observation. "
                    "Leave those times out, or fit with --model exact."
                )
        buckets = 3 if len(series.time) > LARGE_TABLE else 1
        raw = predict(self.network, self.params, episode, buckets=buckets)
        shown, lead = Shown.by(episode, series.values, post.constraints), queries.time - last
        distribution = post.distribution(raw, self.factors[(lead > 0).astype(int)], shown)
        probabilities = raw.probabilities if self.schema.classes else None
        notes = post.notes(queries, distribution, shown, lead)
        return NeuralForecast(queries, distribution, probabilities, history, notes, shown)

    def paths(
        self, forecast: NeuralForecast, num_samples: int, seed: int
    ) -> Float[np.ndarray, "sample query output"]:
        """Draw joint paths through a forecast's queries."""
        shown, distribution = forecast.shown, forecast.distribution
        holding = self.postprocessing.constraints.learned & ~shown.violations[shown.series]
        listed = np.where(holding[..., LISTED], np.arange(holding.shape[1]), -1)
        marginals = distribution.marginals._replace(listed=listed.ravel())
        scores = self.copula.draw(shown.series, shown.neighbours, num_samples, seed)
        return distribution._replace(marginals=marginals).at_scores(scores).transpose(2, 0, 1)

    def one_step_ahead(
        self, history: Table, levels: Sequence[float]
    ) -> Float[np.ndarray, "row variable level"]:
        """The quantiles of each value, as forecast from the rows before its own."""
        post, series = self.postprocessing, self.covariates.given_to(as_series(history), history)
        is_later = series.time > observed_span(series)[0][series.owner]
        rows = np.flatnonzero(is_later & series.observed.any(axis=1))
        run = one_step.by_filtering if self.kind == "exact" else one_step.by_windows
        raw = run(self.network, self.params, post.preprocessing.encode(series), rows)
        shown = one_step.shown_before(series, rows, post.constraints)
        found = post.distribution(raw, self.factors[np.ones(len(rows), int)], shown)
        quantiles = np.full((*history.values.shape, len(levels)), np.nan)
        quantiles[rows] = found.quantiles(levels)[:, : quantiles.shape[1]]
        return quantiles

    def evaluate(self, table: Table) -> dict[str, Any]:
        """Mask parts of every series of `table`, and score their predictions."""
        preprocessing = self.postprocessing.preprocessing
        series = informative(self.covariates.given_to(as_series(table), table))
        evaluation_set = None
        if len(series):
            evaluation_set = make_evaluation_set(
                preprocessing.encode(series), series.lengths * 0, preprocessing.window
            )
        if evaluation_set is None or not len(evaluation_set.episode.asked):
            raise InputError("There is nothing to score. Give series with at least two rows.")
        raw = predict(self.network, self.params, evaluation_set.episode)
        factors = self.factors[evaluation_set.is_forecast.astype(int)]
        return scoring.score(
            self.postprocessing, series, evaluation_set, raw, factors, self.majority
        )

    def components(self, history: Table, queries: QuerySet) -> Components:
        """Refuse, since a network's forecast is no sum of parts."""
        raise InputError(f'The {self.kind} model has no components. Fit with model="structural".')

    def outcome(self, history: Table) -> Any:
        """Refuse, since a network is never fitted with an outcome."""
        raise InputError(f'The {self.kind} model has no outcome. Fit with model="structural".')

    def describe(self) -> list[str]:
        """The seasonality that was found, and how far ahead the intervals were calibrated."""
        post = self.postprocessing
        seasons = [length_text(period, self.schema) for period in post.preprocessing.seasons]
        lines = [f"Seasonality: {', '.join(seasons)}."] if seasons else []
        lines.append(f"Calibrated {length_text(post.calibrated_lead, self.schema)} ahead.")
        variables = self.scores.get("forecast", {}).get("variables", {})
        if any("relative_to" not in each for each in variables.values()):
            lines.append("Large series weigh most in these scores. In evaluate, each counts once.")
        return lines

    def online_state(self, saved: Saved | None = None) -> ExactOnlineState:
        """A state that has seen nothing, or one that carries on from `saved`."""
        if self.kind != "exact":
            raise InputError(
                "Only the exact model and the structural one can stream. Fit with one of those."
            )
        return ExactOnlineState(
            self.covariates, self.network, self.params, self.postprocessing, self.factors, saved
        )

    def to_saved(self) -> Saved:
        """Everything, as JSON content and plain arrays."""
        post = self.postprocessing
        content = {
            "schema": self.schema.to_json(),
            "network": model_fields(self.network),
            "majority": self.majority,
            "scores": self.scores,
            "calibrated_lead": post.calibrated_lead,
            "is_study": post.is_study,
        }
        arrays = {
            **prefixed("network", traverse_util.flatten_dict(self.params, sep="/")),
            **saving.COVARIATES.to_arrays(self.covariates),
            **saving.PREPROCESSING.to_arrays(post.preprocessing),
            **saving.CONSTRAINTS.to_arrays(post.constraints),
            **saving.SETTINGS.to_arrays(post.settings),
            "factors": self.factors,
            "copula/shapes": self.copula.shapes,
            "copula/mixing": self.copula.mixing,
            "copula/reversion": self.copula.reversion,
        }
        return content, {key: np.asarray(x) for key, x in arrays.items() if x is not None}

    @classmethod
    def from_saved(cls, content: dict[str, Any], arrays: Arrays) -> Self:
        """The inverse of `to_saved`, in any format."""
        content, arrays = saving.upgraded(content, arrays)
        postprocessing = Postprocessing(
            Schema.from_json(content["schema"]),
            saving.PREPROCESSING.from_arrays(arrays),
            saving.CONSTRAINTS.from_arrays(arrays),
            content["calibrated_lead"],
            content["is_study"],
            saving.SETTINGS.from_arrays(arrays),
        )
        copula = under("copula", arrays)
        return cls(
            content["kind"],
            saving.COVARIATES.from_arrays(arrays),
            build_model(content["kind"], content["network"]),
            traverse_util.unflatten_dict(under("network", arrays), sep="/"),
            postprocessing,
            arrays["factors"],
            Copula(copula["shapes"], copula["mixing"], copula.get("reversion")),
            content["majority"],
            content["scores"],
        )
