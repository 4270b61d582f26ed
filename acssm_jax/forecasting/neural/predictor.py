"""A trained network as a `Predictor`."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from flax import traverse_util
from jaxtyping import Bool, Float, PyTree

from acssm_jax.errors import InputError
from acssm_jax.forecasting.distributions import StatedDistribution
from acssm_jax.forecasting.neural import calibration, scoring
from acssm_jax.forecasting.neural.copula import Dependence
from acssm_jax.forecasting.neural.episodes import (
    HELD_OUT_SHARE,
    STEPS_AHEAD,
    informative,
    make_evaluation_set,
)
from acssm_jax.forecasting.neural.evidence import Evidence, walk_where_strange
from acssm_jax.forecasting.neural.preprocessing import Preprocessing, as_series, observed_span
from acssm_jax.forecasting.neural.rules import Rules, certain_values, keep_certain
from acssm_jax.forecasting.neural.tracker import NeuralTracker
from acssm_jax.forecasting.predictor import Asked, Outlook, Saved
from acssm_jax.forecasting.score_text import length_text
from acssm_jax.nn.amortized import check_length
from acssm_jax.nn.batch import Prediction
from acssm_jax.series.masking import Episode
from acssm_jax.series.metrics import value_at
from acssm_jax.series.ragged import Series
from acssm_jax.tables import Schema, Table
from acssm_jax.training.models import Model, build_model, model_fields
from acssm_jax.training.step import predict

# Past this many rows, padding costs more than compiling for three lengths does.
LARGE_TABLE = 50_000
# A band is trusted up to this multiple of the longest lead that it was calibrated on.
TRUSTED_LEAD = 1.5


@dataclasses.dataclass(frozen=True, eq=False)
class NeuralOutlook(Outlook):
    """An outlook, with what joint paths are drawn from."""

    distribution: StatedDistribution
    episode: Episode
    rules: Rules


def _lead_of_format_1(preprocessing: Preprocessing) -> float:
    """The longest calibrated lead, which format 1 did not keep, from how its fits held rows out."""
    if preprocessing.lifetime:
        return preprocessing.reach / 2
    held_out = preprocessing.reach * HELD_OUT_SHARE / (1 - HELD_OUT_SHARE)
    return min(STEPS_AHEAD * preprocessing.step, held_out)


def _with_queries(history: Table, asked: Asked) -> tuple[Series, np.ndarray]:
    """The asked series with a row at every query, and those rows."""
    owner = history.find_series(asked.table)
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
    # The longest lead among the forecasts that set the bands, in the unit of `Table.time`.
    calibrated_lead: float

    def to_saved(self) -> Saved:
        """The settings and scores, and the parameters by name."""
        content = {
            "schema": self.schema.to_json(),
            "recipe": dataclasses.asdict(self.preprocessing),
            "network": model_fields(self.network),
            "stretch": self.band_factors.tolist(),
            "dependence": dataclasses.asdict(self.dependence),
            "majority": self.majority,
            "scores": self.scores,
            "calibrated_lead": self.calibrated_lead,
        }
        arrays = traverse_util.flatten_dict(self.params, sep="/")
        return content, {name: np.asarray(array) for name, array in arrays.items()}

    @classmethod
    def from_saved(cls, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """The inverse of `to_saved`. It reads format 1 too."""
        preprocessing = Preprocessing(**content["recipe"])
        return cls(
            Schema.from_json(content["schema"]),
            preprocessing,
            content["kind"],
            build_model(content["kind"], content["network"]),
            traverse_util.unflatten_dict(arrays, sep="/"),
            np.array(content["stretch"]),
            Dependence(**content["dependence"]),
            content["majority"],
            content["scores"],
            content.get("calibrated_lead") or _lead_of_format_1(preprocessing),
        )

    def describe(self) -> list[str]:
        """The cycles that were found, and how far ahead the bands were calibrated."""
        cycles = [length_text(cycle, self.schema) for cycle in self.preprocessing.cycles]
        lines = [f"Cycles: {', '.join(cycles)}."] if cycles else []
        lines.append(f"Calibrated {length_text(self.calibrated_lead, self.schema)} ahead.")
        variables = self.scores.get("forecast", {}).get("variables", {})
        if any("relative_to" not in each for each in variables.values()):
            lines.append("Large series weigh most in these scores. In evaluate, each counts once.")
        return lines

    def calibrated(
        self,
        raw: Prediction,
        is_forecast: Bool[np.ndarray, " query"],
        evidence: Evidence,
        time: Float[np.ndarray, " query"],
    ) -> tuple[Prediction, Rules]:
        """The network's output in the user's units, and the rules that still stand."""
        rules = Rules.standing(self.preprocessing, evidence)
        factors = self.band_factors[is_forecast.astype(int)]
        found = calibration.in_user_units(self.preprocessing, raw, factors, rules)
        return walk_where_strange(self.preprocessing, found, evidence, time), rules

    def finished(
        self, found: Prediction, lead: Float[np.ndarray, " query"], rules: Rules
    ) -> tuple[StatedDistribution, Float[np.ndarray, "query classes"] | None, list[str]]:
        """The distribution, the labels' probabilities and the notes of an outlook."""
        distribution = StatedDistribution(
            np.asarray(found.mean), np.asarray(found.quantiles), rules.floor
        )
        probabilities = np.asarray(found.probabilities) if self.schema.classes else None
        notes = rules.warnings(self.preprocessing, self.schema.variables)
        if far := np.sum(np.isfinite(lead) & (lead > TRUSTED_LEAD * self.calibrated_lead)):
            notes.append(
                f"Warning: {far:,} of the times lie much further ahead than the bands were "
                f"calibrated, which is {length_text(self.calibrated_lead, self.schema)}, so their "
                "bands may be wrong. Fit with a longer --horizon."
            )
        return distribution, probabilities, notes

    def outlook(self, history: Table, asked: Asked) -> NeuralOutlook:
        """Predict from `history`. Where it has a value, that is the answer."""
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
        buckets = 3 if len(series.time) > LARGE_TABLE else 1
        raw = predict(self.network, self.params, episode, buckets=buckets)
        evidence = Evidence.shown_by(self.preprocessing, episode, series.values)
        found, rules = self.calibrated(raw, asked.time > last, evidence, episode.series.time[rows])
        found = keep_certain(found, certain_values(rules, episode, series.values))
        distribution, probabilities, notes = self.finished(found, asked.time - last, rules)
        return NeuralOutlook(asked, distribution, probabilities, history, notes, episode, rules)

    def paths(
        self, outlook: NeuralOutlook, num_samples: int, seed: int
    ) -> Float[np.ndarray, "sample query output"]:
        """Draw joint paths through an outlook's queries."""
        scores = self.dependence.scores(outlook.episode, jax.random.key(seed), num_samples)
        quantiles, rules = outlook.distribution.stated, outlook.rules
        paths = value_at(quantiles[None], scores)
        possible = rules.snapped(self.preprocessing, np.maximum(paths, rules.floor))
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
        episode = evaluation_set.episode
        values = series.values[evaluation_set.source]
        found, _ = self.calibrated(
            predict(self.network, self.params, episode),
            evaluation_set.is_forecast,
            Evidence.shown_by(self.preprocessing, episode, values),
            episode.series.time[episode.asked],
        )
        return scoring.score(
            self.schema, self.preprocessing, series, evaluation_set, found, self.majority
        )

    def outcome(self, history: Table) -> Any:
        """Refuse, since a network is never fitted with an outcome."""
        raise InputError(f'The {self.kind} model has no outcome. Fit with model="structural".')

    def tracker(self, saved: Saved | None = None) -> NeuralTracker:
        """A tracker that has seen nothing, or one that carries on from `saved`."""
        if self.kind != "exact":
            raise InputError(
                "Only the exact model and the structural one can stream. Fit with one of those."
            )
        return NeuralTracker(self, saved)
