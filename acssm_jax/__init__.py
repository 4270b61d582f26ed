"""ACSSM for irregular time series, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from acssm_jax.core.control import control_cost as control_cost
    from acssm_jax.core.control import log_h as log_h
    from acssm_jax.core.control import optimal_control as optimal_control
    from acssm_jax.core.moments import Moments as Moments
    from acssm_jax.core.moments import moments_scan as moments_scan
    from acssm_jax.core.posterior import Posterior as Posterior
    from acssm_jax.core.posterior import Potentials as Potentials
    from acssm_jax.core.posterior import condition as condition
    from acssm_jax.core.posterior import sample_paths as sample_paths
    from acssm_jax.errors import InputError as InputError
    from acssm_jax.forecasting.api import fit as fit
    from acssm_jax.forecasting.api import load as load
    from acssm_jax.forecasting.fitted import FittedModel as FittedModel
    from acssm_jax.forecasting.notes import TableWarning as TableWarning
    from acssm_jax.forecasting.stream import Stream as Stream

__version__ = "0.2.0"

# Each name is imported on first use, so that the command line starts without loading JAX.
_MODULE_OF = {
    "Moments": "core.moments",
    "moments_scan": "core.moments",
    "Potentials": "core.posterior",
    "Posterior": "core.posterior",
    "condition": "core.posterior",
    "sample_paths": "core.posterior",
    "log_h": "core.control",
    "optimal_control": "core.control",
    "control_cost": "core.control",
    "fit": "forecasting.api",
    "load": "forecasting.api",
    "FittedModel": "forecasting.fitted",
    "Stream": "forecasting.stream",
    "InputError": "errors",
    "TableWarning": "forecasting.notes",
}

__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
