import concurrent.futures
import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest

import acssm_jax
from acssm_jax import InputError
from acssm_jax.cli import main as cli
from acssm_jax.forecasting import storage

pytestmark = pytest.mark.filterwarnings("ignore::acssm_jax.TableWarning")


def edit_index(folder, old, new):
    (folder / "model.json").write_text((folder / "model.json").read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda folder: edit_index(folder, '"format_version": 1', '"format_version": 4'),
            "Upgrade",
        ),
        (lambda folder: edit_index(folder, '"step": ', '"step": 1'), "has been changed"),
        (lambda folder: edit_index(folder, "{", "["), "cannot be read"),
        (lambda folder: (folder / "model.json").unlink(), "holds no model"),
        (lambda folder: next(folder.glob("*.npz")).unlink(), "is missing"),
        (lambda folder: next(folder.glob("*.npz")).write_bytes(b"PK"), "cut short"),
        (lambda folder: storage.write(folder, {}, {"a": np.array([{}])}), "plain arrays"),
        (lambda folder: storage.write(folder, {}, {}), "incomplete"),
    ],
)
def test_a_damaged_or_later_model_gets_a_clear_error(saved, tmp_path, damage, message):
    damage(shutil.copytree(saved, tmp_path / "model"))
    with pytest.raises(InputError, match=message):
        acssm_jax.load(tmp_path / "model")


def test_a_save_that_fails_half_way_leaves_the_old_model(model, tmp_path, monkeypatch):
    model.save(tmp_path)
    monkeypatch.setattr(storage, "write_json", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        storage.write(tmp_path, {}, {"other": np.ones(1)})
    assert acssm_jax.load(tmp_path).scores == model.scores


def test_a_folder_of_other_files_is_not_written_to(model, tmp_path):
    (tmp_path / "model.json").write_text("someone else's")
    with pytest.raises(InputError, match="holds other files"):
        model.save(tmp_path)


def test_a_version_1_model_is_saved_again_as_version_3_with_the_same_answers(
    model, history, tmp_path
):
    model.save(tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 3
    again = acssm_jax.load(tmp_path)
    assert repr(again) == repr(model)
    pd.testing.assert_frame_equal(*(m.forecast(history, "24h", "8h") for m in (model, again)))


def test_saves_and_loads_at_once_always_find_one_whole_model(tmp_path):
    storage.write(tmp_path, {"writer": 0}, {"writer": np.zeros(1)})

    def save_and_load(writer):
        for _ in range(15):
            storage.write(tmp_path, {"writer": writer}, {"writer": np.full(9, writer)})
            content, arrays = storage.read(tmp_path)
            assert content["writer"] == arrays["writer"][0]

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(save_and_load, range(1, 5)))
    assert len(list(tmp_path.glob("*.npz"))) == 1


def test_new_weights_are_as_private_as_the_old(tmp_path):
    storage.write(tmp_path, {}, {"a": np.zeros(1)})
    next(tmp_path.glob("*.npz")).chmod(0o600)
    storage.write(tmp_path, {}, {"a": np.ones(1)})
    assert next(tmp_path.glob("*.npz")).stat().st_mode & 0o777 == 0o600


@pytest.fixture
def home(saved, history, tmp_path, monkeypatch):
    """A home folder with a table, two models, and other names for their files."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    for name in ("a.csv", "b.csv"):
        history.to_csv(name, index=False)
    for name in ("model", "other"):
        shutil.copytree(saved, name)
    links = {"soft.csv": "a.csv", "soft.png": "a.csv", "here": ".", "out.png": "out.csv"}
    links |= {"index.csv": "model/model.json", "other.csv": "other/model.json"}
    for link, target in links.items():
        (tmp_path / link).symlink_to(target)
    os.link("a.csv", "hard.csv")
    os.link(next(tmp_path.glob("model/*.npz")), "weights.csv")
    (tmp_path / "other/.unfinished").mkdir()
    shutil.copy("a.csv", "other/.unfinished")
    return tmp_path


@pytest.mark.parametrize(
    "command",
    [
        "predict model ~/a.csv --impute --out HOME/a.csv",
        "predict model a.csv --impute --out ~/a.csv",
        "predict model a.csv --impute --out soft.csv",
        "predict model soft.csv --impute --out a.csv",
        "predict model a.csv --impute --out hard.csv",
        "predict model a.csv --impute --out here/model/../a.csv",
        "predict model b.csv --at ~/a.csv --out a.csv",
        "predict model b.csv --horizon 1d --future ~/a.csv --out a.csv",
        "predict model a.csv --impute --out new.csv --plot soft.png",
        "predict model a.csv --impute --out out.csv --plot out.png",
        "predict ~/model a.csv --impute --out index.csv",
        "predict ~/model a.csv --impute --out weights.csv",
        "predict model a.csv --impute --out other.csv",
        "forecast ~/a.csv --time time --horizon 1d --out hard.csv",
        "forecast a.csv --time time --horizon 1d --out index.csv",
        "forecast a.csv --time time --horizon 1d --out new.csv --save ~/new.csv",
        "fit other/.unfinished/a.csv --time time --out ~/other",
        "fit a.csv --time time --out ~/a.csv",
        "example ~/a.csv",
    ],
)
def test_no_spelling_of_a_path_lets_an_output_replace_an_input_or_a_model(home, command, capsys):
    def contents():
        files = [*home.glob("*.*"), *home.glob("model/*"), *home.glob("other/**/*")]
        return {path: path.read_bytes() for path in files if path.is_file()}

    before = contents()
    assert cli.main(command.replace("HOME", str(home)).split()) == 2
    message = capsys.readouterr().err
    assert "choose another" in message.lower() or "a folder of its own" in message
    assert contents() == before


def test_another_letter_case_is_refused_just_where_it_is_the_same_file(home):
    same_file = (home / "A.CSV").exists()
    before = (home / "a.csv").read_bytes()
    command = "predict model a.csv --horizon 24h --every 8h --out A.CSV"
    assert cli.main(command.split()) == (2 if same_file else 0)
    assert (home / "a.csv").read_bytes() == before


def test_python_expands_the_home_folder_and_spares_inputs_too(home, model):
    model.save("~/copy")
    assert acssm_jax.load("~/copy").variables == acssm_jax.load(home / "copy").variables
    with pytest.raises(InputError, match="overwrite a table"):
        model.plot("~/a.csv", "1d", out="soft.png")
    with pytest.raises(InputError, match="not a saved stream"):
        model.stream().save("~/a.csv")
    with pytest.raises(InputError, match="overwrite the model"):
        model.stream().save("index.csv")


def test_the_version_2_model_and_its_stream_give_what_they_did(saved):
    folder = saved.with_name("version-2")
    model = acssm_jax.load(folder / "model")
    history, plan = folder / "history.csv", folder / "plan.csv"
    answers = [
        ("forecast", model.forecast(history, horizon=4, future=plan)),
        ("forecast", model.stream(folder / "live.stream").predict(plan)),
        ("impute", model.impute(history)),
        ("outcome", model.outcome(history)),
    ]
    for name, found in answers:
        expected = pd.read_csv(folder / f"{name}.csv")
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-3, atol=1e-4)


def test_a_saved_stream_of_the_exact_model_still_opens(model, saved, history):
    expected = model.forecast(history, horizon="24h", every="8h")
    live = model.stream(saved.with_name("version-2") / "exact.stream")
    found = live.predict(expected[["station", "time"]])
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-3)
