"""A work folder's lock and its Orbax checkpoints.

Epoch 7 is written as `checkpoints/7.partial`, and then moved to `checkpoints/7`. A mounted bucket
may refuse to rename a folder, or do it file by file. So the move falls back on copying, and `7`
counts only once `7.partial` is gone.
"""

import contextlib
import errno
import json
import logging
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp
from jaxtyping import PyTree

from acssm_jax import files
from acssm_jax.errors import InputError

FORMAT_VERSION = 1
PARTIAL = ".partial"
# Where Orbax keeps an item of JSON.
PROGRESS = "progress/metadata"


def saved_epochs(workdir: Path) -> int:
    """The epoch of the work folder's newest whole checkpoint, or 0."""
    names = {path.name for path in workdir.glob("checkpoints/*")}
    return max((int(x) for x in names if x.isdecimal() and x + PARTIAL not in names), default=0)


def locked(workdir: Path) -> contextlib.AbstractContextManager[None]:
    """Keep a second command out of a work folder. The first process holds the lock for all."""
    if jax.process_index() != 0:
        return contextlib.nullcontext()
    return files.locked(workdir, wait=False)


def save(workdir: Path, epoch: int, arrays: PyTree, progress: dict[str, Any]) -> None:
    """Save host arrays, which fit any device count, and JSON progress. All processes call this.

    The older checkpoint goes once this one is whole.
    """
    folder = workdir.resolve() / "checkpoints" / str(epoch)
    partial, is_first = folder.with_suffix(PARTIAL), jax.process_index() == 0
    try:
        if is_first:
            _remove_all_but_newest(workdir)
        _write_arrays(partial / "arrays", arrays)
        if is_first:
            (partial / PROGRESS).parent.mkdir()
            text = json.dumps({"format_version": FORMAT_VERSION, **progress})
            (partial / PROGRESS).write_text(text, encoding="utf-8")
            shutil.move(partial, folder)
    except Exception as error:  # Orbax and TensorStore raise many kinds, even this bare one.
        if (code := _error_number(error)) is None:
            raise
        raise OSError(code, os.strerror(code), str(folder)) from error
    finally:
        if is_first:
            with contextlib.suppress(OSError):
                _remove_all_but_newest(workdir)


def _write_arrays(folder: Path, arrays: PyTree) -> None:
    in_place = ocp.path.atomicity.CommitFileTemporaryPath  # By default Orbax renames a folder too.
    handler, log = ocp.StandardCheckpointHandler(), logging.getLogger("absl")
    # Orbax would log the traceback of each error that it then raises.
    was_disabled, log.disabled = log.disabled, True
    try:
        with ocp.Checkpointer(handler, temporary_path_class=in_place) as writer:
            writer.save(folder, arrays, force=True)
    finally:
        log.disabled = was_disabled


def _error_number(error: Exception) -> int | None:
    """The system's reason for a failure. TensorStore gives it only inside a `ValueError`'s text."""
    quoted = [code for code in errno.errorcode if os.strerror(code) in str(error)]
    if isinstance(error, OSError):
        quoted = [error.errno] if error.errno else quoted or [errno.EIO]
    return quoted[0] if quoted else None


def _remove_all_but_newest(workdir: Path) -> None:
    newest = str(saved_epochs(workdir))
    # In this order a half-copied `7` goes before the `7.partial` that marks it as such.
    for path in sorted(workdir.glob("checkpoints/[0-9]*")):
        if path.name != newest:
            shutil.rmtree(path)


def read_progress(workdir: Path) -> dict[str, Any] | None:
    """The newest checkpoint's progress, or none in a new folder."""
    if not saved_epochs(workdir):
        return None
    with _reading(workdir) as folder:
        progress = json.loads((folder / PROGRESS).read_bytes())
        version = progress.pop("format_version", None)
    if version != FORMAT_VERSION:
        raise InputError(
            f"{workdir / 'checkpoints'} has format version {version}, and this release reads "
            f"{FORMAT_VERSION}. Upgrade acssm-jax, or use another work folder."
        )
    return progress


def read_arrays(workdir: Path, like: PyTree | None = None) -> PyTree:
    """The newest checkpoint's arrays, in the structure of `like`, or else as nested dicts."""
    handler = ocp.PyTreeCheckpointHandler() if like is None else ocp.StandardCheckpointHandler()
    with _reading(workdir) as folder, ocp.Checkpointer(handler) as reader:
        return reader.restore(folder / "arrays", like)


@contextlib.contextmanager
def _reading(workdir: Path) -> Iterator[Path]:
    folder = workdir.resolve() / "checkpoints"
    try:
        yield folder / str(saved_epochs(workdir))
    except Exception as error:  # As above.
        raise InputError(
            f"the checkpoint in {folder} cannot be read ({str(error)[:200]}). "
            "Move that folder away to start again."
        ) from error
