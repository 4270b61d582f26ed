"""A sample of a partitioned table, small enough for one process, in two passes over it.

The sample has the series whose hashes are lowest, each of them whole. So it is random, and does
not depend on how the table is partitioned. A random sample would miss what is rare: a category
of one shop, the one date that tells the day from the month, the one decimal comma. So it also has
a *witness* of each: a row with that cell.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from jaxtyping import Int, UInt64

from acssm_jax.forecasting.distributed.partitions import PLACE, SERIES, Partitioned
from acssm_jax.tables import Columns
from acssm_jax.tables.names import fold, folded

# The sample has about this many values, and no series counts for more than a hundredth of them.
SAMPLE_VALUES, FEWEST_SERIES = 1_000_000, 100
# However long or short the series are, it stays within these. It has at least one series.
MOST_CELLS, MOST_SERIES = 30_000_000, 100_000
# Aggregating gives each series a row for every step, however few events it has.
MOST_AGGREGATED_SERIES = 5_000
# For each column. It is more than the categories, classes or variables that a table may have.
MOST_WITNESSES = 2_000
# Rows, and partitions. They bound the memory of the first pass.
COUNTED_AT_ONCE, MERGED_AT_ONCE = 2_000_000, 8


class Census(NamedTuple):
    """What the first pass learns of some partitions.

    Attributes:
        rows, values: how many there are in all.
        series: the "rows" and "values" of each series with one of the lowest hashes, by hash.
        witnesses: for each "column" and "cell", the `SERIES` and `PLACE` of one row that has it.
    """

    rows: int
    values: int
    series: pd.DataFrame
    witnesses: pd.DataFrame

    @property
    def num_series(self) -> int:
        """The number of series: past `MOST_SERIES`, an estimate from how densely hashes lie."""
        if len(self.series) < MOST_SERIES:
            return len(self.series)
        return round(MOST_SERIES * 2**64 / int(self.series.index[-1]))


class Sample(NamedTuple):
    """A table, its census, and some of its rows."""

    table: Partitioned
    census: Census
    rows: pd.DataFrame

    @property
    def is_whole(self) -> bool:
        """Whether the sample has every row of the table."""
        return len(self.rows) == self.census.rows

    def describe(self) -> str:
        """How much of the table this is, as the end of a sentence."""
        return (
            f"a random sample of {self.rows[SERIES].nunique():,} series, with {len(self.rows):,} "
            f"of the table's {self.census.rows:,} rows"
        )


def draw_sample(table: Partitioned, columns: Columns, include: Sequence[int] = ()) -> Sample:
    """Draw the sample, with the series whose hashes are in `include`."""
    parts = table.frame.to_delayed()
    counts = [dask.delayed(_count)(part, dask.delayed(columns, traverse=False)) for part in parts]
    while len(counts) > 1:
        starts = range(0, len(counts), MERGED_AT_ONCE)
        counts = [dask.delayed(_merge)(*counts[k : k + MERGED_AT_ONCE]) for k in starts]
    census: Census = counts[0].compute()
    wanted = None
    first = census.series.iloc[: MOST_AGGREGATED_SERIES if columns.aggregate else None]
    if census.values > SAMPLE_VALUES or len(first) < len(census.series):
        chosen = _lowest(first, MOST_CELLS // len(table.frame.columns))
        # Witnesses bring their series, so that a fit learns from them, if that at most doubles it.
        rare = np.setdiff1d(census.witnesses[SERIES], chosen)[: len(chosen)]
        series = np.concatenate([chosen, rare, np.array(include, np.uint64)])
        wanted = dask.delayed((series, census.witnesses[PLACE].to_numpy()), traverse=False)
    drawn = dask.compute(*(dask.delayed(_select)(part, wanted) for part in parts))
    rows = pd.concat([part for part in drawn if len(part)] or drawn[:1], ignore_index=True)
    return Sample(table, census, rows)


def _lowest(series: pd.DataFrame, most_rows: int) -> UInt64[np.ndarray, " chosen"]:
    """The first series, up to the sample's size."""
    series = series[series["rows"] <= max(most_rows, series["rows"].min())]
    values = series["values"].clip(upper=SAMPLE_VALUES // FEWEST_SERIES)
    fits = (values.cumsum() <= SAMPLE_VALUES) & (series["rows"].cumsum() <= most_rows)
    return series.index.to_numpy()[: max(fits.sum(), 1)]


def _select(rows: pd.DataFrame, wanted: tuple[np.ndarray, np.ndarray] | None) -> pd.DataFrame:
    if wanted is None:
        return rows
    series, places = wanted
    return rows[rows[SERIES].isin(series) | rows[PLACE].isin(places)]


def _count(rows: pd.DataFrame, columns: Columns) -> Census:
    if len(rows) > COUNTED_AT_ONCE:
        starts = range(0, len(rows), COUNTED_AT_ONCE)
        return _merge(*(_count(rows.iloc[k : k + COUNTED_AT_ONCE], columns) for k in starts))
    cells = rows.drop(columns=[SERIES, PLACE])
    no_values = folded([*columns.id, *columns.time, *columns.set_aside, columns.variable or ""])
    values = np.zeros(len(rows), np.int64)
    for name in (name for name in cells if fold(name) not in no_values):
        is_text = isinstance(cells[name].dtype, pd.StringDtype)
        values += (cells[name].fillna("") != "" if is_text else cells[name].notna()).to_numpy(bool)
    owner, hashes = pd.factorize(rows[SERIES].to_numpy(), sort=True)
    sizes = {"rows": np.bincount(owner), "values": np.bincount(owner, values.clip(min=1))}
    series = pd.DataFrame(sizes, index=hashes).astype(np.int64)
    witnesses = []
    for column, codes, distinct in _kinds_of_cell(cells, columns):
        chosen = _witness_rows(codes, owner)
        texts = [str(cell) for cell in distinct.take(codes[chosen])]
        witnesses.append(rows[[SERIES, PLACE]].take(chosen).assign(column=column, cell=texts))
    total = int(series["values"].sum())
    return Census(len(rows), total, series.iloc[:MOST_SERIES], pd.concat(witnesses))


def _witness_rows(codes: Int[np.ndarray, " row"], owner: Int[np.ndarray, " row"]) -> np.ndarray:
    """A row with each code but -1, of the first series that has one: the likeliest to be drawn."""
    rank = owner * len(owner) + np.arange(len(owner))
    first = np.full(codes.max(initial=-1) + 2, len(owner) ** 2)
    np.minimum.at(first, codes, rank)
    return np.sort(first[:-1])[:MOST_WITNESSES] % max(len(owner), 1)


def _kinds_of_cell(cells: pd.DataFrame, columns: Columns) -> Iterator[tuple[str, np.ndarray, Any]]:
    """For each way to tell a column's cells apart: a name, each row's code, and the codes' cells.

    Times and categories are told apart by value, other text by its pattern (as in "9,999 a"), and
    other numbers only from missing ones, which have the code -1.
    """
    labels = folded([*columns.time, *filter(None, (columns.variable, columns.target))])
    labels |= folded([columns.outcome or ""])
    for name, column in cells.items():
        is_text = column.dtype.kind in "OUS"
        by_value = fold(name) in labels or (is_text and fold(name) in folded(columns.set_aside))
        if not (is_text or by_value):
            yield name, np.where(column.isna(), -1, 0), pd.Index(["filled"])
            continue
        try:
            codes, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):  # Lists have no hash.
            codes, distinct = pd.factorize(column.astype(str))
        if by_value:
            yield name, codes, distinct
        if is_text:
            patterns = distinct.astype(str).astype("string[pyarrow]")
            for characters, sign in ((r"[A-Za-z]+", "a"), (r"^0", "z"), (r"\d", "9")):
                patterns = patterns.str.replace(characters, sign, regex=True)
            of_distinct, patterns = pd.factorize(patterns)
            yield f"pattern of {name}", np.append(of_distinct, -1)[codes], patterns


def _merge(*parts: Census) -> Census:
    series = pd.concat([part.series for part in parts]).groupby(level=0).sum()
    witnesses = pd.concat([part.witnesses for part in parts]).sort_values([SERIES, PLACE])
    witnesses = witnesses.drop_duplicates(["column", "cell"]).groupby("column").head(MOST_WITNESSES)
    rows, values = sum(part.rows for part in parts), sum(part.values for part in parts)
    return Census(rows, values, series.iloc[:MOST_SERIES], witnesses)
