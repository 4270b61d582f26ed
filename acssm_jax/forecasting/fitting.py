"""From a table to a fitted model of the chosen kind."""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from acssm_jax import files
from acssm_jax.errors import InputError
from acssm_jax.forecasting import storage
from acssm_jax.forecasting.checks import check_count
from acssm_jax.forecasting.destinations import output_folder
from acssm_jax.forecasting.fitted import FittedModel
from acssm_jax.forecasting.notes import tell
from acssm_jax.forecasting.predictor import Predictor
from acssm_jax.forecasting.queries import length_of
from acssm_jax.forecasting.score_text import describe_scores
from acssm_jax.tables import Columns, Span, Table, read_table
from acssm_jax.tables.formats.sources import Source

MOST_VARIABLES = 500
Names = str | Sequence[str] | None


class Choices(NamedTuple):
    """What the user chose about a fit, beyond the columns."""

    kind: str
    horizon: Span | None
    epochs: int | None
    seed: int


def fit(
    table: Source,
    *,
    time: str | Sequence[str],
    id: Names = None,
    values: Names = None,
    variable: str | None = None,
    value: str | None = None,
    known: Names = None,
    static: Names = None,
    outcome: str | None = None,
    outcome_kind: str | None = None,
    target: str | None = None,
    target_kind: str | None = None,
    horizon: Span | None = None,
    model: str | None = None,
    epochs: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    quiet: bool = False,
    missing: str | float | Sequence[str | float] | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> FittedModel:
    """Fit a model that forecasts and fills gaps, and print its scores on held-out data.

    Args:
        table: a pandas or polars frame, or the path of a CSV, TSV, Parquet or Excel file.
        time: the time column, or the columns that make up a date.
        id: the columns that tell series apart, if there are several.
        values: the variables to predict. By default, every numeric column with no other role.
        variable: a long table's column of variable names.
        value: a long table's column of values.
        known: inputs that are given for the future too: numbers, truth values or text.
        static: inputs with one value for each series: numbers or text.
        outcome: one class or number for each series, to be predicted. Never an input.
        outcome_kind: "label" or "number", where the outcome could be either.
        target: a class or number to predict at each time point, by a network. Never an input.
        target_kind: "label" or "number", where the target could be either.
        horizon: how far ahead to train, validate and calibrate: "14d", or a number of time units.
        model: "structural", "exact" or "amortized". By default the first, or with a `target` the
            second.
        epochs: the most epochs to train for. By default the table's size decides.
        seed: sets what is held out, the first weights and what training hides.
        out: a folder to save the model in. With one, a fit that was killed resumes.
        quiet: whether to keep from printing progress and scores.
        missing: codes that stand for a missing value, such as -999.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        time_zone: the zone of local times, such as "Europe/Paris".
        time_unit: how to read numbers as dates: "s", "ms", "excel", "yyyymmdd" and the like.
        decimal: the decimal mark, "." or ",".
        encoding: a text file's encoding.
        sheet: a workbook's sheet.

    Returns:
        The model. Printing it says what it found and how well it did.

    Raises:
        InputError: if the table cannot be read as described, or holds nothing to learn from.

    Example:
        >>> import acssm_jax, pandas as pd
        >>> rows = pd.DataFrame({"day": range(60), "sold": [10, 12, 30] * 20})
        >>> model = acssm_jax.fit(rows, time="day", quiet=True)
        >>> model.forecast(rows, horizon=3)["q50"].round().tolist()
        [10.0, 12.0, 30.0]
    """
    roles: dict[str, Any] = {"time": time, "id": id, "values": values, "missing": missing}
    roles |= {"known": known, "static": static}
    columns = Columns(
        **roles,
        variable=variable,
        value=value,
        outcome=outcome,
        outcome_kind=outcome_kind,
        target=target,
        target_kind=target_kind,
        date_order=date_order,
        time_zone=time_zone,
        time_unit=time_unit,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    choices = checked_choices(columns, model, horizon, epochs, seed)
    folder = None if out is None else output_folder(out, [table])
    read = read_table(table, columns)
    tell(read.report.notes())
    predictor = fit_table(read, choices, folder, quiet=quiet)
    if not quiet:
        print(describe_scores(predictor.scores))
    return FittedModel(predictor)


def checked_choices(
    columns: Columns, model: str | None, horizon: Span | None, epochs: int | None, seed: int
) -> Choices:
    """Settle the kind of model, and refuse what would spoil a fit before the table is read."""
    kind = model or ("exact" if columns.target else "structural")
    if kind not in storage.KINDS:
        raise InputError(f"There is no model {kind!r}. Choose structural, exact or amortized.")
    inputs = [f"--{role}" for role in ("known", "static", "outcome") if getattr(columns, role)]
    if columns.target and (inputs or kind == "structural"):
        raise InputError(
            f"--target needs the exact or the amortized model, so it cannot go with "
            f"{' or '.join(inputs) or '--model structural'}. Leave one out. To predict one value "
            "for each series, use --outcome; to forecast a number, list it in --values."
        )
    if inputs and kind != "structural":
        raise InputError(
            f"The {kind} model cannot take {' or '.join(inputs)}. Leave out --model, and the "
            "structural model is fitted, which can."
        )
    check_count("epochs", 1 if epochs is None else epochs, 1)
    check_count("seed", seed, 0)
    return Choices(kind, horizon, epochs and int(epochs), int(seed))


def _identity(table: Table, settings: object) -> str:
    """A name that only the same fit of the same data has."""
    found = hashlib.sha256(repr((table.schema, settings)).encode())
    inputs = table.offsets, table.time, table.values, table.known, table.static
    for array in (*inputs, table.target, table.outcome):
        if array is not None:
            found.update(np.ravel(array).data)
    return found.hexdigest()[:16]


@contextlib.contextmanager
def _work_folder(out: Path, identity: str) -> Iterator[Path]:
    """A hidden folder for checkpoints inside `out`. It stays if a fit stops with work in it."""
    unfinished, is_new = out / storage.UNFINISHED, not out.exists()
    with files.locked(unfinished, wait=False):
        (unfinished / identity).mkdir(exist_ok=True)
        try:
            yield unfinished / identity
        except InputError:
            if not any(unfinished.glob("*/*")):
                shutil.rmtree(unfinished, ignore_errors=True)
                if is_new and not any(out.iterdir()):
                    out.rmdir()
            raise
        shutil.rmtree(unfinished, ignore_errors=True)


def _train(table: Table, kind: str, **settings: Any) -> Predictor:
    # Imported here, since only the networks may load JAX.
    if kind == "structural":
        from acssm_jax.forecasting.structural.fitting import fit_structural

        # Its products are many and small. On a busy machine, threads that wait for each other
        # after each one make a fit several times slower.
        with threadpool_limits(1, user_api="blas"):
            return fit_structural(table, **settings)
    from acssm_jax.forecasting.neural.fitting import fit_neural

    return fit_neural(table, kind, **settings)


def fit_table(table: Table, choices: Choices, out: Path | None, *, quiet: bool) -> Predictor:
    """Fit a table that is already read, and save the model if there is an `out`."""
    if (count := len(table.schema.variables)) > MOST_VARIABLES:
        raise InputError(
            f"The table has {count:,} variables, past a model's limit of "
            f"{MOST_VARIABLES}. Choose some with --values, or make each one a series with --id."
        )
    horizon = None if choices.horizon is None else length_of(choices.horizon, table)
    settings = {"horizon": horizon, "epochs": choices.epochs, "seed": choices.seed}
    if out is None:
        return _train(table, choices.kind, **settings, workdir=None, quiet=quiet)
    with _work_folder(out, _identity(table, (choices.kind, settings))) as workdir:
        predictor = _train(table, choices.kind, **settings, workdir=workdir, quiet=quiet)
        storage.save_predictor(predictor, out)
    return predictor
