"""A saved model's folder: `model.json` and one file of arrays. Loading runs no code from it.

The arrays' file is named by its hash, and `model.json` is replaced last, in one step. So a kill
leaves the old model or the new one.
"""

import hashlib
import io
import json
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util
from jaxtyping import PyTree

from acssm_jax.errors import InputError
from acssm_jax.files import replacing, write_json

FORMAT_VERSION = 1
INDEX = "model.json"
_WEIGHTS = re.compile(r"weights-[0-9a-f]{16}\.npz")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _checksum(content: dict[str, Any]) -> str:
    return _digest(json.dumps(content, sort_keys=True).encode())


def check_folder(folder: Path) -> None:
    """Refuse a place that holds anything but a model: call it before long work."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. A model is a folder: choose another name.")
    names = [path.name for path in folder.iterdir()] if folder.exists() else []
    ours = any(_WEIGHTS.fullmatch(name) for name in names)
    if not ours and any(not name.startswith(".") for name in names):
        raise InputError(f"{folder} holds other files and no model. Choose a new or empty folder.")


def write(folder: Path, content: dict[str, Any], params: PyTree) -> None:
    """Save a model, in place of any that is there."""
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    arrays = io.BytesIO()
    np.savez(arrays, **traverse_util.flatten_dict(params, sep="/"))
    name = f"weights-{_digest(arrays.getvalue())}.npz"
    with replacing(folder / name) as scratch:
        scratch.write_bytes(arrays.getvalue())
    content = {"format_version": FORMAT_VERSION, "weights": name, **content}
    write_json(folder / INDEX, content | {"checksum": _checksum(content)})
    for path in folder.iterdir():
        if _WEIGHTS.fullmatch(path.name) and path.name != name:
            path.unlink()


def damaged(folder: Path, cause: object) -> InputError:
    """The error for a model that cannot be trusted."""
    return InputError(f"The model in {folder} is damaged: {cause}. Restore a copy, or fit again.")


def read(folder: Path) -> tuple[dict[str, Any], PyTree]:
    """Return what `write` was given, once it is known to be whole."""
    if not (folder / INDEX).is_file():
        raise InputError(f"{folder} holds no model: it has no {INDEX}. Give a fit's --out folder.")
    try:
        content = json.loads((folder / INDEX).read_bytes())
        version = content["format_version"]
        later = version > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(folder, f"{INDEX} cannot be read ({error})") from None
    if later:
        raise InputError(
            f"The model in {folder} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade acssm-jax."
        )
    if content.pop("checksum", None) != _checksum(content):
        raise damaged(folder, f"{INDEX} has been changed")
    name = str(content.get("weights"))
    if not (_WEIGHTS.fullmatch(name) and (folder / name).is_file()):
        raise damaged(folder, f"{name} is missing")
    data = (folder / name).read_bytes()
    if _digest(data) not in name:
        raise damaged(folder, f"{name} has been changed or cut short")
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            return content, traverse_util.unflatten_dict(dict(arrays), sep="/")
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise damaged(folder, f"{name} does not hold plain arrays ({error})") from None
