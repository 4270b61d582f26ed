"""A fitted outcome model: its predictions, and its saved form."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from acssm_jax.core.levels import LEVELS
from acssm_jax.errors import InputError
from acssm_jax.forecasting.outcomes.calibration import Blend, Spread, knot_shares
from acssm_jax.forecasting.outcomes.linear import Basis, Linear
from acssm_jax.forecasting.outcomes.summaries import Summariser
from acssm_jax.forecasting.outcomes.targets import NumberScale, expected
from acssm_jax.forecasting.outcomes.trees import Forest
from acssm_jax.series.panel import Panel

FORMAT = 1
BATCH_CELLS = 10_000_000  # Series times features that are summarised at once.
PARTS = {
    "summariser": Summariser,
    "basis": Basis,
    "linear": Linear,
    "forest": Forest,
    "blend": Blend,
}
NUMBER_PARTS = {"spread": Spread, "scale": NumberScale}


class Predicted(NamedTuple):
    """Each series' class probabilities, or else the quantiles of its number at `LEVELS`."""

    probabilities: Float[np.ndarray, "series classes"] | None
    quantiles: Float[np.ndarray, "series level"] | None


@dataclasses.dataclass(frozen=True, eq=False)
class OutcomeModel:
    """A calibrated blend of additive models and boosted trees. `fit_outcome` makes one."""

    summariser: Summariser
    basis: Basis
    linear: Linear
    forest: Forest
    blend: Blend
    # Only a number has these two.
    spread: Spread | None = None
    scale: NumberScale | None = None

    def predict(self, panel: Panel) -> Predicted:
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
                f"{len(self.summariser.centre)}. Give the variables and inputs of training."
            )
        size = max(1, BATCH_CELLS // len(self.basis.mean))
        batches = [np.zeros((0, len(LEVELS) if self.spread else len(self.blend.base)))]
        for start in range(0, len(panel), size):
            batches.append(self._answer(panel.select(np.arange(len(panel))[start : start + size])))
        answers = np.concatenate(batches)
        return Predicted(None, answers) if self.spread else Predicted(answers, None)

    def _answer(self, panel: Panel) -> Float[np.ndarray, "series answer"]:
        features = self.summariser.features(panel)
        members = [self.linear.predict(self.basis, features), self.forest.predict(features)]
        shares = knot_shares(self.summariser.progress(panel))
        prediction = self.blend.apply(np.concatenate(members, axis=1), shares)
        if self.spread is None or self.scale is None:
            return expected(prediction)
        return self.scale.restore(self.spread.quantiles(prediction[:, 0], shares))

    def to_saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The model as JSON content and named arrays, neither of which holds code."""
        parts = {name: getattr(self, name) for name in PARTS | NUMBER_PARTS}
        arrays = {
            f"{name}.{field}": np.asarray(array)
            for name, part in parts.items()
            if part is not None
            for field, array in part._asdict().items()
        }
        return {"format": FORMAT, "kind": "number" if self.spread else "label"}, arrays

    @classmethod
    def from_saved(cls, content: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        """Rebuild a model from what `to_saved` gave.

        Raises:
            InputError: if the format is a later one, or an array is missing.
        """
        if content.get("format") != FORMAT:
            raise InputError(
                f"the outcome model has format {content.get('format')}, and this version reads "
                f"format {FORMAT}. Upgrade acssm-jax, or fit the model again."
            )
        kinds: dict[str, Any] = PARTS | NUMBER_PARTS if content.get("kind") == "number" else PARTS
        try:
            parts = {
                name: kind._make(np.asarray(arrays[f"{name}.{field}"]) for field in kind._fields)
                for name, kind in kinds.items()
            }
        except KeyError as error:
            raise InputError(
                f"the saved outcome model is damaged: it lacks {error}. Fit the model again."
            ) from None
        return cls(**parts)
