"""Replacing a file, and locking a folder."""

import concurrent.futures
import os
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest

from acssm_jax import InputError, files
from acssm_jax.errors import without_traceback

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and symbolic links")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix
@pytest.mark.parametrize("old_mode", [0o600, 0o664, 0o400])
def test_a_replaced_file_keeps_its_mode_and_is_never_more_public(tmp_path, old_mode):
    path = tmp_path / "a.csv"
    path.touch()
    path.chmod(old_mode)
    with files.replacing(path) as scratch:
        scratch.write_text("new")
        assert mode(scratch) == 0o600
    assert (path.read_text(), mode(path)) == ("new", old_mode)


@posix
@pytest.mark.parametrize("dangling", [False, True])
def test_a_symbolic_link_is_written_through(tmp_path, dangling):
    (tmp_path / "store").mkdir()
    target, link = tmp_path / "store/latest", tmp_path / "a.csv"
    if not dangling:
        target.write_text("old")
    link.symlink_to("store/latest")
    with files.replacing(link) as scratch:
        assert scratch.suffix == ".csv"
        scratch.write_text("new")
    assert link.is_symlink() and target.read_text() == "new"


@posix
def test_a_pipe_is_written_to_and_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    files.write_json(pipe, 1)
    assert os.read(reader, 9) == b"1\n" and pipe.is_fifo()
    os.close(reader)


def test_a_write_that_fails_leaves_the_old_file_and_no_other(tmp_path):
    files.write_json(tmp_path / "a.json", 1)
    with pytest.raises(ValueError, match="JSON"):
        files.write_json(tmp_path / "a.json", float("nan"))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["1\n"]


@pytest.mark.parametrize("url", ["gs://bucket/run", Path("s3://bucket/run"), "HTTPS://host/run"])
def test_a_url_is_not_taken_for_a_local_path(url):
    with pytest.raises(InputError, match="is a URL"):
        files.local_path(url)


def test_a_local_path_has_its_tilde_expanded_and_may_hold_a_colon():
    assert files.local_path("~/run") == Path.home() / "run"
    for path in ("C:/runs", "runs/12:30/a", "~$book.xlsx"):
        assert files.local_path(path) == Path(path)


def test_waiting_writers_take_turns_and_may_nest(tmp_path):
    counter = tmp_path / "counter"
    counter.write_text("0")

    def add_one(_):
        with files.locked(tmp_path), files.locked(tmp_path):
            count = int(counter.read_text())
            time.sleep(0.01)
            counter.write_text(str(count + 1))

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(4)))
    assert counter.read_text() == "4"


def test_a_lock_refuses_while_its_holder_lives_and_no_longer(tmp_path):
    code = (
        "import pathlib, sys; from acssm_jax import files\n"
        "with files.locked(pathlib.Path(sys.argv[1])):\n"
        "    print('jax' in sys.modules, flush=True); input()"
    )
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], text=True, **pipes) as holder:
        assert holder.stdout.readline() == "False\n"
        with pytest.raises(InputError, match="another run"), files.locked(tmp_path, wait=False):
            pass
        holder.kill()
    with files.locked(tmp_path, wait=False):
        assert (tmp_path / files.LOCK_FILE).exists()


@pytest.mark.parametrize("suffix", [".png", ".svg", ".pdf"])
def test_a_picture_that_cannot_be_written_is_named_in_one_line(
    tmp_path, size_limit, capsys, suffix
):
    from matplotlib.figure import Figure

    figure, path = Figure(), tmp_path / f"plot{suffix}"
    figure.subplots().plot([1, 3, 2])
    files.save_picture(figure, path)
    old = path.read_bytes()
    assert old.startswith({".png": b"\x89PNG", ".svg": b"<?xml", ".pdf": b"%PDF"}[suffix])
    with pytest.raises(SystemExit), without_traceback(), size_limit(1000):
        files.save_picture(figure, path)
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith(f"error: {path}: File too large. Raise the limit")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [old]


def test_a_failed_write_keeps_its_kind_and_names_the_file_that_was_asked_for(tmp_path):
    with pytest.raises(FileNotFoundError) as failure:
        files.write_json(tmp_path / "absent/a.json", 1)
    assert failure.value.filename == str(tmp_path / "absent/a.json")
