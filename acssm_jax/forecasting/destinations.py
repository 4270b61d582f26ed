"""Keeping an output from taking the place of an input or a saved model, however it is spelt."""

import os
from collections.abc import Iterable
from pathlib import Path

from acssm_jax.errors import InputError
from acssm_jax.files import local_path
from acssm_jax.forecasting import storage

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def _real(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111  As the reader does.


def same_place(one: str | os.PathLike[str], other: str | os.PathLike[str]) -> bool:
    """Whether two paths are one file. The file system judges hard links and letter case."""
    try:
        return _real(one).samefile(_real(other))
    except OSError:
        return _real(one) == _real(other)


def is_folder(source: object) -> bool:
    """Whether a table is given as the path of a folder."""
    return isinstance(source, str | os.PathLike) and source != "" and _real(source).is_dir()


def _paths(sources: Iterable[object]) -> list[str | os.PathLike[str]]:
    return [source for source in sources if isinstance(source, str | os.PathLike)]


def output_file(path: str | os.PathLike[str], inputs: Iterable[object] = ()) -> Path:
    """Return the file to write, unless it is one of `inputs` or belongs to a saved model.

    An input is a path, which may be a model's folder, or else a frame or None.
    """
    path = local_path(path)
    if any(same_place(path, source) for source in _paths(inputs)):
        raise InputError(
            f"Writing {path} would overwrite a table that is read. Choose another name."
        )
    for folder in [_real(path).parent, *map(_real, _paths(inputs))]:
        if any(same_place(path, part) for part in storage.model_files(folder)):
            raise InputError(
                f"Writing {path} would overwrite the model in {folder}. Choose another name."
            )
    return path


def output_picture(path: str | os.PathLike[str], inputs: Iterable[object] = ()) -> Path:
    """As `output_file`, for a place that a picture can be written to."""
    path = output_file(path, inputs)
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        listed = ", ".join(PICTURE_SUFFIXES)
        raise InputError(f"Cannot write {path}: end its name with one of {listed}.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: give a file's name in a folder that exists.")
    return path


def output_folder(path: str | os.PathLike[str], inputs: Iterable[object] = ()) -> Path:
    """Return the folder to save a model in, unless saving would replace or remove an input."""
    folder = local_path(path)
    storage.check_folder(folder)
    replaced = [folder / storage.UNFINISHED, *storage.model_files(folder)]
    for source in _paths(inputs):
        places = [source, *_real(source).parents]
        if any(same_place(place, part) for place in places for part in replaced):
            raise InputError(
                f"Saving a model in {folder} would overwrite {source}, which is read. "
                "Choose another folder."
            )
    return folder
