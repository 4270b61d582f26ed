"""Between a model's rows and the user's tables: a plan's inputs in, and results out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.report import plural, quote
from acssm_jax.tables.restore import key_columns
from acssm_jax.tables.table import Table


def known_at(
    future: Table,
    history: Table,
    series: Int[np.ndarray, " rows"],
    time: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, "rows known"]:
    """Look up the known inputs of some rows in a plan.

    Args:
        future: the plan, from `read_queries`.
        history: the table that `series` indexes.
        series: each row's series.
        time: each row's time.

    Returns:
        The inputs, coded as in `Table.known`. An input that marks events has none in a row that
        the plan lacks.

    Raises:
        InputError: if the plan lacks a row. It names the input, and the first such id and time.

    Example:
        >>> from acssm_jax.tables import Columns, read_queries, read_table
        >>> frame = pd.DataFrame({"t": [1], "dose": [0], "x": [2]})
        >>> history = read_table(frame, Columns(time="t", known="dose"))
        >>> plan = read_queries(pd.DataFrame({"t": [2, 3], "dose": [50, 0]}), history.schema)
        >>> known_at(plan, history, np.array([0]), np.array([2.0])).tolist()
        [[50.0]]
    """
    noise = 8 * np.spacing(np.abs(time).max(initial=0))
    rows = future.find_rows(future.find_series(history)[series], time, noise)
    needed = [known.name for known in history.schema.known if not known.blank_is_none]
    if needed and (lacking := np.flatnonzero(rows < 0)).size:
        keys = key_columns(history, series[lacking[:1]], time[lacking[:1]]).astype(str)
        where = ", ".join(f"{name} {quote(keys[name].iloc[0])}" for name in keys)
        raise InputError(
            f"The future lacks the known input {quote(needed[0])} in {plural(len(lacking), 'row')}"
            f", first at {where}. Give --future a row for each time of the forecast, or shorten "
            "--horizon."
        )
    return np.where(rows[:, None] >= 0, future.known[rows], 0.0)


def input_shaped(
    table: Table,
    series: Int[np.ndarray, " rows"],
    time: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, "rows names"],
    names: Sequence[str] | None = None,
    *,
    wide: bool | None = None,
) -> pd.DataFrame:
    """Lay out values as the user's table was, under its own column names.

    Args:
        table: the table that `series` indexes.
        series: each row's series.
        time: each row's time.
        values: a column for each of `names`.
        names: by default, the table's variables.
        wide: True for a column for each variable even if the table was long.

    Returns:
        The id and time columns, then a column for each variable, or a long table's two columns.

    Example:
        >>> from acssm_jax.tables import Columns, read_table
        >>> table = read_table(pd.DataFrame({"t": [1], "x": [2]}), Columns(time="t"))
        >>> input_shaped(table, np.array([0]), np.array([2.0]), np.array([[2.5]])).to_dict("list")
        {'t': [2], 'x': [2.5]}
    """
    columns, names = table.schema.columns, list(table.schema.variables if names is None else names)
    keys = key_columns(table, series, time)
    if wide or columns.variable is None:
        # A long table's variable may have the name of one of its id or time columns.
        spelt = [f"{name}_" if name in keys else name for name in names]
        return pd.concat([keys, pd.DataFrame(values, columns=spelt)], axis=1)
    frame = keys.take(np.repeat(np.arange(len(keys)), len(names))).reset_index(drop=True)
    frame[columns.variable] = np.tile(np.array(names, object), len(keys))
    frame[columns.value] = np.ravel(values)
    return frame
