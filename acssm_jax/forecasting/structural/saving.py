"""The keys under which a structural model is saved, and what earlier formats imply.

A field may be renamed, and its key never is. `forecasting/saved.py` has the rules.
"""

from typing import Any, Final

import numpy as np

from acssm_jax.core.filter_bank import Bank
from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.covariates import COVARIATES
from acssm_jax.forecasting.holidays import HOLIDAYS
from acssm_jax.forecasting.imputation import Imputer
from acssm_jax.forecasting.inputs import Clock
from acssm_jax.forecasting.lags import PAST_LAGS
from acssm_jax.forecasting.outcomes import OutcomeModel
from acssm_jax.forecasting.predictor import Saved
from acssm_jax.forecasting.saved import Arrays, Part, prefixed, under
from acssm_jax.forecasting.structural.calibration import CalibrationSettings, ForecastCalibration
from acssm_jax.forecasting.structural.cold_start import ColdStart
from acssm_jax.forecasting.structural.effects import Effects, EffectSettings
from acssm_jax.forecasting.structural.ensemble import Ensemble, EnsembleSettings, PooledErrors
from acssm_jax.forecasting.structural.events import EventCoder, EventSettings
from acssm_jax.forecasting.structural.features import FeatureLayout, FeatureSettings
from acssm_jax.forecasting.structural.filters import Filters
from acssm_jax.forecasting.structural.forecaster import Forecaster, Specification
from acssm_jax.forecasting.structural.model import Findings, StructuralModel
from acssm_jax.forecasting.structural.network import NetworkSettings
from acssm_jax.forecasting.structural.scales import Scales
from acssm_jax.series.seasonality import Seasons
from acssm_jax.stats.copula import Copula
from acssm_jax.stats.perceptron import Perceptron
from acssm_jax.tables import Schema

# The settings that format 2 lacks, as they were in its release.
FORMAT_2: Final = {
    "rules/trims_tails": False,
    "controls/lags": (1, 2, 3),
    "controls/lag_tolerance": 0.25,
    "controls/largest_static": 4.0,
    "effects/most_gains": 6,
    # It has no events, so these two are never read.
    "effects/calendar_gain": 1.0,
    "effects/large_event": 1.0,
    "ensemble/pooled_evidence": 10.0,
    "ensemble/pooled_scale": 3.0,
    "ensemble/common_scale": 20.0,
    "ensemble/least_pooled_share": 0.02,
    "ensemble/least_error": 1e-9,
    "ensemble/least_count_error": 0.25,
    "ensemble/largest_deviation": 6.0,
    "ensemble/largest_log_error": 1.5,
    "ensemble/least_log_weight": -8.0,
    "layout/prior_periods": (),
    "layout/last_values": 6,
    "layout/mean_spans": (4, 12, 32),
    "layout/least_change": 0.01,
    "layout/seasonal_lags": 4,
    "layout/seasonal_tolerance": 0.51,
    "layout/local_clock": False,
    "layout/longest_window": 1400,
    "layout/few_others": 10,
    "layout/most_known": 24,
    "layout/phase_harmonics": (1, 2, 3),
    "layout/long_history": 16,
    "layout/usual_growth": 0.003,
    "head/base_width": 1.13,
    "head/base_tails": 0.055,
    "head/largest_skew": 0.3,
    "head/least_skew_factor": 0.5,
    "head/largest_log_factor": 6.0,
    "head/naive_log_weight": -4.0,
    "head/largest_naive_deviation": 12.0,
    "head/largest_rescaling": 1.0,
    "calibration/lead_ratio": 3.0,
    "calibration/least_weight_for_zeros": 0.4,
    "calibration/largest_zero_share": 0.9,
}

