"""Writing a Dask frame as a folder, so that a kill leaves the earlier folder or the new one.

The parts are written into a hidden folder beside it, which then takes its place in one step.
"""

import ctypes
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

import dask
import dask.dataframe as dd
import distributed
import pandas as pd
from tqdm import tqdm

from acssm_jax.errors import InputError
from acssm_jax.files import local_path, locked
from acssm_jax.tables import write_table

# Written last. Spark marks a finished folder in the same way, and readers pass over it.
MARK = "_SUCCESS"
_MARK_TEXT = "Written by acssm. The same command replaces this folder.\n"
_PART = re.compile(r"part-\d+\.(parquet|csv|tsv)")
_EARLIER = "earlier"
# Of Linux's renameat2.
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def result_folder(path: str | os.PathLike[str], inputs: Iterable[object]) -> Path:
    """Return the folder to write, unless that would remove other files or join an input's."""
    folder = local_path(path).resolve()
    for source in (local_path(each).resolve() for each in inputs if isinstance(each, str)):
        if folder.is_relative_to(source) or source.is_relative_to(folder):
            raise InputError(f"{path} and {source} overlap. Write the results somewhere else.")
    if not folder.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {folder.parent}.")
    _check_replaceable(folder)
    return folder


def _check_replaceable(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a folder's results are a folder. Rename one.")
    names = {path.name for path in folder.iterdir()} if folder.exists() else set()
    is_marked = MARK in names and (folder / MARK).read_bytes() == _MARK_TEXT.encode()
    if names and not (is_marked and all(map(_PART.fullmatch, names - {MARK, ".DS_Store"}))):
        raise InputError(
            f"{folder} holds files that are not earlier results. Choose a new or empty folder."
        )


def write_folder(frame: dd.DataFrame, folder: Path, client: distributed.Client) -> int:
    """Write Parquet files, or CSV or TSV if the folder's name ends so, and count their rows."""
    suffix = folder.suffix.lower() if folder.suffix.lower() in (".csv", ".tsv") else ".parquet"
    scratch = folder.with_name(f".partial-{folder.name}")
    with locked(scratch, wait=False):
        # A run of its own name, since a killed command's tasks may still be writing.
        new = scratch / secrets.token_hex(4)
        _clear(scratch, folder)
        try:
            new.mkdir()
            rows = _write_parts(frame, new, suffix, client)
            for left in new.glob(".*"):  # by a worker that was killed as it wrote
                left.unlink()
            (new / MARK).write_text(_MARK_TEXT)
            _check_replaceable(folder)
            _put_in_place(new, folder)
        finally:
            _clear(scratch, folder)
            shutil.rmtree(scratch, ignore_errors=True)
    return rows


def _clear(scratch: Path, folder: Path) -> None:
    """Remove what a run left. If it had moved the earlier folder aside, that comes back."""
    if (scratch / _EARLIER).exists() and not folder.exists():
        (scratch / _EARLIER).rename(folder)
    for left in filter(Path.is_dir, scratch.iterdir()):
        shutil.rmtree(left, ignore_errors=True)


def _write_parts(frame: dd.DataFrame, folder: Path, suffix: str, client: distributed.Client) -> int:
    parts = frame.to_delayed()
    paths = [folder / f"part-{index:05}{suffix}" for index in range(len(parts))]
    futures = client.compute(list(map(dask.delayed(_write_part), parts, paths)))
    try:
        done = distributed.as_completed(futures, loop=client.loop, with_results=True)
        # A log gets a new line now and then, and a terminal a bar that moves.
        interval = 0.1 if sys.stderr.isatty() else 30
        with tqdm(done, "Predicting", len(futures), unit="part", mininterval=interval) as bar:
            return sum(rows for _, rows in bar)
    finally:
        client.cancel(futures)


def _write_part(rows: pd.DataFrame, path: Path) -> int:
    if not path.parent.is_dir():
        raise InputError(f"A worker cannot see {path.parent}. Write to a disk that all share.")
    write_table(rows, path)
    return len(rows)


def _put_in_place(new: Path, folder: Path) -> None:
    if folder.exists():
        shutil.copymode(folder, new)
        if _exchange(new, folder):
            return
        folder.rename(new.with_name(_EARLIER))
    new.rename(folder)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, if the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if swap is None:
        return False
    return swap(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE) == 0
