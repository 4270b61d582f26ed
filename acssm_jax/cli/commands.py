"""What each subcommand of `acssm` does. JAX and Matplotlib are imported only where needed."""

import argparse
import json
import sys
from collections.abc import Callable
from typing import Any

import pandas as pd

from acssm_jax import tables
from acssm_jax.cli.column_flags import columns_from, reading_from
from acssm_jax.cli.example import example_table
from acssm_jax.errors import InputError
from acssm_jax.files import local_path
from acssm_jax.forecasting import destinations, fitting, queries, results
from acssm_jax.forecasting.anomalies import DEFAULT_LEVEL, OneStepIntervals, checked_level
from acssm_jax.forecasting.api import load
from acssm_jax.forecasting.checks import check_count, check_size, checked_levels
from acssm_jax.forecasting.distributed.dispatch import read_to_fit
from acssm_jax.forecasting.predictor import Predictor
from acssm_jax.forecasting.reading import read_history
from acssm_jax.forecasting.score_text import describe_scores
from acssm_jax.forecasting.storage import load_predictor

Write = Callable[[pd.DataFrame], None]


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _json(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False)


def check_result_flags(args: argparse.Namespace, *inputs: str | None) -> None:
    """Refuse results that could not be made or drawn, before any work."""
    checked_levels(args.quantiles, wide=args.wide)
    check_count("--samples", 1 if args.samples is None else args.samples, 1)
    check_count("--seed", args.seed, 0)
    if args.samples and (args.quantiles or args.wide):
        raise InputError("--samples writes paths, so leave out --quantiles and --wide.")
    if args.plot:
        args.plot = destinations.output_picture(args.plot, inputs)
        if destinations.same_place(args.plot, args.out):
            raise InputError("--out and --plot are the same file. Choose another name for one.")


def _file_writer(args: argparse.Namespace, *inputs: str | None) -> Write:
    """What writes --out. A result that could not be written is refused now, before any work."""
    check_result_flags(args, *inputs)
    path = destinations.output_file(args.out, inputs)
    tables.check_destination(path)

    def write(frame: pd.DataFrame) -> None:
        tables.write_table(frame, path)
        _say(f"Wrote {len(frame):,} rows to {path}")

    return write


def write_result(
    args: argparse.Namespace, predictor: Predictor, request: queries.Request, write: Write
) -> None:
    """Write quantiles or sample paths, and a picture."""
    check_size(predictor.schema, len(request.queries.time), args.samples or 1)
    result = request.predict(predictor)
    paths = result.paths(args.samples, args.seed) if args.samples else None
    if paths is None:
        write(result.frame(checked_levels(args.quantiles), wide=args.wide))
    else:
        write(result.paths_frame(paths))
    if args.plot:
        from acssm_jax.forecasting import plots

        paths = result.paths(plots.PATHS, args.seed) if paths is None else paths
        plots.draw(result, paths, args.plot)
        _say(f"Drew {args.plot}")


def _write_outcome(
    args: argparse.Namespace, predictor: Predictor, history: tables.Table, write: Write
) -> None:
    flags = ("every", "future", "samples", "wide")
    if given := [f"--{flag}" for flag in flags if getattr(args, flag)]:
        raise InputError(f"--outcome gives one answer for each series, so leave out {given[0]}.")
    results.check_outcome(predictor, quantiles=args.quantiles is not None)
    predicted = predictor.outcome(history)
    write(results.outcome_frame(history, predicted, checked_levels(args.quantiles)))
    if args.plot:
        from acssm_jax.forecasting import plots

        plots.draw_outcomes(history, predicted, args.plot)
        _say(f"Drew {args.plot}")


def _write_components(
    args: argparse.Namespace, predictor: Predictor, history: tables.Table, write: Write
) -> None:
    if args.horizon is None:
        raise InputError("--components takes a forecast apart, so it goes with --horizon.")
    if given := [f"--{flag}" for flag in ("quantiles", "samples", "wide") if getattr(args, flag)]:
        raise InputError(f"--components takes the median apart, so leave out {given[0]}.")
    request = queries.ahead(history, args.horizon, args.every, args.future, reading_from(args))
    result = request.predict(predictor)
    components = result.components()
    write(result.components_frame(components))
    if args.plot:
        from acssm_jax.forecasting.explanation_plots import draw_components

        draw_components(request.history, result.queries, components, args.plot)
        _say(f"Drew {args.plot}")


