"""The pretrained prior: a network that has learned from simulated series how forecasts go wrong.

It reads only what every table has, in the series' own scale: the members' forecasts, recent and
seasonal values, how the series has moved over such a lead before, and its range. Values are read
net of the covariates' effects. What a short history lacks reads as zero.

`python -m experiments.prior` rebuilds the weights. A saved model keeps a copy of them, and they are
tied to these columns and their order. So the numbers here are part of the file format.
"""

import functools
import importlib.resources
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from acssm_jax.forecasting.guard import Extent
from acssm_jax.forecasting.structural.ensemble import MemberForecasts
from acssm_jax.forecasting.structural.histories import ByCase
from acssm_jax.forecasting.structural.lookback import Block, Lookback
from acssm_jax.forecasting.structural.network import (
    MEDIAN,
    Choices,
    NetworkSettings,
    QuantileForecast,
    head,
    uncorrected,
)
from acssm_jax.forecasting.structural.readings import LEAST_SIZE, readings
from acssm_jax.stats.perceptron import Perceptron

WEIGHTS_FILE: Final = "prior.npz"
# Longer histories read alike.
MOST_SEEN: Final = 500
# The prior's quantiles that a table's network reads: the ends of the 95% and 80% intervals.
READ_LEVELS: Final = (1, 3, 13, 15)
INNER_LEVELS: Final = slice(2, -2)


@functools.cache
def shipped_prior() -> Perceptron:
    """The weights that come with the package."""
    path = importlib.resources.files(__package__) / WEIGHTS_FILE
    with path.open("rb") as file, np.load(file) as arrays:
        return Perceptron.from_arrays(dict(arrays), "prior")


class NetOfEffects(NamedTuple):
    """A history and the ensemble's forecast, both less the covariates' effects, in one unit."""

    window: Lookback
    centre: ByCase
    scale: ByCase


def prior_features(
    shown: Lookback,
    net: NetOfEffects,
    periods: Float[np.ndarray, " period"],
    members: MemberForecasts,
    extent: Extent,
    *,
    counts: bool,
) -> tuple[Block, Block]:
    """The prior's features, and its naive forecasts in scales from the centre.

    Args:
        shown: the observations as they were.
        net: the same, and the ensemble's forecast, less the covariates' effects.
        periods: at most `PERIODS`, shortest first.
        members: the ensemble's forecast as it is.
        extent: of each case's whole history.
        counts: whether the variable takes whole numbers alone.
    """
    lead = members.lead
    found = readings(net.window, shown, lead, periods)
    centre, scale = net.centre[:, None], net.scale[:, None]
    naive = (np.column_stack(found.naive) - centre) / scale
    ends = np.column_stack([np.zeros_like(lead), extent.low, extent.high])
    signed = [
        naive,
        (np.column_stack(found.values) - centre) / scale,
        np.column_stack(found.changes) / scale,
        (ends - members.centre[:, None]) / members.scale[:, None],
        members.deviation,
        (members.evidence - members.evidence.max(axis=1, keepdims=True)) / 4,
        members.effect[:, 0] - members.effect[:, 1],
    ]
    sizes = [
        np.column_stack(found.sizes) / scale,
        np.sqrt((np.exp(members.log_weight) * members.deviation**2).sum(axis=1)),
        np.minimum(members.seen, MOST_SEEN),
        lead / np.maximum(extent.end - extent.start, 1),
    ]
    plain = [
        *found.plain,
        *(members.widening, np.tanh(members.skew), np.tanh(extent.growth * lead)),
        *(extent.low >= 0, counts / (1 + members.scale), *extent.positive_part),
    ]
    features = [
        np.arcsinh(_columns(signed)),
        np.log(_columns(sizes) + np.float32(LEAST_SIZE)),
        _columns(plain),
    ]
    return np.nan_to_num(np.hstack(features), copy=False), naive


class Stage(NamedTuple):
    """A forecast as a table's own network finds it, in scales from the centre of `members`."""

    members: MemberForecasts
    forecast: QuantileForecast
    choices: Choices
    # What that network reads of the prior's work.
    features: Block

    @classmethod
    def of(cls, members: MemberForecasts, settings: NetworkSettings) -> Self:
        """The ensemble's own forecast."""
        forecast = uncorrected(members.skew, settings)
        choices = Choices(members.deviation, members.log_weight)
        return cls(members, forecast, choices, np.zeros((len(members.skew), 0)))

    def corrected(
        self,
        outputs: Block,
        choices: Choices,
        informed: Bool[np.ndarray, " case"],
        settings: NetworkSettings,
    ) -> Self:
        """After the prior's outputs, where it is `informed`, and with its centre and scale.

        Far ahead the ensemble's can be several times off, which would blur all that is measured
        by them.
        """
        quantiles, odds = head(outputs * informed[:, None], self.forecast, choices, settings)
        shift, limit = quantiles[:, MEDIAN, None], settings.largest_rescaling
        factor = _width(quantiles) / _width(uncorrected(np.zeros(1), settings).quantiles)
        factor = factor.clip(1 / limit, limit)[:, None]
        quantiles, others = (quantiles - shift) / factor, (choices.deviation - shift) / factor
        old = self.members
        members = old._replace(
            centre=old.centre + old.scale * shift[:, 0],
            scale=old.scale * factor[:, 0],
            deviation=(old.deviation - shift) / factor,
            widening=old.widening + np.log(factor[:, 0]),
            effect=old.effect / factor,
        )
        itself = Choices(0 * shift, 0 * shift)
        naive = others[:, old.deviation.shape[1] :]
        read = np.arcsinh(np.hstack([quantiles[:, READ_LEVELS], shift / factor, naive]))
        return type(self)(
            members,
            QuantileForecast(quantiles, np.where(informed, odds, np.nan)),
            itself.with_naive(others, settings),
            np.hstack([read, np.log(factor)]),
        )


def _width(quantiles: Block) -> ByCase:
    """The mean distance of the quantiles in the 90% interval from the median."""
    return abs(quantiles - quantiles[:, MEDIAN, None])[:, INNER_LEVELS].mean(axis=1)


def _columns(blocks: list[np.ndarray]) -> Block:
    return np.hstack([np.atleast_2d(block.T).T for block in blocks], dtype=np.float32)
