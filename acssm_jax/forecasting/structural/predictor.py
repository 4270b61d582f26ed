"""The structural model on tables that are already read."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.errors import InputError
from acssm_jax.forecasting.evaluation import summarise
from acssm_jax.forecasting.imputation import GapFiller
from acssm_jax.forecasting.inputs import Clock, as_numbers, as_panel
from acssm_jax.forecasting.outcomes import OutcomeModel, Predicted
from acssm_jax.forecasting.predictor import Asked, Outlook, Saved, Tracker
from acssm_jax.forecasting.score_text import length_text
from acssm_jax.forecasting.structural import sampling, saving, scoring
from acssm_jax.forecasting.structural.answering import answer, informative
from acssm_jax.forecasting.structural.copula import Copula
from acssm_jax.forecasting.structural.drafts import Drafts
from acssm_jax.forecasting.structural.forecaster import Forecaster, candidates
from acssm_jax.forecasting.structural.histories import Neighbours, Past
from acssm_jax.forecasting.structural.marginals import MarginalTable
from acssm_jax.forecasting.structural.rules import Broken, Rules, yielding_notes
from acssm_jax.forecasting.structural.tracker import StructuralTracker
from acssm_jax.series.panel import Panel
from acssm_jax.series.ragged import offsets_of
from acssm_jax.tables import Schema, Table
from acssm_jax.tables.report import plural, quote_all

# Leads count from a series' last value, and horizons from its last row, which may be empty. So a
# warning starts only at this multiple of the calibrated lead.
GRACE = 1.15


class Findings(NamedTuple):
    """What a fit found out about its table, beyond the forecaster."""

    # Whether the series share a calendar.
    shared: bool
    # The longest lead of a held-out forecast, in steps.
    calibrated: float
    # Of all of each variable's values: the answer for a series that has shown none.
    quantiles: Float[np.ndarray, "variable level"]


@dataclasses.dataclass(frozen=True, eq=False)
class StructuralOutlook(Outlook):
    """With what joint paths need. `rising` marks the running totals."""

    distribution: MarginalTable
    neighbours: Neighbours
    rising: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class StructuralPredictor:
    """A `Predictor`: a forecaster, a gap filler, and an outcome model if there is an outcome."""

    schema: Schema
    clock: Clock
    rules: Rules
    findings: Findings
    forecaster: Forecaster
    copula: Copula
    filler: GapFiller
    outcome_model: OutcomeModel | None
    scores: dict[str, Any]
    kind = "structural"

    def outlook(self, history: Table, asked: Asked) -> StructuralOutlook:
        """Predict from `history`. Where that has a value, it is the answer."""
        panel = as_panel(history, self.clock).select(history.find_series(asked.table))
        return self.outlook_from(panel, None, self.rules.broken(panel), asked, history)

    def outlook_from(
        self, panel: Panel, past: Past | None, broken: Broken, asked: Asked, history: Table | None
    ) -> StructuralOutlook:
        """Predict from a panel of the asked series, and the summary of any rows before it."""
        variables = self.schema.variables
        given = as_numbers(self.schema.static, asked.table.static)
        static = np.where(np.isnan(panel.static), given, panel.static)
        queries = Panel(
            offsets_of(np.bincount(asked.series, minlength=len(panel))),
            *self.clock.read(self.schema, asked.time),
            np.full((len(asked.time), len(variables)), np.nan),
            as_numbers(self.schema.known, asked.known),
            static,
        )
        panel = dataclasses.replace(panel, static=static)
        quantiles, neighbours, lead = answer(self.forecaster, self.filler, panel, queries, past)
        quantiles = np.where(np.isnan(quantiles), self.findings.quantiles, quantiles)
        marginals = self.rules.constrain(
            quantiles.reshape(-1, quantiles.shape[2]),
            np.tile(np.arange(len(variables)), len(lead)),
            Neighbours._make(field.ravel() for field in neighbours),
            broken[asked.series].reshape(-1, broken.shape[2]),
        )
        notes = yielding_notes(variables, broken) + self._distance_notes(lead)
        rising = self.rules.running_total & ~broken[..., Rules._fields.index("running_total")]
        table = MarginalTable(marginals)
        return StructuralOutlook(asked, table, None, history, notes, neighbours, rising)

    def _distance_notes(self, lead: Float[np.ndarray, " query"]) -> list[str]:
        far = int((lead > GRACE * self.findings.calibrated).sum())
        note = (
            f"Warning: {far:,} of the times lie further ahead than the bands were calibrated, "
            f"which is {self.length_text(self.findings.calibrated)}, so their bands may be wrong. "
            "Fit with a longer --horizon, on series that are several times as long as that."
        )
        return [note] if far else []

    def length_text(self, steps: float) -> str:
        """A number of steps in the table's own terms."""
        return length_text(steps * self.clock.length, self.schema)

    def paths(
        self, outlook: StructuralOutlook, num_samples: int, seed: int
    ) -> Float[np.ndarray, "sample query variable"]:
        """Draw joint paths through an outlook's queries."""
        series = outlook.asked.series
        scores = self.copula.draw(series, outlook.neighbours, num_samples, seed)
        values = outlook.distribution.marginals.at_scores(scores.reshape(-1, num_samples))
        values = values.reshape(scores.shape)
        offsets = offsets_of(np.bincount(series, minlength=len(outlook.rising)))
        for index, variable in np.argwhere(outlook.rising):
            # Sorting makes a total rise and, unlike a running maximum, does not bias it upwards.
            values[offsets[index] : offsets[index + 1], variable].sort(axis=0)
        return values.transpose(2, 0, 1)

    def evaluate(self, table: Table) -> dict[str, Any]:
        """Forecast the table's latest rows, or all later rows of a study's, and fill gaps in it."""
        rng, forecaster = np.random.default_rng(0), self.forecaster
        panel = sampling.manageable(informative(as_panel(table, self.clock)), rng)
        layout = forecaster.design.layout
        targets = np.ones(len(panel.time), bool)
        if self.findings.shared and len(panel.valued):
            targets = sampling.hold_out(panel, layout.horizon, rng, shared=True)
        share = sampling.SCORED_SHARE
        cases = sampling.draw_for_variables(panel, targets, layout.horizon, share, rng)
        histories = forecaster.design.histories(panel)
        drafts = Drafts.of_each(forecaster.experts, layout, histories, cases)
        drafts = drafts.take(drafts.seen > 0)
        if not len(drafts.row):
            raise InputError("There is nothing to score. Give series with at least two values.")
        quantiles = forecaster.calibration.apply(candidates(drafts, forecaster.networks))
        tasks = {
            "forecast": scoring.scored_forecasts(histories, self.rules, drafts, quantiles),
            "impute": scoring.ruled_gaps(self.filler.score(panel, 0), self.rules),
        }
        return summarise(self.schema.variables, tasks)

    def outcome(self, history: Table) -> Predicted:
        """Each series' outcome, from its rows so far."""
        assert self.outcome_model is not None
        return self.outcome_model.predict(informative(as_panel(history, self.clock)))

    def describe(self) -> list[str]:
        """What the fit found."""
        forecaster, variables = self.forecaster, self.schema.variables
        periods = [self.length_text(period) for period in forecaster.design.seasons.followed]
        filters = plural(len(forecaster.experts.bank.discount), "Kalman filter")
        trust = forecaster.calibration.trust.mean()
        network = f", corrected by a network with weight {trust:.2f}"
        lines = [
            f"{filters} on each variable and its logarithm{network * bool(forecaster.networks)}.",
            f"The usual step is {self.length_text(1)}. Cycles: {', '.join(periods) or 'none'}.",
            f"Bands are calibrated up to {self.length_text(self.findings.calibrated)} ahead.",
        ]
        if sized := [variables[k] for k in np.flatnonzero(forecaster.experts.scales.sized)]:
            lines.append(f"The series differ in the size of {quote_all(sized)}.")
        return lines + self.rules.describe(variables)

    def tracker(self, saved: Saved | None = None) -> Tracker:
        """A tracker that has seen nothing, or one that carries on from `saved`."""
        return StructuralTracker(self, saved)

    def to_saved(self) -> Saved:
        """Everything, as JSON content and plain arrays."""
        content: dict[str, Any] = {"schema": self.schema.to_json(), "scores": self.scores}
        arrays = saving.forecaster_arrays(self.forecaster)
        for name in ("clock", "rules", "findings", "copula"):
            arrays |= saving.to_arrays(name, getattr(self, name))
        for name, part in (("filler", self.filler), ("outcome", self.outcome_model)):
            if part is not None:
                content[name], own = part.to_saved()
                arrays |= {f"{name}/{key}": array for key, array in own.items()}
        return content, arrays

    @classmethod
    def from_saved(cls, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """The inverse of `to_saved`."""
        outcome = None
        if "outcome" in content:
            outcome = OutcomeModel.from_saved(content["outcome"], saving.under("outcome", arrays))
        return cls(
            Schema.from_json(content["schema"]),
            saving.from_arrays("clock", Clock, arrays),
            saving.from_arrays("rules", Rules, arrays),
            saving.from_arrays("findings", Findings, arrays),
            saving.forecaster_from(arrays),
            saving.from_arrays("copula", Copula, arrays),
            GapFiller.from_saved(content["filler"], saving.under("filler", arrays)),
            outcome,
            content["scores"],
        )
