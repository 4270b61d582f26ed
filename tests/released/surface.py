"""The names, parameters, flags and config fields that the imported release offers."""

import dataclasses
import importlib
import inspect
import itertools
import re

import flax.linen
from absl import flags

import acssm_jax.nn
from experiments import run

COMMANDS = ("inspect", "fit", "predict", "evaluate", "example")
UNDOCUMENTED = {"parent", "scope", "setup", "tracks", "named", "trusts", "parse", "raw_files"}
TASKS = {
    "physionet": ("extrapolation", "interpolation"),
    "ushcn": ("extrapolation", "interpolation"),
    "activity": ("classification",),
    "pendulum": ("regression",),
}


def parameters(function):
    """The place of each parameter that can be given by position, and none for a keyword."""
    found = inspect.signature(function).parameters.values()
    return {
        p.name: None if p.kind == p.KEYWORD_ONLY else place
        for place, p in enumerate(found)
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in UNDOCUMENTED
    }


def members(cls):
    ours = (base for base in cls.__mro__ if base.__module__.startswith("acssm"))
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    if issubclass(cls, tuple) or dataclasses.is_dataclass(cls):
        names.add("__init__")
    found = {}
    for name in sorted(names - UNDOCUMENTED):
        member = cls if name == "__init__" else getattr(cls, name)
        found[name] = parameters(member) if member is cls or inspect.isfunction(member) else None
    if issubclass(cls, flax.linen.Module):
        found["__init__"]["name"] = None  # Flax puts it after the fields, for use as a keyword.
    return found


def names():
    columns = importlib.import_module("acssm_jax.tables.io").Columns
    modules = {
        "acssm_jax": acssm_jax.__all__,
        "acssm_jax.nn": acssm_jax.nn.__all__,
        "acssm_jax.tables.io": ["Columns", "read_table"],
        "acssm_datasets": importlib.import_module("acssm_datasets").__all__,
        "experiments.configs.common": ["base_config"],
    }
    found = {}
    for module, public in modules.items():
        for name in public:
            item = getattr(importlib.import_module(module), name)
            describe = members if inspect.isclass(item) else parameters
            found[f"{module}.{name}"] = describe(item) if callable(item) else None
    if "columns" in inspect.signature(acssm_jax.fit).parameters:  # As `**columns`.
        found["acssm_jax.fit"] |= dict.fromkeys(parameters(columns))
    return found


def command_flags(acssm):
    found = {name: re.findall(r"--[a-z-]+\b", acssm(name, "--help")) for name in COMMANDS}
    found["experiments.run"] = [flag.name for flag in flags.FLAGS.get_flags_for_module(run)]
    return {command: dict.fromkeys(sorted(words)) for command, words in found.items()}


def config_fields():
    """For each model, the fields that all of its configs have."""
    found = {}
    for dataset, tasks in TASKS.items():
        get_config = importlib.import_module(f"experiments.configs.{dataset}").get_config
        for words in itertools.product(tasks, ("amortized", "exact"), ("paper", "strict")):
            fields = set(dotted(get_config(",".join(words)).to_dict()))
            found[words[1]] = found.get(words[1], fields) & fields
    return {model: dict.fromkeys(sorted(fields)) for model, fields in found.items()}


def dotted(config):
    flat = {}
    for name, value in config.items():
        inner = dotted(value).items() if isinstance(value, dict) else None
        flat |= {name: value} if inner is None else {f"{name}.{k}": v for k, v in inner}
    return flat
