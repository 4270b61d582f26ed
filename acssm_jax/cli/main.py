"""The `acssm` command. It imports little before parsing, so that `--help` answers at once."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from acssm_jax.errors import InputError
from acssm_jax.training import runtime


def add_column_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say which column is what, and the reading flags."""
    add = parser.add_argument_group("columns").add_argument
    add(
        "--time",
        required=True,
        action="append",
        metavar="COL[,COL...]",
        help="the time: one column, a date and a time of day, or year,month,day,hour",
    )
    add("--id", action="append", metavar="COL[,COL...]", help="what tells series apart, if any")
    add(
        "--values",
        action="append",
        metavar="COL,...",
        help="a wide table's variables (default: numeric columns, except row counters)",
    )
    add("--variable", metavar="COL", help="a long table's column of variable names")
    add("--value", metavar="COL", help="a long table's column of values")
    add("--target", metavar="COL", help="a label or number to predict at each time point")
    add("--target-kind", metavar="label|number", help="which of the two the target is")
    add_reading_flags(parser)


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that settle what a file leaves open. They also suit a model's later tables."""
    add = parser.add_argument_group("reading").add_argument
    add("--missing", action="append", metavar="TOKEN", help="a code for missing; may be repeated")
    add("--date-order", metavar="dmy|mdy|ymd", help="how to read dates such as 01/02/2024")
    add("--time-zone", metavar="ZONE", help="the zone of local times, such as Europe/Paris")
    add(
        "--time-unit",
        metavar="UNIT",
        help="read numbers as dates: s, ms, us or ns (Unix time), excel, or yyyymmdd and the like",
    )
    add("--decimal", metavar=".|,", help="the decimal mark, for numbers such as 1,234")
    add("--encoding", metavar="NAME", help="the encoding of a text file, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def _add_predict_flags(parser: argparse.ArgumentParser) -> None:
    when = parser.add_mutually_exclusive_group(required=True).add_argument
    when("--at", metavar="QUERIES", help="a table of the ids and times to predict at")
    when("--horizon", metavar="H", help="forecast this far past each series' end: 24, or 36h")
    when("--impute", action="store_true", help="fill the gaps in TABLE's own rows")
    add = parser.add_argument
    add("--every", metavar="S", help="the step between forecasts, with --horizon")
    add("--out", required=True, type=Path, metavar="FILE", help="a .csv, .tsv or .parquet file")
    add("--samples", type=int, metavar="N", help="write N joint paths instead of quantiles")
    add("--seed", type=int, default=0, metavar="N", help="the paths' seed")
    add("--plot", type=Path, metavar="PNG", help="also draw the first few series")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="acssm", description="Forecasts with intervals, from a table of irregular time series."
    )
    commands = parser.add_subparsers(title="commands", dest="command", required=True)

    def command(name: str, summary: str, *, saved: bool) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        if saved:
            sub.add_argument("model", type=Path, metavar="MODEL", help="the folder that fit wrote")
        sub.add_argument("table", metavar="TABLE", help="CSV, TSV (also gzipped), Parquet or Excel")
        (add_reading_flags if saved else add_column_flags)(sub)
        return sub

    inspect = command("inspect", "say how a table is read", saved=False)
    add = command("fit", "fit a model, and score it on held-out data", saved=False).add_argument
    add("--out", required=True, type=Path, metavar="MODEL", help="the folder to save it in")
    add("--model", choices=("exact", "amortized"), default="exact", help="default: exact")
    add("--epochs", type=int, metavar="N", help="the most epochs (default: by the table's size)")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    _add_predict_flags(command("predict", "forecast, or fill gaps", saved=True))
    evaluate = command("evaluate", "score a model beside naive baselines", saved=True)
    for sub in (inspect, evaluate):
        sub.add_argument("--json", action="store_true", help="print JSON")
    example = commands.add_parser("example", help="write a made-up table to try the commands on")
    example.add_argument("out", type=Path, metavar="FILE", help="such as weather.csv")
    return parser


def _attach_dashed_values(words: Sequence[str]) -> list[str]:
    """Join `--missing -200,0` with an equals sign, or argparse takes the value for a flag."""
    joined: list[str] = []
    for word in words:
        dashed = word.startswith("-") and not word.startswith("--")
        if dashed and joined and joined[-1] in ("--missing", "--time-zone"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = build_parser().parse_args(_attach_dashed_values(sys.argv[1:] if argv is None else argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # users' names, on an ASCII terminal
    try:
        if args.command in ("fit", "predict", "evaluate") and "jax" not in sys.modules:
            runtime.configure()
        from acssm_jax.cli import commands

        getattr(commands, args.command)(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python's last flush must not fail as well.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        print(f"acssm: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("acssm: out of memory. Keep fewer series or columns.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        if args.command == "fit":
            print("\nacssm: stopped. The same command resumes.", file=sys.stderr)
        return 130
    return 0
