"""A config's task on a data set: its parts, their scales, and what is masked."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from acssm_datasets import Dataset
from acssm_jax.errors import InputError
from acssm_jax.series import masking
from acssm_jax.series.masking import Episode
from acssm_jax.series.ragged import Series
from acssm_jax.series.scaling import Scaling, means, min_max_scaling, robust_scaling
from acssm_jax.series.seasonality import strongest_periods
from acssm_jax.training.models import Model, build_model, field_names
from experiments.preprocessing import RecordEncoding, Records, joined

FORECASTS = ("extrapolation", "interpolation", "tpatchgnn", "csdi")


class ScaledPart(NamedTuple):
    """Series in the model's units, with what scoring needs."""

    ids: list[str]
    series: Series
    # The targets on the scale that is scored, and the map from that scale to the model's.
    truth: Float[np.ndarray, "row output"]
    scaling: Scaling
    # From the data's own units to the scale that is scored.
    scored_scale: Scaling
    encoding: RecordEncoding


def _identity(count: int) -> Scaling:
    return Scaling(np.zeros(count), np.ones(count))


class Protocol:
    """Everything here is fitted to the training records. The others are read only by `part`."""

    # The most padded shapes to predict in. Each saves padding and costs a compilation.
    scoring_buckets = 1

    def __init__(self, config: ConfigDict, dataset: Dataset) -> None:
        dataset = self.reshaped(config, dataset)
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

        is_single = train[0]["time"].dtype == np.float32
        self.time_dtype = np.float32 if is_single else np.float64
        self._fit_scalings(train)
        self.train = self.part("train")

    @classmethod
    def reshaped(cls, config: ConfigDict, dataset: Dataset) -> Dataset:
        """The records in the form that the task reads, each made from itself alone."""
        return dataset

    @staticmethod
    def query_times(times: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        """Where times of the original records lie in the `reshaped` ones."""
        return times

    def _fit_scalings(self, train: Records) -> None:
        targets = self._targets(train)
        self._training_scale = self._own_scale(targets)
        if self.config.model == "exact":
            self._units = robust_scaling(targets)
        else:
            center = means(self._training_scale.apply(targets))
            self._units = Scaling(center, np.full_like(center, self.config.data.unit))
        has_own_inputs = train[0]["values"].ndim == 2 and not self.forecasts
        self._inputs = robust_scaling(joined(train, "values")) if has_own_inputs else None

    def _targets(self, records: Records) -> Float[np.ndarray, "row output"]:
        if self.forecasts:
            return joined(records, "values")
        rows = sum(len(record["time"]) for record in records)
        return joined(records, "targets", np.zeros((rows, 0), np.float32))

    def _own_scale(self, targets: Float[np.ndarray, "row output"]) -> Scaling:
        if not self.config.data.min_max:
            return _identity(targets.shape[1])
        return min_max_scaling(targets, with_zero=self.config.data.zero_counts)

    def part(self, name: str) -> ScaledPart:
        """Scale one part. Under the paper's protocol each is scored by its own extremes."""
        records = self.records[name]
        targets = self._targets(records)
        own = self.config.protocol == "paper" and name != "train"
        scored = self._own_scale(targets) if own else self._training_scale
        offset, scale = self._units
        if self.config.model == "exact":
            # It reads original units, so a part's own extremes change its score but not its input.
            from_original = self._units
            from_scored = Scaling((offset - scored.offset) / scored.scale, scale / scored.scale)
        else:
            from_original = Scaling(scored.offset + offset * scored.scale, scale * scored.scale)
            from_scored = self._units
        encoding = self._encoding(from_original if self.forecasts else self._inputs)
        series = encoding.series(records, from_original.apply(targets))
        ids = [record["id"] for record in records]
        return ScaledPart(ids, series, scored.apply(targets), from_scored, scored, encoding)

    def _encoding(self, scaling: Scaling | None) -> RecordEncoding:
        return RecordEncoding(scaling, self.config.data.periods)

    def model(self) -> Model:
        """The config's model, sized for the data."""
        return build_model(self.config.model, self._model_fields())

    def _model_fields(self) -> dict[str, Any]:
        sizes = {"outputs": len(self.outputs), "classes": len(self.dataset.classes)}
        taken = sizes.keys() & field_names(self.config.model)
        fields = self.config.network.to_dict() | {name: sizes[name] for name in taken}
        if self.config.model == "exact":
            fields["echo"] = self.forecasts
            if self.config.data.find_cycles:
                fields["cycles"] = strongest_periods(self.train.series)
            if self.outputs:
                # The mean's error counts as it does in the score, which pools the variables.
                weights = self.train.scaling.scale**2
                fields["error_weights"] = (0.1 + weights / weights.mean()).round(3).tolist()
        return fields

    def _cut(self, series: Series) -> Float[np.ndarray, " series"]:
        """The time from which each series is masked."""
        if not self.config.data.cut_step:
            return np.full(len(series), self.config.data.cut_time)
        row = series.offsets[:-1] + self.config.data.cut_step
        return np.where(row < series.offsets[1:], series.time.take(row, mode="clip"), np.inf)

    def scored_episode(self, series: Series, rng: np.random.Generator | None = None) -> Episode:
        """The task as it is scored. By default what it masks is the same in every run."""
        if self.config.task == "extrapolation":
            return masking.mask_from(series, self._cut(series))
        if self.config.task == "interpolation" and self.config.protocol == "strict":
            return masking.mask_half(series, rng or np.random.default_rng(0))
        return masking.mask_nothing(series)

    def training_episode(self, rng: np.random.Generator) -> Episode:
        """The task as it is trained, drawn anew for each epoch."""
        config, series = self.config, self.train.series
        if config.task == "extrapolation" and config.data.cut_spread:
            if config.network.get("scheme") != "history":
                raise InputError("data.cut_spread needs the history scheme. Set it to 0.")
            episode = masking.mask_around(series, self._cut(series), config.data.cut_spread, rng)
        else:
            episode = self.scored_episode(series, rng)
            if config.model == "amortized" and config.protocol == "paper":
                # The paper's ELBO also decodes the times that were shown.
                episode = masking.ask_everywhere(episode)
        if any(jitter := (config.data.noise, config.data.shift, config.data.drop)):
            episode = masking.perturb(episode, *jitter, rng)
        most = config.data.most_queries
        return episode.thinned(most, rng) if most else episode
