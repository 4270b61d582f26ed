"""Checkpoints on a disk that is full, and on a mounted bucket, which cannot rename a folder."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from acssm_jax.training import checkpoints


def save(workdir, epoch, size=3):
    weights = np.random.default_rng(epoch).random(size)
    checkpoints.save(workdir, epoch, {"weights": weights}, {"epoch": epoch})


def assert_holds(workdir, epoch):
    assert checkpoints.saved_epochs(workdir) == checkpoints.read_progress(workdir)["epoch"] == epoch
    found = checkpoints.read_arrays(workdir)["weights"]
    np.testing.assert_equal(found, np.random.default_rng(epoch).random(3))


def names(workdir):
    return sorted(path.name for path in (workdir / "checkpoints").iterdir())


@pytest.mark.parametrize("limit", [10, 4000])
def test_a_failed_save_names_the_checkpoint_and_keeps_the_older_one(
    tmp_path, size_limit, caplog, limit
):
    save(tmp_path, 1)
    with pytest.raises(OSError, match="File too large") as failure, size_limit(limit):
        save(tmp_path, 2, size=10_000)
    assert failure.value.filename == str(tmp_path / "checkpoints/2")
    assert names(tmp_path) == ["1"] and not caplog.records
    assert_holds(tmp_path, 1)


def test_a_folder_that_cannot_be_renamed_is_copied(tmp_path, monkeypatch):
    def refusing(rename):
        def files_only(source, target, **options):
            if Path(source).is_dir():
                raise OSError(errno.ENOTSUP, "folders cannot be renamed here")
            return rename(source, target, **options)

        return files_only

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    for epoch in (1, 2):
        save(tmp_path, epoch)
    assert names(tmp_path) == ["2"]
    assert_holds(tmp_path, 2)


def test_a_move_that_was_killed_half_way_leaves_the_older_checkpoint(tmp_path):
    save(tmp_path, 1)
    folder = tmp_path / "checkpoints"
    shutil.copytree(folder / "1/arrays", folder / "2.partial/arrays")
    shutil.copytree(folder / "1/progress", folder / "2/progress")
    (folder / "2.orbax-checkpoint-tmp").mkdir()  # What a killed run of an earlier release leaves.
    assert_holds(tmp_path, 1)
    save(tmp_path, 2)
    assert names(tmp_path) == ["2"]
    assert_holds(tmp_path, 2)
