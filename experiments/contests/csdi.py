"""CSDI's gaps (Tashiro et al., NeurIPS 2021): a tenth of the values, masked one by one."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from acssm_jax.errors import InputError
from acssm_jax.series import masking
from acssm_jax.series.masking import Episode
from acssm_jax.series.ragged import Series
from acssm_jax.series.scaling import Scaling
from acssm_jax.stats.metrics import coverage, pinball_loss
from experiments.contests.base import Benchmark, quantile_column
from experiments.preprocessing import Records, joined
from experiments.protocol import ScaledPart
from experiments.scoring import Scores

LEVELS = tuple(step / 20 for step in range(1, 20))


class Csdi(Benchmark):
    """Fill the cells that the data set holds as `targets`, on a standardised scale."""

    levels = LEVELS
    chosen_by = "mae"

    @staticmethod
    def scores(rows: pd.DataFrame) -> Scores:
        """The median's pooled error, and the pinball loss over the size of the targets."""
        truth = rows["value"]
        losses = [pinball_loss(truth - rows[quantile_column(x)], x).sum() for x in LEVELS]
        return {
            "mae": float((truth - rows["q50"]).abs().mean()),
            "crps": float(2 * np.mean(losses) / truth.abs().sum()),
            "coverage_90": coverage(*rows[["q05", "q95", "value"]].to_numpy().T),
        }

    def _targets(self, records: Records) -> Float[np.ndarray, "row output"]:
        return np.fmax(joined(records, "values"), joined(records, "targets"))

    def _own_scale(self, targets: Float[np.ndarray, "row output"]) -> Scaling:
        """The protocol standardises by every observed cell. The model's inputs do not."""
        every = [record for records in self.dataset.splits.values() for record in records]
        cells = np.ma.masked_invalid(self._targets(every).astype(np.float64))
        spread = cells.std(axis=0).filled(0)
        return Scaling(cells.mean(axis=0).filled(0), np.where(spread > 0, spread, 1))

    def part(self, name: str) -> ScaledPart:
        """Scale one part. In the train part, the masked cells are inputs too."""
        part = super().part(name)
        if name != "train":
            return part
        return part._replace(series=dataclasses.replace(part.series, values=part.series.targets))

    def _model_fields(self) -> dict[str, Any]:
        return super()._model_fields() | {
            # Outliers inflate some variables' standard deviations, and so shrink their errors.
            "output_weights": np.maximum(self.train.scaling.scale, 0.1).round(3).tolist(),
            "error_weights": [self.config.data.error_weight],
        }

    def scored_episode(self, series: Series, rng: np.random.Generator | None = None) -> Episode:
        """Ask for the values that are known and are not inputs."""
        return masking.mask_cells(series, ~np.isnan(series.targets) & ~series.observed)

    def training_episode(self, rng: np.random.Generator) -> Episode:
        """Mask a share of each series' cells, which is drawn from the range `data.hidden`."""
        data, series = self.config.data, self.train.series
        if len(data.hidden) != 2 or not 0 < data.hidden[0] <= data.hidden[1] < 1:
            raise InputError(
                f"data.hidden is {data.hidden}. Give two rising shares, as (0.1, 0.3)."
            )
        low, high = data.hidden
        share = rng.uniform(low, high, len(series))[series.owner, None]
        masked = series.observed & (rng.random(series.values.shape, np.float32) < share)
        episode = self._perturbed(masking.mask_cells(series, masked), rng)
        if not data.most_queries:
            return episode
        return episode.thinned_by(episode.scored.sum(axis=1), data.most_queries, rng)
