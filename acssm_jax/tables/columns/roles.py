"""Matching the user's roles with a sheet's columns, and with a long table's variables."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from acssm_jax.errors import InputError
from acssm_jax.tables.columns.ids import spellings
from acssm_jax.tables.formats.cells import Sheet
from acssm_jax.tables.names import find, require, require_all
from acssm_jax.tables.options import Columns
from acssm_jax.tables.report import quote, quote_all
from acssm_jax.tables.schema import Schema


def first_roles(sheet: Sheet, columns: Columns) -> Columns:
    """Spell each name as the sheet does, and check that none has two roles."""
    source = sheet.source
    roles: dict[str, Any] = _keys(sheet, columns)
    variables = everything = sheet.names
    if columns.variable is not None and columns.value is not None:
        roles["variable"] = require(columns.variable, sheet.names, source, "variable")
        roles["value"] = require(columns.value, sheet.names, source, "value")
        if columns.values or columns.set_aside:
            variables = spellings(sheet[roles["variable"]])[1]
            everything = _columns_then_variables(sheet.names, variables)
    for role in ("known", "past", "static"):
        roles[role] = require_all(getattr(columns, role), everything, source, role)
    for role in ("target", "outcome"):
        name = getattr(columns, role)
        roles[role] = None if name is None else require(name, everything, source, role)
    noun = "variable" if columns.variable else "column"
    values = require_all(columns.values, variables, source, "values", noun)
    roles["values"] = tuple(name for name in values if name != roles["target"])
    if values and not roles["values"]:
        raise InputError("--values lists only the target, which is never an input. Add others.")
    _check_one_role_each(roles)
    return dataclasses.replace(columns, **roles)


def later_roles(sheet: Sheet, columns: Columns, saved: Schema, *, queries: bool) -> Columns:
    """Spell a model's names as a later sheet does. Only the id and time columns must be there."""
    names, source = sheet.names, sheet.source
    roles: dict[str, Any] = _keys(sheet, columns)
    if (len(roles["id"]), len(roles["time"])) != (len(saved.columns.id), len(saved.columns.time)):
        raise InputError(
            "The id and time columns must match the model's in number: "
            f"{quote_all([*saved.columns.id, *saved.columns.time])}."
        )

    def spelt(name: str | None) -> str | None:
        return name and (find(name, names, source) or name)

    roles |= {"values": (), "variable": None, "value": None}
    for role in ("known", "past", "static"):
        roles[role] = tuple(map(spelt, getattr(saved.columns, role)))
    roles["target"] = None if queries else spelt(columns.target)
    roles["outcome"] = None if queries else spelt(columns.outcome)
    # A model of a long table also takes wide ones. Queries are long only to bring known covariates.
    if columns.variable and columns.value and find(columns.variable, names, source):
        brings_covariates = {*roles["known"], *roles["past"]} - set(names) and find(
            columns.value, names, source
        )
        if brings_covariates or not queries:
            roles["variable"] = require(columns.variable, names, source, "variable")
            roles["value"] = require(columns.value, names, source, "value")
    return dataclasses.replace(columns, **roles)


def _keys(sheet: Sheet, columns: Columns) -> dict[str, tuple[str, ...]]:
    return {
        role: require_all(getattr(columns, role), sheet.names, sheet.source, role)
        for role in ("time", "id")
    }


def _columns_then_variables(columns: Sequence[str], variables: Sequence[str]) -> list[str]:
    """A variable that shares its name with a column is hidden by it."""
    taken = {name.casefold() for name in columns}
    return [*columns, *(name for name in variables if name.casefold() not in taken)]


def _check_one_role_each(roles: dict[str, Any]) -> None:
    taken: dict[str, str] = {}
    for role, chosen in roles.items():
        for name in [chosen] if isinstance(chosen, str) else chosen or ():
            part_of_date = role == "id" and len(roles["time"]) > 1
            picks_variable = role == "values" and taken.get(name) in ("variable", "value")
            if name in taken and not part_of_date and not (picks_variable and "variable" in roles):
                raise InputError(
                    f"Column {quote(name)} is in both --{taken[name]} and --{role}. "
                    "Give it one role."
                )
            taken[name] = role
