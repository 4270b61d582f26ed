"""How a table was read, for people and for scripts."""

from typing import Any

import numpy as np

from acssm_jax.tables.formats.frames import clock_text
from acssm_jax.tables.report import plural, printable, quote_all
from acssm_jax.tables.restore import time_columns
from acssm_jax.tables.table import Table
from acssm_jax.tables.times.zones import to_microseconds, to_stamps


def summarize(table: Table) -> dict[str, Any]:
    """Say how a table was read, for scripts.

    Args:
        table: a table from `read_table` or `read_against`.

    Returns:
        Plain JSON. `rows`, `count` and `mean` are from before repeats were averaged.

    Example:
        >>> import pandas as pd
        >>> from acssm_jax.tables import Columns, read_table
        >>> table = read_table(pd.DataFrame({"t": [1, 2], "x": [4, 6]}), Columns(time="t"))
        >>> summarize(table)["variables"]
        {'x': {'count': 2, 'mean': 5.0}}
    """
    schema, report = table.schema, table.report
    first, last = _time_range(table)
    summary: dict[str, Any] = {
        "series": table.num_series,
        "rows": report.rows,
        "time_points": len(table.time),
        "time_kind": schema.time.kind,
        "time_zone": schema.time.zone,
        "time_min": first,
        "time_max": last,
        "first_ids": [list(key) for key in table.keys[:5] if key],
        "variables": {
            name: _statistics(table.values[:, index], table.counts[:, index])
            for index, name in enumerate(schema.variables)
        },
        "empty_rows": report.empty_rows,
        "rows_without_time": report.rows_without_time,
        "rows_without_id": report.rows_without_id,
        "rows_without_variable": report.rows_without_variable,
        "repeats": report.repeats,
        "left_out": report.left_out,
        "warnings": report.warnings,
    }
    if schema.aggregation:
        summary |= {"aggregate": schema.columns.aggregate, "every": schema.columns.every}
    if schema.excluded:
        summary["excluded"] = report.excluded
    if table.target is not None:
        count = int((~np.isnan(table.target)).sum())
        summary["target"] = {
            "name": schema.columns.target,
            "count": count,
            "classes": schema.classes,
        }
    roles = ["past" if one.past else "known" for one in schema.known] + ["static"] * len(
        schema.static
    )
    columns = [*table.known.T, *table.static.T]
    for role, one, own in zip(roles, schema.known + schema.static, columns, strict=True):
        about = {"count": int((~np.isnan(own)).sum()), "categories": one.categories}
        summary.setdefault(role, {})[one.name] = about
    if table.outcome is not None:
        summary["outcome"] = {
            "name": schema.columns.outcome,
            "count": int((~np.isnan(table.outcome)).sum()),
            "classes": schema.outcome_classes,
        }
    return summary


def describe(table: Table) -> str:
    """Say how a table was read, for people.

    Args:
        table: a table from `read_table` or `read_against`.

    Returns:
        What `summarize` finds, as lines of text, and then the report's notes.

    Example:
        >>> import pandas as pd
        >>> from acssm_jax.tables import Columns, read_table
        >>> table = read_table(pd.DataFrame({"t": [1, 2], "x": [4, 6]}), Columns(time="t"))
        >>> describe(table).splitlines()[0]
        '1 series, 2 rows, 2 time points'
    """
    summary = summarize(table)
    zone = f" ({summary['time_zone']})" if summary["time_zone"] else ""
    names = [printable(name) for name in summary["variables"]]
    width = max(map(len, ["variable", *names]))
    lines = [
        f"{summary['series']:,} series, {plural(summary['rows'], 'row')}, "
        f"{plural(summary['time_points'], 'time point')}",
        f"Time runs from {summary['time_min']} to {summary['time_max']}{zone}",
        "",
        f"{'variable':<{width}} {'count':>11} {'mean':>12}",
    ]
    for name, found in zip(names, summary["variables"].values(), strict=True):
        mean = "" if found["mean"] is None else f"{found['mean']:.6g}"
        lines.append(f"{name:<{width}} {found['count']:>11,} {mean:>12}")
    if roles := _role_lines(summary):
        lines += ["", *roles]
    notes = table.report.notes()
    return "\n".join([*lines, "", *notes] if notes else lines)


def _role_lines(summary: dict[str, Any]) -> list[str]:
    lines = []
    if "aggregate" in summary:
        lines.append(f"Aggregated by {summary['aggregate']}, to steps of {summary['every']}")
    if "excluded" in summary:
        lines.append(f"Excluded {plural(summary['excluded'], 'value')}")
    for role in ("known", "past", "static", "target", "outcome"):
        is_covariate, found = role in ("known", "past", "static"), summary.get(role, {})
        for name, about in found.items() if is_covariate or not found else [(found["name"], found)]:
            noun, names = (
                ("categories", about["categories"])
                if is_covariate
                else ("labels", about["classes"])
            )
            kind = f"{noun} {quote_all(list(names))}" if names else "numbers"
            by_row = role in ("known", "past", "target")
            where = (
                f"at {plural(about['count'], 'time point')}"
                if by_row
                else f"for {about['count']:,} series"
            )
            lines.append(f"{role.title()} {printable(name)}: {kind}, {where}")
    return lines


def _statistics(means: np.ndarray, counts: np.ndarray) -> dict[str, Any]:
    seen = np.flatnonzero(counts)
    mean = float(np.average(means[seen], weights=counts[seen])) if len(seen) else None
    return {"count": int(counts[seen].sum()), "mean": mean}


def _time_range(table: Table) -> list[Any]:
    ends, form = np.array([table.time.min(), table.time.max()]), table.schema.time
    if form.kind == "number":
        return time_columns(table.schema, ends).iloc[:, 0].tolist()
    if form.kind == "duration":
        return [clock_text(end) for end in to_microseconds(ends).tolist()]
    return [stamp.isoformat() for stamp in to_stamps(to_microseconds(ends), form.zone)]
