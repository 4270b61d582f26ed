"""What a fit takes from the data before it trains: units, seasonality, and the model's size."""

import dataclasses
from typing import Any, Final, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.series import seasonality
from acssm_jax.series.ragged import Series
from acssm_jax.series.scaling import Scaling, means, robust_scaling
from acssm_jax.series.seasonality import CALENDAR_PERIODS
from acssm_jax.tables import Table

# Training cuts long series into windows of this many rows, or more if a season needs them.
SHORTEST_WINDOW, LONGEST_WINDOW = 256, 1024
# A found period within this share of a day, week or year, or a simple part of one, is that.
CALENDAR_TOLERANCE = 0.04
# With this many values or more, the network is twice as wide and needs no dropout.
MANY_VALUES = 200_000
# In standard units. A value such as 1e99 must stay finite in float32, squared.
LARGEST_INPUT: Final = 1e9


def as_series(table: Table) -> Series:
    """A table in its own units, with no covariates. A numeric target is the last output."""
    rows = len(table.time)
    target = np.full(rows, np.nan) if table.target is None else table.target
    outputs, labels = table.values, np.full(rows, -1, np.int32)
    if table.schema.classes is not None:
        labels = np.where(np.isnan(target), -1, target).astype(np.int32)
    elif table.schema.columns.target:
        outputs = np.column_stack([outputs, target])
    none = np.empty((rows, 0), np.float32)
    return Series(table.offsets, table.time, table.values, outputs, labels, none)


def observed_span(series: Series) -> tuple[Float[np.ndarray, " series"], ...]:
    """The times of each series' first and last observations: inf and -inf if it has none."""
    present = series.observed.any(axis=1)
    first, last = np.full(len(series), np.inf), np.full(len(series), -np.inf)
    np.minimum.at(first, series.owner[present], series.time[present])
    np.maximum.at(last, series.owner[present], series.time[present])
    return first, last


class Preprocessing(NamedTuple):
    """How a table's numbers become a model's. Times here are in the unit of `Table.time`.

    Attributes:
        step: the model's unit of time, which is the typical gap between rows.
        window: the most rows of one series that training reads at a time.
        seasons: the periods that were found in the values.
        periods: those whose phase the network reads.
        lifetime: the scale on which it reads a series' age, or 0 if series are too long for that.
        offset, scale, mean: for each output, its standardisation and its mean.
        age_rates: the rates, per lifetime, at which the features of a series' age saturate.
    """

    step: float
    window: int
    seasons: Float[np.ndarray, " season"]
    periods: Float[np.ndarray, " period"]
    lifetime: float
    offset: Float[np.ndarray, " output"]
    scale: Float[np.ndarray, " output"]
    mean: Float[np.ndarray, " output"]
    age_rates: tuple[float, ...] = (1.0, 6.0)

    @classmethod
    def from_data(cls, training: Series, whole: Series, *, dates: bool) -> Self:
        """Learn from the `training` rows. The `whole` only scales variables that those lack."""
        step = seasonality.typical_step(training)
        found = seasonality.strongest_periods(training)
        seasons = [_on_calendar(period) if dates else period for period in found]
        span = np.ptp(training.time)
        periods = list(seasons)
        if dates:
            periods += [period for period in CALENDAR_PERIODS if 3 * step < period < span / 2]
        periods = sorted(
            {period / k for period in periods for k in (1, 2) if period > 3 * k * step}
        )
        window = int(np.clip(2 * max(seasons, default=0) / step, SHORTEST_WINDOW, LONGEST_WINDOW))
        spans = training.time[training.offsets[1:] - 1] - training.time[training.offsets[:-1]]
        short = len(training) >= 8 and np.median(training.lengths) <= window
        # A variable that only the held-out rows have still needs a scale.
        unseen = np.isnan(training.targets).all(axis=0)
        offset, scale = robust_scaling(training.targets)
        offset[unseen], scale[unseen] = (x[unseen] for x in robust_scaling(whole.targets))
        return cls(
            step=step,
            window=window,
            seasons=np.array(seasons),
            periods=np.array(periods),
            lifetime=max(float(np.quantile(spans, 0.75)), step) if short else 0.0,
            offset=offset,
            scale=scale,
            mean=np.where(unseen, offset, means(training.targets)),
        )

    def standardised(self, values: Float[np.ndarray, "row column"]) -> np.ndarray:
        """The variables, or all outputs, as the model reads them."""
        count = values.shape[1]
        with np.errstate(over="ignore"):
            scaled = Scaling(self.offset[:count], self.scale[:count]).apply(values)
        return scaled.clip(-LARGEST_INPUT, LARGEST_INPUT, out=scaled)

    def time_features(
        self, time: Float[np.ndarray, " row"], origin: Float[np.ndarray, " #row"] | float
    ) -> Float[np.ndarray, "row covariate"]:
        """What is known of any time in advance: its phase in each season, and the series' age."""
        phases = seasonality.fourier_features(time, tuple(self.periods))
        if not self.lifetime:
            return phases
        age = np.maximum(time - origin, 0)[:, None] / self.lifetime
        return np.column_stack([phases, 2 * np.tanh(age * self.age_rates) - 1]).astype(np.float32)

    def encode(self, series: Series) -> Series:
        """The same rows in the model's units, with time counted from the first observation."""
        origin = observed_span(series)[0][series.owner]
        start = np.where(np.isfinite(origin), origin, series.time[series.offsets[series.owner]])
        targets = self.standardised(series.targets)
        return dataclasses.replace(
            series,
            time=(series.time - start) / self.step,
            values=targets[:, : series.values.shape[1]],
            targets=targets,
            covariates=np.hstack([self.time_features(series.time, origin), series.covariates]),
        )

    def network(
        self, kind: str, lengths: Int[np.ndarray, " series"], values: int
    ) -> dict[str, Any]:
        """The model's fields, for training series of these `lengths` with so many `values`."""
        width = 32 if values < MANY_VALUES else 64
        longest = float(np.clip(np.quantile(lengths, 0.75), 8, self.window)) / 2
        if kind == "amortized":
            fields = {"width": width, "blocks": 2, "decoder_depth": 2}
            return fields | {"scheme": "full", "time_scale": 5 / longest}
        cycles = [period / self.step for period in self.seasons.tolist()]
        return {
            "scheme": "full",
            "streaming": True,
            "time_scales": [1.0, longest],
            # A longer season does not turn within a window, so its phase alone serves.
            "cycles": [period for period in cycles if period <= self.window],
            "width": width,
            "coordinates": width // 2,
            "decoder_width": 2 * width,
            "dropout": 0.1 if values < MANY_VALUES else 0.0,
            "clip": 30.0,
        }


def _on_calendar(period: float) -> float:
    """The day, week or year, or a simple part of one, if `period` is close to it."""
    near = (whole / parts for whole in CALENDAR_PERIODS for parts in (1, 2, 3))
    return next((exact for exact in near if abs(period / exact - 1) < CALENDAR_TOLERANCE), period)
