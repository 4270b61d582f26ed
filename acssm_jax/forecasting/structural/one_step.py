"""The structural model's forecast of each value of a history, from the rows before that one."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from acssm_jax.forecasting.structural.histories import Cases
from acssm_jax.forecasting.structural.model import StructuralModel, informative
from acssm_jax.forecasting.structural.network import KNOTS
from acssm_jax.series import records
from acssm_jax.series.neighbours import Neighbours
from acssm_jax.series.ragged import Panel


def one_step_ahead(
    model: StructuralModel, history: Panel, levels: Sequence[float]
) -> Float[np.ndarray, "row variable level"]:
    """The quantiles of each value but a series' first. One pass of the filters serves them all."""
    panel, forecaster = informative(history), model.forecaster
    histories = forecaster.spec.histories(panel)
    neighbours = Neighbours.before_rows(panel.owner, panel.time, panel.values)
    violated = model.constraints.violations_before(panel, panel.values)
    result = np.full((*history.values.shape, len(levels)), np.nan)
    for variable, observed in enumerate(histories.observations):
        is_later = observed.position > 0
        if not is_later.any():
            continue
        rows = observed.rows[is_later]
        origins = panel.valued[np.searchsorted(panel.valued, rows) - 1]
        cases = Cases(rows, origins + 1)
        marginals = model.constraints.apply(
            forecaster.quantiles(histories, variable, cases),
            KNOTS,
            np.full(len(rows), variable),
            records.take(neighbours, (rows, variable)),
            violated[rows, variable],
            forecaster.limits(histories, variable, cases),
        )
        history_rows = np.flatnonzero(~np.isnan(history.values[:, variable]))[is_later]
        result[history_rows, variable] = marginals.at_levels(levels)
    return result