# fmt: off
CLOCK = Part(Clock, "clock", origin="origin", step="step", in_months="in_months")
EVENTS = Part(
    EventCoder, "events", clock=CLOCK, dated="dated", covariate="covariate", season="season",
    holidays=HOLIDAYS, settings=Part(EventSettings, "events", offsets="offsets"),
)
LAYOUT = Part(
    FeatureLayout, "layout", periods="periods", window="window", horizon="horizon",
    reads_age="reads_age", knee="knee", centre="centre", spread="spread", others="others",
    study_range="study_range", prior_periods="prior_periods",
    settings=Part(
        FeatureSettings, "layout", last_values="last_values", mean_spans="mean_spans",
        least_change="least_change", seasonal_lags="seasonal_lags",
        seasonal_tolerance="seasonal_tolerance", longest_window="longest_window",
        few_others="few_others", most_known="most_known", phase_harmonics="phase_harmonics",
        long_history="long_history", usual_growth="usual_growth", local_clock="local_clock",
    ),
)
SPECIFICATION = Part(
    Specification, "", covariates=COVARIATES, layout=LAYOUT, events=EVENTS, lags=PAST_LAGS,
    seasons=Part(Seasons, "seasons", periods="periods", period_of="period_of", order="order"),
    network=Part(
        NetworkSettings, "head", base_width="base_width", base_tails="base_tails",
        largest_skew="largest_skew", least_skew_factor="least_skew_factor",
        largest_log_factor="largest_log_factor", naive_log_weight="naive_log_weight",
        largest_naive_deviation="largest_naive_deviation", largest_rescaling="largest_rescaling",
    ),
)
EFFECTS = Part(
    Effects, "pooled", coefficients="coefficients", error="response_error", events="events",
    lags="lags", event_evidence="event_evidence",
    settings=Part(
        EffectSettings, "effects", most_gains="most_gains", calendar_gain="calendar_gain",
        large_event="large_event",
    ),
)
FILTERS = Part(
    Filters, "", first_variance="first_variance", effects=EFFECTS,
    bank=Part(
        Bank, "bank", level_diffusion="level_diffusion", slope_diffusion="slope_diffusion",
        slope_rate="slope_rate", memory_variance="memory_variance", memory_rate="memory_rate",
        noise_variance="noise_variance", outlier_threshold="outlier_threshold",
        discount="discount", coefficient_diffusion="coefficient_diffusion",
    ),
    scales=Part(
        Scales, "scales", sized="sized", comparable="comparable", unit="unit", knee="knee",
        counts="counts", intermittent="intermittent",
    ),
)
ENSEMBLE = Part(
    Ensemble, "pooled", filters=FILTERS, tempering="tempering", bias="bias",
    pooled=Part(
        PooledErrors, "pooled", log_error="log_error", log_width="log_width", level="level",
        level_error="level_error",
    ),
    settings=Part(
        EnsembleSettings, "ensemble", pooled_evidence="pooled_evidence",
        pooled_scale="pooled_scale", common_scale="common_scale",
        least_pooled_share="least_pooled_share", least_error="least_error",
        least_count_error="least_count_error", largest_deviation="largest_deviation",
        largest_log_error="largest_log_error", least_log_weight="least_log_weight",
    ),
)
CALIBRATION = Part(
    ForecastCalibration, "calibration", blend_weight="trust", baseline="rule", shrinkage="lean",
    by_lead="by_lead", by_variable="by_variable",
    settings=Part(
        CalibrationSettings, "calibration", lead_ratio="lead_ratio",
        least_weight_for_zeros="least_weight_for_zeros", largest_zero_share="largest_zero_share",
    ),
)
# The model's fields that are named tuples.
PARTS: dict[str, Part] = {
    "clock": CLOCK,
    "constraints": Part(
        Constraints, "rules", never_negative="never_negative", integer="counts",
        running_total="running_total", fixed="fixed", allowed="levels", trims_tails="trims_tails",
    ),
    "findings": Part(
        Findings, "findings", shared="shared", calibrated="calibrated", quantiles="quantiles",
        cold_start=Part(
            ColdStart, "cold_start", static="static", seasonal="seasonal", quantiles="quantiles"
        ),
    ),
    "copula": Part(Copula, "copula", shapes="shapes", mixing="mixing", reversion="reversion"),
}
# fmt: on


def to_saved(model: StructuralModel) -> Saved:
    """Everything but the scores, as JSON content and plain arrays."""
    content: dict[str, Any] = {"schema": model.schema.to_json()}
    arrays = _forecaster_arrays(model.forecaster)
    for field, part in PARTS.items():
        arrays |= part.to_arrays(getattr(model, field))
    for key, own in (("filler", model.imputer), ("outcome", model.outcome_model)):
        if own is not None:
            content[key], own_arrays = own.to_saved()
            arrays |= prefixed(key, own_arrays)
    return content, arrays


def fields_from(content: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """The inverse of `to_saved`, for any format: the fields of a `StructuralModel`."""
    complete = {key: np.asarray(value) for key, value in FORMAT_2.items()} | arrays
    # Format 2 knows a study's range only by its outermost quantiles.
    ends, comparable = arrays["findings/quantiles"][:, [0, -1]], arrays["scales/comparable"]
    complete.setdefault("layout/study_range", np.where(comparable[:, None], ends, np.nan))
    outcome = None
    if "outcome" in content:
        outcome = OutcomeModel.from_saved(content["outcome"], under("outcome", arrays))
    return {field: part.from_arrays(complete) for field, part in PARTS.items()} | {
        "schema": Schema.from_json(content["schema"]),
        "forecaster": _forecaster_from(complete),
        "imputer": Imputer.from_saved(content["filler"], under("filler", arrays)),
        "outcome_model": outcome,
        "known_scores": content["scores"],
    }


def _forecaster_arrays(forecaster: Forecaster) -> Arrays:
    arrays = SPECIFICATION.to_arrays(forecaster.spec) | ENSEMBLE.to_arrays(forecaster.ensemble)
    arrays |= CALIBRATION.to_arrays(forecaster.calibration)
    if forecaster.prior is not None:
        arrays |= forecaster.prior.to_arrays("prior")
    arrays["networks"] = np.array(len(forecaster.networks))
    for index, network in enumerate(forecaster.networks):
        arrays |= network.to_arrays(f"network{index}")
    return arrays


def _forecaster_from(arrays: Arrays) -> Forecaster:
    indices = range(int(arrays["networks"]))
    return Forecaster(
        SPECIFICATION.from_arrays(arrays),
        ENSEMBLE.from_arrays(arrays),
        Perceptron.from_arrays(arrays, "prior") if "prior/centre" in arrays else None,
        tuple(Perceptron.from_arrays(arrays, f"network{index}") for index in indices),
        CALIBRATION.from_arrays(arrays),
    )
