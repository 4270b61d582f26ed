"""A work folder's `predictor.json`: all that predicting needs, but for the checkpoint's weights."""

import json
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from acssm_datasets import Dataset
from acssm_datasets.records import Field
from acssm_jax.errors import InputError
from acssm_jax.files import write_json
from acssm_jax.series.scaling import Scaling
from acssm_jax.training.models import model_fields
from experiments.preprocessing import NormalScoreMap, RecordEncoding, StaticEncoding
from experiments.protocol import Protocol, ScaledPart

FORMAT_VERSION = 1


class RunDescription(NamedTuple):
    """What a run took from its data.

    Attributes:
        network: the model's fields, with those that were sized or weighted by the data.
        fields: the dtype and row shape of a record's `time` and `values`.
        variables: the columns of `values`.
        outputs: the columns of a predicted mean.
        classes: the columns of predicted probabilities.
        encoding: from a record to the model's input.
        scaling: from the scored scale to the units of the model's outputs.
        scored_scale: from the data's own units to the scored scale.
    """

    network: dict[str, Any]
    fields: dict[str, Field]
    variables: tuple[str, ...]
    outputs: tuple[str, ...]
    classes: tuple[str, ...]
    encoding: RecordEncoding
    scaling: Scaling
    scored_scale: Scaling

    @classmethod
    def of(cls, dataset: Dataset, protocol: Protocol, scored: ScaledPart) -> Self:
        """Describe a run that reads new records as it reads its `scored` part."""
        frame = dataset.splits["train"][0]["values"].shape[1:]
        values = Field(np.uint8 if len(frame) > 1 else np.float32, frame)
        return cls(
            model_fields(protocol.model()),
            {"time": Field(protocol.time_dtype), "values": values},
            *(dataset.variables, protocol.outputs, dataset.classes),
            *(scored.encoding, scored.scaling, scored.scored_scale),
        )

    def write(self, path: Path) -> None:
        """Save it as JSON. A scaling is its offsets and its scales; a map its knots and scores."""
        encoding = self.encoding
        content = {
            "format_version": FORMAT_VERSION,
            "network": self.network,
            "fields": {x: [np.dtype(dtype).name, row] for x, (dtype, row) in self.fields.items()},
            "variables": self.variables,
            "outputs": self.outputs,
            "classes": self.classes,
            "input_scaling": encoding.scaling,
            "periods": encoding.periods,
            "unknown": encoding.unknown,
            "static": encoding.static,
            "normal_scores": encoding.normal_scores,
            "output_scaling": self.scaling,
            "scored_scale": self.scored_scale,
        }
        write_json(path, json.loads(json.dumps(content, default=lambda array: array.tolist())))

    @classmethod
    def read(cls, path: Path) -> Self:
        """The inverse of `write`."""
        try:
            saved = json.loads(path.read_bytes())
            if (version := saved["format_version"]) == FORMAT_VERSION:
                return cls._from_json(saved)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is damaged ({error!r}). Run the folder's command again to write it anew."
            ) from None
        raise InputError(
            f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. "
            "Upgrade acssm-jax."
        )

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> Self:
        def pair(kind: type, lists: list | None) -> Any:
            return lists and kind(*map(np.array, lists))

        encoding = RecordEncoding(
            pair(Scaling, saved["input_scaling"]),
            tuple(saved["periods"]),
            tuple(saved["unknown"]),
            tuple(StaticEncoding(np.array(x), pair(NormalScoreMap, y)) for x, y in saved["static"]),
            tuple(pair(NormalScoreMap, x) for x in saved["normal_scores"]),
        )
        fields = saved["fields"].items()
        return cls(
            network=saved["network"],
            fields={name: Field(np.dtype(dtype).type, tuple(row)) for name, (dtype, row) in fields},
            variables=tuple(saved["variables"]),
            outputs=tuple(saved["outputs"]),
            classes=tuple(saved["classes"]),
            encoding=encoding,
            scaling=pair(Scaling, saved["output_scaling"]),
            scored_scale=pair(Scaling, saved["scored_scale"]),
        )
