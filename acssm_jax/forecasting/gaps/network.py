"""One small network for all variables, which weighs the guesses and states the quantiles.

Its outputs are a shift, the log of each step between quantiles, and a gate for each term: a guess's
distance from the regression's, or a part that the regression explained. At zero they give the
regression's own answer, so the network only has to learn a correction.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.core.levels import LEVELS
from acssm_jax.forecasting.gaps.context import Context
from acssm_jax.forecasting.gaps.regression import Explained
from acssm_jax.series.perceptron import Perceptron, Schedule

MEDIAN = len(LEVELS) // 2
# The quantiles at `LEVELS` of Student's t with five degrees of freedom, over its deviation.
PRIOR_QUANTILES = np.array([-2.606, -1.561, -0.563, 0.0, 0.563, 1.561, 2.606])
# Row `s` marks the quantiles that step `s` moves, with the sign of their side of the median.
STEPS = np.diff(PRIOR_QUANTILES)[:, None] * (
    np.triu(np.ones((len(LEVELS) - 1, len(LEVELS))), 1)
    - (np.arange(len(LEVELS) - 1) < MEDIAN)[:, None]
)
LARGEST_LOG_STEP = 6.0
# The median's loss counts this many times another level's.
MEDIAN_WEIGHT = 3.0
# The network is told which variable a cell belongs to, by a code of this many numbers.
CODE_SIZE = 16
WIDTHS = (96, 64)
# In deviations. A larger term has no more effect on the answer.
LARGEST_TERM = 20.0
# A variable that its partners determine is still given this share of kriging's deviation.
LEAST_DEVIATION = 0.1


class Guesses(NamedTuple):
    """Cells of any variables. A value `x` here stands for `base + scale * x` in the user's units.

    `base` is kriging with its regression, and `scale` is the standard deviation of its error.
    """

    variable: Int[np.ndarray, " cell"]
    base: Float[np.ndarray, " cell"]
    scale: Float[np.ndarray, " cell"]
    # In the user's units: the straight line, the last value, and kriging alone.
    line: Float[np.ndarray, " cell"]
    previous: Float[np.ndarray, " cell"]
    kriged: Float[np.ndarray, " cell"]
    distance: Float[np.ndarray, " cell"]
    two_sided: np.ndarray
    # How much a cell's loss counts.
    weight: Float[np.ndarray, " cell"]
    terms: Float[np.ndarray, "cell term"]
    features: Float[np.ndarray, "cell feature"]

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The cells of all parts."""
        return cls._make(np.concatenate(fields) for fields in zip(*parts, strict=True))

    def select(self, index: np.ndarray) -> Self:
        """Some of the cells."""
        return self._make(field[index] for field in self)


def guesses(variable: int, variables: int, context: Context, parts: list[Explained]) -> Guesses:
    """Put one variable's contexts, and what each smoother's regression says, in common terms."""
    main, broad = parts
    kriged = context.smoothed[:, 0]
    base = kriged + main.total
    deviation = context.deviation * np.sqrt(np.maximum(main.unexplained, LEAST_DEVIATION**2))
    others = [np.zeros_like(base), context.smoothed, context.smoothed[:, 1] + broad.total]
    terms = [
        np.column_stack([*others, context.guesses]) - base[:, None],
        main.design,
        main.products,
        main.partners,
    ]
    scaled = (np.column_stack(terms) / deviation[:, None]).clip(-LARGEST_TERM, LARGEST_TERM)
    code = np.eye(min(variables, CODE_SIZE))[variable % CODE_SIZE]
    if variables > CODE_SIZE:
        code = np.random.default_rng(variable).choice([-1.0, 1.0], CODE_SIZE)
    features = [
        np.arcsinh(scaled),
        np.arcsinh(context.partners[:, 0] / context.deviation[:, None]),
        context.revealed,
        np.log(main.unexplained),
        context.features,
        np.broadcast_to(code, (len(base), len(code))),
    ]
    return Guesses(
        variable=np.full(len(base), variable),
        base=context.line + context.unit * base,
        scale=context.unit * deviation,
        line=context.line,
        previous=context.previous,
        kriged=context.line + context.unit * kriged,
        distance=context.distance,
        two_sided=context.two_sided,
        weight=np.sqrt(deviation / np.median(deviation)).clip(0.3, 3) * (context.unit > 1e-90),
        terms=scaled.astype(np.float32),
        features=np.column_stack(features).astype(np.float32),
    )


def _decoded(outputs: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles, and the factor on each step between them."""
    shift, log_steps, gates = np.split(outputs, [1, len(LEVELS)], axis=1)
    factors = np.exp(log_steps.clip(-LARGEST_LOG_STEP, LARGEST_LOG_STEP))
    median = shift + GATE * (gates * terms).sum(axis=1, keepdims=True)
    return median + factors @ STEPS, factors


GATE = 0.3


def quantiles(network: Perceptron | None, cells: Guesses) -> Float[np.ndarray, "cell level"]:
    """The quantiles in the user's units, before calibration."""
    scaled = _decoded(network(cells.features), cells.terms)[0] if network else PRIOR_QUANTILES
    return cells.base[:, None] + cells.scale[:, None] * scaled


def trained(
    network: Perceptron | None,
    cells: Guesses,
    truth: Float[np.ndarray, " cell"],
    schedule: Schedule,
    rng: np.random.Generator,
) -> Perceptron:
    """Lower the pinball loss, starting from `network` or from a new one."""
    target = (truth - cells.base) / cells.scale
    level_weights = np.where(np.arange(len(LEVELS)) == MEDIAN, MEDIAN_WEIGHT, 1)

    def loss_gradient(batch: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        terms = cells.terms[batch]
        predicted, factors = _decoded(outputs, terms)
        # A slightly rounded step, so that rounding in the data cannot flip a gradient.
        above = 0.5 + 0.5 * ((predicted - target[batch, None]) / 0.02).clip(-1, 1)
        slope = (above - LEVELS) * level_weights * cells.weight[batch, None]
        shift = slope.sum(axis=1, keepdims=True)
        return np.hstack([shift, slope @ STEPS.T * factors, GATE * shift * terms])

    if network is None:
        outputs = len(LEVELS) + cells.terms.shape[1]
        network = Perceptron.untrained(cells.features, WIDTHS, outputs, rng)
    return network.trained(cells.features, loss_gradient, schedule, rng)
