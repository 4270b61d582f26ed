"""The commands on a folder of files: on a Dask cluster, and with a folder for their results."""

import argparse
import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import distributed
import pandas as pd

from acssm_jax.cli import commands
from acssm_jax.cli.column_flags import columns_from, reading_from
from acssm_jax.errors import InputError
from acssm_jax.files import local_path
from acssm_jax.forecasting import destinations, fitting, notes, queries
from acssm_jax.forecasting.checks import check_count
from acssm_jax.forecasting.distributed import cluster, jobs, mapping, reading, writing
from acssm_jax.forecasting.predictor import Predictor
from acssm_jax.forecasting.score_text import describe_scores
from acssm_jax.forecasting.storage import load_predictor
from acssm_jax.tables import Table


def run(args: argparse.Namespace) -> None:
    """Run a command on the cluster that its flags ask for."""
    check_count("--workers", 1 if args.workers is None else args.workers, 1)
    if writes := args.command in ("forecast", "predict"):
        inputs = [getattr(args, name, None) for name in ("table", "at", "future", "save")]
        inputs.append(args.model if args.command == "predict" else None)
        commands.check_result_flags(args, *inputs)
        args.out = writing.result_folder(args.out, [*inputs, args.plot and str(args.plot)])
    joins = args.scheduler is not None
    connect = (
        cluster.running_cluster(args.scheduler) if joins else cluster.local_cluster(args.workers)
    )
    try:
        with connect as client:
            if writes:
                (_forecast if args.command == "forecast" else _predict)(args, client)
            elif args.command == "inspect":
                _inspect(args)
            else:
                getattr(commands, args.command)(args)
    except distributed.KilledWorker:
        raise InputError(
            "Each worker that took one part of the table died, probably for lack of memory. Give "
            "each more, as with fewer --workers. A series, or a text file, must fit in one worker."
        ) from None
    except (distributed.client.FutureCancelledError, distributed.scheduler.NoWorkerError) as error:
        raise ConnectionError(f"The cluster stopped before the work was done: {error}") from None


def _inspect(args: argparse.Namespace) -> None:
    sample, table = reading.read_first(args.table, columns_from(args))
    if not sample.is_whole:
        print(f"This describes {sample.describe()}.", file=sys.stderr)
    commands.print_summary(table, as_json=args.json)


def _forecast(args: argparse.Namespace, client: distributed.Client) -> None:
    columns = columns_from(args)
    options = fitting.checked_options(columns, args.model, args.horizon, args.epochs, args.seed)
    folder = args.save and destinations.output_folder(args.save, [args.table, args.future])
    sampled = reading.read_first(args.table, columns)
    if sampled.sample.is_whole:
        notes.tell(sampled.notes())
    else:  # The forecast reads every row, and counts what was left out then.
        print(f"Learning from {sampled.sample.describe()}.", file=sys.stderr)
    ahead = functools.partial(queries.ahead, horizon=args.horizon, every=args.every, reading={})
    schema, plan = sampled.table.schema, {"future": args.future}
    prepared = jobs.prepare(ahead, schema, sampled, plan, reading_from(args))
    with notes.collecting():
        prepared.trial()  # Before the fit, so that a wrong plan or horizon costs no time.
    predictor = fitting.fit_table(sampled.table, options, folder, quiet=False)
    scores = predictor.scores if folder else predictor.known_scores
    print(describe_scores(scores), end="\n\n", flush=True)
    if folder:
        print(f"Saved the model in {folder}", file=sys.stderr)
    method = functools.partial(_frame, _write_forecast, args, predictor)
    job = dataclasses.replace(prepared.job, method=method, options={"seed": args.seed})
    _write(args, prepared._replace(job=job), client)


def _predict(args: argparse.Namespace, client: distributed.Client) -> None:
    predictor = load_predictor(local_path(args.model))
    method = functools.partial(_frame, commands.write_prediction, args, predictor)
    options = {"at": args.at, "future": args.future, "seed": args.seed}
    _write(
        args,
        jobs.prepare(method, predictor.schema, args.table, options, reading_from(args)),
        client,
    )


def _write_forecast(
    args: argparse.Namespace, predictor: Predictor, history: Table, write: commands.Write
) -> None:
    request = queries.ahead(history, args.horizon, args.every, args.future, {})
    commands.write_result(args, predictor, request, write)


def _frame(
    command: Callable[..., None],
    args: argparse.Namespace,
    predictor: Predictor,
    history: Table,
    **own: Any,
) -> pd.DataFrame:
    """What a command would write for some series, which have their `own` tables and seed."""
    frames: list[pd.DataFrame] = []
    command(
        argparse.Namespace(**vars(args) | {"plot": None} | own), predictor, history, frames.append
    )
    return frames[0]


def _write(args: argparse.Namespace, prepared: jobs.Prepared, client: distributed.Client) -> None:
    with notes.collecting() as told:  # They would break into the progress bar.
        rows = writing.write_folder(mapping.map_series(prepared), args.out, client)
    notes.tell(told)
    print(f"Wrote {rows:,} rows to {args.out}", file=sys.stderr)
    if args.plot:  # Of a few series.
        job = dataclasses.replace(prepared.job, options={**prepared.job.options, "plot": args.plot})
        with notes.collecting():
            prepared._replace(job=job).trial()
