"""The prior's training set: the ensemble's forecasts of simulated tables, with what came true."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from acssm_jax.forecasting.constraints import Constraints
from acssm_jax.forecasting.structural import network, sampling
from acssm_jax.forecasting.structural.fitting import LONGEST_SEASON
from acssm_jax.forecasting.structural.network import NetworkTargets
from acssm_jax.forecasting.structural.training import FitPlan, base_forecaster, blurred
from acssm_jax.series import records
from acssm_jax.series.seasonality import find_seasons
from acssm_jax.stats.perceptron import Features
from experiments.prior.simulator import Simulated, simulate

FORECASTS_PER_ROW, MOST_FORECASTS = 2, 450
FEWEST_ROWS = 5
# In scales. It keeps a wild value within the range of a float16.
LARGEST_VALUE = 1e4
# The chance of zero matters to few tables, so only this share of examples teach it.
ZERO_SHARE = 0.3

Simulator = Callable[[np.random.Generator], Simulated]


class PriorExamples(NamedTuple):
    """What the prior reads, and what its loss does."""

    features: Features
    targets: NetworkTargets


def table_examples(table: Simulated, rng: np.random.Generator) -> PriorExamples | None:
    """The examples of one table, or none if it is too short to forecast."""
    panel, calendar_periods, horizon, cutoff = table
    later = panel.time > cutoff
    earlier = panel.keep(~later)
    if earlier.lengths.max() < FEWEST_ROWS:
        return None
    constraints = Constraints.of(earlier.values, earlier.owner)
    seasons = find_seasons(earlier, calendar_periods, LONGEST_SEASON * horizon)
    plan = FitPlan(seasons, horizon, True, later, constraints, epochs=0, seed=0)
    plan = plan._replace(calendar_periods=calendar_periods)
    forecaster = base_forecaster(earlier, np.ones(len(earlier.time), bool), plan)
    histories = forecaster.spec.histories(panel)
    count = min(FORECASTS_PER_ROW * int(later.sum()), MOST_FORECASTS)
    cases = sampling.draw_cases(panel, later, horizon, count, rng)
    cases = cases.take(forecaster.ensemble.scales.knows_unit(histories, 0, cases))
    if constraints.fixed[0] or not len(cases.row):
        return None

    members = forecaster.ensemble.forecast(
        histories, 0, cases, forecaster.limits(histories, 0, cases)
    )
    features, choices = forecaster.prior_inputs(histories, 0, cases, members)
    truth = panel.values[cases.row, 0]
    value = blurred(
        truth, members.centre, members.scale, constraints, np.zeros_like(cases.row), rng
    )
    teaches_zero = constraints.never_negative[0] & (rng.random(len(truth)) < ZERO_SHARE)
    targets = NetworkTargets(
        network.uncorrected(members.skew, forecaster.spec.network),
        choices,
        value.clip(-LARGEST_VALUE, LARGEST_VALUE),
        np.where(teaches_zero, truth == 0, np.nan),
        np.ones(len(truth)),
    )
    return _halved(PriorExamples(features, targets))


def examples_of(seed: int, tables: range, draw: Simulator = simulate) -> PriorExamples:
    """The examples of some tables. Each table follows from the seed and its own number."""
    generators = (np.random.default_rng([seed, table]) for table in tables)
    found = (table_examples(draw(rng), rng) for rng in generators)
    return records.concatenate([each for each in found if each is not None])


def _halved(record: tuple) -> PriorExamples:
    """In float16, which halves the memory of millions of examples."""
    fields = (_halved(x) if isinstance(x, tuple) else x.astype(np.float16) for x in record)
    return type(record)(*fields)  # type: ignore[return-value]
