"""Scores as tables of text, each with a sentence that says whether the model is worth using."""

from typing import Any, Final

from acssm_jax.forecasting.predictor import Predictor
from acssm_jax.series.seasonality import DAY, YEAR
from acssm_jax.tables import Schema
from acssm_jax.tables.report import plural, printable, quote_all

TITLES = {"forecast": "Forecasts", "impute": "Imputations"}
LEGEND = (
    "Each error is the mean absolute error; the model's is that of its median.\n"
    "In the ratio and in the coverage, each series counts once, whatever its size."
)
CELL_WIDTH = 13
_MONTH: Final = YEAR / 12
_UNITS: Final = {"d": DAY, "h": 3600, "min": 60, "s": 1}
# A month of 28 days lies this far from the average one.
_MONTH_SLACK: Final = 0.081


def length_text(length: float, schema: Schema) -> str:
    """A length in the unit of `Table.time`, as a user would write it: 36h, 14d, 12mo."""
    if schema.time.kind == "number":
        return f"{length:.6g}"
    months = round(length / _MONTH)
    in_days = length % DAY == 0 and length < 100 * DAY
    if months and not in_days and abs(length / _MONTH - months) < _MONTH_SLACK:
        return f"{months}mo"
    for name, unit in _UNITS.items():
        if length >= 2 * unit or length == unit:
            count = length / unit
            return f"{count:.0f}{name}" if count >= 100 else f"{count:.3g}{name}"
    return f"{length:.3g}s"


def _aligned(rows: list[list[str]]) -> list[str]:
    """A heading and indented rows, with the first column to the left and the others right."""
    names = [rows[0][0], *(f"  {row[0]}" for row in rows[1:])]
    width = max(map(len, names))
    widths = [max(CELL_WIDTH, len(head) + 2) for head in rows[0][1:]]
    return [
        name.ljust(width) + "".join(map(str.rjust, row[1:], widths))
        for name, row in zip(names, rows, strict=True)
    ]


def _ratio(scores: dict[str, Any]) -> str:
    return "-" if scores["relative_mae"] is None else f"{scores['relative_mae']:.2f}"


def _table(title: str, rows: dict[str, dict[str, Any]]) -> list[str]:
    """One line for each named set of errors."""
    heads = [title, "values", "error", *next(iter(rows.values()))["baselines"], "ratio", "coverage"]
    lines = [heads]
    for name, each in rows.items():
        errors = [f"{error:.4g}" for error in (each["mae"], *each["baselines"].values())]
        coverage = f"{each['coverage_90']:.0%}"
        lines.append([printable(name), f"{each['count']:,}", *errors, _ratio(each), coverage])
    return _aligned(lines)


def _loses(variable: dict[str, Any]) -> bool:
    """Whether any baseline does better. Models of format 1 kept only the pooled errors."""
    ratios = variable.get("relative_to")
    if ratios is None or None in ratios.values():
        return min(variable["baselines"].values()) < variable["mae"]
    return max(ratios.values()) > 1


def verdict(scores: dict[str, Any]) -> str:
    """Say how one task's errors compare with those of its first baseline."""
    variables = scores.get("variables", {})
    baseline = next(iter(next(iter(variables.values()), scores)["baselines"]))
    baseline = "the mean" if baseline == "mean" else baseline
    coverage = f"The 90% interval holds {scores['coverage_90']:.0%} of the values."
    ratio = scores["relative_mae"]
    if ratio is None:
        return f"{baseline} makes no error here, so the model does not beat it. {coverage}"
    if ratio >= 1:
        return f"The model does NOT beat {baseline}: it has {ratio:.2f} times its error. {coverage}"
    worse = [name for name, each in variables.items() if _loses(each)]
    but = f" A baseline does better on {quote_all(worse)}." if worse else ""
    return f"The model has {ratio:.2f} times the error of {baseline}. {coverage}{but}"


def _target_lines(target: dict[str, Any]) -> list[str]:
    if "accuracy" not in target:
        return [*_table("Target", {target["name"]: target}), verdict(target)]
    accuracy, majority = target["accuracy"], target["baselines"]["majority"]
    verb = "beats" if accuracy > majority else "does NOT beat"
    return [
        f"Labels of {printable(target['name'])}: {accuracy:.1%} right, which {verb} "
        f"the commonest label's {majority:.1%}."
    ]


def _outcome_lines(outcome: dict[str, Any]) -> list[str]:
    from acssm_jax.forecasting.outcomes import describe_outcome_scores

    return describe_outcome_scores(outcome)


def _backtest_lines(backtest: dict[str, Any]) -> list[str]:
    origins = plural(backtest["origins"], "origin")
    lines = [*_table("Backtest", backtest["variables"]), f"From {origins}: {verdict(backtest)}", ""]
    # Errors in different units have no mean, so they are shown for a lone variable only.
    lone = len(backtest["variables"]) == 1
    rows = [["Up to", "values", *(["error"] if lone else []), "ratio", "coverage"]]
    for each in backtest["by_horizon"]:
        error = [f"{scores['mae']:.4g}" for scores in each["variables"].values() if lone]
        coverage = f"{each['coverage_90']:.0%}"
        rows.append([each["horizon"], f"{each['count']:,}", *error, _ratio(each), coverage])
    return [*lines, *_aligned(rows), "Rows that the model was fitted on flatter it."]


def describe_scores(scores: dict[str, Any]) -> str:
    """The whole of what `fit` or `evaluate` returns, as text."""
    blocks = [[LEGEND]]
    for task, title in TITLES.items():
        if task in scores:
            blocks.append([*_table(title, scores[task]["variables"]), verdict(scores[task])])
    others = {"target": _target_lines, "outcome": _outcome_lines, "backtest": _backtest_lines}
    blocks += [lines(scores[name]) for name, lines in others.items() if scores.get(name)]
    if scores.get("notes"):
        blocks.append(scores["notes"])
    return "\n\n".join("\n".join(block) for block in blocks)


def headlines(scores: dict[str, Any]) -> list[str]:
    """The verdicts alone."""
    lines = [
        f"{title}: {verdict(scores[task])}" for task, title in TITLES.items() if task in scores
    ]
    if scores.get("target"):
        lines.append(f"Target: {_target_lines(scores['target'])[-1]}")
    return lines + (_outcome_lines(scores["outcome"]) if scores.get("outcome") else [])


def describe_model(predictor: Predictor) -> str:
    """What a model is, what it found, and how well it did."""
    schema, columns = predictor.schema, predictor.schema.columns
    roles = {
        "Series by": columns.id,
        "Time": columns.time,
        "Known covariates": [each.name for each in schema.known if not each.past],
        "Past covariates": [each.name for each in schema.known if each.past],
        "Holidays": [columns.holidays] if columns.holidays else [],
        "Static covariates": [each.name for each in schema.static],
        "Outcome": [columns.outcome] if columns.outcome else [],
        "Target": [columns.target] if columns.target else [],
        "Excluded": columns.exclude,
    }
    lines = [f"{role}: {quote_all(list(names))}" for role, names in roles.items() if names]
    if columns.aggregate:
        lines.append(f"Aggregated by {columns.aggregate}, to steps of {columns.every}")
    lines += [*predictor.describe(), *headlines(predictor.scores)]
    title = f"FittedModel: the {predictor.kind} model of {quote_all(list(schema.variables))}"
    return "\n  ".join([title, *lines, *predictor.scores.get("notes", ())])
