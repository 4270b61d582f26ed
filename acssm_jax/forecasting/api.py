"""`fit` and `load`: the two ways to a `FittedModel`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from acssm_jax.files import local_path
from acssm_jax.forecasting import storage
from acssm_jax.forecasting.destinations import output_folder
from acssm_jax.forecasting.distributed.dispatch import read_to_fit
from acssm_jax.forecasting.fitted import FittedModel
from acssm_jax.forecasting.fitting import checked_options, fit_table
from acssm_jax.forecasting.score_text import describe_scores
from acssm_jax.tables import Columns, Source, Span

Names = str | Sequence[str] | None


def fit(
    table: Source,
    *,
    time: str | Sequence[str],
    id: Names = None,
    values: Names = None,
    variable: str | None = None,
    value: str | None = None,
    known: Names = None,
    past: Names = None,
    static: Names = None,
    holidays: str | None = None,
    outcome: str | None = None,
    outcome_kind: str | None = None,
    target: str | None = None,
    target_kind: str | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    aggregate: str | None = None,
    every: Span | None = None,
    exclude: Names = None,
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
    """Fit a model that forecasts and imputes, and print its scores on held-out data.

    Args:
        table: a pandas or polars frame, or the path of a CSV, TSV, Parquet or Excel file. Of a
            Dask frame or a folder of files, the model learns from a sample of the series.
        time: the time column, or the columns that make up a date.
        id: the columns that tell series apart, if there are several.
        values: the variables to predict. By default, every numeric column with no other role.
        variable: a long table's column of variable names.
        value: a long table's column of values.
        known: covariates that are given for the future too: numbers, truth values or text.
        past: covariates that are known only up to the origin: read, and never forecast.
        static: covariates with one value for each series: numbers or text.
        holidays: whose public holidays apply: a country, as in "DE", or a region, as in "DE-BY".
        outcome: one class or number for each series, to be predicted. Never an input.
        outcome_kind: "label" or "number", where the outcome could be either.
        target: a class or number to predict at each time point, by a network. Never an input.
        target_kind: "label" or "number", where the target could be either.
        bounds: what variables cannot pass, as in {"share": (0, 100)}. Either end may be None.
        aggregate: "sum", "count", "mean" or "last", if rows are events to be merged into steps.
        every: the step to aggregate to, such as "1d". By default, the table's own.
        exclude: times, or ranges such as "2020-03-01..2021-05-31", whose values count as missing.
        horizon: how far ahead to train, validate and calibrate: "14d", or a number of time units.
        model: "structural", "exact" or "amortized". By default the first, or with a `target` the
            second.
        epochs: the most epochs to train for. By default the table's size decides.
        seed: sets what is held out, the first weights and what training masks.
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
    roles |= {"known": known, "past": past, "static": static, "exclude": exclude}
    columns = Columns(
        **roles,
        variable=variable,
        value=value,
        outcome=outcome,
        outcome_kind=outcome_kind,
        target=target,
        target_kind=target_kind,
        holidays=holidays,
        bounds=bounds,
        aggregate=aggregate,
        every=every,
        date_order=date_order,
        time_zone=time_zone,
        time_unit=time_unit,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    options = checked_options(columns, model, horizon, epochs, seed)
    folder = None if out is None else output_folder(out, [table])
    predictor = fit_table(read_to_fit(table, columns, quiet=quiet), options, folder, quiet=quiet)
    if not quiet:
        print(describe_scores(predictor.scores))
    return FittedModel(predictor)


def load(path: str | os.PathLike[str]) -> FittedModel:
    """Load a saved model, of this release or an earlier one.

    Args:
        path: the folder that `FittedModel.save` or `acssm fit` wrote.

    Returns:
        The model.

    Raises:
        InputError: if the folder holds no model, a damaged one, or one of a later format.

    Example:
        >>> import acssm_jax, pandas as pd, tempfile
        >>> rows = pd.DataFrame({"day": range(60), "sold": [10, 12, 30] * 20})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     acssm_jax.fit(rows, time="day", quiet=True).save(folder)
        ...     acssm_jax.load(folder).variables
        ('sold',)
    """
    return FittedModel(storage.load_predictor(local_path(path)))
