"""Deciding whether a run may use a work folder, and with which config it resumes there.

A folder's `config.json` keeps the fields of the release that began the run. A field that it lacks
came later, and takes its value in `base_config`. So a new field's value there, or its default in a
model or in `Settings`, must be the behaviour from before the field; a data set's config may then
set anything.
"""

import contextlib
import copy
import json
import os
import shlex
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import jax
from flax import traverse_util
from jax.experimental import multihost_utils
from ml_collections import ConfigDict

from acssm_datasets import Dataset
from acssm_datasets.records import records_digest
from acssm_jax.errors import InputError
from acssm_jax.files import write_json
from acssm_jax.training import checkpoints
from acssm_jax.training.models import MODELS
from experiments.configs.common import base_config

CONFIG, DESCRIPTION = "config.json", "predictor.json"
# All else that a run writes.
OUTPUTS = (
    DESCRIPTION,
    "checkpoints",
    "log.jsonl",
    "metrics.json",
    "predictions.parquet",
    "learning_curve.png",
    "predictions.png",
)
# The fields that a config's words choose. They decide which other fields there are.
WORDS = ("task", "model", "protocol")
# Every release has written these, so a file that lacks one is somebody else's.
SIGNATURE = {"dataset", *WORDS, "epochs", "seed", "batch_size", "data", "network", "training"}

Fields = dict[str, Any]


def fingerprint(dataset: Dataset) -> str:
    """A hash of a data set's names and records, which does not depend on how they are stored."""
    return records_digest(dataset.splits, json.dumps([dataset.variables, dataset.classes]))


def flat_fields(config: dict[str, Any]) -> Fields:
    """Each field by its dotted name, as JSON gives it back."""
    return traverse_util.flatten_dict(json.loads(json.dumps(config)), sep=".")


def _as_field(value: Any) -> Any:
    """Undo JSON, which turns a tuple into a list."""
    return tuple(map(_as_field, value)) if isinstance(value, list) else value


def _is_taken(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else os.path.lexists(path)


def _recorded_config(workdir: Path) -> dict[str, Any] | None:
    """The config of the folder's run, or none. Files that no run wrote are refused."""
    if workdir.exists() and not workdir.is_dir():
        raise InputError(f"{workdir} is a file. A work folder is a folder: choose another name.")
    with contextlib.suppress(FileNotFoundError, IsADirectoryError, ValueError):
        recorded = json.loads((workdir / CONFIG).read_bytes())
        if isinstance(recorded, dict) and recorded.keys() >= SIGNATURE:
            return recorded
    if taken := [name for name in (CONFIG, *OUTPUTS) if _is_taken(workdir / name)]:
        raise InputError(
            f"{workdir} holds {', '.join(taken)}, which a run would replace, and no run's "
            f"{CONFIG} that can be read. Give a new or empty work folder."
        )
    return None


def _earlier_behaviour(config: ConfigDict) -> Fields:
    """The value of each field that a run from before that field had in effect."""
    words = ",".join(config[kind] for kind in WORDS)
    return flat_fields(base_config(config.dataset, words, tasks=(config.task,)).to_dict())


def config_of_run(workdir: Path) -> ConfigDict:
    """The config of the run that a folder holds, with the fields that came after it."""
    recorded = None
    with contextlib.suppress(InputError):
        recorded = _recorded_config(workdir)
    if recorded is None:
        raise InputError(f"{workdir} holds no run's {CONFIG}. Give the work folder of a run.")
    if recorded["model"] not in MODELS:
        raise InputError(
            f"{workdir} holds a run of the model {recorded['model']!r}. First import the code "
            "that adds it to MODELS."
        )
    fields = _earlier_behaviour(ConfigDict(recorded)) | flat_fields(recorded)
    fields = {name: _as_field(value) for name, value in fields.items()}
    return ConfigDict({"network": {}} | traverse_util.unflatten_dict(fields, sep="."))


def _mismatch(workdir: Path, found: Fields, wanted: Fields, names: list[str]) -> InputError:
    """The refusal of a config that differs in `names`, with what resumes the folder's run."""
    chosen_by_words = [name for name in ("dataset", *WORDS) if name in names]
    name = (chosen_by_words or names)[0]
    if chosen_by_words:
        words = ",".join(found[kind] for kind in WORDS)
        cure = f"give the config file of {found['dataset']} with :{words}"
    elif lost := [name for name in names if name not in wanted]:
        cure = f"give a config that has {', '.join(lost)}"
    else:
        # The number of epochs sets the learning rate's schedule.
        names = names + ["epochs"] * (found["epochs"] != wanted["epochs"])
        cure = "add " + shlex.join(f"--config.{name}={_as_field(found[name])}" for name in names)
    return InputError(
        f"{workdir} holds a run whose {name} is {found[name]!r}, not {wanted.get(name)!r}. "
        f"Use another work folder, or to resume that run {cure}"
    )


def resumed_config(workdir: Path, config: ConfigDict, given: Collection[str] = ()) -> ConfigDict:
    """The config to train with in `workdir`: `config`, less any behaviour newer than its run.

    Args:
        workdir: A work folder, which need not exist. It is not changed.
        config: The config that was asked for.
        given: The fields that the user set by name. These are refused rather than set back.

    Raises:
        InputError: If the folder holds other files of our names, or a run with another config.
    """
    recorded = _recorded_config(workdir)
    if recorded is None or not checkpoints.saved_epochs(workdir):
        return config
    found, wanted = flat_fields(recorded), flat_fields(config.to_dict())
    earlier = _earlier_behaviour(config)
    newer = {name: earlier[name] for name in (wanted.keys() - found.keys()) & earlier.keys()}
    checked = (found.keys() | (newer.keys() & set(given))) - {"epochs"}
    found |= newer
    if differing := sorted(name for name in checked if found[name] != wanted.get(name)):
        raise _mismatch(workdir, found, wanted, differing)
    config = copy.deepcopy(config)
    config.update_from_flattened_dict({name: _as_field(value) for name, value in newer.items()})
    return config


def _tell_of_changes(recorded: dict[str, Any], asked: ConfigDict, used: ConfigDict) -> None:
    wanted = flat_fields(asked.to_dict())
    for name, value in flat_fields(used.to_dict()).items():
        if value != wanted[name]:
            print(f"This run is older than {name}, which stays {value!r}.", file=sys.stderr)
    if recorded["epochs"] != used.epochs:
        print(
            f"This run was planned for {recorded['epochs']} epochs, and now has {used.epochs}. "
            f"--config.epochs={recorded['epochs']} keeps its schedule.",
            file=sys.stderr,
        )


@contextlib.contextmanager
def claimed(workdir: Path, config: ConfigDict) -> Iterator[ConfigDict]:
    """Lock the work folder, record the config in it, and yield the `resumed_config`."""
    _recorded_config(workdir)  # Somebody else's folder is refused before a lock is left in it.
    with checkpoints.locked(workdir):
        used = resumed_config(workdir, config)
        recorded, done = _recorded_config(workdir), checkpoints.saved_epochs(workdir)
        if jax.process_count() > 1:
            multihost_utils.sync_global_devices("config checked")
        # Training refuses fewer epochs than are done, and a refusal must leave the record as it is.
        if jax.process_index() == 0 and used.epochs >= done:
            workdir.mkdir(parents=True, exist_ok=True)
            if recorded and done:
                _tell_of_changes(recorded, config, used)
                write_json(workdir / CONFIG, recorded | {"epochs": used.epochs})
            else:
                write_json(workdir / CONFIG, used.to_dict())
        yield used
