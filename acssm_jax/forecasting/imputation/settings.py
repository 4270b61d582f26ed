"""Every tunable number that an imputation depends on. A saved imputer holds its own copy."""

from typing import Final, NamedTuple

from acssm_jax.forecasting.saved import Part


class ImputerSettings(NamedTuple):
    """Times and distances are in steps. The groups follow the order of the stages."""

    # An answer at or after a series' last row reads only this many last rows.
    memory: int = 384

    # A partner may be another variable this many rows before, as upstream is to downstream.
    shifts: tuple[int, ...] = (0, 1, -1, 2, -2, 3, -3, 5, -5, 8, -8)
    # A known covariate acts on later times too, through its means over these spans.
    trailing_spans: tuple[float, ...] = (2.0, 8.0, 32.0)
    # Of each period, for the regressions and for the network.
    regression_harmonics: int = 4
    network_harmonics: int = 2
    # In standard deviations. A covariate, a partner or a product's factor levels off here.
    largest_covariate: float = 20.0
    largest_partner: float = 30.0
    largest_factor: float = 4.0

    # The neighbours on each side of a gap, for none, one and two periods: the nearest, those at the
    # cell's phase, and those at each end's. Kriging's cost is cubic in their total.
    nearest: tuple[int, ...] = (8, 5, 4)
    own_phase: tuple[int, ...] = (0, 4, 3)
    end_phase: tuple[int, ...] = (0, 2, 1)
    # The time scales of the variogram's terms.
    rough_scales: tuple[float, ...] = (2.0, 16.0)
    smooth_scales: tuple[float, ...] = (1.5, 5.0, 16.0, 64.0, 512.0)
    # Its seasonal terms: how sharp their features are, and over how many turns their shape drifts.
    season_sharpness: tuple[float, ...] = (1.0, 30.0)
    season_turns: tuple[float, ...] = (2.0, 50.0)
    # The prior of a neighbourhood's scale counts as this many observations.
    scale_prior_count: float = 4.0

    # Distances are told apart within this range, and a gap's sides up to `longest_side`.
    distance_range: tuple[float, float] = (0.01, 1e4)
    longest_side: float = 400.0
    # Added to the neighbours' roughness, which can be zero, before its log is taken.
    least_roughness: float = 0.05
    # Kriging of logarithms may exceed the largest neighbour's by this much.
    largest_log_excess: float = 2.0
    # A value counts as repeated if this share of the neighbours have it, and at least so many.
    repeated_share: float = 0.35
    fewest_repeats: int = 3
    # The broad mean puts `avoided_weight` on a neighbour that lacks one of the closest partners, if
    # the cell has that partner. An exact relation between variables then gives an exact answer.
    closest_partners: int = 2
    avoided_weight: float = 0.01

    # Across these distances to an observation, the partners' covariance goes from near to far.
    near_and_far: tuple[float, float] = (1.0, 6.0)
    # Products are of the best covariates and partners. They enter in stages of so many partners, so
    # that a missing third partner spares the products of two.
    product_covariates: int = 1
    product_stages: tuple[int, ...] = (2, 3)
    product_degree: int = 3
    # A cell at this distance from an observation counts as half near one, when smoothers are mixed.
    half_near: float = 2.0
    # A variable that its partners determine is still given this share of kriging's deviation.
    least_deviation: float = 0.1

    # In deviations. A larger term has no more effect on the network's answer.
    largest_term: float = 20.0
    # The network is told a cell's variable by a code of at most this many numbers.
    code_size: int = 16
    # Its inputs are rounded to this. Training would blow up a difference in the last bit, such as a
    # change of unit leaves, into a different network.
    resolution: float = 2.0**-10
    # The quantiles at `LEVELS` of Student's t with five degrees of freedom, over its deviation.
    prior_quantiles: tuple[float, ...] = (-2.606, -1.561, -0.563, 0.0, 0.563, 1.561, 2.606)
    largest_log_factor: float = 6.0
    # The terms are many and alike, so their gates have to move more slowly than the shift.
    gate: float = 0.15

    # Calibration groups cells by distance. No edge is whole, so rounding moves no cell across one.
    distance_edges: tuple[float, ...] = (1.45, 4.45, 16.45)
    # In scales. A quantile this near a repeated value becomes it: an interval that ended a hair
    # above zero would miss every dry day.
    snap: float = 0.1


# The saved keys, with the values that format 2 implies. Neither may ever change.
# fmt: off
FORMAT_2: Final = {
    "memory": 384, "shifts": (0, 1, -1, 2, -2, 3, -3, 5, -5, 8, -8),
    "trailing_spans": (2.0, 8.0, 32.0), "regression_harmonics": 4, "network_harmonics": 2,
    "largest_covariate": 20.0, "largest_partner": 30.0, "largest_factor": 4.0,
    "nearest": (8, 5, 4), "own_phase": (0, 4, 3), "end_phase": (0, 2, 1),
    "rough_scales": (2.0, 16.0), "smooth_scales": (1.5, 5.0, 16.0, 64.0, 512.0),
    "season_sharpness": (1.0, 30.0), "season_turns": (2.0, 50.0), "scale_prior_count": 4.0,
    "distance_range": (0.01, 1e4), "longest_side": 400.0, "least_roughness": 0.05,
    "largest_log_excess": 2.0, "repeated_share": 0.35, "fewest_repeats": 3,
    "closest_partners": 2, "avoided_weight": 0.01, "near_and_far": (1.0, 6.0),
    "product_covariates": 1, "product_stages": (2, 3), "product_degree": 3, "half_near": 2.0,
    "least_deviation": 0.1, "largest_term": 20.0, "code_size": 16, "resolution": 2.0**-10,
    "prior_quantiles": (-2.606, -1.561, -0.563, 0.0, 0.563, 1.561, 2.606),
    "largest_log_factor": 6.0, "gate": 0.15, "distance_edges": (1.45, 4.45, 16.45), "snap": 0.1,
}
# fmt: on
SETTINGS = Part(ImputerSettings, "", **{key: key for key in FORMAT_2})
