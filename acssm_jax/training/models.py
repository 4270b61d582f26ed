"""The models by name, and their fields as JSON."""

import dataclasses
from typing import Any

from acssm_jax.nn.amortized import AmortizedModel
from acssm_jax.nn.exact import ExactModel

Model = AmortizedModel | ExactModel
MODELS: dict[str, type[Model]] = {"amortized": AmortizedModel, "exact": ExactModel}


def build_model(kind: str, fields: dict[str, Any]) -> Model:
    """Make a model from fields that may have passed through JSON, which has no tuples."""
    tuples: dict[str, Any] = {name: tuple(x) for name, x in fields.items() if isinstance(x, list)}
    return MODELS[kind](**(fields | tuples))


def field_names(kind: str) -> set[str]:
    """The fields that the model of this name takes."""
    return {field.name for field in dataclasses.fields(MODELS[kind])}


def model_fields(model: Model) -> dict[str, Any]:
    """What `build_model` needs to make the model again."""
    names = (field.name for field in dataclasses.fields(model))
    return {name: getattr(model, name) for name in names if name not in ("parent", "name")}
