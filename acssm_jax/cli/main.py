"""The `acssm` command. It imports little before parsing, so that `--help` answers at once."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from typing import Any

from acssm_jax import __version__
from acssm_jax.cli.column_flags import add_column_flags, add_reading_flags
from acssm_jax.errors import InputError, one_line
from acssm_jax.training import runtime

TABLE_HELP = "CSV, TSV (also gzipped), Parquet or Excel, or a folder of CSV or Parquet files"
LEVEL_HELP = "with --anomalies, the share of values that count as ordinary (default: 0.99)"
HORIZON_HELP = "forecast this far past each series' end: 24, 36h, 14d or 12mo"


class _Version(argparse.Action):
    """Prints the version and the native libraries, which are looked for only now."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from acssm_jax.core.native import report

        print(f"acssm-jax {__version__}")
        try:
            print("; ".join(report.findings()))
        except InputError as error:
            parser.exit(2, f"acssm: {error}\n")
        parser.exit()


def _levels(text: str) -> list[float]:
    try:
        return [float(level) for level in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0.1,0.5,0.9") from None


def _add_fit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    kinds = ("structural", "exact", "amortized")
    add("--model", choices=kinds, help="default: structural, or exact with --target")
    add("--epochs", type=int, metavar="N", help="the most epochs (default: by the table's size)")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")


def _add_result_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--future", metavar="FILE", help="ids, times and the known covariates, up to the horizon")
    add("--out", required=True, metavar="FILE", help="a .csv, .tsv or .parquet file, or a folder")
    add(
        "--quantiles",
        type=_levels,
        action="extend",
        metavar="Q,...",
        help="the levels to write (default: 0.05,0.5,0.95)",
    )
    add("--wide", action="store_true", help="write medians only, a column for each variable")
    add("--samples", type=int, metavar="N", help="write N joint paths instead of quantiles")
    add("--plot", metavar="PNG", help="also draw the first few series")


def _add_predict_flags(parser: argparse.ArgumentParser) -> None:
    when = parser.add_mutually_exclusive_group(required=True).add_argument
    when("--at", metavar="QUERIES", help="a table of the ids and times to predict at")
    when("--horizon", metavar="H", help=HORIZON_HELP)
    when("--impute", action="store_true", help="fill TABLE's own rows, or with --every a grid")
    when("--outcome", action="store_true", help="predict each series' outcome")
    when("--anomalies", action="store_true", help="list the values that were not expected")
    parser.add_argument("--level", type=float, metavar="P", help=LEVEL_HELP)
    parser.add_argument("--every", metavar="S", help="the step (default: the table's own)")
    parser.add_argument(
        "--components", action="store_true", help="write the effects that add up to a forecast"
    )
    _add_result_flags(parser)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the paths' seed")


def _add_cluster_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("if TABLE is a folder")
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="processes to start (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="join a running Dask cluster instead")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="acssm", description="Forecasts with intervals, from a table of irregular time series."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="say what is installed")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)

    def command(name: str, summary: str, *, saved: bool) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        if saved:
            sub.add_argument("model", metavar="MODEL", help="the folder that fit wrote")
        sub.add_argument("table", metavar="TABLE", help=TABLE_HELP)
        (add_reading_flags if saved else add_column_flags)(sub)
        _add_cluster_flags(sub)
        return sub

    forecast = command("forecast", "fit a model and write its forecast, in one go", saved=False)
    forecast.add_argument("--horizon", required=True, metavar="H", help=HORIZON_HELP)
    _add_result_flags(forecast)
    forecast.add_argument("--save", metavar="MODEL", help="a folder to keep the model in")
    _add_fit_flags(forecast)

    inspect = command("inspect", "say how a table is read", saved=False)
    fit = command("fit", "fit a model, and score it on held-out data", saved=False)
    fit.add_argument("--out", required=True, metavar="MODEL", help="the folder to save it in")
    fit.add_argument("--horizon", metavar="H", help="how far ahead to train and calibrate")
    _add_fit_flags(fit)
    _add_predict_flags(command("predict", "forecast, fill gaps, or give outcomes", saved=True))
    evaluate = command("evaluate", "score a model beside naive baselines", saved=True)
    evaluate.add_argument("--horizon", metavar="H", help="add a backtest that looks this far ahead")
    evaluate.add_argument("--origins", type=int, metavar="N", help="its origins (default: 5)")
    for sub in (inspect, evaluate):
        sub.add_argument("--json", action="store_true", help="print JSON")
    example = commands.add_parser("example", help="write a made-up table to try the commands on")
    example.add_argument("out", metavar="FILE", help="such as weather.csv")
    return parser


def _attach_dashed_values(words: Sequence[str]) -> list[str]:
    """Join `--missing -200,0` with an equals sign, or argparse takes the value for a flag."""
    joined: list[str] = []
    for word in words:
        dashed = word.startswith("-") and not word.startswith("--")
        if dashed and joined and joined[-1] in ("--missing", "--time-zone", "--exclude"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _run(args: argparse.Namespace) -> None:
    from acssm_jax.cli import commands
    from acssm_jax.forecasting.distributed.dispatch import TABLES, is_partitioned

    if any(is_partitioned(getattr(args, name, None)) for name in TABLES):
        from acssm_jax.cli import folders

        folders.run(args)
    elif any(getattr(args, flag, None) is not None for flag in ("workers", "scheduler")):
        raise InputError(f"--workers and --scheduler are for a folder, which {args.table} is not.")
    else:
        getattr(commands, args.command)(args)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = build_parser().parse_args(_attach_dashed_values(sys.argv[1:] if argv is None else argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # users' names, on an ASCII terminal
    try:
        if args.command not in ("inspect", "example") and "jax" not in sys.modules:
            runtime.configure()
        from acssm_jax.forecasting import notes

        with notes.printing():
            _run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python's last flush must not fail as well.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        print(f"acssm: {one_line(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("acssm: out of memory. Keep fewer series or columns.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        if args.command == "fit" or getattr(args, "save", None):
            print("\nacssm: stopped. The same command resumes.", file=sys.stderr)
        return 130
    return 0