def _write_anomalies(
    args: argparse.Namespace, predictor: Predictor, history: tables.Table, write: Write
) -> None:
    flags = ("every", "future", "samples", "wide", "quantiles", "components")
    if given := [f"--{flag}" for flag in flags if getattr(args, flag)]:
        raise InputError(f"--anomalies lists values of the table itself, so leave out {given[0]}.")
    level = checked_level(DEFAULT_LEVEL if args.level is None else args.level)
    intervals = OneStepIntervals.of(predictor, history, level)
    write(intervals.anomalies())
    if args.plot:
        from acssm_jax.forecasting import explanation_plots

        explanation_plots.draw_anomalies(history, intervals.ends, level, args.plot)
        _say(f"Drew {args.plot}")


def example(args: argparse.Namespace) -> None:
    """Write a made-up table."""
    out = local_path(args.out)
    if out.exists():
        raise InputError(f"{out} exists. Choose another name, or remove it first.")
    tables.write_table(example_table(), out)
    _say(f"Wrote {out}. Its columns: --id station --time time")


def inspect(args: argparse.Namespace) -> None:
    """Say how a table is read."""
    print_summary(tables.read_table(args.table, columns_from(args)), as_json=args.json)


def print_summary(table: tables.Table, *, as_json: bool) -> None:
    """Print what was found in a table."""
    print(_json(tables.summarize(table)) if as_json else tables.describe(table))


def fit(args: argparse.Namespace) -> None:
    """Fit a model, save it, and print its scores."""
    columns = columns_from(args)
    options = fitting.checked_options(columns, args.model, args.horizon, args.epochs, args.seed)
    folder = destinations.output_folder(args.out, [args.table])
    predictor = fitting.fit_table(read_to_fit(args.table, columns), options, folder, quiet=False)
    print(describe_scores(predictor.scores))
    _say(f"\nSaved the model in {folder}")


def forecast(args: argparse.Namespace) -> None:
    """Fit a model, print its scores, and write its forecast of the same table."""
    columns, inputs = columns_from(args), (args.table, args.future)
    options = fitting.checked_options(columns, args.model, args.horizon, args.epochs, args.seed)
    write = _file_writer(args, *inputs)
    folder = None if args.save is None else destinations.output_folder(args.save, inputs)
    if folder and any(destinations.same_place(folder, x) for x in (args.out, args.plot) if x):
        raise InputError("--save needs a folder of its own, and not the name of --out or --plot.")
    table = read_to_fit(args.table, columns)
    # Made before the fit, so that a fault in the plan or the horizon costs no time.
    request = queries.ahead(table, args.horizon, args.every, args.future, reading_from(args))
    check_size(table.schema, len(request.queries.time), args.samples or 1)
    predictor = fitting.fit_table(table, options, folder, quiet=False)
    scores = predictor.scores if folder else predictor.known_scores
    print(describe_scores(scores), end="\n\n", flush=True)
    if folder:
        _say(f"Saved the model in {folder}")
    write_result(args, predictor, request, write)


def predict(args: argparse.Namespace) -> None:
    """Write predictions, sample paths or outcomes, and a picture."""
    write = _file_writer(args, args.table, args.at, args.future, args.model)
    predictor = load_predictor(local_path(args.model))
    write_prediction(
        args, predictor, read_history(args.table, predictor.schema, reading_from(args)), write
    )


def write_prediction(
    args: argparse.Namespace, predictor: Predictor, history: tables.Table, write: Write
) -> None:
    """Do what `predict` asks for, with a history that is read: all of it, or one partition."""
    if args.anomalies:
        _write_anomalies(args, predictor, history, write)
        return
    if args.level is not None:
        raise InputError("--level goes with --anomalies. For a prediction, use --quantiles.")
    if args.components:
        _write_components(args, predictor, history, write)
        return
    if args.outcome:
        _write_outcome(args, predictor, history, write)
        return
    reading = reading_from(args)
    request = queries.any_of(history, args.at, args.horizon, args.every, args.future, reading)
    write_result(args, predictor, request, write)


def evaluate(args: argparse.Namespace) -> None:
    """Print a model's scores on a table."""
    backtest = {"horizon": args.horizon, "origins": args.origins}
    scores = load(args.model).evaluate(args.table, **backtest, **reading_from(args))
    print(_json(scores) if args.json else describe_scores(scores))
