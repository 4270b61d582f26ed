"""CSDI's gaps (Tashiro et al., NeurIPS 2021): a tenth of the values, hidden one by one."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from acssm_jax.errors import InputError
from acssm_jax.series import masking
from acssm_jax.series.masking import Episode
from acssm_jax.series.ragged import Scaling, Series
from experiments.contests.contest import Contest, quantile_column
from experiments.protocol import Part, Records, joined
from experiments.scoring import Scores

LEVELS = tuple(step / 20 for step in range(1, 20))


class Csdi(Contest):
    """Fill the cells that the data set holds as `targets`, on a standardised scale."""

    levels = LEVELS
    chosen_by = "mae"

    @staticmethod
    def scores(rows: pd.DataFrame) -> Scores:
        """The median's pooled error, and the pinball loss over the size of the targets."""
        truth, losses = rows["value"], []
        for level in LEVELS:
            error = truth - rows[quantile_column(level)]
            losses.append(np.maximum(level * error, (level - 1) * error).sum())
        return {
            "mae": float((truth - rows["q50"]).abs().mean()),
            "crps": float(2 * np.mean(losses) / truth.abs().sum()),
            "coverage_90": float(truth.between(rows["q05"], rows["q95"]).mean()),
        }

    def _raw(self, records: Records) -> tuple[np.ndarray, Float[np.ndarray, "row output"]]:
        whole = np.fmax(joined(records, "values"), joined(records, "targets"))
        return whole, whole

    def _own_scale(self, targets: Float[np.ndarray, "row output"]) -> Scaling:
        """The protocol standardises by every observed cell. The model's inputs do not."""
        every = [record for records in self.dataset.splits.values() for record in records]
        cells = np.ma.masked_invalid(self._raw(every)[0].astype(np.float64))
        spread = cells.std(axis=0).filled(0)
        return Scaling(cells.mean(axis=0).filled(0), np.where(spread > 0, spread, 1))

    def part(self, name: str) -> Part:
        """Scale one part. Outside the train part, the hidden cells are not among the inputs."""
        part = super().part(name)
        if name == "train":
            return part
        shown = ~np.isnan(joined(self.records[name], "values"))
        values = np.where(shown, part.series.values, np.float32(np.nan))
        return part._replace(series=dataclasses.replace(part.series, values=values))

    def _model_fields(self) -> dict[str, Any]:
        return super()._model_fields() | {
            # Outliers inflate some variables' standard deviations, and so shrink their errors.
            "output_weights": np.maximum(self.train.scaling.scale, 0.1).round(3).tolist(),
            "error_weights": [self.config.data.error_weight],
        }

    def scored_episode(self, series: Series, rng: np.random.Generator | None = None) -> Episode:
        """Ask for the values that are known and are not inputs."""
        return masking.hide_cells(series, ~np.isnan(series.targets) & ~series.observed)

    def training_episode(self, rng: np.random.Generator) -> Episode:
        """Hide a share of each series' cells, which is drawn from the range `data.hidden`."""
        data, series = self.config.data, self.train.series
        if len(data.hidden) != 2 or not 0 < data.hidden[0] <= data.hidden[1] < 1:
            raise InputError(
                f"data.hidden is {data.hidden}. Give two rising shares, as (0.1, 0.3)."
            )
        low, high = data.hidden
        share = rng.uniform(low, high, len(series))[series.owner, None]
        hidden = series.observed & (rng.random(series.values.shape, np.float32) < share)
        episode = self._perturbed(masking.hide_cells(series, hidden), rng)
        if not data.most_queries:
            return episode
        return episode.thinned_by(episode.scored.sum(axis=1), data.most_queries, rng)
