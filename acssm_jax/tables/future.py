"""The known covariates of the rows to be predicted."""

import numpy as np
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.report import plural, quote
from acssm_jax.tables.restore import key_columns
from acssm_jax.tables.table import Table


def known_at(
    future: Table | None,
    history: Table,
    series: Int[np.ndarray, " rows"],
    time: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, "rows known"]:
    """Look up the known covariates of some rows: in a plan, or failing that in the history.

    Args:
        future: the plan or the queries, from `read_queries`, if there are any.
        history: the table that `series` indexes.
        series: each row's series.
        time: each row's time.

    Returns:
        The covariates, coded as in `Table.known`. One that marks events has none in a row that the
        plan lacks. A past covariate is NaN where the history lacks it.

    Raises:
        InputError: if neither has a covariate at some row. It names that and the first row.

    Example:
        >>> import pandas as pd
        >>> from acssm_jax.tables import Columns, read_queries, read_table
        >>> frame = pd.DataFrame({"t": [1], "dose": [0], "x": [2]})
        >>> history = read_table(frame, Columns(time="t", known="dose"))
        >>> plan = read_queries(pd.DataFrame({"t": [2, 3], "dose": [50, 0]}), history.schema)
        >>> known_at(plan, history, np.array([0]), np.array([2.0])).tolist()
        [[50.0]]
    """
    covariates = history.schema.known
    noise = 8 * np.spacing(np.abs(time).max(initial=0))
    known, rows = np.full((len(time), len(covariates)), np.nan), np.full(len(time), -1)
    if not covariates:
        return known
    if future is not None:
        rows = future.find_rows(future.find_series(history)[series], time, noise)
        known[rows >= 0] = future.known[rows[rows >= 0]]
    own = history.find_rows(series, time, noise)
    known = np.where(np.isnan(known) & (own >= 0)[:, None], history.known[own], known)
    is_past = np.array([one.past for one in covariates])
    if future is not None:
        events = np.array([one.marks_events for one in covariates]) & ~np.isnan(future.known).all(0)
        known[np.isnan(known) & events] = 0
    gaps = np.isnan(known) & ~is_past
    lacking = np.flatnonzero(gaps.any(axis=1))
    if not len(lacking):
        return known
    first, where, cure = lacking[0], "The future", "Give --future a row for each time asked for."
    if future is not None and future.places and (rows[lacking] >= 0).all():
        lines = future.places.first_rows[rows[lacking]]
        first, cure = lacking[lines.argmin()], "Give its value in every row."
        where = f"{future.places.source}, {future.places.locate(int(lines.min()))}: the row"
    column = int(gaps[first].argmax())
    keys = key_columns(history, series[[first]], time[[first]]).astype(str)
    raise InputError(
        f"{where} lacks the known covariate {quote(covariates[column].name)}, at "
        f"{', '.join(f'{name} {quote(keys[name].iloc[0])}' for name in keys)} "
        f"({plural(int(gaps[:, column].sum()), 'row')} in all). {cure}"
    )
