"""Anomalies: the observations that a forecast from the rows before them did not expect.

A fit checks its intervals on few held-out rows, so it leaves their tails wide. A history has far
more one-step errors. Each interval is therefore narrowed as far as the series' earlier errors allow
(online conformal prediction). It is never widened, or many spikes would hide each other.
"""

import numbers
from typing import Final, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.forecasting.predictor import Predictor
from acssm_jax.forecasting.results import beside
from acssm_jax.series.neighbours import Neighbours
from acssm_jax.tables import Table, key_columns

DEFAULT_LEVEL: Final = 0.99
# Series are forecast in groups of about this many values and covariates, which bounds memory.
NUMBERS_AT_ONCE: Final = 400_000
# An interval keeps at least this share of its width, so that mere rounding is not flagged.
LEAST_FACTOR: Final = 0.25
# A value that is this share of itself outside its interval is inside, but for rounding.
ROUNDING: Final = 1e-9


def checked_level(level: object) -> float:
    """The share of values that an interval is to hold."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(
            f"level is {level!r}. Give a number between 0 and 1, such as 0.99 for 99%."
        )
    return float(level)


class OneStepIntervals(NamedTuple):
    """For each value of a history, its interval's lower end, the median, and the upper end.

    They are NaN for a missing value, and for a series' first value of a variable.
    """

    history: Table
    ends: Float[np.ndarray, "row variable 3"]

    @classmethod
    def of(cls, predictor: Predictor, history: Table, level: float) -> "OneStepIntervals":
        """Forecast each value from the rows before it, with the central interval of `level`."""
        values, series = history.values, history.series
        previous = Neighbours.before_rows(series, history.time, values).before
        judged = ~np.isnan(values) & ~np.isnan(previous)
        levels, ends = ((1 - level) / 2, 0.5, (1 + level) / 2), np.full((*values.shape, 3), np.nan)
        width = values.shape[1] + history.known.shape[1]
        group = (history.offsets[:-1] * width // NUMBERS_AT_ONCE)[series]
        for index in np.unique(group[judged.any(axis=1)]):
            rows = group == index
            ends[rows] = predictor.one_step_ahead(history.select(rows), levels)
        ends[~judged] = np.nan
        for variable, rows in enumerate(judged.T):
            own = series[rows], values[rows, variable], ends[rows, variable]
            ends[rows, variable] = _narrowed(*own, level)
        on_an_end = np.isclose(ends, values[..., None], rtol=ROUNDING, atol=0)
        return cls(history, np.where(on_an_end, values[..., None], ends))

    def anomalies(self) -> pd.DataFrame:
        """A row for each value outside its interval."""
        history = self.history
        outside = (history.values < self.ends[..., 0]) | (history.values > self.ends[..., 2])
        rows, variables = np.nonzero(outside)
        lower, expected, upper = self.ends[outside].T
        columns = {
            "variable": pd.array(list(history.schema.variables)).take(variables),
            "value": history.values[outside].astype(float),
            "expected": expected,
            "lower": lower,
            "upper": upper,
        }
        return beside(key_columns(history, history.series[rows], history.time[rows]), 1, columns)


def _narrowed(
    series: Int[np.ndarray, " value"],
    values: Float[np.ndarray, " value"],
    ends: Float[np.ndarray, "value 3"],
    level: float,
) -> Float[np.ndarray, "value 3"]:
    """Scale each interval by the factor that would have held `level` of its series so far."""
    lower, median, upper = ends.T
    error = abs(values - median)
    reach = np.where(values < median, median - lower, upper - median)
    needed = pd.Series(np.divide(error, reach, out=np.sign(error), where=reach > error))
    # A factor of 1 stands in for the value itself, and so prevails while the earlier ones are few.
    earlier = needed.groupby(series).shift(fill_value=1.0).groupby(series).expanding()
    factor = earlier.quantile(level, interpolation="nearest").to_numpy().clip(LEAST_FACTOR)
    return ends + (1 - factor[:, None]) * (median[:, None] - ends)
