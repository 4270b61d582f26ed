"""Training settings, and the optimiser and schedule that they describe."""

import dataclasses
import math
from typing import Any

import jax
import optax

from acssm_jax.errors import InputError
from acssm_jax.training.muon import muon


@dataclasses.dataclass(frozen=True)
class Settings:
    """How to train. docs/reference/configs.md describes each field."""

    epochs: int
    batch_size: int
    seed: int = 0
    optimizer: str = "adamw"
    learning_rate: float = 1e-3
    weight_decay: float = 0.0
    clip_norm: float = 0.0
    micro_batch: int = 0
    buckets: int = 1
    validate_every: int = 1
    patience: int = 0
    quick_compile: bool = True
    constant_rate: bool = False
    decoupled_decay: bool = False

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            least = 1 if name in ("epochs", "batch_size", "buckets", "validate_every") else 0
            if name != "optimizer" and not least <= value < 2**31:
                raise InputError(f"{name} is {value}; give a number from {least} to {2**31 - 1}")
        if self.optimizer not in ("adamw", "adam", "muon"):
            raise InputError(f"optimizer is {self.optimizer!r}; use 'adamw', 'adam' or 'muon'")


def learning_rate(settings: Settings, step: int, steps_per_epoch: int) -> float:
    """Unless constant: a short rise, a plateau, and a linear fall over the last 70% of steps."""
    if settings.constant_rate:
        return settings.learning_rate
    total = settings.epochs * steps_per_epoch
    rise = (step + 1) / math.ceil(min(0.05 * total, 100))
    return settings.learning_rate * min(rise, 1, (total - step) / (0.7 * total))


def back_end_defaults() -> dict[str, Any]:
    """The settings that replace those tuned on a CPU; none on a CPU itself.

    Small pieces fit a CPU's cache, and several shapes save it padding. An accelerator needs a whole
    batch to be kept busy, and would lose more by compiling each shape than by padding.
    """
    return {} if jax.default_backend() == "cpu" else {"micro_batch": 0, "buckets": 1}


def make_optimizer(settings: Settings) -> optax.GradientTransformation:
    """An optimiser at a rate of 1. The step scales it, so that no schedule is compiled in."""
    clip = optax.clip_by_global_norm(settings.clip_norm) if settings.clip_norm else optax.identity()
    if settings.optimizer == "muon":
        return optax.chain(clip, muon(settings.weight_decay))
    if settings.optimizer == "adamw":
        steps = [optax.adamw(1.0, b2=0.99, weight_decay=settings.weight_decay)]
    elif settings.decoupled_decay:
        steps = [optax.adamw(1.0, weight_decay=settings.weight_decay)]  # PyTorch's AdamW.
    else:
        steps = [optax.add_decayed_weights(settings.weight_decay), optax.adam(1.0)]
    # On one flat vector it compiles and runs faster than on a hundred small arrays.
    return optax.flatten(optax.chain(clip, *steps))
