"""`evaluate`, and its backtest: forecasts from origins late in each series, scored at each lead."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.forecasting.checks import DEFAULT_LEVELS, check_count, check_size
from acssm_jax.forecasting.notes import tell
from acssm_jax.forecasting.predictor import Predictor, QuerySet
from acssm_jax.forecasting.queries import length_of
from acssm_jax.forecasting.score_text import length_text
from acssm_jax.series import baselines
from acssm_jax.series.masking import Episode
from acssm_jax.series.ragged import Series, ranges
from acssm_jax.series.seasonality import DAY, season_of, strongest_periods, typical_step
from acssm_jax.stats.metrics import Scored, score_task
from acssm_jax.tables import Span, Table, own_step, span_length
from acssm_jax.tables.report import plural

DEFAULT_ORIGINS, MOST_ORIGINS = 5, 1000
# Beyond this many steps, neighbouring leads share a row of the result.
MOST_LEADS = 24
# Days and months vary in length, so a date this little past a bound is within it.
SLACK_SHARE, MOST_SLACK = 0.15, 4 * DAY
ROUNDING = 1e-6

Methods = dict[str, Callable[[baselines.ShownValues], baselines.Guess]]


def evaluate(
    predictor: Predictor, table: Table, horizon: Span | None, origins: int | None
) -> dict[str, Any]:
    """The predictor's own scores on `table`, and a backtest's if there is a `horizon`."""
    if horizon is None:
        if origins is not None:
            raise InputError("A backtest needs --horizon as well as --origins, such as 14d.")
        return predictor.evaluate(table)
    origins = DEFAULT_ORIGINS if origins is None else origins
    check_count("origins", origins, 1)
    if origins > MOST_ORIGINS:
        raise InputError(f"origins is {origins:,}, past the limit of {MOST_ORIGINS:,}.")
    found = backtest(predictor, table, length_of(horizon, table), origins)
    return predictor.evaluate(table) | {"backtest": found}


def _slack(table: Table, step: float) -> float:
    on_calendar = table.schema.time.kind == "date" and step > DAY / 2
    return min(SLACK_SHARE * step, MOST_SLACK) if on_calendar else ROUNDING * step


def _origin_rows(
    series: Series, horizon: float, step: float, slack: float, count: int
) -> Int[np.ndarray, "origin series"]:
    """Each series' last row of history at each origin, the latest first; -1 where it has none.

    The latest lies a horizon before the series' end. The others go back a horizon at a time, or
    less if that would take them more than half way to its start.
    """
    rows = np.flatnonzero(series.observed.any(axis=1))
    lengths = np.bincount(series.owner[rows], minlength=len(series))
    usable = np.flatnonzero(lengths > 1)
    observed = series.take(rows, lengths)
    starts, stops = observed.offsets[usable], observed.offsets[usable + 1]
    first = observed.time[starts]
    latest = np.maximum(observed.time[stops - 1] - horizon, first)
    fitting = np.floor((latest - first) / 2 / max(count - 1, 1) / step) * step
    stride = np.maximum(np.minimum(fitting, horizon), step)
    times = latest - np.arange(count)[:, None] * stride + slack
    found = np.minimum(observed.rows_through(usable, times), stops - 1) - 1
    is_new = (found >= starts) & (np.diff(found, axis=0, prepend=-1) != 0)
    origins = np.full((count, len(series)), -1)
    origins[:, usable] = np.where(is_new, rows[found], -1)
    return origins


def _forecast_from(
    predictor: Predictor,
    table: Table,
    series: Series,
    origin: Int[np.ndarray, " series"],
    reach: float,
    methods: Methods,
) -> tuple[Scored, Float[np.ndarray, " value"], list[str]] | None:
    """The scored values up to `reach` after one origin, their leads, and the model's notes."""
    active = np.flatnonzero(origin >= 0)
    stops = series.rows_through(active, series.time[origin[active]] + reach)
    rows = ranges(origin[active] + 1, stops)
    if not series.observed[rows].any():
        return None
    check_size(table.schema, len(rows))
    owner = series.owner[rows]
    queried, index = np.unique(owner, return_inverse=True)
    past = np.arange(len(series.time)) <= origin[series.owner]
    history = table.select(past & np.isin(series.owner, queried))
    forecast = predictor.forecast(
        history, QuerySet(history, index, series.time[rows], table.known[rows])
    )

    episode = Episode(series, series.observed & past[:, None], rows, np.ones(len(rows)))
    nothing = np.full(series.values.shape[1], np.nan)
    naive = {
        name: baselines.naive(method, episode, series.values, nothing)
        for name, method in methods.items()
    }
    # A value is scored if its variable has been seen in the series, so that it has a baseline.
    at = query, variable = np.nonzero(series.observed[rows] & ~np.isnan(naive["last_value"]))
    interval = forecast.distribution.quantiles(DEFAULT_LEVELS)[at].T
    guesses = {name: guess[at] for name, guess in naive.items()}
    scored = Scored._make([owner[query], variable, series.values[rows][at], *interval, guesses])
    return scored, (series.time[rows] - series.time[origin[owner]])[query], forecast.notes


def _by_horizon(
    table: Table, scored: Scored, lead: Float[np.ndarray, " value"], horizon: float, step: float
) -> list[dict[str, Any]]:
    """The scores of the leads up to each of a few bounds, and past the one before."""
    slack, own = _slack(table, step), own_step(table)
    # The table's own step is a round one, and business days are grouped by the days between.
    step = DAY if own == "1B" else span_length(own, table.schema)
    width = step * max(math.ceil((horizon - slack) / step / MOST_LEADS), 1)
    group = np.maximum(np.ceil((lead - slack) / width), 1)
    rows = []
    for index in np.unique(group):
        bound, members = min(float(index * width), horizon), group == index
        about = {"horizon": length_text(bound, table.schema), "count": int(members.sum())}
        rows.append(about | score_task(table.schema.variables, scored.select(members)))
    return rows


def backtest(predictor: Predictor, table: Table, horizon: float, count: int) -> dict[str, Any]:
    """Forecast `horizon` ahead from `count` origins in each series, with no fitting between."""
    nothing = np.empty((len(table.time), 0))
    labels = np.full(len(table.time), -1)
    series = Series(table.offsets, table.time, table.values, nothing, labels, nothing)
    step = typical_step(series)
    methods: Methods = {"last_value": baselines.last_value}
    if season := season_of(strongest_periods(series), step, dates=table.schema.time.kind == "date"):
        methods["seasonal"] = baselines.seasonal_naive(season, step)

    slack = _slack(table, step)
    origins, reach = _origin_rows(series, horizon, step, slack, count), horizon + slack
    tried = (_forecast_from(predictor, table, series, each, reach, methods) for each in origins)
    made = [each for each in tried if each and len(each[0].truth)]
    if not made:
        raise InputError(
            "There is nothing to backtest: no series has a value within the horizon of an earlier "
            "one. Give a longer horizon, or longer series."
        )
    parts, leads, notes = zip(*made, strict=True)
    tell(notes[0])
    if len(made) < count:
        tell([f"The table has room for only {plural(len(made), 'origin')} at that horizon."])
    scored, lead = Scored.joined(parts), np.concatenate(leads)
    return {
        "horizon": length_text(horizon, table.schema),
        "origins": len(made),
        **score_task(table.schema.variables, scored),
        "by_horizon": _by_horizon(table, scored, lead, horizon, step),
    }
