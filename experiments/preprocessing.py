"""From records to the series that a model reads, by numbers that were fitted to the train part."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import special

from acssm_jax.series.ragged import Series, offsets_of
from acssm_jax.series.scaling import Scaling
from acssm_jax.series.seasonality import fourier_features

Records = list[dict[str, Any]]
Column = Float[np.ndarray, " value"]

# A static variable with no more values than this is taken for a category.
MOST_CATEGORIES = 5
# The quantiles between which a normal score is interpolated.
LEVELS = (np.arange(200) + 0.5) / 200


def joined(records: Records, name: str, missing: np.ndarray | None = None) -> np.ndarray:
    """All rows of the records' array `name`, or `missing` if they have none of that name."""
    if missing is not None and name not in records[0]:
        return missing
    return np.concatenate([record[name] for record in records])


class NormalScoreMap(NamedTuple):
    """A piecewise linear map under which a variable's training values are standard normal."""

    knots: Float[np.ndarray, " knot"]
    scores: Float[np.ndarray, " knot"]

    @classmethod
    def fit(cls, training: Column) -> Self:
        """Tied quantiles share their mean level."""
        known = training[~np.isnan(training)]
        if not known.size:
            return cls(np.zeros(1), np.zeros(1))
        knots, knot = np.unique(np.quantile(known, LEVELS), return_inverse=True)
        return cls(knots, special.ndtri(np.bincount(knot, LEVELS) / np.bincount(knot)))

    def apply(self, values: Column) -> Column:
        """NaN stays NaN."""
        present = ~np.isnan(values)
        scores = np.full(len(values), np.nan, np.float32)
        scores[present] = np.interp(values[present], self.knots, self.scores)
        return scores


class StaticEncoding(NamedTuple):
    """A static variable as a flag for each category, or as a normal score and a missing flag."""

    categories: Float[np.ndarray, " category"]
    normal_scores: NormalScoreMap | None

    @classmethod
    def fit(cls, training: Column) -> Self:
        """A variable with few values is a category."""
        categories = np.unique(training[~np.isnan(training)])
        if len(categories) <= MOST_CATEGORIES:
            return cls(categories, None)
        return cls(np.zeros(0), NormalScoreMap.fit(training))

    def apply(self, values: Column) -> Float[np.ndarray, "value covariate"]:
        """The covariates of each series."""
        if self.normal_scores is None:
            return (values[:, None] == self.categories).astype(np.float32)
        scores = np.nan_to_num(self.normal_scores.apply(values))
        return np.column_stack([scores, np.isnan(values)])


class RecordEncoding(NamedTuple):
    """How a record becomes a model's input.

    Attributes:
        scaling: from the variables' own units to the model's; none for images.
        periods: those whose phase is a covariate.
        unknown: values that stand for "not recorded".
        static: one for each entry of a record's "static" array.
        normal_scores: one for each variable, in place of `scaling`; or none at all.
    """

    scaling: Scaling | None
    periods: tuple[float, ...]
    unknown: tuple[float, ...] = ()
    static: tuple[StaticEncoding, ...] = ()
    normal_scores: tuple[NormalScoreMap, ...] = ()

    def series(self, records: Records, targets: Float[np.ndarray, "row output"]) -> Series:
        """The records end to end, beside `targets` that are in the model's units already."""
        time = joined(records, "time").astype(np.float64)
        lengths = np.array([len(record["time"]) for record in records])
        covariates = [fourier_features(time, self.periods)]
        for index, encoding in enumerate(self.static):
            column = np.array([record["static"][index] for record in records])
            covariates.append(np.repeat(encoding.apply(column), lengths, axis=0))
        values = self._scaled(joined(records, "values"))
        labels = joined(records, "labels", np.full(len(time), -1, np.int32))
        return Series(offsets_of(lengths), time, values, targets, labels, np.hstack(covariates))

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        if self.unknown:
            values = np.where(np.isin(values, self.unknown), np.float32(np.nan), values)
        if self.normal_scores:
            columns = zip(self.normal_scores, values.T, strict=True)
            return np.column_stack([scores.apply(column) for scores, column in columns])
        return self.scaling.apply(values) if self.scaling else values
