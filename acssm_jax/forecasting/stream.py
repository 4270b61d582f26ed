"""Live predictions from rows that come one after another, and the file that they are kept in."""

import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any, Final, Unpack

import numpy as np
import pandas as pd

from acssm_jax.errors import InputError
from acssm_jax.files import local_path, replacing
from acssm_jax.forecasting import storage
from acssm_jax.forecasting.checks import Levels, check_size, checked_levels, no_history
from acssm_jax.forecasting.destinations import output_file
from acssm_jax.forecasting.notes import tell
from acssm_jax.forecasting.online_aggregation import AggregatingState
from acssm_jax.forecasting.predictor import Predictor, Saved
from acssm_jax.forecasting.queries import every_row
from acssm_jax.forecasting.reading import Reading, read_times, spelled_out
from acssm_jax.forecasting.results import Result
from acssm_jax.tables import Source, Table, known_at, read_against, read_events, time_columns
from acssm_jax.tables.aggregation import to_steps
from acssm_jax.tables.report import quote

# Format 1 numbered the exact model's arrays, and format 2 names them.
FORMAT_VERSION: Final = 2
# The array of a stream's file that holds its JSON.
_HEADER = "acssm-stream"


class Stream:
    """Takes rows as they come. An update's cost does not grow with the history.

    `FittedModel.stream` makes one. Tables are read as `FittedModel`'s methods read them.

    Example:
        >>> import acssm_jax, pandas as pd
        >>> rows = pd.DataFrame({"day": range(60), "sold": [10, 12, 30] * 20})
        >>> live = acssm_jax.fit(rows, time="day", quiet=True).stream()
        >>> live.update(rows)
        >>> live.update(pd.DataFrame({"day": [60], "sold": [10]}))
        >>> live.predict(pd.DataFrame({"day": [61, 62]}))["q50"].round().tolist()
        [12.0, 30.0]
    """

    def __init__(self, predictor: Predictor, saved: Saved | None = None) -> None:
        self._predictor = predictor
        self._aggregates = predictor.schema.aggregation is not None
        self._state: Any = (
            AggregatingState(predictor, saved)
            if self._aggregates
            else predictor.online_state(saved)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A state may hold compiled code, which can be neither pickled nor copied.
        return type(self), (self._predictor, self._state.to_saved())

    @spelled_out
    def update(self, rows: Source, **reading: Unpack[Reading]) -> None:
        """Add rows of any series.

        Args:
            rows: ids, times, and any of the variables and covariates.

        Raises:
            InputError: if a row is older than its series' last, or under `aggregate` than the
                step of that. Then nothing changes.
        """
        if getattr(rows, "shape", (None,))[0] == 0:
            return
        if self._aggregates and reading.get("exclude"):
            raise InputError("A stream that aggregates has only the model's exclude. Fit with it.")
        read = read_events if self._aggregates else read_against
        given = read(rows, self._predictor.schema, **reading)
        table = to_steps(given) if self._aggregates else given
        # An update need not hold every variable.
        tell(dataclasses.replace(table.report, absent=[]).notes())
        filled = table.counts.any(axis=1) | ~np.isnan(table.known).all(axis=1) | self._aggregates
        for series in range(table.num_series):
            own = table.rows(series)
            if len(times := table.time[own][filled[own]]):
                cure = "Nothing was changed. Start a new stream to take that row in."
                _check_order(self._state, table, series, times[0], cure)
        self._state.update(given)

    @spelled_out
    def predict(
        self,
        at: Source,
        *,
        quantiles: Levels | None = None,
        wide: bool = False,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """Give what `FittedModel.predict` does on all the rows so far.

        Args:
            at: ids and times, at or after each series' last row, with the known covariates at each.
            quantiles: the levels to give, each between 0 and 1.
            wide: whether to give only the medians, with a column for each variable.

        Returns:
            The predictions, in the columns of `FittedModel.predict`.

        Raises:
            InputError: for an unknown series, an earlier time, or a missing known covariate.
        """
        levels, schema = checked_levels(quantiles, wide=wide), self._predictor.schema
        queries = read_times(at, schema, reading)
        check_size(schema, len(queries.time))
        if unknown := [key for key in queries.keys if self._state.last_time(key) is None]:
            raise no_history(unknown)
        state = self._state.settled(queries) if self._aggregates else self._state
        last = [state.last_time(key) for key in queries.keys]
        for series, time in enumerate(queries.time[queries.offsets[:-1]]):
            _check_order(state, queries, series, time, "Use the model's predict for the past.")
        # The stream has the covariates of its own last rows.
        later, known = queries.time > np.array(last)[queries.series], queries.known.copy()
        known[later] = known_at(queries, queries, queries.series[later], queries.time[later])
        forecast = state.forecast(every_row(queries)._replace(known=known))
        tell(forecast.notes)
        return Result(self._predictor, forecast, slice(None)).frame(levels, wide=wide)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stream to a file, from which `model.stream(path)` carries on.

        Args:
            path: a new file, or one that holds an earlier stream.

        Raises:
            InputError: if `path` holds anything else, or its folder is not there.
        """
        path = output_file(path)
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
        if path.exists() and not _may_replace(path):
            raise InputError(f"{path} exists, and is not a saved stream. Choose another name.")
        state, arrays = self._state.to_saved()
        model = storage.fingerprint(self._predictor)
        header = {"format_version": FORMAT_VERSION, "model": model, "state": state}
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        with replacing(path) as scratch:
            scratch.write_bytes(storage.packed(arrays | {_HEADER: text}))


def _check_order(state: Any, table: Table, series: int, time: float, cure: str) -> None:
    key = table.keys[series]
    last = state.last_time(key)
    if last is not None and time < last:
        stamps = time_columns(table.schema, np.array([time, last])).astype(str)
        given, reached = stamps.agg(" ".join, axis=1)
        name = f"series {quote(', '.join(key))}" if key else "the series"
        raise InputError(f"The stream has {name} up to {reached}, and {given} is older. {cure}")


def _may_replace(path: Path) -> bool:
    """Whether a file is empty, or a saved stream."""
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{_HEADER}.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return path.is_file() and not path.stat().st_size


def read_stream(predictor: Predictor, path: str | os.PathLike[str]) -> Stream:
    """Take up the stream that `Stream.save` wrote."""
    path = local_path(path)
    try:
        arrays = storage.unpacked(path.read_bytes())
        header = json.loads(arrays.pop(_HEADER).tobytes())
        if (version := header["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"The stream in {path} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade acssm-jax."
            )
        if header["model"] != storage.fingerprint(predictor):
            raise InputError(
                f"The stream in {path} was saved with another model. Load that one, or start a "
                "new stream and give it the history."
            )
        return Stream(predictor, (header["state"], arrays))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, KeyError, TypeError, IndexError):
        raise InputError(
            f"{path} is not a saved stream, or is damaged. Start a new stream, and give it the "
            "history."
        ) from None
