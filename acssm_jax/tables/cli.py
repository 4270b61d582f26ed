"""The `acssm` command. Each subcommand imports what it needs, so that `--help` answers at once."""

import argparse
import io
import json
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from acssm_jax.errors import InputError

if TYPE_CHECKING:
    from acssm_jax.tables.io import Columns

_ROLES = ("time", "id", "values", "variable", "value", "target", "target_kind")
_READING = ("missing", "date_order", "time_zone", "time_unit", "decimal", "encoding", "sheet")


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


def columns_from(args: argparse.Namespace) -> "Columns":
    from acssm_jax.tables.io import Columns

    return Columns(**{name: getattr(args, name) for name in _ROLES}, **reading_choices(args))


def reading_choices(args: argparse.Namespace) -> dict[str, Any]:
    """Return the reading flags as keywords for `read_against` and `read_queries`."""
    return {name: getattr(args, name) for name in _READING}


def _inspect(args: argparse.Namespace) -> None:
    from acssm_jax.tables.io import describe, read_table, summarize

    table = read_table(args.table, columns_from(args))
    print(json.dumps(summarize(table), indent=2, allow_nan=False) if args.json else describe(table))


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="acssm", description="Forecasts with intervals, from a table of irregular time series."
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    inspect = commands.add_parser("inspect", help="say how a table is read")
    inspect.add_argument("table", metavar="TABLE", help="CSV, TSV (also gzipped), Parquet or Excel")
    add_column_flags(inspect)
    inspect.add_argument("--json", action="store_true", help="print JSON")
    inspect.set_defaults(run=_inspect)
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
        args.run(args)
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
        return 130
    return 0
