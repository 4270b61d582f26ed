"""A run's default work folder. Its name holds the overrides, so that a sweep is a shell loop."""

import copy
import hashlib
import re
from collections.abc import Collection
from pathlib import Path

from ml_collections import ConfigDict

from acssm_jax.errors import InputError
from acssm_jax.training import checkpoints
from experiments.back_ends import suit_back_end
from experiments.workdir import DESCRIPTION, config_of_run, flat_fields, resumed_config

# The fields that `run_words` holds, or that the name ends with.
IN_EVERY_NAME = {"dataset", "task", "model", "protocol", "recipe", "seed", "data.fold", "tune"}
# File systems allow 255 bytes.
LONGEST_NAME = 200


def run_words(config: ConfigDict) -> list[str]:
    """What tells a run from the others of default configs."""
    words = [config.dataset, config.task, config.model, config.protocol, f"seed{config.seed}"]
    fold = config.data.get("fold", 0)
    words += [f"fold{fold}"] * (config.protocol == "contest" or fold > 0)
    return words + ["paper_recipe"] * (config.get("recipe") == "paper_recipe")


def default_workdir(config: ConfigDict, given: Collection[str]) -> Path:
    """The folder in runs/ for a config whose fields `given` were set by name."""
    plain = Path("runs", "-".join(run_words(config) + ["tune"] * config.tune))
    fields = flat_fields(config.to_dict())
    overrides = [f"{x}={_as_text(fields[x])}" for x in sorted(set(given) - IN_EVERY_NAME)]
    name = "-".join([plain.name, *overrides])
    if len(name) > LONGEST_NAME:
        name = f"{name[:LONGEST_NAME]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    named = plain.with_name(name)
    return plain if not named.exists() and _holds_run(plain, config, given) else named


def _as_text(value: object) -> str:
    """A value in characters that neither a shell nor a file system treats specially."""
    text = ",".join(map(_as_text, value)) if isinstance(value, list) else str(value)
    return re.sub(r"[^\w.,+-]", "_", text, flags=re.ASCII)


def _holds_run(workdir: Path, config: ConfigDict, given: Collection[str]) -> bool:
    """Whether the folder holds this very run, as release 0.1.0 put any overrides there."""
    suited = copy.deepcopy(config)
    try:
        recorded = config_of_run(workdir)
        suit_back_end(suited, workdir, given)
        resumed_config(workdir, suited, given)
    except InputError:
        return False
    # In that release, the same command with more epochs trained on.
    is_released = not (workdir / DESCRIPTION).exists()
    trains_on = is_released and config.epochs >= checkpoints.saved_epochs(workdir)
    return trains_on or recorded.epochs == config.epochs
