"""A fitted outcome model: its predictions, and its saved form."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.core.levels import LEVELS
from acssm_jax.errors import InputError
from acssm_jax.forecasting.outcomes.calibration import ErrorQuantiles, Stack
from acssm_jax.forecasting.outcomes.features import Summariser
from acssm_jax.forecasting.outcomes.linear import AdditiveBasis, Linear
from acssm_jax.forecasting.outcomes.targets import NumberScale, expected
from acssm_jax.forecasting.outcomes.trees import Forest
from acssm_jax.forecasting.saved import Arrays, Part
from acssm_jax.series.ragged import Panel
from acssm_jax.series.records import batches
from acssm_jax.stats.quantiles import scores_of

BATCH_CELLS: Final = 10_000_000  # Series times features that are summarised at once.


def _part(kind: Any, name: str, keys: str) -> Part[Any]:
    """A part whose fields are saved, in their order, under these `keys`."""
    pairs = zip(kind._fields, keys.split(), strict=True)
    return Part(kind, "", **{field: f"{name}.{key}" for field, key in pairs})


# In the order of the fields of `OutcomeModel`.
PARTS = (
    _part(Summariser, "summariser", "duration centre scale lowest memories windows short_span"),
    _part(AdditiveBasis, "basis", "knots mean scores reach"),
    _part(Linear, "linear", "slopes intercept"),
    _part(
        Forest,
        "forest",
        "feature threshold missing_goes_right children value roots gains intercept",
    ),
    _part(Stack, "blend", "knots base weight offset"),
    _part(ErrorQuantiles, "spread", "knots largest_centre log_width errors"),
    _part(NumberScale, "scale", "logarithmic centre scale floor fences"),
)
# The numbers that a saved model of format 2 implies. They may never change.
FORMAT_2: Final = {
    "summariser.memories": (1 / 16, 1 / 4),
    "summariser.windows": (0, 1 / 4, 1 / 2, 3 / 4),
    "summariser.short_span": 1 / 16,
    "basis.scores": scores_of([0.005, 0.02, 0.05, *np.linspace(0.1, 0.9, 9), 0.95, 0.98, 0.995]),
    "basis.reach": 0.5,
    "blend.knots": (-0.25, 0, 0.25, 0.5, 0.75, 0.9, 1),
    "spread.knots": (-0.25, 0, 0.25, 0.5, 0.75, 0.9, 1),
    "spread.largest_centre": 3.0,
}


class PredictedOutcome(NamedTuple):
    """Each series' class probabilities, or else the quantiles of its number at `LEVELS`."""

    probabilities: Float[np.ndarray, "series classes"] | None
    quantiles: Float[np.ndarray, "series level"] | None


@dataclasses.dataclass(frozen=True, eq=False)
class OutcomeModel:
    """A calibrated blend of additive models and boosted trees. `fit_outcome` makes one."""

    summariser: Summariser
    basis: AdditiveBasis
    linear: Linear
    forest: Forest
    stack: Stack
    # Only a number has these two.
    spread: ErrorQuantiles | None = None
    scale: NumberScale | None = None

    def predict(self, panel: Panel) -> PredictedOutcome:
        """Predict each series' outcome from its own rows so far.

        Args:
            panel: series with the columns and the time step of training. One may be empty.

        Returns:
            A row of probabilities or of quantiles for each series.

        Raises:
            InputError: if the panel has another number of columns than training had.
        """
        columns = sum(part.shape[1] for part in (panel.values, panel.known, panel.static))
        if columns != len(self.summariser.centre):
            raise InputError(
                f"the series have {columns} columns, and the outcome was learned from "
                f"{len(self.summariser.centre)}. Give the variables and covariates of training."
            )
        size = max(1, BATCH_CELLS // len(self.basis.mean))
        parts = [np.zeros((0, len(LEVELS) if self.spread else len(self.stack.base)))]
        for batch in batches(len(panel), size):
            parts.append(self._answer(panel.select(np.arange(len(panel))[batch])))
        answers = np.concatenate(parts)
        return PredictedOutcome(None, answers) if self.spread else PredictedOutcome(answers, None)

    def _answer(self, panel: Panel) -> Float[np.ndarray, "series answer"]:
        features = self.summariser.features(panel)
        members = [self.linear.predict(self.basis, features), self.forest.predict(features)]
        progress = self.summariser.progress(panel)
        prediction = self.stack.apply(np.concatenate(members, axis=1), progress)
        if self.spread is None or self.scale is None:
            return expected(prediction)
        return self.scale.restore(self.spread.quantiles(prediction[:, 0], progress))

    def to_saved(self) -> tuple[dict[str, Any], Arrays]:
        """The model as JSON content and named arrays, neither of which holds code."""
        arrays: Arrays = {}
        for part, field in zip(PARTS, dataclasses.fields(self), strict=True):
            if (value := getattr(self, field.name)) is not None:
                arrays |= part.to_arrays(value)
        return {"kind": "number" if self.spread else "label"}, arrays

    @classmethod
    def from_saved(cls, content: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_saved`."""
        parts, numbers = (
            PARTS if content["kind"] == "number" else PARTS[:-2],
            {**FORMAT_2, **arrays},
        )
        return cls(*(part.from_arrays(numbers) for part in parts))
