"""What each subcommand of `acssm` does. Those that need JAX import it themselves, late."""

import argparse
import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from acssm_jax import tables
from acssm_jax.cli.example import example_table
from acssm_jax.errors import InputError

_ROLES = ("time", "id", "values", "variable", "value", "target", "target_kind")
_READING = ("missing", "date_order", "time_zone", "time_unit", "decimal", "encoding", "sheet")


def _flags(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _say(lines: Iterable[str]) -> None:
    for line in lines:
        print(line, file=sys.stderr)


def _noted(table: tables.Table) -> tables.Table:
    _say(table.report.notes())
    return table


def _json(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False)


def _check_out(path: Path, *inputs: str | None) -> None:
    tables.check_destination(path)
    if path.exists() and any(x and Path(x).exists() and path.samefile(x) for x in inputs):
        raise InputError(f"--out {path} would overwrite a table that is read. Choose another name.")


def example(args: argparse.Namespace) -> None:
    """Write a made-up table."""
    if args.out.exists():
        raise InputError(f"{args.out} exists. Choose another name, or remove it first.")
    tables.write_table(example_table(), args.out)
    _say([f"Wrote {args.out}. Its columns: --id station --time time"])


def inspect(args: argparse.Namespace) -> None:
    """Say how a table is read."""
    table = tables.read_table(args.table, tables.Columns(**_flags(args, _ROLES + _READING)))
    print(_json(tables.summarize(table)) if args.json else tables.describe(table))


def fit(args: argparse.Namespace) -> None:
    """Fit a model, save it, and print its scores."""
    table = _noted(tables.read_table(args.table, tables.Columns(**_flags(args, _ROLES + _READING))))

    from acssm_jax.forecasting import fitting, score_text

    choices = args.model, args.epochs, args.seed, args.out
    fitting.check_choices(*choices)
    print(score_text.describe_scores(fitting.fit_table(table, *choices, quiet=False).scores))
    _say([f"\nSaved the model in {args.out}"])


def predict(args: argparse.Namespace) -> None:
    """Write predictions or sample paths, and a picture."""
    if (args.horizon is None) != (args.every is None):
        raise InputError("--horizon and --every go together, as in --horizon 48h --every 1h.")
    _check_out(args.out, args.table, args.at)

    from acssm_jax.forecasting import answers, plots
    from acssm_jax.forecasting.fitted import load_predictor
    from acssm_jax.forecasting.neural.predictor import ahead_of, at_queries, check_count

    if args.plot:
        plots.check_picture(args.plot)
    check_count("--samples", 1 if args.samples is None else args.samples, 1)
    predictor, reading = load_predictor(args.model), _flags(args, _READING)
    schema = predictor.schema
    history = _noted(tables.read_against(args.table, schema, **reading))
    if args.horizon is not None:
        asked = ahead_of(history, args.horizon, args.every)
    elif args.impute:
        asked = at_queries(history)
    else:
        asked = at_queries(_noted(tables.read_queries(args.at, schema, **reading)))
    answers.check_size(schema, len(asked.time), args.samples or (plots.PATHS if args.plot else 1))
    outlook = predictor.outlook(history, asked)
    _say(outlook.notes)
    if args.samples or args.plot:
        paths = predictor.paths(outlook, args.samples or plots.PATHS, args.seed)
    if args.samples:
        frame = answers.paths_frame(schema, asked, paths)
    else:
        frame = answers.summary_frame(schema, asked, outlook.found)
    tables.write_table(frame, args.out)
    _say([f"Wrote {len(frame):,} rows to {args.out}"])
    if args.plot:
        plots.draw(outlook, paths, args.plot)
        _say([f"Drew {args.plot}"])


def evaluate(args: argparse.Namespace) -> None:
    """Print a model's scores on a table."""
    from acssm_jax.forecasting.fitted import load_predictor
    from acssm_jax.forecasting.score_text import describe_scores

    predictor = load_predictor(args.model)
    table = _noted(tables.read_against(args.table, predictor.schema, **_flags(args, _READING)))
    scores = predictor.evaluate(table)
    print(_json(scores) if args.json else describe_scores(scores))
