"""A saved model's folder: `model.json` and one file of arrays. Loading runs no code from it.

The arrays' file is named by its hash, and `model.json` is replaced last, in one step. So a kill
leaves the old model or the new one. Format 1 held only networks, and not how far ahead their
intervals were calibrated. Format 2 holds a model of any `kind`. Format 3 also holds the settings
that were constants before it (see `saved.py`), and the fingerprint that a stream knows it by.
"""

import hashlib
import importlib
import io
import json
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from acssm_jax.errors import InputError
from acssm_jax.files import locked, replacing, write_json
from acssm_jax.forecasting.bounds import within_bounds
from acssm_jax.forecasting.predictor import Predictor, Saved

FORMAT_VERSION = 3
INDEX = "model.json"
UNFINISHED = ".unfinished"
_WEIGHTS = re.compile(r"weights-[0-9a-f]{16}\.npz")
# Each kind's class, by name, since only the networks may load JAX.
_NEURAL = "acssm_jax.forecasting.neural.predictor", "NeuralPredictor"
KINDS = {
    "structural": ("acssm_jax.forecasting.structural.predictor", "StructuralPredictor"),
    "exact": _NEURAL,
    "amortized": _NEURAL,
}


def digest(data: bytes) -> str:
    """A short hash, which tells of damage and not of forgery."""
    return hashlib.sha256(data).hexdigest()[:16]


def checksum(content: Any) -> str:
    """The digest of JSON content, whatever the order of its keys."""
    return digest(json.dumps(content, sort_keys=True).encode())


def packed(arrays: dict[str, np.ndarray]) -> bytes:
    """The arrays as an .npz file."""
    file = io.BytesIO()
    np.savez(file, **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def unpacked(data: bytes) -> dict[str, np.ndarray]:
    """The inverse of `packed`. Raises `ValueError` for anything but plain arrays."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            return dict(arrays)
    except (TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(error) from None


def model_files(folder: Path) -> list[Path]:
    """The files of the model in `folder`: none if it holds no model."""
    weights = [path for path in folder.glob("weights-*") if _WEIGHTS.fullmatch(path.name)]
    return [folder / INDEX, *weights] if weights else []


def check_folder(folder: Path) -> None:
    """Refuse a place that holds anything but a model: call it before long work."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. A model is a folder: choose another name.")
    names = [path.name for path in folder.iterdir()] if folder.exists() else []
    ours = any(_WEIGHTS.fullmatch(name) for name in names)
    if not ours and any(not name.startswith(".") for name in names):
        raise InputError(f"{folder} holds other files and no model. Choose a new or empty folder.")


def write(folder: Path, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Save a model's parts, in place of any that are there. Two writers take turns."""
    data = packed(arrays)
    name = f"weights-{digest(data)}.npz"
    # Through JSON and back, so that the checksum is of what a reader will see.
    content = json.loads(json.dumps(content | {"format_version": FORMAT_VERSION, "weights": name}))
    check_folder(folder)
    with locked(folder):
        older = [path for path in model_files(folder) if path.name not in (INDEX, name)]
        with replacing(folder / name) as scratch:
            if older:
                # The name is new, and the arrays are as private as those that they replace.
                scratch.touch(mode=older[0].stat().st_mode | 0o200)
            scratch.write_bytes(data)
        write_json(folder / INDEX, content | {"checksum": checksum(content)})
        for path in older:
            path.unlink(missing_ok=True)


def damaged(folder: Path, cause: object) -> InputError:
    """The error for a model that cannot be trusted."""
    return InputError(f"The model in {folder} is damaged: {cause}. Restore a copy, or fit again.")


def _read_index(folder: Path) -> dict[str, Any]:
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
    if content.pop("checksum", None) != checksum(content):
        raise damaged(folder, f"{INDEX} has been changed")
    if not _WEIGHTS.fullmatch(str(content.get("weights"))):
        raise damaged(folder, f"{INDEX} names no file of arrays")
    return content


def read(folder: Path) -> Saved:
    """Return what `write` was given, once it is known to be whole. Nothing is written."""
    while True:
        content = _read_index(folder)
        name, version = content["weights"], (folder / INDEX).stat()
        try:
            data = (folder / name).read_bytes()
            break
        except FileNotFoundError:
            # A save may have come between the two reads. Then its model is the one to load.
            if _read_index(folder) == content and (folder / INDEX).stat() == version:
                raise damaged(folder, f"{name} is missing") from None
    if digest(data) not in name:
        raise damaged(folder, f"{name} has been changed or cut short")
    try:
        return content, unpacked(data)
    except ValueError as error:
        raise damaged(folder, f"{name} does not hold plain arrays ({error})") from None


def _fingerprint_of(predictor: Predictor, arrays: dict[str, np.ndarray]) -> str:
    digests = {name: digest(np.asarray(array).tobytes()) for name, array in arrays.items()}
    return checksum([predictor.kind, predictor.schema.variables, predictor.scores, digests])


def fingerprint(predictor: Predictor) -> str:
    """What tells one model from another. A loaded model keeps it, whatever format it moves to."""
    saved = getattr(predictor, "fingerprint", None)
    return saved or _fingerprint_of(predictor, predictor.to_saved()[1])


def save_predictor(predictor: Predictor, folder: Path) -> None:
    """Save a model of any kind."""
    content, arrays = predictor.to_saved()
    write(folder, content | {"kind": predictor.kind, "fingerprint": fingerprint(predictor)}, arrays)


def load_predictor(folder: Path) -> Predictor:
    """Load a model of any kind and format."""
    content, arrays = read(folder)
    try:
        module, name = KINDS[content["kind"]]
        kind = getattr(importlib.import_module(module), name)
        predictor = kind.from_saved(content, dict(arrays))
    except (KeyError, TypeError, AttributeError) as error:
        raise damaged(folder, f"{INDEX} is incomplete ({error})") from None
    saved = content.get("fingerprint") or _fingerprint_of(predictor, arrays)
    object.__setattr__(predictor, "fingerprint", saved)
    return within_bounds(predictor)
