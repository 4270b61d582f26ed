"""A work folder's lock and its Orbax checkpoints."""

import contextlib
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp
from jaxtyping import PyTree

from acssm_jax import files
from acssm_jax.errors import InputError

FORMAT_VERSION = 1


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
