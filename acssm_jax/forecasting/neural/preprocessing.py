"""What a fit takes from the data before it trains: units, cycles, and the model's size."""

import dataclasses
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.forecasting.naive import CALENDAR
from acssm_jax.series.cycles import find_cycles, typical_step
from acssm_jax.series.ragged import Scaling, Series, cycle_encoding, means, robust_scaling
from acssm_jax.tables import Table

# Training cuts long series into windows of this many rows, or more if a cycle needs them.
SHORTEST_WINDOW, LONGEST_WINDOW = 256, 1024
# A variable with no more distinct values than this is a code or a grade, not a measurement.
MOST_LEVELS = 12


def as_series(table: Table) -> Series:
    """A table in its own units. A numeric target follows the variables among the outputs."""
    rows = len(table.time)
    target = np.full(rows, np.nan) if table.target is None else table.target
    outputs, labels = table.values, np.full(rows, -1, np.int32)
    if table.schema.classes is not None:
        labels = np.where(np.isnan(target), -1, target).astype(np.int32)
    elif table.schema.columns.target:
        outputs = np.column_stack([outputs, target])
    return Series(table.offsets, table.time, table.values, outputs, labels, np.empty((rows, 0)))


def observed_span(series: Series) -> tuple[Float[np.ndarray, " series"], ...]:
    """The times of each series' first and last observations: inf and -inf if it has none."""
    present = series.observed.any(axis=1)
    first, last = np.full(len(series), np.inf), np.full(len(series), -np.inf)
    np.minimum.at(first, series.owner[present], series.time[present])
    np.maximum.at(last, series.owner[present], series.time[present])
    return first, last


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """How a table's numbers become a model's. Times here are in the unit of `Table.time`.

    Attributes:
        step: the model's unit of time, which is the typical gap between rows.
        window: the most rows of one series that training reads at a time.
        cycles: the periods that were found in the values.
        periods: those whose phase the network reads.
        lifetime: the scale on which it reads a series' age, or 0 if series are too long for that.
        reach: how far ahead training forecasts.
        offset, scale, mean, lowest, levels: for each output, its standardisation, its mean, its
            least value, and all its values if they are few.
        fixed: the variables that never change within a series, such as the age at entry.
    """

    step: float
    window: int
    cycles: list[float]
    periods: list[float]
    lifetime: float
    reach: float
    offset: list[float]
    scale: list[float]
    mean: list[float]
    lowest: list[float]
    levels: list[list[float]]
    fixed: list[int]

    @classmethod
    def from_data(cls, training: Series, whole: Series, *, dates: bool) -> Self:
        """Learn from the `training` rows. Only the values that can occur come from the `whole`."""
        step = typical_step(training)
        cycles = [_snapped(period) if dates else period for period in find_cycles(training)]
        span = np.ptp(training.time)
        periods = list(cycles)
        if dates:
            periods += [period for period in CALENDAR if 3 * step < period < span / 2]
        periods = sorted(
            {period / k for period in periods for k in (1, 2) if period > 3 * k * step}
        )
        window = int(np.clip(2 * max(cycles, default=0) / step, SHORTEST_WINDOW, LONGEST_WINDOW))
        spans = training.time[training.offsets[1:] - 1] - training.time[training.offsets[:-1]]
        short = len(training) >= 8 and np.median(training.lengths) <= window
        # A variable that only the held-out rows have still needs a scale.
        unseen = np.isnan(training.targets).all(axis=0)
        offset, scale = robust_scaling(training.targets)
        offset[unseen], scale[unseen] = (x[unseen] for x in robust_scaling(whole.targets))
        distinct = [np.unique(x[~np.isnan(x)], return_counts=True) for x in whole.targets.T]
        return cls(
            step=step,
            window=window,
            cycles=cycles,
            periods=periods,
            lifetime=max(float(np.quantile(spans, 0.75)), step) if short else 0.0,
            reach=float(np.minimum(spans, spans / training.lengths * 4 * window).max()),
            offset=offset.tolist(),
            scale=scale.tolist(),
            mean=np.where(unseen, offset, means(training.targets)).tolist(),
            lowest=[float(values[0]) for values, _ in distinct],
            levels=[_levels(*pair) for pair in distinct],
            fixed=[k for k, values in enumerate(whole.values.T) if _never_changes(whole, values)],
        )

    @property
    def scaling(self) -> Scaling:
        """The standardisation of the outputs, of which the variables come first."""
        return Scaling(np.array(self.offset), np.array(self.scale))

    def standardised(self, values: Float[np.ndarray, "row column"]) -> np.ndarray:
        """The variables, or all outputs, as the model reads them."""
        with np.errstate(over="ignore"):
            scaled = Scaling(*(x[: values.shape[1]] for x in self.scaling)).apply(values)
        # A value such as 1e99 must stay finite in float32, squared.
        return scaled.clip(-1e9, 1e9, out=scaled)

    def covariates(
        self, time: Float[np.ndarray, " row"], origin: Float[np.ndarray, " #row"] | float
    ) -> Float[np.ndarray, "row covariate"]:
        """What is known of any time in advance: its place in each cycle, and the series' age."""
        phases = cycle_encoding(time, tuple(self.periods))
        if not self.lifetime:
            return phases
        age = np.maximum(time - origin, 0)[:, None] / self.lifetime
        return np.column_stack([phases, 2 * np.tanh(age * [1, 6]) - 1]).astype(np.float32)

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
            covariates=self.covariates(series.time, origin),
        )

    def network(
        self, kind: str, lengths: Int[np.ndarray, " series"], values: int
    ) -> dict[str, Any]:
        """The model's fields, for training series of these `lengths` with so many `values`."""
        width = 32 if values < 200_000 else 64
        longest = float(np.clip(np.quantile(lengths, 0.75), 8, self.window)) / 2
        if kind == "amortized":
            fields = {"width": width, "blocks": 2, "decoder_depth": 2}
            return fields | {"scheme": "full", "time_scale": 5 / longest}
        cycles = [period / self.step for period in self.cycles]
        return {
            "scheme": "full",
            "streaming": True,
            "time_scales": [1.0, longest],
            # A longer cycle does not turn within a window, so its phase alone serves.
            "cycles": [period for period in cycles if period <= self.window],
            "width": width,
            "coordinates": width // 2,
            "decoder_width": 2 * width,
            "dropout": 0.1 if values < 200_000 else 0.0,
            "clip": 30.0,
        }


def _snapped(period: float) -> float:
    """The day, week or year, or a simple part of one, if `period` is close to it."""
    near = (whole / parts for whole in CALENDAR for parts in (1, 2, 3))
    return next((exact for exact in near if abs(period / exact - 1) < 0.04), period)


def _levels(values: Float[np.ndarray, " value"], counts: Int[np.ndarray, " value"]) -> list[float]:
    return values.tolist() if len(values) <= min(MOST_LEVELS, counts.sum() / 10) else []


def _never_changes(series: Series, values: Float[np.ndarray, " row"]) -> bool:
    known = ~np.isnan(values)
    changes = np.diff(values[known])[np.diff(series.owner[known]) == 0]
    return len(changes) >= 30 and not changes.any()
