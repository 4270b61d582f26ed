"""The shipped configs were tuned on a CPU. This undoes what would only slow an accelerator."""

import json
from collections.abc import Collection
from pathlib import Path

from ml_collections import ConfigDict

from acssm_jax.training import checkpoints
from acssm_jax.training.optimizers import back_end_defaults
from experiments.workdir import CONFIG


def suit_back_end(config: ConfigDict, workdir: Path, given: Collection[str] = ()) -> None:
    """Set the fields that follow the back end, but for those that are `given` by name.

    A run that `workdir` already holds keeps the values that it began with.
    """
    defaults = back_end_defaults()
    if defaults and checkpoints.saved_epochs(workdir) and (workdir / CONFIG).is_file():
        recorded = json.loads((workdir / CONFIG).read_bytes()).get("training", {})
        defaults = {name: recorded.get(name, value) for name, value in defaults.items()}
    for name, value in defaults.items():
        if f"training.{name}" not in given:
            config.training[name] = value
