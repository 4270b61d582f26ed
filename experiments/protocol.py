"""A config's task on a data set: its parts, their scales, and what is hidden."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from acssm_datasets import Dataset
from acssm_jax.errors import InputError
from acssm_jax.series import masking
from acssm_jax.series.cycles import find_cycles
from acssm_jax.series.masking import Episode
from acssm_jax.series.ragged import (
    Scaling,
    Series,
    cycle_encoding,
    means,
    min_max_scaling,
    offsets_of,
    robust_scaling,
)
from acssm_jax.training.models import Model, build_model

Records = list[dict[str, Any]]
FORECASTS = ("extrapolation", "interpolation", "tpatchgnn", "csdi")


class Part(NamedTuple):
    """Series in the model's units, with what scoring needs."""

    ids: list[str]
    series: Series
    # The targets on the scale that is scored, and the map from that scale to the model's.
    truth: Float[np.ndarray, "row output"]
    scaling: Scaling


def joined(records: Records, name: str, missing: np.ndarray | None = None) -> np.ndarray:
    """All rows of the records' array `name`, or `missing` if they have none of that name."""
    if missing is not None and name not in records[0]:
        return missing
    return np.concatenate([record[name] for record in records])


def _identity(count: int) -> Scaling:
    return Scaling(np.zeros(count), np.ones(count))


class Protocol:
    """Everything here is fitted to the training records. The others are read only by `part`."""

    # The most padded shapes to predict in. Each saves padding and costs a compilation.
    scoring_buckets = 1

    def __init__(self, config: ConfigDict, dataset: Dataset) -> None:
        self.config, self.dataset = config, dataset
        self.forecasts = config.task in FORECASTS
        self.outputs = dataset.variables if self.forecasts else dataset.targets
        most = config.data.most_series or None
        train, valid, test = (dataset.splits[name][:most] for name in ("train", "valid", "test"))
        if config.tune:
            test = valid
        elif config.data.train_on_valid:
            train = train + valid
        selects = config.protocol != "paper" or config.tune
        self.records = {"train": train, "valid": valid if selects else [], "test": test}
        if not (train and test and (valid or not selects)):
            raise InputError(f"{config.data.builder} has an empty part. It needs more series.")

        values, targets = self._raw(train)
        self._training_scale = self._own_scale(targets)
        if config.model == "exact":
            self._units = robust_scaling(targets)
        else:
            center = means(self._training_scale.apply(targets))
            self._units = Scaling(center, np.full_like(center, config.data.unit))
        self._inputs = robust_scaling(values) if values.ndim == 2 and not self.forecasts else None
        del values, targets  # `part` joins the records again.
        self.train = self.part("train")

    def _raw(self, records: Records) -> tuple[np.ndarray, Float[np.ndarray, "row output"]]:
        values = joined(records, "values")
        none = np.zeros((len(values), 0), np.float32)
        return values, values if self.forecasts else joined(records, "targets", none)

    def _own_scale(self, targets: Float[np.ndarray, "row output"]) -> Scaling:
        if not self.config.data.min_max:
            return _identity(targets.shape[1])
        return min_max_scaling(targets, with_zero=self.config.data.zero_counts)

    def part(self, name: str) -> Part:
        """Scale one part. Under the paper's protocol each is scored by its own extremes."""
        records = self.records[name]
        values, targets = self._raw(records)
        own = self.config.protocol == "paper" and name != "train"
        scale = self._own_scale(targets) if own else self._training_scale
        truth, scaling = scale.apply(targets), self._units
        if self.config.model == "exact":
            # It reads original units, so a part's own extremes change its score but not its input.
            scaling = Scaling(
                (scaling.offset - scale.offset) / scale.scale, scaling.scale / scale.scale
            )
            targets = self._units.apply(targets)
        else:
            targets = scaling.apply(truth)
        if self.forecasts:
            values = targets
        elif self._inputs:
            values = self._inputs.apply(values)
        time = joined(records, "time").astype(np.float64)
        labels = joined(records, "labels", np.full(len(time), -1, np.int32))
        offsets = offsets_of(np.array([len(record["time"]) for record in records]))
        covariates = cycle_encoding(time, self.config.data.periods)
        series = Series(offsets, time, values, targets, labels, covariates)
        return Part([record["id"] for record in records], series, truth, scaling)

    def model(self) -> Model:
        """The config's model, sized for the data."""
        return build_model(self.config.model, self._model_fields())

    def _model_fields(self) -> dict[str, Any]:
        fields = self.config.network.to_dict()
        fields |= {"outputs": len(self.outputs), "classes": len(self.dataset.classes)}
        if self.config.model == "exact":
            fields["echo"] = self.forecasts
            if self.config.data.find_cycles:
                fields["cycles"] = find_cycles(self.train.series)
            if self.outputs:
                # The mean's error counts as it does in the score, which pools the variables.
                weights = self.train.scaling.scale**2
                fields["error_weights"] = (0.1 + weights / weights.mean()).round(3).tolist()
        return fields

    def _cut(self, series: Series) -> Float[np.ndarray, " series"]:
        """The time from which each series is hidden."""
        if not self.config.data.cut_step:
            return np.full(len(series), self.config.data.cut_time)
        row = series.offsets[:-1] + self.config.data.cut_step
        return np.where(row < series.offsets[1:], series.time.take(row, mode="clip"), np.inf)

    def scored_episode(self, series: Series, rng: np.random.Generator | None = None) -> Episode:
        """The task as it is scored. By default what it hides is the same in every run."""
        if self.config.task == "extrapolation":
            return masking.hide_from(series, self._cut(series))
        if self.config.task == "interpolation" and self.config.protocol == "strict":
            return masking.hide_half(series, rng or np.random.default_rng(0))
        return masking.hide_nothing(series)

    def training_episode(self, rng: np.random.Generator) -> Episode:
        """The task as it is trained, drawn anew for each epoch."""
        config, series = self.config, self.train.series
        if config.task == "extrapolation" and config.data.cut_spread:
            if config.network.scheme != "history":
                raise InputError("data.cut_spread needs the history scheme. Set it to 0.")
            episode = masking.hide_around(series, self._cut(series), config.data.cut_spread, rng)
        else:
            episode = self.scored_episode(series, rng)
            if config.model == "amortized" and config.protocol == "paper":
                # The paper's ELBO also decodes the times that were shown.
                episode = masking.ask_everywhere(episode)
        if any(jitter := (config.data.noise, config.data.shift, config.data.drop)):
            episode = masking.perturb(episode, *jitter, rng)
        most = config.data.most_queries
        return episode.thinned(most, rng) if most else episode
