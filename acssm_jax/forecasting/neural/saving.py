"""The keys under which a neural model's parts are saved, and the way up from earlier formats."""

from typing import Any, Final

import numpy as np

from acssm_jax.forecasting import covariates
from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.holidays import HOLIDAYS
from acssm_jax.forecasting.neural.covariates import NetworkCovariates
from acssm_jax.forecasting.neural.postprocessing import NeuralSettings
from acssm_jax.forecasting.neural.preprocessing import Preprocessing
from acssm_jax.forecasting.predictor import Saved
from acssm_jax.forecasting.saved import Arrays, Part, prefixed

PREPROCESSING = Part(
    Preprocessing,
    "recipe",
    step="step",
    window="window",
    seasons="cycles",
    periods="periods",
    lifetime="lifetime",
    offset="offset",
    scale="scale",
    mean="mean",
    age_rates="age_rates",
)
COVARIATES = Part(
    NetworkCovariates,
    "covariates",
    step="step",
    encoder=covariates.COVARIATES,
    is_past="is_past",
    past_column="past_column",
    past_steps="past_steps",
    holidays=HOLIDAYS,
    holiday_offsets="holiday_offsets",
)
CONSTRAINTS = Part(
    Constraints,
    "constraints",
    never_negative="never_negative",
    integer="integer",
    running_total="running_total",
    fixed="fixed",
    allowed="allowed",
    trims_tails="trims_tails",
)
SETTINGS = Part(
    NeuralSettings,
    "settings",
    trusted_lead="trusted_lead",
    drift_score="drift_score",
    study_range="study_range",
)

# What formats 1 and 2 kept in constants.
RELEASED: Final[dict[str, Any]] = {
    "recipe/age_rates": (1.0, 6.0),
    "settings/trusted_lead": 1.5,
    "settings/drift_score": 2.0,
    "settings/study_range": 3.0,
}
# They had no covariates.
NO_COVARIATES: Final[dict[str, Any]] = {
    **prefixed("controls", dict.fromkeys(("rest", "spread", "time_scales"), np.zeros(0))),
    **prefixed("statics", dict.fromkeys(("mean", "spread"), np.zeros(0))),
    **prefixed("covariates", dict.fromkeys(("past_column", "past_steps"), np.zeros(0, int))),
    "controls/bends": np.zeros((0, 0)),
    "controls/lags": (1,),
    "controls/lag_tolerance": 0.0,
    "controls/largest_static": 0.0,
    "covariates/step": 1.0,
    "covariates/is_past": np.zeros(0, bool),
    "covariates/holiday_offsets": (),
}


def upgraded(content: dict[str, Any], arrays: Arrays) -> Saved:
    """Format 3 of any format. Formats 1 and 2 kept all but the network's parameters in JSON."""
    if "recipe" not in content:
        return content, arrays
    recipe, dependence = content["recipe"], content["dependence"]
    outputs = len(recipe["levels"])
    allowed = np.full((outputs, max(1, *map(len, recipe["levels"]))), np.nan)
    for output, values in enumerate(recipe["levels"]):
        allowed[output, : len(values)] = values
    none, fixed = np.zeros(outputs, bool), np.isin(np.arange(outputs), recipe["fixed"])
    never_negative = np.array(recipe["lowest"]) >= 0
    constraints = Constraints(never_negative, none, none, fixed, allowed, trims_tails=False)
    arrays = {
        **RELEASED,
        **NO_COVARIATES,
        **prefixed("network", arrays),
        **prefixed("recipe", recipe),
        **CONSTRAINTS.to_arrays(constraints),
        "factors": np.array(content["stretch"]),
        "copula/shapes": np.array([(1 - share, np.inf, 1) for share in dependence["lasting"]]),
        "copula/mixing": np.array(dependence["mixing"]).T,
        "copula/reversion": np.array(dependence["rate"]),
    }
    lead = content.get("calibrated_lead") or _lead_of_format_1(recipe)
    return content | {"calibrated_lead": lead, "is_study": bool(recipe["lifetime"])}, arrays


def _lead_of_format_1(recipe: dict[str, Any]) -> float:
    """The longest calibrated lead, which format 1 did not keep, from how its fits held rows out.

    They forecast the later half of a short series, and else 48 steps of the last fifth.
    """
    if recipe["lifetime"]:
        return recipe["reach"] / 2
    return min(48 * recipe["step"], recipe["reach"] / 4)
