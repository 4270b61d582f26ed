"""The flags that say how to read a table. Adding them imports nothing heavy."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from acssm_jax.tables import Columns

_ROLES = (
    *("time", "id", "values", "variable", "value", "target", "target_kind"),
    *("known", "past", "static", "outcome", "outcome_kind", "bounds", "every", "holidays"),
)
_READING = (
    *("missing", "date_order", "time_zone", "time_unit", "decimal", "encoding", "sheet"),
    *("aggregate", "exclude"),
)


def add_column_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say which column is what, and the reading flags."""
    add = parser.add_argument_group("columns").add_argument
    add(
        "--time",
        required=True,
        action="append",
        metavar="COL[,COL...]",
        help="the time: one column, a date and a time of day, or parts such as year,quarter",
    )
    add("--id", action="append", metavar="COL[,COL...]", help="what tells series apart, if any")
    add(
        "--values",
        action="append",
        metavar="COL,...",
        help="the variables (default: all that hold numbers and have no other role)",
    )
    add("--variable", metavar="COL", help="a long table's column of variable names")
    add("--value", metavar="COL", help="a long table's column of values")
    add("--target", metavar="COL", help="a label or number to predict at each time point")
    add("--target-kind", metavar="label|number", help="which of the two the target is")
    add(
        "--known",
        action="append",
        metavar="COL,...",
        help="covariates that are given for the future too, such as a price, a holiday or a dose",
    )
    add("--past", action="append", metavar="COL,...", help="covariates known only up to the origin")
    add("--static", action="append", metavar="COL,...", help="covariates with one value per series")
    add("--holidays", metavar="PLACE", help="whose public holidays apply, such as DE or DE-BY")
    add("--outcome", metavar="COL", help="one label or number to predict for each series")
    add("--outcome-kind", metavar="label|number", help="which of the two the outcome is")
    add(
        "--bounds",
        action="append",
        metavar="COL=LOW:HIGH",
        help="what a variable cannot pass, such as share=0:100 or stock=0:; may be repeated",
    )
    add(
        "--every",
        metavar="S",
        help="the step to aggregate to, or of a forecast (default: the table's own)",
    )
    add_reading_flags(parser)


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that settle what a file leaves open. They also suit a model's later tables."""
    add = parser.add_argument_group("reading").add_argument
    add(
        "--aggregate",
        metavar="sum|count|mean|last",
        help="rows are events: merge those of each step",
    )
    add(
        "--exclude",
        action="append",
        metavar="FROM..TO",
        help="a time or a range whose values count as missing; may be repeated",
    )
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
    """Return the choices that the flags of `add_column_flags` gave."""
    from acssm_jax.tables import Columns

    choices = {name: getattr(args, name) for name in _ROLES + _READING}
    if getattr(args, "command", None) == "forecast" and not args.aggregate:
        choices["every"] = None  # It is then only the step of this forecast.
    return Columns(**choices)


def reading_from(args: argparse.Namespace) -> dict[str, Any]:
    """Return the reading flags, as keywords for `read_against` and `read_queries`."""
    return {name: getattr(args, name) for name in _READING}
