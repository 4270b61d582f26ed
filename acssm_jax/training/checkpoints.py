"""A work folder's config and its Orbax checkpoints."""

import contextlib
import json
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from acssm_jax import files
from acssm_jax.errors import InputError

FORMAT_VERSION = 1


def _flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in config.items():
        flat |= (
            _flatten(value, f"{prefix}{name}.")
            if isinstance(value, dict)
            else {prefix + name: value}
        )
    return flat


def claim(workdir: Path, config: dict[str, Any]) -> None:
    """Record `config` in the work folder, or refuse one that holds a run with another config."""
    path = workdir / "config.json"
    wanted = _flatten(json.loads(json.dumps(config)))
    if path.exists() and any(workdir.glob("checkpoints/*")):
        try:
            found = _flatten(json.loads(path.read_text(encoding="utf-8")))
        except (ValueError, AttributeError) as error:
            raise InputError(f"{path} is damaged ({error}). Use another work folder.") from error
        # A field that the folder lacks is newer than the folder, and defaults to the old behaviour.
        for name in sorted(found.keys() - {"epochs"}):
            if found[name] != wanted.get(name):
                raise InputError(
                    f"{workdir} holds a run whose {name} is {found[name]!r}, not "
                    f"{wanted.get(name)!r}. Give that value to resume, or use another work folder."
                )
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("config checked")
    if jax.process_index() == 0:
        workdir.mkdir(parents=True, exist_ok=True)
        files.write_json(path, config)


def saved_epochs(workdir: Path) -> int:
    """The epoch of the work folder's newest whole checkpoint, or 0."""
    names = (path.name for path in workdir.glob("checkpoints/*"))
    return max((int(name) for name in names if name.isdecimal()), default=0)


def locked(workdir: Path) -> contextlib.AbstractContextManager[None]:
    """Keep a second command out of a work folder. The first process holds the lock for all."""
    if jax.process_index() != 0:
        return contextlib.nullcontext()
    return files.locked(workdir, wait=False)


class Checkpoints:
    """A run's newest checkpoint: host arrays, which fit any device count, and JSON progress."""

    def __init__(self, workdir: Path) -> None:
        options = ocp.CheckpointManagerOptions(max_to_keep=1, cleanup_tmp_directories=True)
        self._folder = (workdir / "checkpoints").resolve()
        self._manager = ocp.CheckpointManager(self._folder, options=options)

    def save(self, epoch: int, arrays: PyTree, progress: dict[str, Any]) -> None:
        """Start a save in the background. The older checkpoint goes once this one is whole."""
        args = ocp.args.Composite(
            arrays=ocp.args.StandardSave(arrays),
            progress=ocp.args.JsonSave({"format_version": FORMAT_VERSION, **progress}),
        )
        self._manager.save(epoch, args=args)

    def progress(self) -> dict[str, Any] | None:
        """The newest checkpoint's progress, or none in a new folder."""
        if self._manager.latest_step() is None:
            return None
        progress = self._read("progress", ocp.args.JsonRestore())
        version = progress.pop("format_version", None)
        if version != FORMAT_VERSION:
            raise InputError(
                f"{self._folder} has format version {version}, and this release reads "
                f"{FORMAT_VERSION}. Upgrade acssm-jax, or use another work folder."
            )
        return progress

    def arrays(self, like: PyTree) -> PyTree:
        """The newest checkpoint's arrays, in the structure of `like`."""
        return self._read("arrays", ocp.args.StandardRestore(like))

    def _read(self, item: str, how: Any) -> Any:
        epoch = self._manager.latest_step()
        try:
            return self._manager.restore(epoch, args=ocp.args.Composite(**{item: how}))[item]
        except Exception as error:  # Orbax and TensorStore raise many kinds, even this bare one.
            raise InputError(
                f"the checkpoint in {self._folder} cannot be read ({str(error)[:200]}). "
                "Move that folder away to start again."
            ) from error

    def close(self) -> None:
        """Wait for the last save."""
        self._manager.close()
