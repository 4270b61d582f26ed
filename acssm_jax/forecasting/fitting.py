"""From a table that has been read to a `Predictor` of the chosen kind."""

import contextlib
import hashlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from acssm_jax import files
from acssm_jax.errors import InputError
from acssm_jax.forecasting import bounds, storage
from acssm_jax.forecasting.checks import check_count
from acssm_jax.forecasting.holidays import check_place
from acssm_jax.forecasting.predictor import Predictor
from acssm_jax.forecasting.queries import length_of
from acssm_jax.tables import Columns, Span, Table, is_excluded

MOST_VARIABLES = 500


class FitOptions(NamedTuple):
    """What the user chose about a fit, beyond the columns."""

    kind: str
    horizon: Span | None
    epochs: int | None
    seed: int


def checked_options(
    columns: Columns, model: str | None, horizon: Span | None, epochs: int | None, seed: int
) -> FitOptions:
    """Settle the kind of model, and refuse what would spoil a fit before the table is read."""
    kind = model or ("exact" if columns.target else "structural")
    if kind not in storage.KINDS:
        raise InputError(f"There is no model {kind!r}. Choose structural, exact or amortized.")
    if columns.target and (columns.outcome or kind == "structural"):
        raise InputError(
            "--target needs the exact or the amortized model, so it cannot go with "
            f"{'--outcome' if columns.outcome else '--model structural'}. Leave one out. To "
            "predict one value for each series, use --outcome; to forecast a number, list it in "
            "--values."
        )
    if columns.outcome and kind != "structural":
        raise InputError(
            f"The {kind} model cannot take --outcome. Leave out --model, and the structural model "
            "is fitted, which can."
        )
    if columns.holidays is not None:
        check_place(columns.holidays)
    check_count("epochs", 1 if epochs is None else epochs, 1)
    check_count("seed", seed, 0)
    return FitOptions(kind, horizon, epochs and int(epochs), int(seed))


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


def _reach(horizon: Span, table: Table) -> float:
    """How far past the last value a forecast goes: further, if the last rows are excluded."""
    end = table.time[is_excluded(table.schema, table.time)].max(initial=table.last_time)
    return length_of(horizon, table) + (
        end - table.last_time if end > table.last_time > -np.inf else 0
    )


def fit_table(table: Table, options: FitOptions, out: Path | None, *, quiet: bool) -> Predictor:
    """Fit a table that is already read, and save the model if there is an `out`."""
    if (count := len(table.schema.variables)) > MOST_VARIABLES:
        raise InputError(
            f"The table has {count:,} variables, past a model's limit of "
            f"{MOST_VARIABLES}. Choose some with --values, or make each one a series with --id."
        )
    horizon = None if options.horizon is None else _reach(options.horizon, table)
    settings = {"horizon": horizon, "epochs": options.epochs, "seed": options.seed}
    table = bounds.scaled(table, bounds.fit_scales(table))
    if out is None:
        predictor = _train(table, options.kind, **settings, workdir=None, quiet=quiet)
        return bounds.within_bounds(predictor)
    with _work_folder(out, _identity(table, (options.kind, settings))) as workdir:
        predictor = _train(table, options.kind, **settings, workdir=workdir, quiet=quiet)
        storage.save_predictor(predictor, out)
    return bounds.within_bounds(predictor)
