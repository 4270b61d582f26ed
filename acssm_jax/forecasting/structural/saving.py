"""The model's parts as plain arrays with names such as `seasons/periods`."""

from typing import Any

import numpy as np

from acssm_jax.core.filter_bank import Bank
from acssm_jax.forecasting.structural.calibration import Calibration
from acssm_jax.forecasting.structural.controls import Controls
from acssm_jax.forecasting.structural.experts import Experts, Pooled
from acssm_jax.forecasting.structural.features import Layout
from acssm_jax.forecasting.structural.forecaster import Design, Forecaster, Statics
from acssm_jax.forecasting.structural.scales import Scales
from acssm_jax.series.perceptron import Perceptron
from acssm_jax.series.seasons import Seasons

Arrays = dict[str, np.ndarray]
DESIGN_PARTS = {"seasons": Seasons, "controls": Controls, "statics": Statics, "layout": Layout}
EXPERT_PARTS = {"bank": Bank, "scales": Scales, "pooled": Pooled}


def to_arrays(name: str, part: Any) -> Arrays:
    """A named tuple's fields, each an array or a number."""
    return {f"{name}/{field}": np.asarray(value) for field, value in part._asdict().items()}


def from_arrays(name: str, kind: Any, arrays: Arrays) -> Any:
    """The inverse of `to_arrays`."""
    fields = (arrays[f"{name}/{field}"] for field in kind._fields)
    return kind._make(field if field.ndim else field.item() for field in fields)


def under(name: str, arrays: Arrays) -> Arrays:
    """The arrays of one part, without its name."""
    prefix = f"{name}/"
    return {
        key.removeprefix(prefix): each for key, each in arrays.items() if key.startswith(prefix)
    }


def forecaster_arrays(forecaster: Forecaster) -> Arrays:
    """All of a forecaster."""
    arrays = to_arrays("calibration", forecaster.calibration)
    arrays["first_variance"] = forecaster.experts.first_variance
    arrays["networks"] = np.array(len(forecaster.networks))
    for whole, parts in ((forecaster.design, DESIGN_PARTS), (forecaster.experts, EXPERT_PARTS)):
        for name in parts:
            arrays |= to_arrays(name, getattr(whole, name))
    for index, network in enumerate(forecaster.networks):
        arrays |= network.to_arrays(f"network{index}")
    return arrays


def forecaster_from(arrays: Arrays) -> Forecaster:
    """The inverse of `forecaster_arrays`."""
    design, experts = (
        {name: from_arrays(name, kind, arrays) for name, kind in parts.items()}
        for parts in (DESIGN_PARTS, EXPERT_PARTS)
    )
    indices = range(int(arrays["networks"]))
    return Forecaster(
        Design(**design),
        Experts(first_variance=arrays["first_variance"], **experts),
        tuple(Perceptron.from_arrays(arrays, f"network{index}") for index in indices),
        from_arrays("calibration", Calibration, arrays),
    )
